"""Finding the records that a key vouches for: in the file, and then in the user's store."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.keys.keyring import Keyring
from readme_jax.records.places import is_url, path_text
from readme_jax.records.record import Record, opened, unchecked_statements
from readme_jax.records.store import MOST, Store

Lookup = Callable[[str, bytes], Iterator[bytes] | list[bytes]]  # a soft binding, to manifests


def lookup_in(records: StrPath) -> Lookup:
    """Gives a function that finds records by a soft binding, in a folder or at a URL."""
    place = path_text("records", records)
    if is_url(place):
        from readme_jax.records.remote import Host  # nothing else loads code for the network

        return Host(place).manifests
    return partial(_in_folder, Store(place))


def records_in(store: bytes, keys: Keyring) -> Iterator[Record | None]:
    """Yields a manifest store's records, with None for each that no key vouches for."""
    return (opened(manifest, keys) for manifest, _ in islice(unchecked_statements(store), MOST))


def _in_folder(store: Store, algorithm: str, value: bytes) -> Iterator[bytes]:
    for manifest_id in store.by_binding(algorithm, value):
        try:
            yield store.manifest(manifest_id) or b""
        except ReadmeError:  # one unreadable file must not hide the rest
            yield b""
