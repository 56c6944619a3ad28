"""The container of AVIF and HEIC: boxes that describe items, one of which is the picture."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from readme_jax.errors import Refusal
from readme_jax.files.limits import MAX_BLOCKS, MAX_METADATA_BYTES, counted

IN_FILE, IN_HEADER = 0, 1  # where an item's bytes lie


class Box(NamedTuple):
    kind: bytes
    start: int  # of its body
    end: int


class Extent(NamedTuple):
    start: int
    length: int
    fields: tuple[slice, slice]  # where its offset and length are written
    base: int  # what that offset counts from


@dataclass
class Item:
    kind: bytes = b""
    description: bytes = b""  # its name, and a MIME item's type
    hidden: bool = False
    properties: list[tuple[bytes, bytes]] = field(default_factory=list)
    references: dict[bytes, list[int]] = field(default_factory=dict)
    extents: list[Extent] = field(default_factory=list)

    def property(self, kind: bytes, *starts: bytes) -> bytes:
        bodies = (body for name, body in self.properties if name == kind)
        return next((body for body in bodies if body.startswith(starts or b"")), b"")


class Container:
    """A file's header, read once.

    Attributes:
        boxes: those at the top level, up to any second file such as an appended video.
        items: by their numbers.
        primary: the number of the item that is the picture.
    """

    def __init__(self, data: bytes) -> None:
        self.data, self.items, self.primary = data, dict[int, Item](), 0
        self._at = self._limit = self._reads = 0
        boxes = counted(self._boxes(0, len(data)))
        self.boxes = [next(boxes), *takewhile(lambda box: box.kind != b"ftyp", boxes)]
        if any(box.kind == b"moov" for box in self.boxes):
            raise Refusal("is an animation; only still pictures are supported")
        meta = next((box for box in self.boxes if box.kind == b"meta"), None)
        if meta is None:
            raise ValueError("it has no header")
        inner = {b.kind: b for b in reversed(list(counted(self._boxes(meta.start + 4, meta.end))))}
        if not inner.keys() >= {b"pitm", b"iinf", b"iprp", b"iloc"}:
            raise ValueError("its header is not whole")
        self.primary = self._number(4 if self._open(inner[b"pitm"])[0] else 2)
        self._read_kinds(inner[b"iinf"])
        self._read_properties(inner[b"iprp"])
        self._read_extents(inner[b"iloc"], inner[b"idat"].start if b"idat" in inner else 0)
        if b"iref" in inner:
            self._read_references(inner[b"iref"])

    def content(self, item: Item) -> bytes:
        if sum(extent.length for extent in item.extents) > MAX_METADATA_BYTES:
            raise Refusal(f"has more than {MAX_METADATA_BYTES >> 20} MiB of metadata")
        return b"".join(self.data[e.start : e.start + e.length] for e in item.extents)

    def with_content(self, item: Item, content: bytes) -> bytes:
        """The file, with new bytes for an item of one extent. They go last, so nothing moves."""
        (extent,), edited = item.extents, bytearray(self.data)
        edited[extent.start : extent.start + extent.length] = bytes(extent.length)
        values = (len(edited) + 8 - extent.base, len(content))
        for place, value in zip(extent.fields, values, strict=True):
            edited[place] = value.to_bytes(place.stop - place.start)
        return b"".join([edited, struct.pack(">I4s", 8 + len(content), b"mdat"), content])

    def _boxes(self, at: int, limit: int) -> Iterator[Box]:
        while at + 8 <= limit:
            length, kind = struct.unpack_from(">I4s", self.data, at)
            start = at + 8
            if length == 1:
                length, start = int.from_bytes(self.data[start : start + 8]), start + 8
            at = at + length if length else limit
            if at > limit and kind in (b"meta", b"mdat"):
                raise Refusal("is cut short")
            if not start <= at <= limit or not any(kind):
                return
            yield Box(kind, start, at)

    def _open(self, box: Box) -> tuple[int, int]:
        """Starts to read a box that has a version and flags, and gives those."""
        self._at, self._limit = box.start, box.end
        return self._number(1), self._number(3)

    def _number(self, size: int) -> int:
        self._at, self._reads = self._at + size, self._reads + 1
        if self._at > self._limit or self._reads > MAX_BLOCKS:
            raise ValueError("a list in its header is too long")
        return int.from_bytes(self.data[self._at - size : self._at])

    def _item(self, size: int) -> Item:
        return self.items.setdefault(self._number(size), Item())

    def _read_kinds(self, box: Box) -> None:
        self._number(4 if self._open(box)[0] else 2)
        for entry in self._boxes(self._at, box.end):
            version, flags = self._open(entry)
            item = self._item(4 if version > 2 else 2)
            rest = self.data[self._at + 2 : entry.end]
            item.kind, item.description, item.hidden = rest[:4], rest[4:], bool(flags & 1)

    def _read_properties(self, box: Box) -> None:
        inner = list(counted(self._boxes(box.start, box.end)))
        table = next(each for each in inner if each.kind == b"ipco")
        listed = counted(self._boxes(table.start, table.end))
        properties = [(kind, self.data[start:end]) for kind, start, end in listed]
        for links in (each for each in inner if each.kind == b"ipma"):
            version, flags = self._open(links)
            size, mask = (2, 0x7FFF) if flags & 1 else (1, 0x7F)
            for _ in range(self._number(4)):
                item = self._item(4 if version else 2)
                indices = [self._number(size) & mask for _ in range(self._number(1))]
                item.properties += [properties[index - 1] for index in indices if index]
        # One long property can be listed any number of times, and each time it is read again.
        linked = sum(len(body) for item in self.items.values() for _, body in item.properties)
        if linked > len(self.data) + MAX_METADATA_BYTES:
            raise Refusal(f"has more than {MAX_METADATA_BYTES >> 20} MiB of metadata")

    def _read_references(self, box: Box) -> None:
        size = 4 if self._open(box)[0] else 2
        for entry in self._boxes(self._at, box.end):
            self._at, self._limit = entry.start, entry.end
            targets = self._item(size).references.setdefault(entry.kind, [])
            targets += [self._number(size) for _ in range(self._number(2))]

    def _read_extents(self, box: Box, header_data: int) -> None:
        version = self._open(box)[0]
        offset_size, length_size = divmod(self._number(1), 16)
        base_size, index_size = divmod(self._number(1), 16)
        size = 4 if version > 1 else 2
        for _ in range(self._number(size)):
            item = self._item(size)
            place = self._number(2) & 15 if version else IN_FILE
            self._number(2)
            base = self._number(base_size) + (header_data if place == IN_HEADER else 0)
            for _ in range(self._number(2)):
                self._number(index_size if version else 0)
                at, middle = self._at, self._at + offset_size
                start, length = base + self._number(offset_size), self._number(length_size)
                fields = slice(at, middle), slice(middle, self._at)
                item.extents.append(Extent(start, length, fields, base))
