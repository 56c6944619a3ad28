"""Bytes to a `Picture` and back: codecs, metadata, limits and atomic writes."""
