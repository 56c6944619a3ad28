"""A module for each file format. `files/codec.py` holds the table that picks between them."""
