"""Reads a still GIF. None is written, because a palette is too coarse to hold a watermark."""

import io
import struct
from collections.abc import Iterator

import numpy as np
from PIL import Image

from readme_jax.errors import Refusal
from readme_jax.files import inventory
from readme_jax.files.formats import vips
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_size, counted
from readme_jax.files.plain import (
    OUTSIDE_PALETTE,
    NotPlainError,
    disputed_if,
    require,
    why_not_plain,
)
from readme_jax.imaging.picture import Picture, Source, from_channels

DAMAGED = "its coded pixels are damaged"
CONTROL_BYTES = 8

# What each kind of block starts with.
IMAGE = b","
EXTENSION = b"!"
TRAILER = b";"
CONTROL = b"!\xf9"  # names the transparent colour
COMMENT = b"!\xfe"
# A count of loops, which many tools write even in a still picture.
LOOP = b"!\xff\x0bNETSCAPE2.0\3"


def _palette_bytes(flags: int) -> int:
    """Returns the length of the palette that a descriptor's flags announce, or 0 for none."""
    return 6 << (flags & 7) if flags & 0x80 else 0


def _blocks(data: bytes) -> Iterator[tuple[int, int]]:
    """Yields the start and end offsets of each image and extension block."""
    at = 13 + _palette_bytes(data[10])
    while (kind := data[at : at + 1]) in (IMAGE, EXTENSION):
        start = at
        at += 11 + _palette_bytes(data[at + 9]) if kind == IMAGE else 2
        while data[at]:
            at += 1 + data[at]
        at += 1
        yield start, at


def survey(data: bytes) -> Survey:
    check_size(*struct.unpack_from("<HH", data, 6))
    parts, images, end = inventory.pixel_shape(data[12] and data[12] + 15, 64), 0, len(data)
    for start, end in counted(_blocks(data)):
        if data.startswith(IMAGE, start):
            left, top, width, height = struct.unpack_from("<4H", data, start + 1)
            check_size(left + width, top + height)
            if (images := images + 1) > 1:
                raise Refusal("is an animation (GIF); only still pictures are supported")
        elif data.startswith(COMMENT, start):
            parts.append(inventory.COMMENTS)
        elif data.startswith(b"ICCRGBG1", start + 3):
            parts.append(inventory.IGNORED_COLOUR)
        elif not data.startswith((CONTROL, LOOP), start):
            parts.append(
                inventory.unknown("GIF extension", data[start + 3 : start + 11], data[start:end])
            )
    return Survey(others=parts + inventory.trailing(data[end + 1 :]))


def read(data: bytes) -> Picture:
    picture = from_channels(vips.pixels_of(vips.load("gif", data)), source=Source("GIF"))
    return disputed_if(why_not_plain(lambda: _check_plain(data, picture)), picture)


def _check_plain(data: bytes, picture: Picture) -> None:
    """Raises `NotPlainError` unless the file is one whole image that fills its canvas."""
    from PIL.GifImagePlugin import GifImageFile

    blocks = list(_blocks(data))
    image = next(start for start, _ in blocks if data.startswith(IMAGE, start))
    controls = [(start, end) for start, end in blocks if data.startswith(CONTROL, start)]
    in_place = all(end <= image and end - start == CONTROL_BYTES for start, end in controls)
    # Nothing but the trailer may follow the last block, because some decoders skip stray bytes and
    # would find more blocks after them.
    has_ended = data[blocks[-1][1] :][:1] in (TRAILER, b"")
    require(len(controls) <= 1 and in_place and has_ended, "it has a repeated or misplaced block")
    fills_canvas = data[image + 1 : image + 9] == bytes(4) + data[6:10]
    require(fills_canvas, "its image does not fill its canvas")
    # libvips leaves missing pixels transparent without an error, so Pillow decodes the image too.
    try:
        second = GifImageFile(io.BytesIO(data))
        indices, colours = np.asarray(second), np.asarray(second.convert("RGBA"))
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise NotPlainError(DAMAGED) from None
    palette = (_palette_bytes(data[image + 9]) or _palette_bytes(data[10])) // 3
    is_opaque = colours[..., 3] > 0
    require(indices.max(initial=0, where=is_opaque) < palette, OUTSIDE_PALETTE)
    require((is_opaque == (True if picture.alpha is None else picture.alpha > 0)).all(), DAMAGED)
    require(np.array_equal(colours[is_opaque, :3], picture.pixels[is_opaque]), DAMAGED)
