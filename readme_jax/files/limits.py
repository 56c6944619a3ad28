"""Limits on input, set above real use. Each is checked before the costly work that it guards."""

import zlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

from readme_jax.errors import Refusal

T = TypeVar("T")

# The server lowers this in its workers. Read it as `limits.MAX_PIXELS`, since a copy made by `from
# limits import` would miss that change.
MAX_PIXELS = 300_000_000  # the largest phone photos have 200 million
MAX_SIDE = 65_500  # JPEG's own limit
MAX_FILE_BYTES = 2 << 30
MAX_METADATA_BYTES = 64 << 20  # after decompression
# The most segments, chunks or boxes in a file. The largest allowed PNG, in the usual 8 KiB chunks,
# has half as many.
MAX_BLOCKS = 500_000
# The most scans in a progressive JPEG. Each costs a pass over all the pixels, and browsers have the
# same limit.
MAX_SCANS = 100
MAX_KEY_BYTES = 64 << 10
# The smallest shorter side that can be signed. The watermark is a grid of 64×64 bits, so each bit
# then has 4 pixels along that side.
MIN_SIDE = 256


def check_size(width: int, height: int) -> None:
    if width < 1 or height < 1:
        raise Refusal("has no pixels")
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise Refusal(
            f"is {width}×{height}; the limit is {MAX_PIXELS // 10**6} million pixels, "
            f"and {MAX_SIDE} along a side"
        )


def check_metadata_size(length: int) -> None:
    if length > MAX_METADATA_BYTES:
        raise Refusal(f"has more than {MAX_METADATA_BYTES >> 20} MiB of metadata")


def counted(blocks: Iterable[T]) -> Iterator[T]:
    """Yields the blocks, and refuses the file if there are more than `MAX_BLOCKS`."""
    for count, block in enumerate(blocks):
        if count == MAX_BLOCKS:
            raise Refusal(f"is made of more than {MAX_BLOCKS:,} blocks")
        yield block


def inflated(data: bytes) -> bytes:
    """Decompresses a zlib block of metadata. Returns empty bytes if it is damaged."""
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, MAX_METADATA_BYTES + 1)
    except zlib.error:
        return b""
    check_metadata_size(len(result))
    return result if inflater.eof else b""
