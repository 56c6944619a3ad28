"""A ledger: a file of lines that each end in a hash, which is the key to look the line up by.

Many processes and machines may append and look up at once. A long ledger gets a sorted index beside
it, so that a lookup takes a few small reads, with nothing to load first. The index only says where
to look. If it is stale, cut short or lost, it is made again.
"""

import contextlib
import errno
import io
import os
import sys
from bisect import bisect_left
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import write_file
from readme_jax.hashing import sha256

KEY_DIGITS = 64  # in hexadecimal
MAX_LINE_BYTES = 1024
# Lines appended since the index was built are scanned directly, until they exceed this size and the
# index is extended. Scanning this much costs less than reading one small picture.
MAX_UNINDEXED_BYTES = 256 << 10
CHUNK_BYTES = 1 << 20
LOCK_SECONDS = 60
# An entry of the index is one number. Its high bits are the first digits of a key, and its low bits
# are that key's offset in the ledger, so that sorting the numbers sorts the keys.
ENTRY = np.dtype("<u8")
PREFIX_DIGITS = 7
OFFSET_BITS = 36
# The index starts with the number of the ledger's bytes that it covers, and then a checksum.
HEADER_BYTES = 8 + 32

_unsaved: dict[Path, bytes] = {}  # indexes that are kept in memory, as they could not be written


def append(ledger: Path, text: bytes, key: bytes) -> None:
    ledger.parent.mkdir(parents=True, exist_ok=True)
    with _locked(ledger, wait=True) as file:  # appends over NFS, and on Windows, need the lock
        file.seek(0, os.SEEK_END)
        file.write(text + key + b"\n")
        file.flush()


def find(ledger: Path, key: bytes, read_only: bool = False) -> list[bytes]:
    """Returns the text before `key` on each line that ends in it."""
    try:
        with (
            ledger.open("rb", buffering=0) as file,
            _index_of(ledger, file, read_only) as (index, covered),
        ):
            offsets = [*_indexed(index, key), *_unindexed(file, covered, key)]
            lines = (_before(file, offset + KEY_DIGITS, MAX_LINE_BYTES) for offset in offsets)
            return [line.rpartition(b"\n")[2][:-KEY_DIGITS] for line in lines if line.endswith(key)]
    except OSError:
        return []


@contextlib.contextmanager
def _index_of(ledger: Path, file: BinaryIO, read_only: bool) -> Iterator[tuple[BinaryIO, int]]:
    """Yields a valid index of the start of the ledger, and the number of bytes that it covers."""
    path = ledger.with_name(f"{ledger.name}.index")
    index: BinaryIO = io.BytesIO(_unsaved.get(path, b""))
    with contextlib.ExitStack() as stack:
        if path not in _unsaved:
            with contextlib.suppress(OSError):
                index = stack.enter_context(path.open("rb", buffering=0))
        header = index.read(HEADER_BYTES)
        covered = int.from_bytes(header[:8])
        size = file.seek(0, os.SEEK_END)
        entry_bytes = index.seek(0, os.SEEK_END) - HEADER_BYTES
        index.seek(HEADER_BYTES)
        if not 0 < covered <= size or header != _header(file, covered, entry_bytes):
            index, covered = io.BytesIO(), 0
        if size - covered > MAX_UNINDEXED_BYTES:
            # The worker that gets the lock extends the index. The others keep using the old one.
            with contextlib.suppress(OSError), contextlib.ExitStack() as turn:
                if not read_only and os.access(ledger, os.W_OK):
                    turn.enter_context(_locked(ledger, wait=False))
                data = _extended(index.read(), file, covered, size)
                stack.close()
                _save(path, data, read_only)
                index, covered = io.BytesIO(data), int.from_bytes(data[:8])
        yield index, covered


def _header(file: BinaryIO, covered: int, entry_bytes: int) -> bytes:
    """Returns an index's header.

    Its checksum includes the last indexed bytes of the ledger, to detect a replaced ledger, and the
    total size of the index's entries, to detect a truncated index.
    """
    ledger_end = _before(file, covered, MAX_LINE_BYTES)
    return covered.to_bytes(8) + sha256(ledger_end, str(entry_bytes).encode())


def _extended(entries: bytes, file: BinaryIO, covered: int, size: int) -> bytes:
    """Returns a whole index, from the old entries and the ledger's lines after `covered`."""
    parts = [np.frombuffer(entries, ENTRY, len(entries) // ENTRY.itemsize)]
    while covered < size:
        file.seek(covered)
        chunk = file.read(CHUNK_BYTES)
        # Stop before a last line that is still being written. A full chunk with no line break in it
        # is damaged, and is skipped.
        whole = chunk.rfind(b"\n") + 1 or (CHUNK_BYTES if len(chunk) == CHUNK_BYTES else 0)
        if not whole:
            break
        parts.append(_entries(np.frombuffer(chunk, np.uint8, whole), covered))
        covered += whole
    entries = np.sort(np.concatenate(parts)).astype(ENTRY).tobytes()
    return _header(file, covered, len(entries)) + entries


def _entries(text: np.ndarray, offset: int) -> np.ndarray:
    """Returns the index entries for a chunk of whole lines that starts at `offset`."""
    ends = np.flatnonzero(text == ord("\n"))
    starts = ends - KEY_DIGITS - (text[ends - 1] == ord("\r"))
    starts = starts[starts >= 0]
    prefixes = np.zeros(len(starts), ENTRY)
    for place in range(PREFIX_DIGITS):
        digit = text[starts + place]
        # The value of a hexadecimal digit in ASCII: `0` is 0x30, and `a` is 0x61.
        prefixes = prefixes << 4 | (digit & 15) + 9 * (digit >> 6)
    return prefixes << OFFSET_BITS | (starts + offset).astype(ENTRY)


def _save(path: Path, data: bytes, read_only: bool) -> None:
    _unsaved[path] = data
    if not read_only:
        with contextlib.suppress(ReadmeError):
            write_file(path, data, replace=True)
            _unsaved.pop(path, None)


def _indexed(index: BinaryIO, key: bytes) -> Iterator[int]:
    """Binary-searches the index, and yields the ledger offsets of keys with this key's prefix."""

    def entry(place: int) -> int:
        index.seek(HEADER_BYTES + place * ENTRY.itemsize)
        return int.from_bytes(index.read(ENTRY.itemsize), "little")

    places = range((index.seek(0, os.SEEK_END) - HEADER_BYTES) // ENTRY.itemsize)
    prefix = int(key[:PREFIX_DIGITS], 16)
    for place in places[bisect_left(places, prefix << OFFSET_BITS, key=entry) :]:
        found, offset = divmod(entry(place), 1 << OFFSET_BITS)
        if found != prefix:
            return
        yield offset


def _unindexed(file: BinaryIO, start: int, key: bytes) -> Iterator[int]:
    """Yields the key's offsets in the part of the ledger that the index does not cover."""
    while True:
        file.seek(start)
        chunk, found = file.read(CHUNK_BYTES), -1
        while (found := chunk.find(key, found + 1)) >= 0:
            yield start + found
        if len(chunk) < CHUNK_BYTES:
            return
        start += CHUNK_BYTES - KEY_DIGITS + 1


def _before(file: BinaryIO, end: int, most: int) -> bytes:
    start = file.seek(max(0, end - most))
    return file.read(end - start)


@contextlib.contextmanager
def _locked(ledger: Path, wait: bool) -> Iterator[BinaryIO]:
    """Yields the ledger, locked and open for appending. NFS locks only files open for writing.

    Raises:
        BlockingIOError: if another process holds the lock, and `wait` is false.
    """
    with ledger.open("ab") as file, contextlib.ExitStack() as stack:
        if not _flock(file, wait):
            # `filelock` is only a fallback, as it is slow to import and needs a second file.
            import filelock

            kind = filelock.FileLock if sys.platform == "win32" else filelock.SoftFileLock
            try:
                stack.enter_context(kind(f"{ledger}.lock", timeout=LOCK_SECONDS if wait else 0))
            except filelock.Timeout:
                busy = f"{ledger.name}.lock is held; delete it if no other run is at work"
                raise BlockingIOError(errno.EAGAIN, busy) from None
        yield file


def _flock(file: BinaryIO, wait: bool) -> bool:
    """Locks the file until it is closed. Returns False on a system or a disk with no such lock."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True
