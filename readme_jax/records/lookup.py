"""Finding records in the user's store, and checking them against the user's keys."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from readme_jax.files.storage import StrPath
from readme_jax.keys.keyring import Keyring
from readme_jax.records.bindings import MARK
from readme_jax.records.places import path_text
from readme_jax.records.record import Record, opened, unchecked_statements
from readme_jax.records.store import MOST, Store, UnreadableRecord
from readme_jax.urls import is_web

# Takes a soft binding's algorithm and value, and returns the bytes of each matching record.
Lookup = Callable[[str, bytes], Iterator[bytes] | list[bytes]]


def lookup_in(records: StrPath) -> Lookup:
    """Returns a function that finds records in a folder, in a bucket or on a web server."""
    place = path_text("records", records)
    if is_web(place.lower()):
        # Imported here, so that verifying with a local store loads no networking code.
        from readme_jax.records.remote import Host

        return Host(place).manifests
    return partial(_in_store, Store(place))


def records_in(store: bytes, keys: Keyring) -> Iterator[Record | None]:
    """Yields each record in a C2PA manifest store, or None for one that none of the keys signed."""
    return (opened(manifest, keys) for manifest, _ in islice(unchecked_statements(store), MOST))


def _in_store(store: Store, algorithm: str, value: bytes) -> Iterator[bytes]:
    """Yields the bytes of each record that matches a soft binding.

    An unreadable record is yielded as empty bytes, so that its error does not end the search.
    """
    # A watermark's id is also its record's file name, so the file is read directly. In a bucket,
    # that saves a request to check that it exists.
    ids = [value.hex()] if algorithm == MARK else store.by_binding(algorithm, value)
    for manifest_id in ids:
        try:
            manifest = store.manifest(manifest_id)
        except UnreadableRecord:
            manifest = b""
        if manifest is not None:
            yield manifest
