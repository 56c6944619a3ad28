"""Deciding which signed copy of a picture a result may name, after the pixels were compared.

Only the watermark can identify one. Appearance cannot, because two customers' copies of one photo
look the same, and so does the unsigned original.
"""

from dataclasses import replace

from readme_jax.evidence.findings import Finding, Unvouched
from readme_jax.evidence.observations import Observation
from readme_jax.notes import Note
from readme_jax.schemes import scheme_of
from readme_jax.tracing.results import Identity
from readme_jax.verifying.match import Match
from readme_jax.verifying.measure import Measured


def attributed(measured: list[Measured]) -> Measured | Unvouched | None:
    """Returns the match to report, or None if the search should go on.

    A candidate that was found only by its perceptual hash is dropped if its pixels differ. It is
    not called altered, because the record may be of another photo from the same burst.
    """
    holding = [each for each in measured if not each.match.by_look or each.matches_record]
    in_date = [each for each in holding if each.match.in_date]
    if in_date:
        return _with_what_is_proved(in_date)
    if holding:
        return Unvouched(scheme_of(holding[0].reading.key), (Note.KEY_OUT_OF_DATE.worded(),))
    return None


def _scored_highest(match: Match) -> bool:
    """Whether this signing's watermark passed, with the highest score. A rival's may be chance."""
    trace = match.trace
    return bool(trace and trace.passed and trace.record.statement.mark_id == match.reading.mark_id)


def _with_what_is_proved(measured: list[Measured]) -> Measured:
    """Returns the likeliest match, without its ids unless the watermark proves them.

    One picture may have been signed several times, and only the watermark can show which of those
    files the copy came from. If it does not, a remark says why the ids are withheld.
    """
    first = min(measured, key=lambda each: (not _scored_highest(each.match), each.reading.time))
    match, trace = first.match, first.match.trace
    if match.scheme or (trace and trace.identity is Identity.NAMED):
        return first

    records = [each.match.record for each in measured if each.match.record]
    if trace and trace.identity is Identity.SEVERAL:
        records = [trace.record, *trace.rivals]
    remarks, words_withheld = list(match.remarks), True
    if len(records) > 1:
        remarks.append(Finding(Observation.SEVERAL_RECORDS, details={"count": len(records)}))
    elif trace is None:
        # The store failed before the watermark was scored, as a remark already says. The watermark
        # may be another signing's, so the words stay withheld.
        pass
    elif trace.identity is Identity.OTHER_SIGNING:
        remarks.append(Finding(Observation.OTHER_SIGNING))
    else:
        remarks.append(Finding(Observation.SIGNING_UNCONFIRMED))
        words_withheld = False
    sources = {record.statement.source for record in records}
    source = sources.pop() if len(sources) == 1 else None
    match = replace(
        match,
        reading=replace(match.reading, mark_id=None, source=source, bit_accuracy=None),
        remarks=tuple(remarks),
        words_withheld=words_withheld,
        id_withheld=True,
    )
    return replace(first, variant=replace(first.variant, match=match))
