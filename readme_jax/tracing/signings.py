"""Reads the stored records that a trusted key signed, and the messages in their watermarks."""

import threading
from collections.abc import Mapping

from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.lookup import lookup_in, records_in
from readme_jax.records.record import Record
from readme_jax.records.store import Store, nearest_in
from readme_jax.tracing.messages import decoded_message, is_vouched, stated_message
from readme_jax.urls import is_web

# The size of the cache of messages decoded from records' stored pictures, since decoding is slow.
MAX_DECODED_KEPT = 4096


class Signings:
    """Reads records from a folder or URL. With no `place`, it finds none. It is thread-safe.

    Attributes:
        store: None for a web host, which answers lookups but cannot be listed.
    """

    def __init__(self, place: str | None, keys: Keyring, backbone: Backbone) -> None:
        self._keys, self._backbone = keys, backbone
        self._lookup = None if place is None else lookup_in(place)
        self.store = None if place is None or is_web(place.lower()) else Store(place)
        self._decoded: dict[str, bytes | None] = {}
        self._keeping = threading.Lock()

    def holds(self, mark_id: str) -> bool:
        """Tells whether the store has a record of this name, whoever signed it."""
        if self.store:
            return self.store.holds(mark_id)
        return bool(self._manifests(MARK, bytes.fromhex(mark_id)))

    def record(self, mark_id: str) -> Record | None:
        """Reads a record from the store, if it is there and a trusted key signed it."""
        found = self._vouched(MARK, bytes.fromhex(mark_id))
        return next((each for each in found if each.statement.mark_id == mark_id), None)

    def lookalikes(self, fingerprint: bytes) -> dict[str, bytes | None]:
        """Gives the ids of records with a similar fingerprint, the nearest first.

        Each id maps to its watermark's message if the store is a web host, which sends whole
        records, and otherwise to None.
        """
        if self.store:
            return dict.fromkeys(nearest_in(self.store.index_bytes(), fingerprint))
        sent = self._vouched(FINGERPRINT, fingerprint)
        return {each.statement.mark_id: self.message_of(each) for each in sent}

    def message_of(self, record: Record, cached: bytes | None = None) -> bytes | None:
        """Returns the signed bytes in a record's watermark, or None if they cannot be recovered.

        Args:
            cached: the index's copy of those bytes. It is used only if its signature is valid.
        """
        said = record.statement
        for message in (stated_message(said.message, said.mark_id), cached):
            if is_vouched(message, said.mark_id, self._keys):
                return message
        message = self._decoded.get(said.mark_id, b"")
        if message == b"":
            message = decoded_message(self._backbone, record.reference, said.key_id, said.mark_id)
            with self._keeping:
                if len(self._decoded) >= MAX_DECODED_KEPT:
                    del self._decoded[next(iter(self._decoded))]
                self._decoded[said.mark_id] = message
        return message if is_vouched(message, said.mark_id, self._keys) else None

    def messages(self, cached: Mapping[str, bytes | None]) -> dict[str, bytes]:
        """Returns the validly signed watermark message of each id, given the index's cached ones.

        A record is read only if its cached message is missing or invalid. So the result may include
        a withdrawn record, and the caller must check that a record exists before reporting it.
        """
        found = {}
        for mark_id, message in cached.items():
            if not is_vouched(message, mark_id, self._keys):
                record = self.record(mark_id)
                message = self.message_of(record) if record else None
            if message:
                found[mark_id] = message
        return found

    def _vouched(self, algorithm: str, value: bytes) -> list[Record]:
        manifests = self._manifests(algorithm, value)
        return [record for each in manifests for record in records_in(each, self._keys) if record]

    def _manifests(self, algorithm: str, value: bytes) -> list[bytes]:
        return list(self._lookup(algorithm, value)) if self._lookup else []
