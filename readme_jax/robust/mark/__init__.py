"""Embeds and reads the watermark's bits, and chooses how strongly to embed them."""
