"""Step 5: building the `Verification` that a caller gets."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from readme_jax.evidence.findings import Finding, Unvouched
from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Region, extent, overlap, whole_pixels
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import Keyring
from readme_jax.notes import Note, Worded
from readme_jax.results import Basis, RecordWords, Verdict, Verification
from readme_jax.schemes import scheme_of
from readme_jax.sources import Source
from readme_jax.verifying.match import Match
from readme_jax.verifying.measure import Measured
from readme_jax.verifying.policy import Decision, Judgement, Outcome, rank, stays_open

HIDDEN_COLOUR = "the colours under its transparent pixels are not vouched for"


def report_unvouched(found: Unvouched) -> Verification:
    """Returns the result for a picture that none of the keys vouches for."""
    verdict = Verdict.UNKNOWN_KEY if found.marked_by else Verdict.NO_SIGNATURE
    log.debug("verdict: %s, since none of the keys vouches for it", verdict)
    return Verification(verdict=verdict, scheme=found.marked_by, **_note_fields(found.notes))


def report(
    measured: Measured,
    judgements: list[Judgement],
    decision: Decision,
    keys: Keyring,
    required: Basis,
) -> Verification:
    """Returns the result for a signed picture. There is one judgement for each of its findings."""
    match, reading = measured.match, measured.reading
    judged = list(zip(measured.findings, judgements, strict=True))
    _explain(judged, decision, required)
    on_basis = [finding for finding, judgement in judged if judgement.basis is decision.basis]
    notes = [*_finding_notes(judged, decision), *_closing_notes(measured, decision, required)]
    return Verification(
        verdict=decision.verdict,
        scheme=scheme_of(reading.key),
        key_id=key_id(reading.key),
        signer=keys.name_of(reading.key, reading.time),
        signed_at=datetime.fromtimestamp(reading.time, UTC),
        format_version=reading.format_version,
        mark_id=reading.mark_id,
        source=_source_of(match, reading.source),
        basis=decision.basis,
        resolution=max((each.resolution for each in on_basis if each.resolution), default=None),
        record=_words_of(match),
        regions=_regions(measured) if decision.verdict is Verdict.ALTERED else (),
        reference=_reference(measured, decision.basis, on_basis),
        trace_score=round(match.trace.score, 1) if match.trace and match.trace.passed else None,
        bit_accuracy=None if reading.bit_accuracy is None else round(reading.bit_accuracy, 4),
        **_position_fields(measured),
        **_note_fields(notes),
    )


def _source_of(match: Match, in_mark: Source | None) -> Source | None:
    """Returns how the picture was made, as the watermark states it.

    The watermark stores `ai-edited` as `generated`. The precise value is taken from the signer's
    record, if that record can be attributed to this copy.
    """
    if match.record is None or match.words_withheld or match.record.statement.source != in_mark:
        return in_mark
    return match.record.statement.full_source


def _words_of(match: Match) -> RecordWords | None:
    if match.record is None or match.words_withheld:
        return None
    statement = match.record.statement
    return RecordWords(
        creator=statement.creator,
        caption=statement.caption,
        id=None if match.id_withheld else statement.id,
        generator=statement.generator,
        generator_version=statement.generator_version,
    )


def _reference(measured: Measured, basis: Basis | None, on_basis: list[Finding]) -> Array | None:
    """Returns what the copy was compared with: the record's picture, or the signed thumbnail."""
    signed = measured.match.signed
    if signed and (measured.variant.piece or rank(basis) >= rank(Basis.RECORD)):
        return signed.rgb
    return next((each.reference for each in on_basis if each.reference is not None), None)


def _points(points: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, points.round(1).tolist()))


def _position_fields(measured: Measured) -> dict[str, Any]:
    """Returns the result's fields that say where the signed picture lies in the file."""
    piece = measured.variant.piece
    placement = piece.placement if piece else measured.reading.placement
    if placement is None:
        return {"angle": 0.0}
    return {
        "box": whole_pixels(placement.box()),
        "corners": _points(placement.corners()),
        "missing": piece.missing if piece else measured.reading.missing,
        "traced_outline": _points(piece.outline) if piece else None,
        "rotation": placement.rotation,
        "angle": round(placement.tilt, 2) + 0.0,  # adding zero turns -0.0 into 0.0
        "mirrored": placement.mirrored,
    }


def _note_fields(notes: Iterable[Worded]) -> dict[str, Any]:
    distinct = dict.fromkeys(notes)
    return {
        "notes": tuple(each.text for each in distinct),
        "note_codes": tuple(each.note.code for each in distinct),
    }


def _regions(measured: Measured) -> tuple[Region, ...]:
    """Returns the boxes in which the copy was changed.

    Those from the comparison with the signer's record are more precise, so they replace any box
    from the watermark's checks that they overlap.
    """
    by_record = [region for finding in measured.against_record for region in finding.regions]
    others = [
        region
        for region in measured.against_claim.regions
        if all(min(extent(overlap(region, tight))) <= 0 for tight in by_record)
    ]
    return (*by_record, *others)


def _finding_notes(judged: list[tuple[Finding, Judgement]], decision: Decision) -> Iterator[Worded]:
    """Yields each finding's note for the user.

    The note of an inconclusive check is left out if a stronger comparison has passed in its place.
    """
    for finding, judgement in judged:
        if judgement.note and not _is_settled_doubt(judgement, decision):
            yield judgement.note.worded(cause=judgement.cause, **finding.details)


def _is_settled_doubt(judgement: Judgement, decision: Decision) -> bool:
    return judgement.outcome is Outcome.UNCONFIRMED and not stays_open(judgement, decision.basis)


def _closing_notes(measured: Measured, decision: Decision, required: Basis) -> Iterator[Worded]:
    """Yields the notes on what the verdict as a whole does not cover."""
    verdict, basis = decision
    match = measured.match
    # `MAY_BE_COPIED` is about the claim's coarse summary, which is not used for a traced piece.
    # `BASIS_TOO_WEAK` is given for a piece only if the user asked for more than the default.
    is_piece = measured.variant.piece is not None
    too_weak = rank(basis) < rank(required) and not (is_piece and required is Basis.SUMMARY)
    if verdict is not Verdict.ALTERED and too_weak:
        yield Note.BASIS_TOO_WEAK.worded(required=required, reached=basis or "none")
    if verdict is not Verdict.ALTERED and rank(basis) <= rank(Basis.SUMMARY) and not is_piece:
        yield Note.MAY_BE_COPIED.worded()
    if match.reading.record_made and match.signed is None:
        yield Note.RECORD_UNCHECKED.worded()
    if basis is not Basis.EXACT:  # the file's hash covers everything that the file holds
        for part in match.copy.picture.unchecked:
            yield Note.UNCHECKED_PART.worded(what=part)
        if match.copy.view.full.hides_colour:
            yield Note.UNCHECKED_PART.worded(what=HIDDEN_COLOUR)


def _explain(judged: list[tuple[Finding, Judgement]], decision: Decision, required: Basis) -> None:
    """Logs how each distinct finding affected the verdict, and then the verdict."""
    distinct = dict.fromkeys((finding.observation, judgement) for finding, judgement in judged)
    for observation, judgement in distinct:
        counts = judgement.outcome.name.lower()
        if judgement.cause:
            counts += f", and not changed, because {judgement.cause}"
        if _is_settled_doubt(judgement, decision):
            counts += f"; the {decision.basis} makes up for that"
        log.debug("finding: %s counts as %s", observation.name.lower().replace("_", " "), counts)
    log.debug("verdict: %s, on basis %s; %s was required", *decision, required)
