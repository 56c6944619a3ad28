"""A store of records: plain files in a folder or a bucket, which any static web host can serve.

    ab/ab12….c2pa       one record, as a C2PA manifest store, named by its `mark_id`
    fingerprints.bin    the index of their fingerprints, which can be rebuilt from the records

A record's id is its `mark_id`: 32 hex digits in lower case. Nothing here checks a signature, so a
caller must check each record against its own keys before trusting it.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, naming
from readme_jax.files.storage import StrPath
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
from readme_jax.records.folder import Folder
from readme_jax.records.places import is_url, path_text
from readme_jax.records.record import MALFORMED, unchecked_statements
from readme_jax.urls import is_web

if TYPE_CHECKING:
    from readme_jax.records.bucket import Bucket

MANIFEST_ID = re.compile(r"[0-9a-f]{32}")
RECORD_SUFFIX = ".c2pa"
# Our own records are about 100 KB, but one may also hold the C2PA manifests of its input file.
MAX_RECORD_BYTES = 32 << 20
MAX_INDEX_BYTES = 4 << 30  # enough for 89 million records
MOST = 10  # how many ids a lookup returns by default, as in C2PA's Soft Binding Resolution API
INDEX = "fingerprints.bin"
ENTRY_BYTES = FINGERPRINT_BYTES + ID_BYTES  # the length of one record's entry in the index


class UnreadableRecord(StorageFailure):
    """One record's file cannot be read, though the rest of the store may be sound."""


def relative_path(manifest_id: str) -> str:
    """Returns the name of a record's file within its store."""
    return f"{manifest_id[:2]}/{manifest_id}{RECORD_SUFFIX}"


def index_entry(fingerprint: bytes, mark_id: str) -> bytes:
    """Returns a record's entry in the index: its fingerprint and then its id."""
    return fingerprint + bytes.fromhex(mark_id)


def index_entries(index: bytes) -> dict[str, bytes]:
    """Returns the index's entries by id. An incomplete entry at the end is left out."""
    starts = range(0, len(index) - ENTRY_BYTES + 1, ENTRY_BYTES)
    whole = (index[start : start + ENTRY_BYTES] for start in starts)
    return {each[FINGERPRINT_BYTES:].hex(): each for each in whole}


def nearest_in(index: bytes, fingerprint: bytes) -> list[str]:
    """Returns the ids whose fingerprints are within the allowed Hamming distance, nearest first."""
    words = np.frombuffer(index, np.uint64, len(index) // ENTRY_BYTES * ENTRY_BYTES // 8)
    table, wanted = words.reshape(-1, ENTRY_BYTES // 8), np.frombuffer(fingerprint, np.uint64)
    distances = np.zeros(len(table), np.uint16)
    for column, word in enumerate(wanted):
        distances += np.bitwise_count(table[:, column] ^ word)
    near = np.flatnonzero(distances <= MOST_DIFFERING)
    ranked = table[near[np.argsort(distances[near], kind="stable")], len(wanted) :]
    return list(dict.fromkeys(row.tobytes().hex() for row in ranked))


class Store:
    """The records in a folder, or under any fsspec URL except a web server's.

    Many threads, processes and machines may add to one store at once. A new record can be found by
    its id straight away. In a folder that holds for its fingerprint too. A bucket cannot append to
    the index, so there the fingerprint is found only after `rebuild_index`.

    Raises:
        ReadmeError: if the folder or the bucket does not exist.
        StorageFailure: from any method, if the store cannot be read or written.
    """

    def __init__(self, place: StrPath) -> None:
        self._files = _files_at(path_text("records", place))

    def location(self, manifest_id: str) -> Path | str:
        """Returns a record's path, or its URL without any password."""
        return self._files.location(relative_path(manifest_id))

    def holds(self, manifest_id: str) -> bool:
        is_id = bool(MANIFEST_ID.fullmatch(manifest_id))
        return is_id and self._files.exists(relative_path(manifest_id))

    def first_missing(self, manifest_ids: Iterable[str]) -> str | None:
        """Returns the first of these ids that has no record, or None if they all have one."""
        missing = self._files.map(lambda each: None if self.holds(each) else each, manifest_ids)
        return next((each for each in missing if each is not None), None)

    def manifest(self, manifest_id: str) -> bytes | None:
        """Returns a record's bytes, or None if there is no such record."""
        if not MANIFEST_ID.fullmatch(manifest_id):
            return None
        try:
            return self._files.read(relative_path(manifest_id), MAX_RECORD_BYTES)
        except Refusal as error:
            raise UnreadableRecord(f"the record {manifest_id} {error}") from None

    def by_binding(self, algorithm: str, value: bytes, most: int = MOST) -> list[str]:
        """Returns the ids of up to `most` records that match a soft binding, the best first.

        `algorithm` is `MARK` or `FINGERPRINT`, from `records.bindings`. Any other algorithm, or a
        value of the wrong length, matches nothing.
        """
        found = []
        if algorithm == MARK:
            found = [value.hex()]
        elif algorithm == FINGERPRINT and len(value) == FINGERPRINT_BYTES:
            found = nearest_in(self.index_bytes(), value)
        present = compress(found, self._files.map(self.holds, found))
        return list(islice(present, max(0, min(most, len(found)))))

    def by_content(self, picture: Picture, most: int = MOST) -> list[str]:
        """Returns the ids of records whose fingerprints are near this picture's."""
        return self.by_binding(FINGERPRINT, fingerprint(view_of(picture).rgb), most)

    def labels(self, manifest_ids: Iterable[str]) -> Iterator[tuple[str, str | None]]:
        """Yields each id with its manifest's `urn:c2pa:` label, or None if that is unreadable."""

        def with_label(manifest_id: str) -> tuple[str, str | None]:
            with (
                contextlib.suppress(OSError, Refusal, Damaged),
                self._files.open(relative_path(manifest_id), MAX_RECORD_BYTES) as file,
            ):
                return manifest_id, active_label(file)
            return manifest_id, None

        return self._files.map(with_label, manifest_ids)

    def index_bytes(self) -> bytes:
        """Returns the whole index, or no bytes if there is none yet."""
        with naming(f"the store's {INDEX}", StorageFailure):
            return self._files.read_cached(INDEX, MAX_INDEX_BYTES) or b""

    def add(self, manifest_id: str, manifest: bytes, its_fingerprint: bytes) -> Path | str:
        """Adds a record, and returns its `location` once it would survive a power cut."""
        self._files.write(relative_path(manifest_id), manifest, replace=False)
        if isinstance(self._files, Folder):
            self._files.append(INDEX, index_entry(its_fingerprint, manifest_id))
        return self.location(manifest_id)

    def remove(self, manifest_ids: Sequence[str]) -> None:
        """Deletes these records and their fingerprints. If any is missing, none is deleted."""
        if (missing := self.first_missing(manifest_ids)) is not None:
            raise ReadmeError(f"{self._files} holds no record {missing!r}")
        with self._files.locked():
            for manifest_id in manifest_ids:
                self._files.delete(relative_path(manifest_id))
            entries = index_entries(self.index_bytes())
            if indexed := entries.keys() & manifest_ids:
                for manifest_id in indexed:
                    del entries[manifest_id]
                self._files.write(INDEX, b"".join(entries.values()), replace=True)

    def rebuild_index(self) -> tuple[int, list[Path | str]]:
        """Makes the index list exactly the records that are there.

        In a folder every record is read again. In a bucket, where that would be slow and costly,
        only the records that the index lacks are downloaded.

        Returns:
            The number of records, and the locations of the files that are damaged.
        """
        in_folder = isinstance(self._files, Folder)
        known = {} if in_folder else index_entries(self.index_bytes())
        entries, unread, damaged = {}, [], []
        for name in self._files.names(RECORD_SUFFIX):
            if (manifest_id := _id_in(name)) in known:
                entries[manifest_id] = known[manifest_id]
            else:
                unread.append(name)
        for name, entry in zip(unread, self._files.map(self._entry_from, unread), strict=True):
            if entry:
                entries[_id_in(name)] = entry
            else:
                damaged.append(self._files.location(name))
        with self._files.locked():
            if in_folder:
                entries = self._with_changes_since_scan(entries, set(map(_id_in, unread)))
            if in_folder or entries != known:
                self._files.write(INDEX, b"".join(entries.values()), replace=True)
        return len(entries), damaged

    def _with_changes_since_scan(
        self, entries: dict[str, bytes], scanned: set[str]
    ) -> dict[str, bytes]:
        """Adds and drops the entries of records that others added or removed during the scan."""
        current = index_entries(self.index_bytes())
        added = {each: entry for each, entry in current.items() if each not in scanned}
        return {each: entry for each, entry in (entries | added).items() if self.holds(each)}

    def _entry_from(self, name: str) -> bytes | None:
        """Returns a file's index entry, or None unless it holds the record that its name says."""
        manifest_id = _id_in(name)
        with contextlib.suppress(UnreadableRecord, *MALFORMED):
            for _, statement in unchecked_statements(self.manifest(manifest_id) or b""):
                found = bytes.fromhex(statement["fingerprint"])
                if statement["mark_id"] == manifest_id and len(found) == FINGERPRINT_BYTES:
                    return index_entry(found, manifest_id)
        return None


class Labels:
    """Finds a store's records by the `urn:c2pa:` labels of their manifests, as C2PA's tools do.

    The index does not hold labels. So the first lookup reads every record that the index lists,
    and later ones read only the records that are new. One thread at a time may use it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._ids_by_label: dict[str, str] = {}
        self._labelled_ids: set[str] = set()
        self._last_index = b""

    def id_of(self, label: str) -> str:
        """Returns the id of the record with this label, or an empty string."""
        label = label.lower()
        if label not in self._ids_by_label:
            self._read_new_records()
        return self._ids_by_label.get(label, "")

    def _read_new_records(self) -> None:
        index = self._store.index_bytes()
        # If the index has only grown, its earlier entries need not be parsed again.
        start = len(self._last_index) if index.startswith(self._last_index) else 0
        new = [each for each in index_entries(index[start:]) if each not in self._labelled_ids]
        for manifest_id, label in self._store.labels(new):
            if label is not None:
                self._ids_by_label[label.lower()] = manifest_id
                self._labelled_ids.add(manifest_id)
        self._last_index = index[: len(index) - len(index) % ENTRY_BYTES]


def _id_in(name: str) -> str:
    """Returns the id that a file is named for, or an empty string if it is in the wrong folder."""
    manifest_id = name.rpartition("/")[2].removesuffix(RECORD_SUFFIX)
    return manifest_id if name == relative_path(manifest_id) else ""


def _files_at(place: str) -> "Folder | Bucket":
    if not is_url(place):
        return Folder(place)
    if is_web(place.lower()):
        raise ReadmeError(
            "records on a web server can only be looked up; "
            "give a folder, or a URL that can be written, such as s3://bucket/records/"
        )
    # Imported here, so that a store in a folder needs no network libraries.
    from readme_jax.records.bucket import Bucket

    return Bucket(place)
