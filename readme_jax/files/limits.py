"""Limits on input, set above real use. Each is checked before the costly work that it guards."""

import zlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

from readme_jax.errors import Refusal

T = TypeVar("T")

# A server lowers this in its workers, so read it as `limits.MAX_PIXELS`.
MAX_PIXELS = 300_000_000  # the largest phone photos have 200 million
MAX_SIDE = 65_500  # JPEG's own limit
MAX_FILE_BYTES = 2 << 30
MAX_METADATA_BYTES = 64 << 20  # after decompression
MAX_BLOCKS = 500_000  # segments, chunks or boxes; the largest PNG in 8 KiB chunks has half that
MAX_SCANS = 100  # of a progressive JPEG, each a pass over all its pixels; browsers stop here too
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


def check_metadata_size(length: int) -> None:
    if length > MAX_METADATA_BYTES:
        raise Refusal(f"has more than {MAX_METADATA_BYTES >> 20} MiB of metadata")


def counted(blocks: Iterable[T]) -> Iterator[T]:
    for count, block in enumerate(blocks):
        if count == MAX_BLOCKS:
            raise Refusal(f"is made of more than {MAX_BLOCKS:,} blocks")
        yield block


def inflated(data: bytes) -> bytes:
    """A compressed block of metadata; empty if it is damaged."""
    inflater = zlib.decompressobj()
    try:
        result = inflater.decompress(data, MAX_METADATA_BYTES + 1)
    except zlib.error:
        return b""
    check_metadata_size(len(result))
    return result if inflater.eof else b""
