"""Trying one record on a copy: reading the copy at a placement, and scoring its signings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from readme_jax.imaging.frame import Array
from readme_jax.networks.backbone import Backbone
from readme_jax.records.record import Record
from readme_jax.tracing.identification import identify
from readme_jax.tracing.index import Index
from readme_jax.tracing.messages import content_of
from readme_jax.tracing.reading import read_placed
from readme_jax.tracing.registration import Reference, TracedCopy, placement_of, settle
from readme_jax.tracing.results import Identity, Registration, Trace
from readme_jax.tracing.signings import Signings


def rival_messages(
    signings: Signings,
    record: Record,
    index: Index | None,
    group: Mapping[str, bytes | None] | None = None,
) -> dict[str, bytes]:
    """Gives the messages of a record and of all that look like it, by `mark_id`.

    The store itself is asked for those, so that a stale or damaged index cannot hide a rival. The
    record need not be in the store.

    Args:
        index: only saves reading their records.
        group: further signings, with the messages that the index has for them.
    """
    near = signings.lookalikes(bytes.fromhex(record.statement.fingerprint))
    cached = {**(group or {}), **near}
    if index:
        cached |= index.messages(name for name, message in cached.items() if message is None)
    name = record.statement.mark_id
    own = signings.message_of(record, cached.pop(name, None))
    return ({name: own} if own else {}) | signings.messages(cached)


@dataclass(frozen=True)
class Trial:
    """A copy, a record that it looks like, and the messages of the signings that it may be from."""

    backbone: Backbone
    read_record: Callable[[str], Record | None]  # by `mark_id`; None if it was withdrawn
    copy: TracedCopy
    record: Record
    reference: Reference
    messages: Mapping[str, bytes]

    def at(self, placement: Registration) -> Trace:
        """Scores the copy where it was registered on the record's reference."""
        found = self._scored(self.record, self.reference, placement)
        names = found.record.statement.mark_id, self.record.statement.mark_id
        if len({content_of(self.messages.get(name)) for name in names}) > 1:
            # The mark is another picture's, such as another slide of the same talk. The outline
            # leaves out all that those two do not share, so the copy is placed again.
            reference = Reference(found.record)
            if better := settle(self.copy, reference, placement.homography):
                again = self._scored(found.record, reference, better)
                return again if again.passed else found
        return found

    def near(self, homography: Array) -> Trace:
        """Scores the copy where it is said to lie, and if need be, where its detail fits best."""
        found = self._scored(self.record, self.reference, placement_of(self.copy, homography))
        if not found.passed and (better := settle(self.copy, self.reference, homography)):
            again = self._scored(self.record, self.reference, better)
            return found if again.identity is Identity.UNMARKED else again
        return found

    def _scored(self, record: Record, reference: Reference, placement: Registration) -> Trace:
        readings = read_placed(self.backbone, self.copy, reference, placement)
        return identify(readings, placement, record, self.messages, self.read_record)
