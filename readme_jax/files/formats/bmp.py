"""BMP, which is read and never written."""

import io
import struct
from dataclasses import replace

import numpy as np
from PIL import Image

from readme_jax.files import inventory
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import resolution
from readme_jax.files.plain import OUTSIDE_PALETTE, disputed_if, require, why_not_plain
from readme_jax.imaging.picture import Metadata, Picture, Source, from_channels

# The length of the file header. The info header follows it, and a colour profile's offset counts
# from the start of the info header.
FILE_HEADER_BYTES = 14
INCHES_PER_METRE = 1 / 0.0254
BIT_FIELDS = 3  # a coding in which masks say where each channel lies in a pixel
UNCOMPRESSED = (0, BIT_FIELDS)
WINDOWS_HEADER_BYTES = (40, 52, 56, 108, 124)  # the info header's length in each version
MASKS_OFFSET = FILE_HEADER_BYTES + 40
# The length of the red, green and blue masks. They follow a 40-byte info header, and lie inside any
# longer one.
MASK_BYTES = 12

# Kinds of colour space.
EMBEDDED = b"DEBM"
CALIBRATED = bytes(4)


def _header(data: bytes) -> bytes:
    """Returns the info header, padded with zeros to the 124 bytes of its fifth version."""
    size = int.from_bytes(data[FILE_HEADER_BYTES : FILE_HEADER_BYTES + 4], "little")
    return (data[FILE_HEADER_BYTES : FILE_HEADER_BYTES + size] if size >= 40 else b"").ljust(
        124, b"\0"
    )


def _profile_span(header: bytes) -> slice:
    """Returns the byte range of the embedded colour profile, which is empty if there is none."""
    start, length = struct.unpack_from("<II", header, 112) if header[56:60] == EMBEDDED else (0, 0)
    return slice(FILE_HEADER_BYTES + start, FILE_HEADER_BYTES + start + length)


def survey(data: bytes) -> Survey:
    header = _header(data)
    width, height, bits, coding, length, *density = struct.unpack_from("<4xii2xHIIii", header)
    if coding in UNCOMPRESSED:
        length = (width * bits + 31) // 32 * 4 * abs(height)
    end = int.from_bytes(data[10:14], "little") + length if length else len(data)
    parts = inventory.trailing(data[max(end, _profile_span(header).stop) :])
    dpi = resolution(*(dots / INCHES_PER_METRE for dots in density))
    return Survey(Metadata(dpi=dpi), parts)


def read(data: bytes) -> Picture:
    from PIL.BmpImagePlugin import BmpImageFile

    image, header = BmpImageFile(io.BytesIO(data)), _header(data)
    check_size(*image.size)
    samples = np.asarray(image if image.mode in ("L", "RGB", "RGBA") else image.convert("RGB"))
    picture = from_channels(
        samples, profile=data[_profile_span(header)] or None, source=Source("BMP")
    )
    # Browsers ignore alpha that is all zero.
    if picture.alpha is not None and not picture.alpha.any():
        picture = replace(picture, alpha=None)
    notes = []
    if header[56:60] == CALIBRATED and any(header[60:108]):
        notes.append("its header gives colours of its own, which only some viewers obey")
    picture = replace(picture, unchecked=tuple(notes))
    return disputed_if(why_not_plain(lambda: _check_plain(data, image, picture)), picture)


def _check_plain(data: bytes, image: Image.Image, picture: Picture) -> None:
    """Raises `NotPlainError` unless uncompressed pixels follow a Windows header and its palette."""
    size, bits, coding, colours = struct.unpack_from("<I10xHI12xI", _header(data))
    # Run-length coding is not accepted, because it can skip pixels, which browsers leave
    # transparent and other viewers fill.
    is_known = size in WINDOWS_HEADER_BYTES and coding in UNCOMPRESSED
    is_known &= bits in ((32,) if coding == BIT_FIELDS else (1, 4, 8, 24, 32))
    # Two cases that Pillow may misread are rejected. If all masks are zero, it guesses the layout.
    # If the palette is grey, it ignores the stated depth, and assumes one bit per pixel for a
    # black-and-white palette and eight for any other.
    is_known &= coding != BIT_FIELDS or any(data[MASKS_OFFSET : MASKS_OFFSET + MASK_BYTES])
    is_known &= bits == {"1": 1, "L": 8}.get(image.mode, bits)
    require(is_known, "its pixels are stored in an unusual way")
    if bits <= 8:
        colours = colours or 1 << bits
        require(colours <= 1 << bits, OUTSIDE_PALETTE)
        require(image.mode == "1" or np.asarray(image).max() < colours, OUTSIDE_PALETTE)
    # Some decoders read the pixels from the end of the palette and ignore their stated offset, so
    # the two must be the same.
    masks = MASK_BYTES if coding == BIT_FIELDS and size == WINDOWS_HEADER_BYTES[0] else 0
    palette_end = FILE_HEADER_BYTES + size + masks + 4 * colours
    require(int.from_bytes(data[10:14], "little") == palette_end, "its pixels are misplaced")
    if bits == 32 and picture.alpha is None:
        require(not _spare_bytes_vary(data, image.size), "its unused bytes may be taken for alpha")


def _spare_bytes_vary(data: bytes, size: tuple[int, int]) -> bool:
    """Returns whether the unused bits of 32-bit pixels vary. Some viewers show them as alpha."""
    start, header = int.from_bytes(data[10:14], "little"), _header(data)
    pixels = np.frombuffer(data, "<u4", size[0] * size[1], start)
    masks = np.frombuffer(data, "<u4", 3, MASKS_OFFSET) if header[16] == BIT_FIELDS else [0xFFFFFF]
    return bool(np.ptp(pixels & ~np.bitwise_or.reduce(np.asarray(masks, np.uint32))))
