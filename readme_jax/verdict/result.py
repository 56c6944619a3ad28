"""From the evidence to the `Verification` that a caller gets, with each step logged."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from readme_jax.imaging.geometry import extent, overlap, whole_pixels
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import Keyring
from readme_jax.notes import Note, Worded
from readme_jax.results import Basis, Region, Verdict, Verification
from readme_jax.schemes import SchemeName
from readme_jax.verdict.findings import Evidence, Unvouched
from readme_jax.verdict.policy import (
    Decision,
    Judgement,
    Outcome,
    decide,
    judge,
    log,
    rank,
    stays_open,
)


def judgements_of(evidence: Evidence) -> list[Judgement]:
    """One for each finding, in the same order."""
    return [judge(finding.observation, evidence.conditions) for finding in evidence.findings]


def unvouched_result(found: Unvouched, name: SchemeName | None) -> Verification:
    verdict = Verdict.UNKNOWN_KEY if found.marked else Verdict.NO_SIGNATURE
    log.debug("verdict: %s, since none of the keys vouches for it", verdict)
    return Verification(
        verdict=verdict, scheme=name if found.marked else None, **_note_fields(found.notes)
    )


def result_of(
    evidence: Evidence, keys: Keyring, required: Basis, unchecked: Iterable[str] = ()
) -> Verification:
    """`unchecked` names what the file holds beside the picture."""
    reading, judgements = evidence.reading, judgements_of(evidence)
    decision, placement = decide(judgements, required), reading.placement
    _explain(evidence, judgements, decision, required)
    compared = [finding for finding in evidence.findings if finding.basis is decision.basis]
    notes = list(_notes(evidence, judgements, decision, required))
    if decision.basis is not Basis.EXACT:  # which covers all that the file holds
        notes += [Note.UNCHECKED_PART.worded(what=what) for what in unchecked]
    return Verification(
        verdict=decision.verdict,
        scheme=evidence.scheme,
        key_id=key_id(reading.key),
        signer=keys.name_of(reading.key, reading.time),
        signed_at=datetime.fromtimestamp(reading.time, UTC),
        format_version=reading.format_version,
        mark_id=reading.mark_id,
        source=reading.source,
        basis=decision.basis,
        resolution=max((f.resolution for f in compared if f.resolution), default=None),
        record=evidence.words,
        regions=_regions(evidence) if decision.verdict is Verdict.ALTERED else (),
        box=whole_pixels(placement.box()) if placement else None,
        corners=tuple(map(tuple, placement.corners().round(1).tolist())) if placement else None,
        missing=reading.missing,
        rotation=placement.rotation if placement else 0,
        angle=round(placement.tilt, 2) + 0.0 if placement else 0.0,  # never -0.0
        mirrored=placement.mirrored if placement else False,
        reference=next((f.reference for f in compared if f.reference is not None), None),
        **_note_fields(notes),
    )


def _note_fields(notes: Iterable[Worded]) -> dict[str, Any]:
    distinct = dict.fromkeys(notes)
    return {
        "notes": tuple(each.text for each in distinct),
        "note_codes": tuple(each.note.code for each in distinct),
    }


def _regions(evidence: Evidence) -> tuple[Region, ...]:
    """A record's are the tightest, so they replace any others that they touch."""
    tight = [region for finding in evidence.findings for region in finding.regions]
    apart = (r for r in evidence.regions if all(min(extent(overlap(r, t))) <= 0 for t in tight))
    return (*tight, *apart)


def _notes(
    evidence: Evidence, judgements: list[Judgement], decision: Decision, required: Basis
) -> Iterator[Worded]:
    verdict, basis = decision
    for finding, judged in zip(evidence.findings, judgements, strict=True):
        moot = judged.outcome is Outcome.UNCONFIRMED and not stays_open(judged, basis)
        if judged.note and not moot:
            yield judged.note.worded(cause=judged.cause, **finding.details)
    if verdict is not Verdict.ALTERED and rank(basis) < rank(required):
        yield Note.BASIS_TOO_WEAK.worded(required=required, reached=basis or "none")
    if verdict is not Verdict.ALTERED and rank(basis) <= rank(Basis.SUMMARY):
        yield Note.MAY_BE_COPIED.worded()
    if evidence.reading.record_made and not evidence.words and rank(basis) < rank(Basis.RECORD):
        yield Note.RECORD_UNCHECKED.worded()


def _explain(
    evidence: Evidence, judgements: list[Judgement], decision: Decision, required: Basis
) -> None:
    pairs = zip((finding.observation for finding in evidence.findings), judgements, strict=True)
    for observation, judged in dict.fromkeys(pairs):
        counts = judged.outcome.name.lower()
        if judged.cause:
            counts += f", and not changed, because {judged.cause}"
        if judged.outcome is Outcome.UNCONFIRMED and not stays_open(judged, decision.basis):
            counts += f"; the {decision.basis} makes up for that"
        log.debug("finding: %s counts as %s", observation.name.lower().replace("_", " "), counts)
    log.debug("verdict: %s, on basis %s; %s was required", *decision, required)
