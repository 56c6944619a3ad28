"""A still GIF, which is read and never written: its palette cannot hold a mark."""

import struct
from collections.abc import Iterator
from dataclasses import replace

from readme_jax.errors import Refusal
from readme_jax.files import inventory
from readme_jax.files.formats import vips
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_size, counted
from readme_jax.imaging.picture import Picture, Source, from_channels

IMAGE, EXTENSION = b",", b"!"
CONTROL, COMMENT = b"!\xf9", b"!\xfe"
LOOP = b"!\xff\x0bNETSCAPE2.0\3"  # how often to repeat, which many tools write in a still too


def _palette_bytes(flags: int) -> int:
    return 6 << (flags & 7) if flags & 0x80 else 0


def _blocks(data: bytes) -> Iterator[tuple[int, int]]:
    """Where each image or extension starts and ends."""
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
    image = vips.load("gif", data)
    picture = from_channels(vips.pixels_of(image), source=Source("GIF"))
    start = next(start for start, _ in _blocks(data) if data.startswith(IMAGE, start))
    if struct.unpack_from("<4H", data, start + 1) != (0, 0, *struct.unpack_from("<HH", data, 6)):
        note = "its image does not fit its canvas, so viewers differ on what lies around it"
        return replace(picture, unchecked=(note,))
    return picture
