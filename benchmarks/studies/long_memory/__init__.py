"""Long memory: the thesis's designs, and those that are harder than them."""
