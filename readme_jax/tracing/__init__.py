"""Tracing a copy to its signing: by landmarks to the record, and by what is left of the mark."""
