"""Verifying with one scheme: read, check, decide."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from readme_jax.imaging.geometry import whole_pixels
from readme_jax.imaging.picture import Picture
from readme_jax.keys.identity import key_id
from readme_jax.results import Verdict, Verification
from readme_jax.scheme.findings import Finding
from readme_jax.scheme.interface import Scheme
from readme_jax.scheme.reading import Reading, Unvouched
from readme_jax.scheme.verdict import decide
from readme_jax.schemes import PublicKey, SchemeName


def verify_with(
    scheme: Scheme[Any], picture: Picture, keys: Sequence[PublicKey], quick: bool
) -> Verification:
    name = scheme.backbone.scheme
    reading = scheme.read(picture, keys, quick)
    if isinstance(reading, Unvouched):
        if reading.marked:
            return Verification(verdict=Verdict.UNKNOWN_KEY, scheme=name, notes=reading.notes)
        return Verification(verdict=Verdict.NO_SIGNATURE, notes=reading.notes)
    findings = scheme.check(reading)
    while closer := scheme.read_closer(reading, findings):
        reading, findings = closer, scheme.check(closer)
    return _result(name, reading, findings)


def _result(name: SchemeName, reading: Reading, findings: Sequence[Finding]) -> Verification:
    placement = reading.placement
    return Verification(
        verdict=decide(findings),
        scheme=name,
        key_id=key_id(reading.key),
        signed_at=datetime.fromtimestamp(reading.time, UTC),
        regions=tuple(region for finding in findings for region in finding.regions),
        box=whole_pixels(placement.box()) if placement else None,
        missing=reading.missing,
        rotation=placement.rotation if placement else 0,
        mirrored=placement.mirrored if placement else False,
        notes=tuple(finding.note for finding in findings if finding.note),
    )
