"""Pictures as arrays: colour conversion, resizing, geometry, and adding a watermark to pixels."""
