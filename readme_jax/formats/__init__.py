"""Picture files: bytes to a `Picture` and back, with all that the file had."""
