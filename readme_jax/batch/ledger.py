"""A file of lines that each end in a hash, to which many machines append and look up at once.

A long ledger gets a sorted index beside it, so that a lookup takes a few small reads in any
process, with nothing to load first. The index only says where to look: it can be stale or lost, and
is then made again.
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

KEY_DIGITS = 64
LONGEST_LINE = 1024
MOST_UNINDEXED = 256 << 10  # bytes: searching these costs less than reading one small picture
CHUNK = 1 << 20
LOCK_SECONDS = 60
# An entry is the start of a key, then its offset in the ledger, so that entries sort as numbers.
ENTRY = np.dtype("<u8")
PREFIX_DIGITS, OFFSET_BITS = 7, 36
HEADER_BYTES = 8 + 32  # how many of the ledger's bytes are covered, and a hash of the last of them

_unsaved: dict[Path, bytes] = {}  # the indexes of folders that cannot be written


def append(ledger: Path, text: bytes, key: bytes) -> None:
    ledger.parent.mkdir(parents=True, exist_ok=True)
    with _locked(ledger, wait=True) as file:  # appends over NFS, and on Windows, need the lock
        file.seek(0, os.SEEK_END)
        file.write(text + key + b"\n")
        file.flush()


def find(ledger: Path, key: bytes, read_only: bool = False) -> list[bytes]:
    """Gives what stands before `key`, on each line that has it."""
    try:
        with (
            ledger.open("rb", buffering=0) as file,
            _index_of(ledger, file, read_only) as (index, covered),
        ):
            offsets = [*_indexed(index, key), *_unindexed(file, covered, key)]
            lines = (_before(file, offset + KEY_DIGITS, LONGEST_LINE) for offset in offsets)
            return [line.rpartition(b"\n")[2][:-KEY_DIGITS] for line in lines if line.endswith(key)]
    except OSError:
        return []


@contextlib.contextmanager
def _index_of(ledger: Path, file: BinaryIO, read_only: bool) -> Iterator[tuple[BinaryIO, int]]:
    """Gives an index that is true of the ledger's first bytes, and how many those are."""
    path = ledger.with_name(f"{ledger.name}.index")
    index: BinaryIO = io.BytesIO(_unsaved.get(path, b""))
    with contextlib.ExitStack() as stack:
        if path not in _unsaved:
            with contextlib.suppress(OSError):
                index = stack.enter_context(path.open("rb", buffering=0))
        header = index.read(HEADER_BYTES)
        covered = int.from_bytes(header[:8])
        size = file.seek(0, os.SEEK_END)
        if not 0 < covered <= size or header != _header(file, covered):
            index, covered = io.BytesIO(), 0
        if size - covered > MOST_UNINDEXED:
            # One worker extends the index, while the others go on with the old one.
            with contextlib.suppress(OSError), contextlib.ExitStack() as turn:
                if not read_only and os.access(ledger, os.W_OK):
                    turn.enter_context(_locked(ledger, wait=False))
                data = _extended(index.read(), file, covered, size)
                stack.close()
                _save(path, data, read_only)
                index, covered = io.BytesIO(data), int.from_bytes(data[:8])
        yield index, covered


def _header(file: BinaryIO, covered: int) -> bytes:
    return covered.to_bytes(8) + sha256(_before(file, covered, LONGEST_LINE))


def _extended(entries: bytes, file: BinaryIO, covered: int, size: int) -> bytes:
    parts = [np.frombuffer(entries, ENTRY, len(entries) // ENTRY.itemsize)]
    while covered < size:
        file.seek(covered)
        chunk = file.read(CHUNK)
        # A last line may be half written. A whole chunk with no line in it is damage.
        whole = chunk.rfind(b"\n") + 1 or (CHUNK if len(chunk) == CHUNK else 0)
        if not whole:
            break
        parts.append(_entries(np.frombuffer(chunk, np.uint8, whole), covered))
        covered += whole
    return _header(file, covered) + np.sort(np.concatenate(parts)).astype(ENTRY).tobytes()


def _entries(text: np.ndarray, offset: int) -> np.ndarray:
    ends = np.flatnonzero(text == ord("\n"))
    starts = ends - KEY_DIGITS - (text[ends - 1] == ord("\r"))
    starts = starts[starts >= 0]
    prefixes = np.zeros(len(starts), ENTRY)
    for place in range(PREFIX_DIGITS):
        digit = text[starts + place]
        prefixes = prefixes << 4 | (digit & 15) + 9 * (digit >> 6)  # `0` is 0x30, and `a` 0x61
    return prefixes << OFFSET_BITS | (starts + offset).astype(ENTRY)


def _save(path: Path, data: bytes, read_only: bool) -> None:
    _unsaved[path] = data
    if not read_only:
        with contextlib.suppress(ReadmeError):
            write_file(path, data, replace=True)
            _unsaved.pop(path, None)


def _indexed(index: BinaryIO, key: bytes) -> Iterator[int]:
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
    while True:
        file.seek(start)
        chunk, found = file.read(CHUNK), -1
        while (found := chunk.find(key, found + 1)) >= 0:
            yield start + found
        if len(chunk) < CHUNK:
            return
        start += CHUNK - KEY_DIGITS + 1


def _before(file: BinaryIO, end: int, most: int) -> bytes:
    start = file.seek(max(0, end - most))
    return file.read(end - start)


@contextlib.contextmanager
def _locked(ledger: Path, wait: bool) -> Iterator[BinaryIO]:
    """Gives the ledger, locked and open for appending, which is the only way that NFS locks it.

    Raises:
        BlockingIOError: if another holds the lock, and `wait` is false.
    """
    with ledger.open("ab") as file, contextlib.ExitStack() as stack:
        if not _flock(file, wait):
            import filelock  # slow to import, and it needs a second file, so it comes second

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
