"""Finds the C2PA manifest store in a file, and recovers the file as it was without the store.

The store is located by parsing the file. The byte ranges that a manifest excludes from its hash are
never used for this, because an attacker who wraps a record in a new manifest chooses them.
"""

import struct
from itertools import dropwhile, takewhile
from typing import NamedTuple

from readme_jax.errors import Refusal
from readme_jax.files.formats import jpeg_segments, png_chunks, webp
from readme_jax.files.limits import counted
from readme_jax.files.names import format_of
from readme_jax.records.boxes import HEAD_BYTES, TYPE_SUFFIX

STORE_TYPE = b"jumdc2pa" + TYPE_SUFFIX  # identifies a C2PA manifest store
STORE_TYPE_OFFSET_BYTES = 12  # after the store's box header and its description's length
# In a JPEG, the store is split into packets, one to a segment. Each packet starts with `JP`, a
# two-byte number for the store, and a four-byte sequence number.
PACKET_HEAD_BYTES = 8
PACKET_PREFIX = b"JP\x02\x11"  # `JP`, and the store number that the C2PA library always uses
PACKET_BYTES = 64_000  # the size of the packets into which the C2PA library cuts a store


class Embedded(NamedTuple):
    """A manifest store that was found in a file.

    Attributes:
        rest: Pieces that join to give the file without the store, or None if the format does not
            allow that file to be recovered.
        span: Where the store starts and ends in the file, including the format's headers around it,
            but not any padding.
        framed_as_written: Whether those headers and that padding are exactly as signing writes
            them.
    """

    store: bytes
    rest: tuple[bytes | memoryview, ...] | None
    span: tuple[int, int] = (0, 0)
    framed_as_written: bool = False


def embedded_in(data: bytes) -> Embedded | None:
    """Returns the file's first store, or None if it has none or the file is malformed."""
    find = {"JPEG": _in_jpeg, "PNG": _in_png, "WebP": _in_webp}.get(
        format_of(data[:64]), _in_other_format
    )
    try:
        return find(data)
    except Refusal:
        return None


def _in_jpeg(data: bytes) -> Embedded | None:
    """Returns the store in a JPEG's consecutive APP11 segments, or None if there is none.

    Every segment after the first repeats the store's box header, which is dropped in joining them.
    """

    def starts_store(segment: jpeg_segments.Segment) -> bool:
        is_packet = segment.marker == jpeg_segments.APP11 and segment.body.startswith(b"JP")
        return is_packet and segment.body.startswith(
            STORE_TYPE, PACKET_HEAD_BYTES + STORE_TYPE_OFFSET_BYTES
        )

    segments = dropwhile(lambda segment: not starts_store(segment), jpeg_segments.header_of(data))
    if (first := next(segments, None)) is None:
        return None
    kind = jpeg_segments.APP11, first.body[: len(PACKET_PREFIX)]
    later = list(takewhile(lambda s: (s.marker, s.body[: len(PACKET_PREFIX)]) == kind, segments))
    store = first.body[PACKET_HEAD_BYTES:] + b"".join(
        s.body[PACKET_HEAD_BYTES + HEAD_BYTES :] for s in later
    )
    start, end, whole = first.start, [first, *later][-1].end, memoryview(data)
    rest = whole[:start], whole[end:]
    return Embedded(store, rest, (start, end), data[start:end] == _as_segments(store))


def _as_segments(store: bytes) -> bytes:
    """Returns the store as the APP11 segments that the C2PA library would write for it."""
    segments = []
    for number, start in enumerate(range(0, len(store), PACKET_BYTES), 1):
        repeated = store[:HEAD_BYTES] if start else b""
        body = PACKET_PREFIX + number.to_bytes(4) + repeated + store[start : start + PACKET_BYTES]
        segments.append(struct.pack(">BBH", 0xFF, jpeg_segments.APP11, 2 + len(body)) + body)
    return b"".join(segments)


def _in_png(data: bytes) -> Embedded | None:
    """Returns the store in a PNG's first `caBX` chunk, or None if there is none."""
    for chunk in counted(png_chunks.chunks_of(data)):
        if chunk.kind == b"caBX":
            start, end, whole = chunk.start, chunk.start + len(chunk.whole), memoryview(data)
            return Embedded(chunk.body, (whole[:start], whole[end:]), (start, end), chunk.intact)
    return None


def _in_webp(data: bytes) -> Embedded | None:
    """Returns the store in a WebP's first `C2PA` chunk, or None if there is none.

    The rest of the file gets its RIFF length reduced by the size of that chunk.
    """
    for kind, body, start, end in counted(webp.chunks_of(data)):
        if kind == b"C2PA":
            size = (int.from_bytes(data[4:8], "little") - (end - start)) % (1 << 32)
            whole = memoryview(data)
            rest = b"RIFF" + size.to_bytes(4, "little"), whole[8:start], whole[end:]
            written = struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)
            span = start, start + HEAD_BYTES + len(body)
            return Embedded(bytes(body), rest, span, data[start:end] == written)
    return None


def _in_other_format(data: bytes) -> Embedded | None:
    """Returns the store in a TIFF, AVIF or HEIC, found by searching for its type, or else None.

    These formats keep it in one piece. Inserting it changed offsets elsewhere in the file, so the
    file without it cannot be recovered.
    """
    start = data.find(STORE_TYPE) - STORE_TYPE_OFFSET_BYTES
    if start < 0:
        return None
    return Embedded(data[start : start + int.from_bytes(data[start : start + 4])], None)
