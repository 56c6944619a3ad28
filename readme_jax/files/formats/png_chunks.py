"""Splits a PNG into its chunks."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from readme_jax.errors import Refusal

SIGNATURE = b"\x89PNG\r\n\x1a\n"
PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"IDAT", b"IEND")

# Colour types.
GREY = 0
RGB = 2
PALETTE = 3
GREY_AND_ALPHA = 4
RGB_AND_ALPHA = 6


class Chunk(NamedTuple):
    kind: bytes
    whole: memoryview  # with its length, its type and its checksum
    start: int
    # Whether it comes early enough for browsers to obey it: before the pixels, and for `cICP`,
    # before the palette too.
    early: bool

    @property
    def body(self) -> bytes:
        return bytes(self.whole[8:-4])

    @property
    def intact(self) -> bool:
        return zlib.crc32(self.whole[4:-4]) == int.from_bytes(self.whole[-4:])


def chunks_of(data: bytes) -> Iterator[Chunk]:
    """Yields every chunk up to `IEND`, whether or not its checksum is right."""
    at, whole, early, kind = len(SIGNATURE), memoryview(data), True, b""
    has_palette = False
    while kind != b"IEND":
        end, kind = at + 12 + int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8]
        if end > len(data):
            raise Refusal("is a PNG that is cut short")
        early, has_palette = early and kind != b"IDAT", has_palette or kind == b"PLTE"
        yield Chunk(kind, whole[at:end], at, early and not (has_palette and kind == b"cICP"))
        at = end


def chunk_bytes(kind: bytes, body: bytes) -> bytes:
    """Frames a chunk's body with its length, its kind and its checksum."""
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
