"""Checks that a PNG uses only structures from which every viewer decodes the same pixels."""

import hashlib
import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from readme_jax.files.formats.png_chunks import (
    GREY,
    GREY_AND_ALPHA,
    PALETTE,
    PIXEL_CHUNKS,
    RGB,
    RGB_AND_ALPHA,
    SIGNATURE,
    Chunk,
)
from readme_jax.files.plain import OUTSIDE_PALETTE, require

SAMPLES_PER_PIXEL = {GREY: 1, RGB: 3, PALETTE: 1, GREY_AND_ALPHA: 2, RGB_AND_ALPHA: 4}
ANCILLARY = 0x20  # a bit in the first letter of a chunk's type: a viewer may skip the chunk
MAX_BANDS = 64  # the most bands of rows that an `iDOT` chunk may list; Apple writes two
PIECE_BYTES = 1 << 20  # the number of bytes that are decompressed at a time

ODD_TRANSPARENCY = "its transparency (tRNS) is misplaced or malformed"
ODD_BANDS = "Apple's decoder would read other pixels from it (iDOT)"


def check(chunks: list[Chunk]) -> None:
    """Raises `NotPlainError` if a chunk that affects pixels is unknown, repeated or misplaced."""
    critical = [c.kind for c in chunks if not c.kind[0] & ANCILLARY and c.kind != b"IDAT"]
    palettes = [chunk for chunk in chunks if chunk.kind == b"PLTE"]
    is_known = critical in ([b"IHDR", b"IEND"], [b"IHDR", b"PLTE", b"IEND"])
    require(is_known and all(c.early for c in palettes), "it has an unknown or misplaced chunk")
    _check_transparency(chunks, palettes)
    tables = [chunk for chunk in chunks if chunk.kind == b"iDOT"]
    require(len(tables) <= 1, ODD_BANDS)
    for table in tables:
        _check_bands(chunks, table)


def check_indices(chunks: list[Chunk]) -> None:
    """Requires every pixel's index to be in the palette, since viewers differ on any other."""
    from PIL.PngImagePlugin import PngImageFile

    bits, colour_type = chunks[0].body[8:10]
    colours = sum(len(chunk.body) // 3 for chunk in chunks if chunk.kind == b"PLTE")
    if colour_type == PALETTE and colours < 1 << bits:
        pieces = (chunk.whole for chunk in chunks if chunk.kind in PIXEL_CHUNKS)
        indices = np.asarray(PngImageFile(io.BytesIO(b"".join([SIGNATURE, *pieces]))))
        require(indices.max() < colours, OUTSIDE_PALETTE)


def _check_transparency(chunks: list[Chunk], palettes: list[Chunk]) -> None:
    """Requires at most one `tRNS`, which fits the palette or names one possible colour."""
    bits, colour_type = chunks[0].body[8:10]
    found = [chunk for chunk in chunks if chunk.kind == b"tRNS"]
    # Every viewer ignores `tRNS` in a picture that has an alpha channel.
    if not found or colour_type in (GREY_AND_ALPHA, RGB_AND_ALPHA):
        return
    chunk, body = found[0], found[0].body
    require(len(found) == 1 and chunk.early and chunk.intact, ODD_TRANSPARENCY)
    if colour_type == PALETTE:
        fits = palettes and palettes[0].start < chunk.start
        require(fits and len(body) <= len(palettes[0].body) // 3, ODD_TRANSPARENCY)
    else:
        require(len(body) == 2 * SAMPLES_PER_PIXEL.get(colour_type, 0), ODD_TRANSPARENCY)
        # A 16-bit transparent colour is rejected, because some viewers reduce pixels to 8 bits
        # before they compare them with it.
        require(bits <= 8 and int(np.frombuffer(body, ">u2").max()) < 1 << bits, ODD_TRANSPARENCY)


def _check_bands(chunks: list[Chunk], table: Chunk) -> None:
    """Requires the bands of rows that `iDOT` lists to hold the same bytes as the whole stream.

    Apple's decoder inflates each band by itself, from the offset in this table.
    """
    width, height, bits, colour_type = struct.unpack_from(">IIBB", chunks[0].body)
    row_bytes = 1 + (width * bits * SAMPLES_PER_PIXEL.get(colour_type, 0) + 7) // 8
    count = int.from_bytes(table.body[:4])
    require(0 < count <= MAX_BANDS and len(table.body) == 4 + 12 * count, ODD_BANDS)
    bands = list(struct.iter_unpack(">III", table.body[4:]))  # first row, rows and offset
    pixels = {c.start - table.start: c.whole[8:-4] for c in chunks if c.kind == b"IDAT"}
    offsets = [offset for _, _, offset in bands]
    require(offsets == sorted(pixels.keys() & offsets) and offsets[0] == min(pixels), ODD_BANDS)
    require(sum(rows for _, rows, _ in bands) == height, ODD_BANDS)
    in_bands, whole, next_row = hashlib.sha256(), hashlib.sha256(), 0
    for (first_row, rows, start), end in zip(bands, [*offsets[1:], max(pixels) + 1], strict=True):
        require(first_row == next_row, ODD_BANDS)
        next_row += rows
        stream = b"".join(body for offset, body in pixels.items() if start <= offset < end)
        for piece in _inflated(stream, rows * row_bytes, has_header=start == offsets[0]):
            in_bands.update(piece)
    for piece in _inflated(b"".join(pixels.values()), height * row_bytes, has_header=True):
        whole.update(piece)
    require(in_bands.digest() == whole.digest(), ODD_BANDS)


def _inflated(stream: bytes, length: int, has_header: bool) -> Iterator[bytes]:
    """Yields the first `length` inflated bytes in pieces, or fewer if the stream is damaged."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
    for at in range(0, len(stream), PIECE_BYTES):
        rest = stream[at : at + PIECE_BYTES]
        with suppress(zlib.error):
            while length and (piece := inflater.decompress(rest, min(length, PIECE_BYTES))):
                rest, length = inflater.unconsumed_tail, length - len(piece)
                yield piece
