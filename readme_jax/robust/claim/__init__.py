"""The claim that a mark carries: its fields, its format versions, and its coding into cells."""
