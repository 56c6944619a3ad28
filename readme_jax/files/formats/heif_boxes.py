"""Parses HEIF, the container of AVIF and HEIC: boxes that describe items, such as pictures."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from readme_jax.errors import Refusal
from readme_jax.files.limits import MAX_BLOCKS, check_metadata_size, counted

# What an item's offsets count from (its `construction_method`).
IN_FILE = 0
IN_HEADER = 1  # the `idat` box

# The newest version of each box that this parser understands, where that is not 0.
NEWEST_VERSIONS = {b"pitm": 1, b"iinf": 1, b"infe": 3, b"ipma": 1, b"iref": 1, b"iloc": 2}


class Box(NamedTuple):
    kind: bytes
    start: int  # of its body
    end: int


class Extent(NamedTuple):
    """One run of an item's bytes."""

    start: int
    length: int
    fields: tuple[slice, slice]  # where its offset and its length are written in the file
    base: int  # what the written offset counts from


class Group(NamedTuple):
    kind: bytes
    members: list[int]


@dataclass
class Item:
    kind: bytes = b""
    description: bytes = b""  # its name, followed by its content type if it is a MIME item
    hidden: bool = False
    properties: list[tuple[bytes, bytes]] = field(default_factory=list)  # type and body, in order
    essential: set[bytes] = field(default_factory=set)  # properties that a reader must understand
    references: dict[bytes, list[int]] = field(default_factory=dict)  # item numbers, by type
    extents: list[Extent] = field(default_factory=list)

    def property(self, kind: bytes, *starts: bytes) -> bytes:
        """Returns the body of the first property of type `kind`, or empty bytes.

        If `starts` are given, the body must begin with one of them.
        """
        bodies = (body for name, body in self.properties if name == kind)
        return next((body for body in bodies if body.startswith(starts or b"")), b"")

    def size(self) -> tuple[int, int] | None:
        """Returns the width and height in its `ispe` property, before any crop or rotation."""
        body = self.property(b"ispe")
        return struct.unpack_from(">4xII", body) if body else None


class Container:
    """The parsed boxes of a file.

    Attributes:
        boxes: those at the top level, up to any second file such as an appended video.
        header: the boxes inside `meta`.
        items: each item, by its number.
        primary: the number of the item that is the picture.
        groups: the entity groups, such as a set of alternatives.
        well_formed: false if the header has something that parsers may resolve differently,
            such as a repeated entry, bytes left over in a box, or data in another file.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.items: dict[int, Item] = {}
        self.groups: list[Group] = []
        self.well_formed = True
        self._at = self._limit = self._reads = 0
        self._entries: set[tuple[bytes, int]] = set()
        boxes = counted(self._boxes(0, len(data)))
        self.boxes = [next(boxes), *takewhile(lambda box: box.kind != b"ftyp", boxes)]
        if any(box.kind == b"moov" for box in self.boxes):
            raise Refusal("is an animation; only still pictures are supported")
        meta = next((box for box in self.boxes if box.kind == b"meta"), None)
        if meta is None:
            raise ValueError("it has no header")
        self._open(meta)
        self.header = self._children(self._at, meta.end)
        first = {box.kind: box for box in reversed(self.header)}
        if not first.keys() >= {b"pitm", b"iinf", b"iprp", b"iloc"}:
            raise ValueError("its header is not whole")
        self.primary = self._number(4 if self._open(first[b"pitm"])[0] else 2)
        self._read_kinds(first[b"iinf"])
        self._read_properties(first[b"iprp"])
        self._read_extents(first[b"iloc"], first.get(b"idat", Box(b"idat", 0, 0)))
        if b"iref" in first:
            self._read_references(first[b"iref"])
        if b"grpl" in first:
            self._read_groups(first[b"grpl"])

    def brands(self) -> set[bytes]:
        """Returns the codes by which the first box names the standards that the file follows."""
        _, start, end = self.boxes[0]
        return {self.data[at : at + 4] for at in counted(range(start, end, 4))}

    def content(self, item: Item) -> bytes:
        """Returns the bytes of an item of metadata, and refuses one that is too large."""
        check_metadata_size(sum(extent.length for extent in item.extents))
        return self.stream(item)

    def stream(self, item: Item) -> bytes:
        """Returns an item's bytes. The caller must bound their length, as extents may overlap."""
        return b"".join(self.data[e.start : e.start + e.length] for e in item.extents)

    def with_content(self, item: Item, content: bytes) -> bytes:
        """Returns the file with new bytes for an item that has one extent.

        The old bytes are zeroed and the new ones appended, so that no other offset changes.
        """
        (extent,), edited = item.extents, bytearray(self.data)
        edited[extent.start : extent.start + extent.length] = bytes(extent.length)
        values = (len(edited) + 8 - extent.base, len(content))
        for place, value in zip(extent.fields, values, strict=True):
            edited[place] = value.to_bytes(place.stop - place.start)
        return b"".join([edited, struct.pack(">I4s", 8 + len(content), b"mdat"), content])

    def _expect(self, condition: object) -> None:
        """Marks the header as not well formed, unless `condition` is true."""
        self.well_formed &= bool(condition)

    def _boxes(self, at: int, limit: int) -> Iterator[Box]:
        """Yields the boxes between two offsets, and stops at the first that is malformed."""
        while at + 8 <= limit:
            length, kind = struct.unpack_from(">I4s", self.data, at)
            start = at + 8
            if length == 1:
                length, start = int.from_bytes(self.data[start : start + 8]), start + 8
                self._expect(length)
            # A length of zero means "to the end of the file", which only pixel data needs.
            self._expect(length or kind == b"mdat" or not any(kind))
            at = at + length if length else limit
            if at > limit and kind in (b"meta", b"mdat"):
                raise Refusal("is cut short")
            if not start <= at <= limit or not any(kind):
                return
            yield Box(kind, start, at)

    def _children(self, start: int, end: int) -> list[Box]:
        """Returns the boxes between two offsets, which they are expected to fill."""
        children = list(counted(self._boxes(start, end)))
        self._expect((children[-1].end if children else start) == end)
        return children

    def _open(self, box: Box) -> tuple[int, int]:
        """Moves the cursor into a box that starts with a version and flags, and returns those."""
        self._at, self._limit = box.start, box.end
        version = self._number(1)
        self._expect(version <= NEWEST_VERSIONS.get(box.kind, 0))
        return version, self._number(3)

    def _number(self, size: int) -> int:
        """Reads a number of `size` bytes at the cursor."""
        self._at, self._reads = self._at + size, self._reads + 1
        if self._at > self._limit or self._reads > MAX_BLOCKS:
            raise ValueError("a list in its header is too long")
        return int.from_bytes(self.data[self._at - size : self._at])

    def _item(self, size: int, table: bytes) -> Item:
        """Reads an item's number, and returns the item.

        `table` is the type of the box being read. If that box lists an item twice, the file is
        marked as not well formed.
        """
        number = self._number(size)
        self._expect(number and (table, number) not in self._entries)
        self._entries.add((table, number))
        return self.items.setdefault(number, Item())

    def _read_kinds(self, box: Box) -> None:
        count = self._number(4 if self._open(box)[0] else 2)
        entries = self._children(self._at, box.end)
        self._expect(len(entries) == count)
        for entry in entries:
            version, flags = self._open(entry)
            item = self._item(4 if version > 2 else 2, b"iinf")
            encryption = self._number(2)
            self._expect(entry.kind == b"infe" and version >= 2 and not encryption)
            rest = self.data[self._at : entry.end]
            item.kind, item.description, item.hidden = rest[:4], rest[4:], bool(flags & 1)

    def _read_properties(self, box: Box) -> None:
        inner = self._children(box.start, box.end)
        table = next(each for each in inner if each.kind == b"ipco")
        self._expect(all(each.kind == b"ipma" for each in inner[1:]))
        listed = self._children(table.start, table.end)
        properties = [(kind, self.data[start:end]) for kind, start, end in listed]
        associations = [each for each in inner if each.kind == b"ipma"]
        self._expect(len(associations) == 1)  # some parsers read only the first
        for each in associations:
            self._read_associations(each, properties)
        # One long property can be linked to any number of items, and is read again for each link.
        # So the total length over all links is limited.
        linked = sum(len(body) for item in self.items.values() for _, body in item.properties)
        check_metadata_size(linked - len(self.data))

    def _read_associations(self, box: Box, properties: list[tuple[bytes, bytes]]) -> None:
        version, flags = self._open(box)
        size, essential_bit = (2, 0x8000) if flags & 1 else (1, 0x80)
        for _ in range(self._number(4)):
            item = self._item(4 if version else 2, b"ipma")
            for _ in range(self._number(1)):
                essential, index = divmod(self._number(size), essential_bit)
                if index:
                    item.properties.append(properties[index - 1])
                if index and essential:
                    item.essential.add(properties[index - 1][0])
        self._expect(self._at == box.end)

    def _read_references(self, box: Box) -> None:
        size = 4 if self._open(box)[0] else 2
        for entry in self._children(self._at, box.end):
            self._at, self._limit = entry.start, entry.end
            targets = self._item(size, entry.kind).references.setdefault(entry.kind, [])
            targets += [self._number(size) for _ in range(self._number(2))]
            self._expect(self._at == entry.end)

    def _read_groups(self, box: Box) -> None:
        for entry in self._children(box.start, box.end):
            self._open(entry)
            self._number(4)  # the group's own number
            members = [self._number(4) for _ in range(self._number(4))]
            self.groups.append(Group(entry.kind, members))

    def _read_extents(self, box: Box, header_data: Box) -> None:
        version = self._open(box)[0]
        offset_size, length_size = divmod(self._number(1), 16)
        base_size, index_size = divmod(self._number(1), 16)
        self._expect({offset_size, length_size, base_size} <= {0, 4, 8})
        self._expect(not (version and index_size))  # some parsers do not skip the index
        size = 4 if version > 1 else 2
        for _ in range(self._number(size)):
            item = self._item(size, b"iloc")
            place = self._number(2) & 15 if version else IN_FILE
            other_file = self._number(2)
            self._expect(place in (IN_FILE, IN_HEADER) and not other_file)
            base = self._number(base_size) + (header_data.start if place == IN_HEADER else 0)
            limit = header_data.end if place == IN_HEADER else len(self.data)
            for _ in range(self._number(2)):
                self._number(index_size if version else 0)
                at, middle = self._at, self._at + offset_size
                start, length = base + self._number(offset_size), self._number(length_size)
                self._expect(start < start + length <= limit)
                fields = slice(at, middle), slice(middle, self._at)
                item.extents.append(Extent(start, length, fields, base))
        self._expect(self._at == box.end)
