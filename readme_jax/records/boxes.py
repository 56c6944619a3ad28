"""Reading and framing JUMBF (ISO 19566-5), the nested boxes of a C2PA manifest store.

Verifying needs only a few boxes, by their labels. So a stranger's bytes never reach a library that
could act on them, and a record is read without the `c2pa` extra.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

MOST_BOXES = 4096  # side by side; a long history has hundreds
HEAD_BYTES = 8  # a box's length and kind
TYPE_SUFFIX = bytes.fromhex("00110010800000aa00389b71")  # makes a UUID of four letters
REQUESTABLE, HAS_LABEL = 1, 2  # flags in a description
LABELLED_BYTES = 512  # of a superbox, which is enough to hold its description
LABEL_AT = 17  # after a description's type and its flags


class Damaged(ValueError):
    """The bytes are not what a record's should be."""


@dataclass(frozen=True)
class Superbox:
    label: str
    body: memoryview  # its description and contents, which is what a claim hashes

    def children(self) -> dict[str, "Superbox"]:
        """Gives the superboxes inside this one, by label and in order."""
        found = [_superbox(body) for kind, body in _boxes(self.body) if kind == b"jumb"]
        by_label = {child.label: child for child in found}
        if len(by_label) < len(found):  # two readers might each believe a different one
            raise Damaged("two boxes share a label")
        return by_label

    def child(self, label: str) -> "Superbox":
        if (found := self.children().get(label)) is None:
            raise Damaged(f"there is no {label}")
        return found

    def holds_a_file(self) -> bool:
        return any(kind == b"bidb" for kind, _ in _boxes(self.body))

    def content(self, kind: bytes) -> bytes:
        found = [body for each, body in _boxes(self.body) if each == kind]
        if len(found) != 1:
            raise Damaged(f"{self.label} does not hold one {kind!r}")
        return bytes(found[0])


def manifests_in(store: bytes) -> list[Superbox]:
    """Gives a store's manifests, the active one first and then those of its ingredients."""
    return list(Superbox("", memoryview(store)).child("c2pa").children().values())[::-1]


def active_label(file: BinaryIO) -> str:
    """Gives the label of the last manifest in a store's file, reading only the boxes' headers."""
    start, end = HEAD_BYTES, file.seek(0, os.SEEK_END)
    for _ in range(MOST_BOXES):
        file.seek(start)
        head = file.read(LABELLED_BYTES)
        start += max(HEAD_BYTES, int.from_bytes(head[:4]))
        if start >= end:
            return _superbox(memoryview(head)[HEAD_BYTES:]).label
    raise Damaged("there are too many boxes")


def box_bytes(kind: bytes, *parts: bytes | memoryview) -> bytes:
    """Frames the parts as one box."""
    body = b"".join(parts)
    return struct.pack(">I4s", HEAD_BYTES + len(body), kind) + body


def superbox_bytes(kind: bytes, label: str, *boxes: bytes) -> bytes:
    """Frames the boxes as one of C2PA's superboxes, whose type begins with `kind`."""
    toggles = bytes([REQUESTABLE | HAS_LABEL])
    description = box_bytes(b"jumd", kind, TYPE_SUFFIX, toggles, label.encode(), b"\0")
    return box_bytes(b"jumb", description, *boxes)


def _superbox(body: memoryview) -> Superbox:
    kind, description = next(_boxes(body), (b"", body))
    if kind != b"jumd" or len(description) < LABEL_AT:
        raise Damaged("a box has no description")
    label = bytes(description[LABEL_AT:]) if description[LABEL_AT - 1] & HAS_LABEL else b""
    return Superbox(label.partition(b"\0")[0].decode(errors="replace"), body)


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    for _ in range(MOST_BOXES):
        if not data:
            return
        length, kind = struct.unpack_from(">I4s", data) if len(data) >= 8 else (0, b"")
        if not 8 <= length <= len(data):
            raise Damaged("a box is cut short")
        yield kind, data[8:length]
        data = data[length:]
    raise Damaged("there are too many boxes")
