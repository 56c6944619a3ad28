"""A folder of records, as plain files that any static web host can serve.

    ab/ab12….c2pa       a C2PA manifest store, named by its `mark_id`
    fingerprints.bin    the index, which can be rebuilt from those

A manifest's id is its `mark_id`: 32 hex digits in lower case. Nothing here checks a signature, so
what a store gives is only a proposal until a key vouches for it.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from readme_jax.errors import ReadmeError, StorageFailure, naming, reason
from readme_jax.files.storage import StrPath, read_file, write_file
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.records.bindings import (
    FINGERPRINT,
    FINGERPRINT_BYTES,
    ID_BYTES,
    MARK,
    MOST_DIFFERING,
    fingerprint,
)
from readme_jax.records.boxes import Damaged, active_label
from readme_jax.records.record import MALFORMED, unchecked_statements

MANIFEST_ID = re.compile(r"[0-9a-f]{32}")
MAX_RECORD_BYTES = 32 << 20  # ours are far smaller, but a parent's manifests come with them
MAX_INDEX_BYTES = 1 << 30  # 22 million records
MOST = 10  # ids that a lookup gives by default, as in C2PA's Soft Binding Resolution API
INDEX = "fingerprints.bin"
ENTRY_BYTES = FINGERPRINT_BYTES + ID_BYTES
LOCK = ".lock"
SOFT_LOCK = ".lock-held"  # where the disk has no locks, this file's being there is the lock
LOCK_SECONDS = 120


def relative_path(manifest_id: str) -> str:
    return f"{manifest_id[:2]}/{manifest_id}.c2pa"


def index_entry(fingerprint: bytes, mark_id: str) -> bytes:
    """Gives a record's entry in the index: its fingerprint and then its id."""
    return fingerprint + bytes.fromhex(mark_id)


def index_entries(index: bytes) -> dict[str, bytes]:
    """Gives the index's entries by id. One that was cut short is left out."""
    starts = range(0, len(index) - ENTRY_BYTES + 1, ENTRY_BYTES)
    whole = (index[start : start + ENTRY_BYTES] for start in starts)
    return {each[FINGERPRINT_BYTES:].hex(): each for each in whole}


def nearest_in(index: bytes, fingerprint: bytes) -> list[str]:
    """Gives the ids whose fingerprints are near this one, the nearest first."""
    words = np.frombuffer(index, np.uint64, len(index) // ENTRY_BYTES * ENTRY_BYTES // 8)
    table, wanted = words.reshape(-1, ENTRY_BYTES // 8), np.frombuffer(fingerprint, np.uint64)
    distances = np.zeros(len(table), np.uint16)
    for column, word in enumerate(wanted):
        distances += np.bitwise_count(table[:, column] ^ word)
    near = np.flatnonzero(distances <= MOST_DIFFERING)
    ranked = table[near[np.argsort(distances[near], kind="stable")], len(wanted) :]
    return list(dict.fromkeys(row.tobytes().hex() for row in ranked))


class Store:
    """Threads and processes may share a folder. Each lookup sees all that was added before it.

    The algorithms' names are `MARK`, `FINGERPRINT` and `ALGORITHMS`, in `records.bindings`.

    Raises:
        ReadmeError: if the folder is not there; from a lookup, if a file in it cannot be read.
    """

    def __init__(self, folder: StrPath) -> None:
        self.folder = Path(os.path.abspath(folder))
        if not os.path.isdir(self.folder):
            state = "is not a folder" if os.path.lexists(self.folder) else "does not exist"
            raise ReadmeError(f"the store of records {folder} {state}")

    def manifest(self, manifest_id: str) -> bytes | None:
        """Gives a record's bytes, or None if there is no such record."""
        if not self._holds(manifest_id):
            return None
        with naming(f"the record {manifest_id}", StorageFailure):
            return read_file(self._path(manifest_id), MAX_RECORD_BYTES)

    def by_binding(self, algorithm: str, value: bytes, most: int = MOST) -> list[str]:
        """Gives the matching ids, best first. An unknown algorithm or odd value matches none."""
        found = []
        if algorithm == MARK:
            found = [value.hex()]
        elif algorithm == FINGERPRINT and len(value) == FINGERPRINT_BYTES:
            found = nearest_in(self.index_bytes(), value)
        return list(islice(filter(self._holds, found), max(0, min(most, len(found)))))

    def by_content(self, picture: Picture, most: int = MOST) -> list[str]:
        """Gives the ids of records whose fingerprints are near this picture's."""
        return self.by_binding(FINGERPRINT, fingerprint(view_of(picture).rgb), most)

    def add(self, manifest_id: str, manifest: bytes, its_fingerprint: bytes) -> Path:
        """Adds a record, and gives its path once it and its entry would outlast a power cut."""
        path = self._path(manifest_id)
        write_file(path, manifest)
        with self._locked(), (self.folder / INDEX).open("ab") as file:
            if torn := file.tell() % ENTRY_BYTES:  # as a full disk leaves it
                file.truncate(file.tell() - torn)
            file.write(index_entry(its_fingerprint, manifest_id))
            file.flush()
            os.fsync(file.fileno())
        for folder in (path.parent, self.folder):
            _sync(folder)
        return path

    def remove(self, manifest_ids: Sequence[str]) -> None:
        """Withdraws all of these records, or none if one of them is not there."""
        for manifest_id in manifest_ids:
            if not self._holds(manifest_id):
                raise ReadmeError(f"{self.folder} holds no record {manifest_id!r}")
        with self._locked():
            for manifest_id in manifest_ids:
                self._path(manifest_id).unlink(missing_ok=True)
            entries = index_entries(self.index_bytes())
            for manifest_id in manifest_ids:
                entries.pop(manifest_id, None)
            write_file(self.folder / INDEX, b"".join(entries.values()), replace=True)

    def rebuild_index(self) -> tuple[int, list[Path]]:
        """Rebuilds the index. Gives the number of records, and the files that are damaged."""
        entries, damaged = {}, []
        for path in sorted(self.folder.glob("??/*.c2pa")):
            if found := self._fingerprint_in(path):
                entries[path.stem] = index_entry(found, path.stem)
            else:
                damaged.append(path)
        scanned = entries.keys() | {path.stem for path in damaged}
        with self._locked():  # writers and removers were free to work during the scan
            entries |= {
                n: e for n, e in index_entries(self.index_bytes()).items() if n not in scanned
            }
            kept = [entry for name, entry in entries.items() if self._holds(name)]
            write_file(self.folder / INDEX, b"".join(kept), replace=True)
        return len(kept), damaged

    def _fingerprint_in(self, path: Path) -> bytes | None:
        with contextlib.suppress(ReadmeError, *MALFORMED):
            manifest = self.manifest(path.stem) if path == self._path(path.stem) else None
            for _, said in unchecked_statements(manifest or b""):
                found = bytes.fromhex(said["fingerprint"])
                if said["mark_id"] == path.stem and len(found) == FINGERPRINT_BYTES:
                    return found
        return None

    def _path(self, manifest_id: str) -> Path:
        return self.folder / relative_path(manifest_id)

    def _holds(self, manifest_id: str) -> bool:
        return bool(MANIFEST_ID.fullmatch(manifest_id)) and os.path.isfile(self._path(manifest_id))

    def index_bytes(self) -> bytes:
        """Gives the whole index, which is empty until a record is added."""
        path = self.folder / INDEX
        with naming(f"the store's {INDEX}", StorageFailure):
            return read_file(path, MAX_INDEX_BYTES) if os.path.lexists(path) else b""

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Holds the right to change the index. Readers need no lock."""
        import filelock  # it is slow to import, and verifying never needs it

        waiting: dict[str, Any] = {"timeout": LOCK_SECONDS, "poll_interval": 0.005}
        try:
            with contextlib.ExitStack() as held:
                try:
                    # Its own fallback would take a `LOCK` that a past writer left for a held one.
                    lock = filelock.FileLock(self.folder / LOCK, fallback_to_soft=False)
                    held.enter_context(lock.acquire(**waiting))
                except filelock.Timeout:
                    raise
                except (OSError, NotImplementedError):  # some network disks have no locks
                    marker = filelock.SoftFileLock(self.folder / SOFT_LOCK)
                    held.enter_context(marker.acquire(**waiting))
                yield
        except filelock.Timeout as error:
            raise StorageFailure(
                f"cannot write in {self.folder}: it has been locked for {LOCK_SECONDS} seconds; "
                f"if nothing else is writing there, delete {error.lock_file}"
            ) from None
        except OSError as error:
            raise StorageFailure(f"cannot write in {self.folder}: {reason(error)}") from None


class Labels:
    """Finds a store's records by the `urn:c2pa:` labels of their manifests, as C2PA's tools do.

    The index does not hold labels. So the first lookup reads a few bytes of every record, and later
    ones read only the records that are new. One thread at a time may use it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._ids: dict[str, str] = {}
        self._index_read = b""

    def id_of(self, label: str) -> str:
        """Gives the id of the record with this label, or an empty string."""
        if label.lower() not in self._ids:
            whole = self._store.index_bytes()
            known = len(self._index_read) if whole.startswith(self._index_read) else 0
            for manifest_id in index_entries(whole[known:]):
                path = self._store.folder / relative_path(manifest_id)
                with contextlib.suppress(OSError, Damaged), path.open("rb") as file:
                    self._ids[active_label(file).lower()] = manifest_id
            self._index_read = whole[: len(whole) - len(whole) % ENTRY_BYTES]
        return self._ids.get(label.lower(), "")


def _sync(folder: Path) -> None:
    """Makes a new file's name as durable as its bytes, where a folder can be opened."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
