"""Splits a JPEG into its segments."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from readme_jax.files.limits import counted

# The second byte of each marker.
BASELINE = 0xC0
RESTART = 0xD0  # the first of eight
START = 0xD8
END = 0xD9
SCAN = 0xDA
INTERVAL = 0xDD  # sets the distance between restart markers
APP0 = 0xE0
APP1 = 0xE1
APP2 = 0xE2
APP11 = 0xEB
APP13 = 0xED
APP14 = 0xEE
APP15 = 0xEF
COMMENT = 0xFE

# What the body of each kind of application segment starts with.
JFIF_PREFIX = b"JFIF\0"
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
MORE_XMP_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"
PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
PROFILE_PREFIX = b"ICC_PROFILE\0"
IMAGE_LIST_PREFIX = b"MPF\0"
GAIN_MAP_PREFIX = b"urn:iso:std:iso:ts:21496:-1\0"
ADOBE_PREFIX = b"Adobe"

# Matches any marker but those that can occur inside a scan's data, such as restart markers.
MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")


class Segment(NamedTuple):
    marker: int
    body: bytes  # for a scan, only its header
    start: int
    end: int


def segments_of(data: bytes) -> Iterator[Segment]:
    """Yields the segments of the first image. Like libjpeg, it skips stray bytes between them."""
    at = 2
    while found := MARKER.search(data, at):
        start, marker = found.start(), data[found.end() - 1]
        if marker in (START, END) or marker < BASELINE:
            yield Segment(END, b"", start, start + 2 * (marker == END))
            return
        at = start + 2 + max(2, int.from_bytes(data[start + 2 : start + 4]))
        yield Segment(marker, data[start + 4 : at], start, at)


def header_of(data: bytes) -> list[Segment]:
    """Returns the segments before the first scan."""
    return list(takewhile(lambda segment: segment.marker != SCAN, counted(segments_of(data))))
