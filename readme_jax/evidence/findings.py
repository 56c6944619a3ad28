"""What a scheme returns: the signed data that it read from a copy, and what its checks found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from readme_jax.evidence.conditions import Conditions
from readme_jax.evidence.observations import Observation
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Homography, InFile, InFrame, Placement, Region
from readme_jax.notes import Worded
from readme_jax.schemes import PublicKey, SchemeName
from readme_jax.sources import Source


class NamedProfile(NamedTuple):
    """One of the common colour profiles that the watermark's payload can identify."""

    name: str
    icc: bytes


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a copy that comes from a signed picture.

    It is found by aligning the copy with the small JPEG of that picture in the signer's record.
    """

    placement: Homography[InFrame, InFile]
    outline: Array  # (n, 2): a convex polygon in the file's pixels

    @property
    def missing(self) -> tuple[float, float, float, float]:
        """The shares of the signed picture that are cut off at the left, top, right and bottom."""
        polygon = self.placement.inverse.points(self.outline).clip(0, 1)
        left, top, right, bottom = np.r_[polygon.min(0), 1 - polygon.max(0)].round(4).tolist()
        return left, top, right, bottom


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The details of a signature by a trusted key, and where the signed picture lies in the copy.

    Each scheme has a subclass, which adds the payload that it decoded from the watermark.
    """

    key: PublicKey
    time: int  # seconds since 1970, by the signer's clock
    format_version: int = 1
    mark_id: str | None = None
    source: Source | None = None
    record_made: bool = False
    profile: NamedProfile | None = None  # the signed picture's, if the payload identifies it
    # True if ordinary decoding failed and a fallback decoded the watermark. The fallbacks are a
    # network that corrects weak bits, and guessing payload bits from the copy's content.
    aided: bool = False
    bit_accuracy: float | None = None  # the share of the visible bits that were read as signed
    placement: Placement | None = None
    # The shares of the signed picture that a crop removed at its left, top, right and bottom.
    missing: tuple[float, float, float, float] | None = None


@dataclass(frozen=True)
class Unvouched:
    """The outcome when the picture has no valid signature by any of the verifier's keys."""

    # The scheme of a watermark that was read completely, but that no valid key had signed.
    marked_by: SchemeName | None = None
    notes: tuple[Worded, ...] = ()


@dataclass(frozen=True)
class Finding:
    """One observation by a check, with the data that the result may need about it."""

    observation: Observation
    resolution: int | None = None  # the longer side, in pixels, of what was compared
    regions: tuple[Region, ...] = ()
    share: float = 0.0  # the share of the picture that differs, if the check measures it
    cells: Array | None = None  # a square mask over the signed picture, true where the copy differs
    reference: Array | None = None  # RGB bytes: the signed thumbnail, if it was recovered
    # The values for the placeholders in the message that reports this finding.
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Evidence:
    """What the checks found when they compared a copy with the signed data in its watermark."""

    findings: tuple[Finding, ...] = ()
    conditions: Conditions = field(default_factory=Conditions)
    regions: tuple[Region, ...] = ()  # where the changes lie, once they have been located

    def includes(self, observation: Observation) -> bool:
        return any(finding.observation is observation for finding in self.findings)
