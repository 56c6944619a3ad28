"""Deciding which signing a result may name, once each match has been measured."""

from dataclasses import replace

from readme_jax.evidence.findings import Finding, Unvouched
from readme_jax.evidence.observations import Observation
from readme_jax.notes import Note
from readme_jax.schemes import scheme_of
from readme_jax.verifying.measure import Measured


def attributed(measured: list[Measured]) -> Measured | Unvouched | None:
    """Returns the match to report, or None if the search should go on.

    A match by look that fails its comparison is dropped rather than called altered, because the
    record may be of another frame of the same burst.
    """
    holding = [each for each in measured if not each.match.by_look or each.matches_record]
    in_date = [each for each in holding if each.match.in_date]
    if len(in_date) > 1:
        return _earliest_without_details(in_date)
    if in_date:
        return in_date[0]
    if holding:
        return Unvouched(scheme_of(holding[0].reading.key), (Note.KEY_OUT_OF_DATE.worded(),))
    return None


def _earliest_without_details(measured: list[Measured]) -> Measured:
    """Returns the earliest of several matches, without what would single out one signing."""
    first = min(measured, key=lambda each: each.reading.time)
    several = Finding(Observation.SEVERAL_RECORDS, details={"count": len(measured)})
    match = replace(
        first.match,
        reading=replace(first.reading, mark_id=None, source=None),
        record=None,
        remarks=(*first.match.remarks, several),
    )
    return replace(first, variant=replace(first.variant, match=match))
