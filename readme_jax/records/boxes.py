"""Parses and writes JUMBF (ISO 19566-5), the nested boxes of a C2PA manifest store.

Verifying needs only a few boxes, found by their labels. Parsing them here keeps untrusted bytes
away from the C2PA library, and lets a record be read without the `c2pa` extra.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

# The most boxes that one superbox may directly contain. A long edit history has hundreds.
MAX_BOXES = 4096
HEAD_BYTES = 8  # a box's header: four bytes of length, and four of type
TYPE_SUFFIX = bytes.fromhex("00110010800000aa00389b71")  # extends a four-letter type to a UUID
# Flags in a superbox's description.
REQUESTABLE = 1
HAS_LABEL = 2
DESCRIPTION_READ_BYTES = 512  # reading this much of a superbox is enough to get its label
LABEL_OFFSET_BYTES = 17  # within a description, after its 16-byte type and one byte of flags


class Damaged(ValueError):
    """A record's bytes are malformed."""


@dataclass(frozen=True)
class Superbox:
    """A labelled JUMBF box that contains other boxes."""

    label: str
    body: memoryview  # its description box and contents: the bytes that a C2PA claim hashes

    def children(self) -> dict[str, "Superbox"]:
        """Returns the superboxes directly inside this one, by label and in order."""
        found = [_superbox(body) for kind, body in _boxes(self.body) if kind == b"jumb"]
        by_label = {child.label: child for child in found}
        if len(by_label) < len(found):  # ambiguous, so other tools might read the other box
            raise Damaged("two boxes share a label")
        return by_label

    def child(self, label: str) -> "Superbox":
        """Returns the superbox with that label inside this one, or raises `Damaged`."""
        if (found := self.children().get(label)) is None:
            raise Damaged(f"there is no {label}")
        return found

    def holds_a_file(self) -> bool:
        """Returns whether it directly contains an embedded file, such as a thumbnail."""
        return any(kind == b"bidb" for kind, _ in _boxes(self.body))

    def content(self, kind: bytes) -> bytes:
        """Returns the body of its one box of type `kind`, or raises `Damaged` if not just one."""
        found = [body for each, body in _boxes(self.body) if each == kind]
        if len(found) != 1:
            raise Damaged(f"{self.label} does not hold one {kind!r}")
        return bytes(found[0])


def manifests_in(store: bytes) -> list[Superbox]:
    """Returns a store's manifests, the active one first and then those of its ingredients."""
    return list(Superbox("", memoryview(store)).child("c2pa").children().values())[::-1]


def active_label(file: BinaryIO) -> str:
    """Returns the label of a store's last (active) manifest, reading only the boxes' headers."""
    start, end = HEAD_BYTES, file.seek(0, os.SEEK_END)
    for _ in range(MAX_BOXES):
        file.seek(start)
        head = file.read(DESCRIPTION_READ_BYTES)
        start += max(HEAD_BYTES, int.from_bytes(head[:4]))
        if start >= end:
            return _superbox(memoryview(head)[HEAD_BYTES:]).label
    raise Damaged("there are too many boxes")


def box_bytes(kind: bytes, *parts: bytes | memoryview) -> bytes:
    """Returns a box of type `kind`, whose body is the parts joined together."""
    body = b"".join(parts)
    return struct.pack(">I4s", HEAD_BYTES + len(body), kind) + body


def superbox_bytes(kind: bytes, label: str, *boxes: bytes) -> bytes:
    """Returns a labelled C2PA superbox of the four-letter type `kind`, containing `boxes`."""
    toggles = bytes([REQUESTABLE | HAS_LABEL])
    description = box_bytes(b"jumd", kind, TYPE_SUFFIX, toggles, label.encode(), b"\0")
    return box_bytes(b"jumb", description, *boxes)


def _superbox(body: memoryview) -> Superbox:
    """Returns the superbox with this body, taking its label from the description box."""
    kind, description = next(_boxes(body), (b"", body))
    if kind != b"jumd" or len(description) < LABEL_OFFSET_BYTES:
        raise Damaged("a box has no description")
    label = (
        bytes(description[LABEL_OFFSET_BYTES:])
        if description[LABEL_OFFSET_BYTES - 1] & HAS_LABEL
        else b""
    )
    return Superbox(label.partition(b"\0")[0].decode(errors="replace"), body)


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yields the type and the body of each of the consecutive boxes in `data`."""
    for _ in range(MAX_BOXES):
        if not data:
            return
        length, kind = struct.unpack_from(">I4s", data) if len(data) >= 8 else (0, b"")
        if not 8 <= length <= len(data):
            raise Damaged("a box is cut short")
        yield kind, data[8:length]
        data = data[length:]
    raise Damaged("there are too many boxes")
