"""Finding the C2PA manifest store in a file, and the file as it was before that went in.

The ranges that a manifest says to leave out of its hash are never used, because whoever wraps a
record in a new manifest chooses those.
"""

import struct
from itertools import dropwhile, takewhile
from typing import NamedTuple

from readme_jax.errors import Refusal
from readme_jax.files.formats import jpeg, png, webp
from readme_jax.files.limits import counted
from readme_jax.files.names import format_of
from readme_jax.records.boxes import HEAD_BYTES, TYPE_SUFFIX

STORE_TYPE = b"jumdc2pa" + TYPE_SUFFIX
STORE_TYPE_AT = 12  # after the store's own header, and its description's length
# In a JPEG, each segment starts with `JP`, the store's number and its own place in the sequence.
PACKET_HEAD = 8
# The C2PA library always gives the store this number, and cuts it into pieces of this size.
PACKET_PREFIX, PACKET_BYTES = b"JP\x02\x11", 64_000


class Embedded(NamedTuple):
    """A manifest store that was found in a file.

    Attributes:
        rest: the pieces of the file without the store, or None if the format does not allow that.
        span: where the store starts and ends in the file, with its framing but without padding.
        framed_as_written: whether every byte of that framing and padding is as we write it.
    """

    store: bytes
    rest: tuple[bytes | memoryview, ...] | None
    span: tuple[int, int] = (0, 0)
    framed_as_written: bool = False


def embedded_in(data: bytes) -> Embedded | None:
    """Gives the file's first store, or None if it has none or its structure is broken."""
    find = {"JPEG": _in_jpeg, "PNG": _in_png, "WebP": _in_webp}.get(format_of(data[:64]), _anywhere)
    try:
        return find(data)
    except Refusal:
        return None


def _in_jpeg(data: bytes) -> Embedded | None:
    """The store is cut into a run of APP11 segments, each of which repeats its box's header."""

    def starts_store(segment: jpeg.Segment) -> bool:
        is_packet = segment.marker == jpeg.APP11 and segment.body.startswith(b"JP")
        return is_packet and segment.body.startswith(STORE_TYPE, PACKET_HEAD + STORE_TYPE_AT)

    segments = dropwhile(lambda segment: not starts_store(segment), jpeg.header_of(data))
    if (first := next(segments, None)) is None:
        return None
    kind = jpeg.APP11, first.body[: len(PACKET_PREFIX)]
    later = list(takewhile(lambda s: (s.marker, s.body[: len(PACKET_PREFIX)]) == kind, segments))
    store = first.body[PACKET_HEAD:] + b"".join(s.body[PACKET_HEAD + HEAD_BYTES :] for s in later)
    start, end, whole = first.start, [first, *later][-1].end, memoryview(data)
    rest = whole[:start], whole[end:]
    return Embedded(store, rest, (start, end), data[start:end] == _as_segments(store))


def _as_segments(store: bytes) -> bytes:
    segments = []
    for number, start in enumerate(range(0, len(store), PACKET_BYTES), 1):
        repeated = store[:HEAD_BYTES] if start else b""
        body = PACKET_PREFIX + number.to_bytes(4) + repeated + store[start : start + PACKET_BYTES]
        segments.append(struct.pack(">BBH", 0xFF, jpeg.APP11, 2 + len(body)) + body)
    return b"".join(segments)


def _in_png(data: bytes) -> Embedded | None:
    for chunk in counted(png.chunks_of(data)):
        if chunk.kind == b"caBX":
            start, end, whole = chunk.start, chunk.start + len(chunk.whole), memoryview(data)
            return Embedded(chunk.body, (whole[:start], whole[end:]), (start, end), chunk.intact)
    return None


def _in_webp(data: bytes) -> Embedded | None:
    for kind, body, start, end in counted(webp.chunks_of(data)):
        if kind == b"C2PA":
            size = (int.from_bytes(data[4:8], "little") - (end - start)) % (1 << 32)
            whole = memoryview(data)
            rest = b"RIFF" + size.to_bytes(4, "little"), whole[8:start], whole[end:]
            written = struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)
            span = start, start + HEAD_BYTES + len(body)
            return Embedded(bytes(body), rest, span, data[start:end] == written)
    return None


def _anywhere(data: bytes) -> Embedded | None:
    """TIFF, AVIF and HEIC keep it in one piece, but its going in moves the offsets around it."""
    start = data.find(STORE_TYPE) - STORE_TYPE_AT
    if start < 0:
        return None
    return Embedded(data[start : start + int.from_bytes(data[start : start + 4])], None)
