"""Limits on input, set above real use. Each is checked before the costly work that it guards."""

from readme_jax.errors import Refusal

MAX_PIXELS = 300_000_000  # the largest phone photos have 200 million
MAX_SIDE = 65_500  # JPEG's own limit
MAX_FILE_BYTES = 2 << 30
MAX_METADATA_BYTES = 64 << 20  # after decompression
MAX_KEY_BYTES = 64 << 10
MIN_SIDE = 256  # to sign: four pixels to a cell


def check_size(width: int, height: int) -> None:
    if width < 1 or height < 1:
        raise Refusal("has no pixels")
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise Refusal(
            f"is {width}×{height}; the limit is {MAX_PIXELS // 10**6} million pixels, "
            f"and {MAX_SIDE} along a side"
        )
