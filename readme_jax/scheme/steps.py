"""Verifying with one scheme: read, check, decide."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from readme_jax.imaging.geometry import extent, overlap, whole_pixels
from readme_jax.imaging.view import View
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Basis, RecordWords, Region, Verdict, Verification
from readme_jax.scheme.findings import Finding, Outcome
from readme_jax.scheme.interface import Scheme
from readme_jax.scheme.reading import Reading, Unvouched
from readme_jax.scheme.verdict import Decision, decide, rank, stays_open
from readme_jax.schemes import SchemeName

MAY_BE_COPIED = (
    "only a coarse summary was confirmed, so the mark may have been copied from another picture"
)
RECORD_UNCHECKED = "the signer made a record of this picture, and none was checked"


@dataclass(frozen=True)
class Evidence:
    """A claim that a key vouches for, and what the checks found."""

    scheme: SchemeName
    reading: Reading
    findings: tuple[Finding, ...]
    words: RecordWords | None = None  # set once a record has been compared


def verify_with(scheme: Scheme[Any], view: View, keys: Keyring, quick: bool) -> Verification:
    """From the pixels alone."""
    found = examine(scheme, view, keys, quick)
    if isinstance(found, Unvouched):
        return unvouched_result(found, scheme.backbone.scheme)
    return result_of(found, keys, Basis.SUMMARY)


def examine(scheme: Scheme[Any], view: View, keys: Keyring, quick: bool) -> Evidence | Unvouched:
    reading = scheme.read(view, keys, quick)
    if isinstance(reading, Unvouched):
        return reading
    if lapse := keys.lapse(reading.key, reading.time):
        return Unvouched(marked=True, notes=(lapse,))
    findings = scheme.check(reading)
    while closer := scheme.read_closer(reading, findings):
        reading, findings = closer, scheme.check(closer)
    return Evidence(scheme.backbone.scheme, reading, tuple(findings))


def unvouched_result(found: Unvouched, name: SchemeName | None) -> Verification:
    if found.marked:
        return Verification(verdict=Verdict.UNKNOWN_KEY, scheme=name, notes=found.notes)
    return Verification(verdict=Verdict.NO_SIGNATURE, notes=found.notes)


def result_of(evidence: Evidence, keys: Keyring, required: Basis) -> Verification:
    reading, findings = evidence.reading, evidence.findings
    decision, placement = decide(findings, required), reading.placement
    compared = [finding for finding in findings if finding.basis is decision.basis]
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
        regions=_regions(findings),
        box=whole_pixels(placement.box()) if placement else None,
        corners=tuple(map(tuple, placement.corners().round(1).tolist())) if placement else None,
        missing=reading.missing,
        rotation=placement.rotation if placement else 0,
        angle=round(placement.tilt, 2) + 0.0 if placement else 0.0,  # never -0.0
        mirrored=placement.mirrored if placement else False,
        notes=tuple(dict.fromkeys(_notes(evidence, decision, required))),
        reference=next((f.reference for f in compared if f.reference is not None), None),
    )


def _regions(findings: Sequence[Finding]) -> tuple[Region, ...]:
    """A record's are the tightest, so they replace any others that they touch."""
    tight = [region for f in findings if f.basis is Basis.RECORD for region in f.regions]
    others = (region for f in findings if f.basis is not Basis.RECORD for region in f.regions)
    apart = (r for r in others if all(min(extent(overlap(r, each))) <= 0 for each in tight))
    return (*tight, *apart)


def _notes(evidence: Evidence, decision: Decision, required: Basis) -> Iterator[str]:
    verdict, basis = decision
    for finding in evidence.findings:
        moot = finding.outcome is Outcome.UNCONFIRMED and not stays_open(finding, basis)
        if finding.note and not moot:
            yield finding.note
    if verdict is not Verdict.ALTERED and rank(basis) < rank(required):
        yield f"basis {required} was required, and {basis or 'none'} was reached"
    if verdict is not Verdict.ALTERED and rank(basis) <= rank(Basis.SUMMARY):
        yield MAY_BE_COPIED
    if evidence.reading.record_made and not evidence.words and rank(basis) < rank(Basis.RECORD):
        yield RECORD_UNCHECKED
