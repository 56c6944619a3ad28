"""The directories of tags that TIFF and EXIF share. Values stay bytes, so none is changed."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

BYTE, SHORT, LONG, RATIONAL, UNDEFINED, UTF8 = 1, 3, 4, 5, 7, 129
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, UTF8: 1}
BIG_SIZES = {16: 8, 17: 8, 18: 8}  # BigTIFF's own types
WHOLE_NUMBERS = (1, 3, 4, 6, 8, 9, 13, *BIG_SIZES)
MAIN, EXIF_DIRECTORY, GPS_DIRECTORY, INTEROP_DIRECTORY = 0, 0x8769, 0x8825, 0xA005
PARENTS = {EXIF_DIRECTORY: MAIN, GPS_DIRECTORY: MAIN, INTEROP_DIRECTORY: EXIF_DIRECTORY}
MOST_ENTRIES = 4096  # in a directory; libtiff refuses more


class Entry(NamedTuple):
    order: str  # "<" or ">"
    kind: int
    value: bytes | memoryview
    at: int = 0  # where the entry lies in what was read
    end: int = 0  # and where its value ends

    @property
    def length(self) -> int:
        return len(self.value) // (SIZES | BIG_SIZES)[self.kind]

    @property
    def numbers(self) -> np.ndarray:
        if self.kind not in WHOLE_NUMBERS:
            return np.zeros(0, int)
        return np.frombuffer(self.value, f"{self.order}u{(SIZES | BIG_SIZES)[self.kind]}")

    @property
    def number(self) -> int:
        return int(self.numbers[0]) if self.numbers.size else 0

    @property
    def ratios(self) -> np.ndarray:
        if self.kind != RATIONAL:
            return self.numbers
        above, below = np.frombuffer(self.value, f"{self.order}u4").reshape(-1, 2).T
        return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)

    @property
    def ratio(self) -> float:
        return float(self.ratios[0]) if self.ratios.size else 0.0


Directory: TypeAlias = dict[int, Entry]


class Tags:
    """Reads a TIFF structure, passing over entries that lie outside it."""

    def __init__(self, data: bytes) -> None:
        if data[:2] not in (b"II", b"MM") or len(data) < 8:
            raise ValueError("it has no TIFF header")
        self.data, self.order = memoryview(data), "<" if data[:2] == b"II" else ">"
        self.big = b"+" in data[2:4]
        self._word, self._count = (8, 8) if self.big else (4, 2)  # sizes in bytes
        self._stride = 4 + 2 * self._word
        self.first = self._number(self._word, self._word)

    def _number(self, at: int, size: int) -> int:
        return int.from_bytes(self.data[at : at + size], "little" if self.order == "<" else "big")

    def link(self, directory: int) -> int:
        """Where the offset of the next directory lies."""
        count = min(self._number(directory, self._count), MOST_ENTRIES)
        return directory + self._count + self._stride * count

    def listed(self, start: int) -> list[int]:
        """Returns the tag of every entry in a directory, including repeated and damaged ones."""
        entries = range(start + self._count, self.link(start), self._stride)
        return [self._number(at, 2) for at in entries]

    def directory(self, start: int) -> Directory:
        entries: Directory = {}
        sizes, last = SIZES | BIG_SIZES, len(self.data) - self._stride
        layout = struct.Struct(self.order + ("HHQQ" if self.big else "HHII"))
        for at in range(start + self._count, min(self.link(start), last + 1), self._stride):
            tag, kind, count, offset = layout.unpack_from(self.data, at)
            size = sizes.get(kind, 0) * count
            offset = offset if size > self._word else at + 4 + self._word
            if kind in sizes and offset + size <= len(self.data):
                value = self.data[offset : offset + size]
                # Of two alike, libtiff and browsers take the first.
                entries.setdefault(tag, Entry(self.order, kind, value, at, offset + size))
        return entries

    def chain(self) -> Iterator[Directory]:
        """The first directory and those linked after it: pages, or EXIF's thumbnail."""
        at, seen = self.first, set()
        while 8 <= at < len(self.data) and at not in seen:
            seen.add(at)
            yield self.directory(at)
            at = self._number(self.link(at), self._word)

    def tree(self) -> dict[int, Directory]:
        """The first directory as `MAIN`, and those under it by the tag that points to each."""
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
    """The bytes that a pair of tags points to, such as a picture's strips."""
    if starts not in directory or lengths not in directory:
        return []
    pairs = zip(
        *(directory[t].numbers[:MOST_ENTRIES].tolist() for t in (starts, lengths)), strict=False
    )
    return [slice(start, start + length) for start, length in pairs]


def entry_of(order: str, kind: int, numbers: Sequence[int]) -> Entry:
    size = 4 if kind == RATIONAL else SIZES[kind]
    return Entry(order, kind, np.array(numbers, f"{order}u{size}").tobytes())


def structure(order: str, tree: dict[int, Directory]) -> bytes:
    """A TIFF structure, from directories as `Tags.tree` gives them."""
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
