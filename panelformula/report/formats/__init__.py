"""One module for each format in which a `Table` is written."""
