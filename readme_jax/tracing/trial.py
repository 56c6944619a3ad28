"""Tests a copy against one stored picture: reads its watermark once aligned, and scores it."""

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
    """Returns the watermark messages of a record and of all similar records, by `mark_id`.

    Similar records are found in the store itself, so that a stale or damaged index cannot hide one
    that might score as well. The given record need not be in the store.

    Args:
        index: a cache of messages, which only saves reading the records.
        group: further ids to include, each with the message that the index has for it.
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
    """A copy, a record whose picture it resembles, and the watermark messages that it may carry."""

    backbone: Backbone
    read_record: Callable[[str], Record | None]  # by `mark_id`; None if it was withdrawn
    copy: TracedCopy
    record: Record
    reference: Reference
    messages: Mapping[str, bytes]

    def at(self, placement: Registration) -> Trace:
        """Reads and scores the copy's watermark, given its alignment with the record's picture."""
        found = self._scored(self.record, self.reference, placement)
        names = found.record.statement.mark_id, self.record.statement.mark_id
        if len({content_of(self.messages.get(name)) for name in names}) > 1:
            # The watermark belongs to a similar picture, such as another slide of the same talk.
            # The area that matched the wrong picture leaves out wherever the two differ, so the
            # copy is aligned again with the right one.
            reference = Reference(found.record)
            if better := settle(self.copy, reference, placement.homography):
                again = self._scored(found.record, reference, better)
                return again if again.passed else found
        return found

    def near(self, homography: Array) -> Trace:
        """Scores the watermark at this alignment. If that fails, it refines it and tries again."""
        found = self._scored(self.record, self.reference, placement_of(self.copy, homography))
        if not found.passed and (better := settle(self.copy, self.reference, homography)):
            again = self._scored(self.record, self.reference, better)
            return found if again.identity is Identity.UNMARKED else again
        return found

    def _scored(self, record: Record, reference: Reference, placement: Registration) -> Trace:
        readings = read_placed(self.backbone, self.copy, reference, placement)
        return identify(readings, placement, record, self.messages, self.read_record)
