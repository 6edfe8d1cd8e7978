"""Store results as arrays and built-in types, under names that outlive the layout."""
