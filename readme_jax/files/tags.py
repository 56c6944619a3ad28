"""Reads and writes the directories of tags that TIFF and EXIF share.

Values are kept as raw bytes, so that copying a tag never changes it.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

# The types of an entry's value.
BYTE = 1
SHORT = 3
LONG = 4
RATIONAL = 5
UNDEFINED = 7
LONG8 = 16  # in BigTIFF
UTF8 = 129
# The bytes in one value of each type, in TIFF and then in the types that BigTIFF adds.
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, UTF8: 1}
BIG_SIZES = {16: 8, 17: 8, 18: 8}
INTEGER_TYPES = (1, 3, 4, 6, 8, 9, 13, *BIG_SIZES)

# A directory is named by the tag that points to it. Nothing points to the main one.
MAIN = 0
EXIF_DIRECTORY = 0x8769
GPS_DIRECTORY = 0x8825
INTEROP_DIRECTORY = 0xA005
PARENTS = {EXIF_DIRECTORY: MAIN, GPS_DIRECTORY: MAIN, INTEROP_DIRECTORY: EXIF_DIRECTORY}
MAX_ENTRIES = 4096  # the most entries that libtiff accepts in a directory


class Entry(NamedTuple):
    """The type and raw value of one tag."""

    order: str  # the byte order, "<" or ">"
    kind: int
    value: bytes | memoryview
    at: int = 0  # the entry's offset in the data that it was read from
    end: int = 0  # the offset at which its value ends

    @property
    def length(self) -> int:
        return len(self.value) // (SIZES | BIG_SIZES)[self.kind]

    @property
    def numbers(self) -> np.ndarray:
        """The values as unsigned integers; empty if the type is not an integer."""
        if self.kind not in INTEGER_TYPES:
            return np.zeros(0, int)
        return np.frombuffer(self.value, f"{self.order}u{(SIZES | BIG_SIZES)[self.kind]}")

    @property
    def number(self) -> int:
        return int(self.numbers[0]) if self.numbers.size else 0

    @property
    def ratios(self) -> np.ndarray:
        """The values as numbers, with fractions divided out. A zero denominator gives 0."""
        if self.kind != RATIONAL:
            return self.numbers
        above, below = np.frombuffer(self.value, f"{self.order}u4").reshape(-1, 2).T
        return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)

    @property
    def ratio(self) -> float:
        return float(self.ratios[0]) if self.ratios.size else 0.0


Directory: TypeAlias = dict[int, Entry]


class Tags:
    """Reads a TIFF structure. An entry whose value lies outside the data is skipped."""

    def __init__(self, data: bytes) -> None:
        if data[:2] not in (b"II", b"MM") or len(data) < 8:
            raise ValueError("it has no TIFF header")
        self.data, self.order = memoryview(data), "<" if data[:2] == b"II" else ">"
        self.big = b"+" in data[2:4]
        # The bytes in an offset, and in a directory's count of entries.
        self._word, self._count = (8, 8) if self.big else (4, 2)
        self._stride = 4 + 2 * self._word
        self.first = self._number(self._word, self._word)

    def _number(self, at: int, size: int) -> int:
        return int.from_bytes(self.data[at : at + size], "little" if self.order == "<" else "big")

    def link(self, directory: int) -> int:
        """Returns the position of the field that points from a directory to the next one."""
        count = min(self._number(directory, self._count), MAX_ENTRIES)
        return directory + self._count + self._stride * count

    def listed(self, start: int) -> list[int]:
        """Returns the tag of every entry in a directory, including repeated and damaged ones."""
        entries = range(start + self._count, self.link(start), self._stride)
        return [self._number(at, 2) for at in entries]

    def entries(self, start: int) -> Iterator[tuple[int, Entry]]:
        """Yields each tag and entry of the directory at offset `start`, including repeated ones."""
        sizes, last = SIZES | BIG_SIZES, len(self.data) - self._stride
        layout = struct.Struct(self.order + ("HHQQ" if self.big else "HHII"))
        for at in range(start + self._count, min(self.link(start), last + 1), self._stride):
            tag, kind, count, offset = layout.unpack_from(self.data, at)
            size = sizes.get(kind, 0) * count
            offset = offset if size > self._word else at + 4 + self._word
            if kind in sizes and offset + size <= len(self.data):
                value = self.data[offset : offset + size]
                yield tag, Entry(self.order, kind, value, at, offset + size)

    def directory(self, start: int) -> Directory:
        """Returns the entries of the directory at offset `start`, by their tags."""
        entries: Directory = {}
        for tag, entry in self.entries(start):
            entries.setdefault(tag, entry)  # libtiff, too, keeps the first of a repeated tag
        return entries

    def chain(self) -> Iterator[Directory]:
        """Yields the first directory and each one linked after it.

        The later ones are a TIFF's further pages, or the thumbnail in EXIF.
        """
        at, seen = self.first, set()
        while 8 <= at < len(self.data) and at not in seen:
            seen.add(at)
            yield self.directory(at)
            at = self._number(self.link(at), self._word)

    def tree(self) -> dict[int, Directory]:
        """Returns the first directory and its EXIF, GPS and interoperability subdirectories.

        The first has the key `MAIN`. Each other's key is the tag that points to it.
        """
        if not 8 <= self.first <= len(self.data) - self._count:
            raise ValueError("its tags lie outside it")
        found = {MAIN: self.directory(self.first)}
        for tag, parent in PARENTS.items():
            if (pointer := found.get(parent, {}).get(tag)) and pointer.number:
                found[tag] = self.directory(pointer.number)
        return found


def number_in(directory: Directory, tag: int, default: int = 0) -> int:
    """Returns a tag's first number, or `default` if the directory lacks the tag."""
    return directory[tag].number if tag in directory else default


def spans(directory: Directory, starts: int, lengths: int) -> list[slice]:
    """Returns the byte ranges given by a tag of offsets and a tag of lengths, such as strips."""
    if starts not in directory or lengths not in directory:
        return []
    pairs = zip(
        *(directory[t].numbers[:MAX_ENTRIES].tolist() for t in (starts, lengths)), strict=False
    )
    return [slice(start, start + length) for start, length in pairs]


def entry_of(order: str, kind: int, numbers: Sequence[int]) -> Entry:
    """Builds an entry from integers. A `RATIONAL` takes numerators and denominators in turn."""
    size = 4 if kind == RATIONAL else SIZES[kind]
    return Entry(order, kind, np.array(numbers, f"{order}u{size}").tobytes())


def structure(order: str, tree: dict[int, Directory]) -> bytes:
    """Serialises directories, keyed as in `Tags.tree`, as TIFF in byte order `order`."""
    data = bytearray((b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "I", 8))

    def append(name: int) -> None:
        children = [tag for tag, parent in PARENTS.items() if parent == name and tree.get(tag)]
        entries = {t: e for t, e in tree[name].items() if t not in PARENTS and e.kind in SIZES}
        entries |= dict.fromkeys(children, entry_of(order, LONG, [0]))
        start = len(data)
        data.extend(struct.pack(order + "H", len(entries)) + bytes(12 * len(entries) + 4))
        for index, (tag, entry) in enumerate(sorted(entries.items())):
            field = bytes(entry.value)
            if tag in children:
                field = struct.pack(order + "I", len(data))
                append(tag)
            elif len(field) > 4:
                field, value = struct.pack(order + "I", len(data)), field
                data.extend(value + bytes(len(value) % 2))
            at = start + 2 + 12 * index
            struct.pack_into(order + "HHI4s", data, at, tag, entry.kind, entry.length, field)

    append(MAIN)
    return bytes(data)
