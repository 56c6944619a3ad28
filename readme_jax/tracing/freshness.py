"""Checks cheaply that a keypoint index belongs to a store of records, and covers all of them."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.records.bindings import FINGERPRINT_BYTES
from readme_jax.records.places import is_url, path_text
from readme_jax.records.store import ENTRY_BYTES, Store
from readme_jax.tracing.index import INDEX_NAME, Index, Unusable, ids_digest
from readme_jax.tracing.results import IndexState
from readme_jax.tracing.signings import Signings

SAMPLED_RECORDS = 32
ANOTHER_STORES = "was made for another store"


def index_path(store: str, index: StrPath | None) -> Path | None:
    """Returns the path of a store's keypoint index. A store at a URL has no default path."""
    if index is not None:
        return Path(os.path.abspath(local_path(index)))
    return None if is_url(store) else Path(os.path.abspath(store), INDEX_NAME)


def local_path(index: StrPath) -> str:
    """Gives an index's path as text, and refuses a URL."""
    if is_url(text := path_text("index", index)):
        raise ReadmeError("the landmark index must be a local file, not a URL; download it first")
    return text


def listed_ids(store: Store) -> Array:
    """Returns the ids of the store's records as `(n, 16)` bytes, in the order of its listing."""
    listing = store.index_bytes()
    whole = np.frombuffer(listing, np.uint8, len(listing) - len(listing) % ENTRY_BYTES)
    return whole.reshape(-1, ENTRY_BYTES)[:, FINGERPRINT_BYTES:]


def belongs_to(index: Index, store: Store | None, holds: Callable[[str], object]) -> bool:
    """Returns whether an index is empty, or shares at least one record with a store.

    A sample of each one's ids is looked up in the other. Stores carry no name that could be
    compared instead, so that they can be moved and merged.

    Args:
        store: None if it cannot be listed.
        holds: tells whether the store has the record with an id.
    """
    sample = index.some_ids(SAMPLED_RECORDS)
    if not sample or any(map(holds, sample)):
        return True
    listed = list(listed_ids(store)[:SAMPLED_RECORDS]) if store else []
    return bool(index.messages(each.tobytes().hex() for each in listed))


class Freshness:
    """Checks an index against its store, and remembers each answer until either changes."""

    def __init__(self, signings: Signings, is_folder: bool) -> None:
        self._signings = signings
        self._folder = signings.store if is_folder else None
        self._own_file: object = None
        self._last_state: tuple[object, IndexState] = None, IndexState.CURRENT

    def without_index(self) -> tuple[IndexState, str | None]:
        """Returns the state to report when the index file is missing, and any error text."""
        if self._folder is None:
            return IndexState.UNUSABLE, "does not exist"
        has_records = len(listed_ids(self._folder)) > 0
        return IndexState.OUT_OF_DATE if has_records else IndexState.CURRENT, None

    def check_store(self, path: Path, index: Index) -> None:
        """Raises `Unusable` if the index is another store's."""
        if (version := _file_version(path)) != self._own_file:
            if not belongs_to(index, self._signings.store, self._signings.holds):
                raise Unusable(ANOTHER_STORES)
            self._own_file = version

    def state(self, path: Path, index: Index) -> IndexState:
        """Returns `OUT_OF_DATE` if the store is a folder with a record that the index lacks."""
        if self._folder is None:
            return IndexState.CURRENT
        ids = listed_ids(self._folder)
        versions = _file_version(path), ids_digest(ids)
        known, state = self._last_state
        if known != versions:
            state = IndexState.OUT_OF_DATE if index.lacks_any(ids) else IndexState.CURRENT
            self._last_state = versions, state
        return state


def _file_version(path: Path) -> object:
    """Gives a value that changes whenever the file is written or replaced."""
    try:
        status = path.stat()
    except OSError:
        return object()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
