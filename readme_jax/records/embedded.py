"""Finding the C2PA manifest store in a file, and the file as it was before that went in.

The ranges that a manifest says to leave out of its hash are never used: whoever wraps a record in
a new manifest chooses those.
"""

import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from readme_jax.files.names import format_of

STORE_TYPE = b"jumdc2pa\x00\x11\x00\x10\x80\x00\x00\xaa\x00\x38\x9b\x71"
STORE_TYPE_AT = 12  # after the store's own header, and its description's length
MOST_PARTS = 100_000  # segments or chunks; a manifest comes long before that
APP11, START_OF_SCAN = 0xEB, 0xDA
PACKET_HEAD, BOX_HEAD = 12, 8  # a JPEG segment's marker, length, `JP`, box number and sequence


class Embedded(NamedTuple):
    store: bytes
    rest: tuple[bytes | memoryview, ...] | None  # the file without it, where the format allows that
    span: tuple[int, int] = (0, 0)  # the start and the end of what was taken out


def embedded_in(data: bytes) -> Embedded | None:
    find = {"JPEG": _in_jpeg, "PNG": _in_png, "WebP": _in_webp}.get(format_of(data[:64]))
    return find(memoryview(data)) if find else _anywhere(data)


def _is_store(data: memoryview) -> bool:
    return data[STORE_TYPE_AT : STORE_TYPE_AT + len(STORE_TYPE)] == STORE_TYPE


def _in_jpeg(data: memoryview) -> Embedded | None:
    """The store is cut into a run of APP11 segments, each of which repeats its header."""
    parts: list[memoryview] = []
    first = last = 0
    for start, end in islice(_segments(data), MOST_PARTS):
        packet = data[start + 1] == APP11 and data[start + 4 : start + 6] == b"JP"
        if not parts and packet and _is_store(data[start + PACKET_HEAD : end]):
            parts, first, last = [data[start + PACKET_HEAD : end]], start, end
        elif parts and packet and data[start + 6 : start + 8] == data[first + 6 : first + 8]:
            parts.append(data[start + PACKET_HEAD + BOX_HEAD : end])
            last = end
        elif parts:
            break
    return Embedded(b"".join(parts), (data[:first], data[last:]), (first, last)) if parts else None


def _segments(data: memoryview) -> Iterator[tuple[int, int]]:
    start = 2
    while start + 4 <= len(data) and data[start] == 0xFF and data[start + 1] != START_OF_SCAN:
        end = start + 2 + int.from_bytes(data[start + 2 : start + 4])
        yield start, end
        start = end


def _in_png(data: memoryview) -> Embedded | None:
    start = 8
    for _ in range(MOST_PARTS):
        if start + 12 > len(data):
            break
        length, kind = struct.unpack_from(">I4s", data, start)
        end = start + 12 + length
        if kind == b"caBX":
            rest = data[:start], data[end:]
            return Embedded(bytes(data[start + 8 : end - 4]), rest, (start, end))
        start = end
    return None


def _in_webp(data: memoryview) -> Embedded | None:
    start = 12
    for _ in range(MOST_PARTS):
        if start + 8 > len(data):
            break
        kind, length = struct.unpack_from("<4sI", data, start)
        end = start + 8 + length + length % 2
        if kind == b"C2PA":
            size = (int.from_bytes(data[4:8], "little") - (end - start)) % (1 << 32)
            rest = b"RIFF" + size.to_bytes(4, "little"), data[8:start], data[end:]
            return Embedded(bytes(data[start + 8 : start + 8 + length]), rest, (start, end))
        start = end
    return None


def _anywhere(data: bytes) -> Embedded | None:
    """TIFF, AVIF and HEIC keep it in one piece, but its going in moves the offsets around it."""
    start = data.find(STORE_TYPE) - STORE_TYPE_AT
    if start < 0:
        return None
    return Embedded(data[start : start + int.from_bytes(data[start : start + 4])], None)
