"""Bringing a store's landmark index up to date, and withdrawing records from it."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2

from readme_jax.errors import ReadmeError, StorageFailure, naming, reason
from readme_jax.files.storage import StrPath
from readme_jax.hashing import sha256
from readme_jax.networks.backbone import load_backbone
from readme_jax.networks.device import usable_cores
from readme_jax.records.boxes import Damaged
from readme_jax.records.places import path_text
from readme_jax.records.record import ASSERTIONS, MALFORMED, THUMBNAIL, unchecked_statements
from readme_jax.records.reference import reference_pixels
from readme_jax.records.store import Store
from readme_jax.tracing.freshness import ANOTHER_STORES, belongs_to, index_path, listed_ids
from readme_jax.tracing.index import (
    Index,
    IndexEntry,
    Unusable,
    is_landmark_index,
    open_to_read,
    open_to_write,
)
from readme_jax.tracing.landmarks import find_landmarks, shipped_projection
from readme_jax.tracing.messages import CONTENT_BYTES, content_of, decoded_message, stated_message
from readme_jax.tracing.voting import pack_poses

# Each landmark takes about 23 bytes of the file.
INDEXED_LANDMARKS = 580
INDEXED_PIXELS = 160_000
# Work is committed after this many records for each core, so an interruption loses no more.
RECORDS_PER_CORE = 16

# A progress display. It takes the number of records to add, and returns a context manager that
# yields a function to call after each record.
Progress = Callable[[int], AbstractContextManager[Callable[[], None]]]


@dataclass(frozen=True)
class Indexed:
    """What `index_records` did.

    Attributes:
        records: how many the store holds, apart from the damaged ones.
        added: how many of those were new to the landmark index.
        damaged: the paths of the records that cannot be read.
        index: the landmark index. It is None for a store at a URL, unless one was named.
    """

    records: int
    added: int
    damaged: tuple[str, ...]
    index: Path | None


def index_records(store: StrPath, *, index: StrPath | None = None) -> Indexed:
    """Brings a store's fingerprints and its landmark index up to date, on all cores.

    Only the records that are new to the landmark index are added. It can be interrupted, and
    others may sign and verify meanwhile. An index that is damaged is made again.

    Args:
        store: a folder of records, or its URL.
        index: where the landmark index lies, if not at `landmarks.sqlite` in that folder.

    Raises:
        ReadmeError: if the store or the index cannot be read or written, or if `index` names a
            file that is not this store's landmark index.
    """
    return update_indexes(store, index, lambda _: nullcontext(lambda: None))


def update_indexes(records: StrPath, index: StrPath | None, progress: Progress) -> Indexed:
    """Does the work of `index_records`, and reports its progress."""
    place = path_text("records", records)
    store, path = Store(place), index_path(place, index)
    count, unreadable = store.rebuild_index()
    damaged = tuple(map(str, unreadable))
    if path is None:
        return Indexed(count, 0, damaged, None)
    with _naming_index(path):
        _discard_if_unusable(path, store, is_in_store=path == index_path(place, None))
        with open_to_write(path) as opened:
            added, failed = _update(opened, store, progress)
    damaged += tuple(str(store.location(name)) for name in failed)
    return Indexed(count - len(failed), added, damaged, path)


def remove_records(records: StrPath, mark_ids: Sequence[str], index: StrPath | None = None) -> None:
    """Withdraws records from a store, and then from its landmark index if it has one."""
    place = path_text("records", records)
    store, path = Store(place), index_path(place, index)
    if index is not None and path and not (path.is_file() and is_landmark_index(path)):
        raise ReadmeError(f"{path} is not a landmark index")
    store.remove(mark_ids)
    if path and path.is_file():
        # A damaged or incompatible index is skipped. No search uses it, and indexing rebuilds it.
        with _naming_index(path), suppress(Unusable), open_to_write(path) as opened:
            opened.remove(mark_ids)


@contextmanager
def _naming_index(path: Path) -> Iterator[None]:
    with naming(f"the landmark index {path}"):
        try:
            yield
        except OSError as error:
            raise StorageFailure(f"cannot write {path}: {reason(error)}") from None


def _discard_if_unusable(path: Path, store: Store, is_in_store: bool) -> None:
    """Deletes a damaged or incompatible index, so that it is rebuilt.

    A file outside the store may be something else that the user needs. If it is not an index, or is
    another store's, this raises an error instead.
    """
    if not os.path.lexists(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        return
    try:
        with open_to_read(path) as index:
            index.check_integrity()
            is_its_own = is_in_store or belongs_to(index, store, store.holds)
    except Unusable:
        if not is_in_store and not is_landmark_index(path):
            raise ReadmeError(
                f"{path} is not a landmark index; delete it, or name another file"
            ) from None
        # An empty file may be one that another run has only just made.
        if path.stat().st_size:
            Path(f"{path}-journal").unlink(missing_ok=True)
            path.unlink()
    else:
        if not is_its_own:
            raise Unusable(f"{ANOTHER_STORES}; delete it, or name another file")


def _update(index: Index, store: Store, progress: Progress) -> tuple[int, list[str]]:
    """Syncs the index with the store. Returns the count of added records, and the damaged ids."""
    # The index is listed before the store. In the other order, a record that another run added to
    # both in between would seem to have left the store, and would be removed from the index.
    sound, failed_before = index.all_ids()
    listed = dict.fromkeys(each.tobytes().hex() for each in listed_ids(store))
    if withdrawn := (sound | failed_before) - listed.keys():
        index.remove(withdrawn)
    new, failed = [name for name in listed if name not in sound], []
    cores = usable_cores()
    with ThreadPoolExecutor(cores) as pool, progress(len(new)) as advance:
        for start in range(0, len(new), cores * RECORDS_PER_CORE):
            entries = _entries(new[start : start + cores * RECORDS_PER_CORE], store, index, pool)
            index.add(entries)
            for entry in entries:
                failed += [] if entry.content else [entry.mark_id]
                advance()
    return len(new) - len(failed), failed


def _entries(names: list[str], store: Store, index: Index, pool: Executor) -> list[IndexEntry]:
    """Reads records, and finds the landmarks of each picture that the index does not have yet.

    Threads suffice, since OpenCV and the decoder release the interpreter's lock.
    """
    read = list(pool.map(partial(_read, store), names))
    firsts = {entry.content: (entry, reference) for entry, reference in reversed(read)}
    wanted = [pair for content, pair in firsts.items() if index.picture_with(content) is None]
    done = {entry.mark_id: entry for entry in pool.map(lambda pair: _with_landmarks(*pair), wanted)}
    return [done.get(entry.mark_id, entry) for entry, _ in read]


def _read(store: Store, name: str) -> tuple[IndexEntry, bytes]:
    """Returns a record's entry, without keypoints, and its picture. No signature is checked."""
    with suppress(*MALFORMED):
        for manifest, said in unchecked_statements(store.manifest(name) or b""):
            reference = manifest.child(ASSERTIONS).child(THUMBNAIL).content(b"bidb")
            digest = sha256(reference)
            if said["mark_id"] == name and said["reference_hash"] == digest.hex():
                message = stated_message(said.get("message"), name) or decoded_message(
                    load_backbone("robust", None, "cpu", 1), reference, said["key_id"], name
                )
                content = content_of(message) or digest[:CONTENT_BYTES]
                return IndexEntry(name, content, message), reference
    return IndexEntry(name, None, None), b""


def _with_landmarks(entry: IndexEntry, reference: bytes) -> IndexEntry:
    try:
        grey = cv2.cvtColor(reference_pixels(reference), cv2.COLOR_RGB2GRAY)
    except Damaged:
        return replace(entry, content=None)
    found = find_landmarks(grey, INDEXED_LANDMARKS, INDEXED_PIXELS)
    codes = shipped_projection().codes(found.descriptors)
    return replace(entry, codes=codes, poses=pack_poses(found, max(grey.shape)))
