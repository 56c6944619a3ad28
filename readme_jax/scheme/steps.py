"""Verifying with one scheme: read, check, decide."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from readme_jax.imaging.geometry import whole_pixels
from readme_jax.imaging.picture import Picture
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Basis, Verdict, Verification
from readme_jax.scheme.findings import Finding, Outcome
from readme_jax.scheme.interface import Scheme
from readme_jax.scheme.reading import Reading, Unvouched
from readme_jax.scheme.verdict import Decision, decide, rank, stays_open
from readme_jax.schemes import SchemeName

MAY_BE_COPIED = (
    "only a coarse summary was confirmed, so the mark may have been copied from another picture"
)
RECORD_UNCHECKED = "the signer made a record of this picture, and none was checked"


def verify_with(
    scheme: Scheme[Any],
    picture: Picture,
    keys: Keyring,
    quick: bool,
    required: Basis = Basis.SUMMARY,
) -> Verification:
    name = scheme.backbone.scheme
    reading = scheme.read(picture, keys, quick)
    if not isinstance(reading, Unvouched) and (lapse := keys.lapse(reading.key, reading.time)):
        reading = Unvouched(marked=True, notes=(lapse,))
    if isinstance(reading, Unvouched):
        if reading.marked:
            return Verification(verdict=Verdict.UNKNOWN_KEY, scheme=name, notes=reading.notes)
        return Verification(verdict=Verdict.NO_SIGNATURE, notes=reading.notes)
    findings = scheme.check(reading)
    while closer := scheme.read_closer(reading, findings):
        reading, findings = closer, scheme.check(closer)
    return result_of(name, reading, findings, keys, required)


def result_of(
    name: SchemeName, reading: Reading, findings: Sequence[Finding], keys: Keyring, required: Basis
) -> Verification:
    decision, placement = decide(findings, required), reading.placement
    compared = [finding for finding in findings if finding.basis is decision.basis]
    return Verification(
        verdict=decision.verdict,
        scheme=name,
        key_id=key_id(reading.key),
        signer=keys.name_of(reading.key, reading.time),
        signed_at=datetime.fromtimestamp(reading.time, UTC),
        format_version=reading.format_version,
        mark_id=reading.mark_id,
        source=reading.source,
        basis=decision.basis,
        resolution=max((f.resolution for f in compared if f.resolution), default=None),
        regions=tuple(region for finding in findings for region in finding.regions),
        box=whole_pixels(placement.box()) if placement else None,
        corners=tuple(map(tuple, placement.corners().round(1).tolist())) if placement else None,
        missing=reading.missing,
        rotation=placement.rotation if placement else 0,
        angle=round(placement.tilt, 2) + 0.0 if placement else 0.0,  # never -0.0
        mirrored=placement.mirrored if placement else False,
        notes=tuple(dict.fromkeys(_notes(reading, findings, decision, required))),
        reference=next((f.reference for f in compared if f.reference is not None), None),
    )


def _notes(
    reading: Reading, findings: Sequence[Finding], decision: Decision, required: Basis
) -> Iterator[str]:
    verdict, basis = decision
    for finding in findings:
        moot = finding.outcome is Outcome.UNCONFIRMED and not stays_open(finding, basis)
        if finding.note and not moot:
            yield finding.note
    if verdict is not Verdict.ALTERED and rank(basis) < rank(required):
        yield f"basis {required} was required, and {basis or 'none'} was reached"
    if verdict is not Verdict.ALTERED and rank(basis) <= rank(Basis.SUMMARY):
        yield MAY_BE_COPIED
    if reading.record_made and rank(basis) < rank(Basis.RECORD):
        yield RECORD_UNCHECKED
