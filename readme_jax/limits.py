"""Limits on input, set above real use. Each is checked before the costly work that it guards."""

MAX_PIXELS = 300_000_000  # the largest phone photos have 200 million
MAX_SIDE = 65_500  # JPEG's own limit
MAX_FILE_BYTES = 2 << 30
MAX_METADATA_BYTES = 64 << 20  # after decompression
MAX_KEY_BYTES = 64 << 10
MIN_SIDE = 256  # to sign: four pixels to a cell
