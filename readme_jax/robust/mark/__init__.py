"""Writing and reading the cells, and choosing how strongly to write them."""
