"""What a scheme hands to the policy: a reading, the copy's conditions, and the checks' findings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.notes import Worded
from readme_jax.results import Basis, RecordWords, Region, Source
from readme_jax.schemes import PublicKey, SchemeName
from readme_jax.verdict.policy import Conditions, Observation


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A claim that a key vouches for. Each scheme adds the claim itself, and what it saw."""

    key: PublicKey
    time: int  # seconds since 1970, by the signer's clock
    format_version: int = 1
    mark_id: str | None = None
    source: Source | None = None
    record_made: bool = False
    aided: bool = False  # it decoded only with priors or the second reader
    placement: Affine | None = None  # from the signed picture, as a unit square, to given pixels
    missing: tuple[float, float, float, float] | None = None  # shares that a crop cut off


@dataclass(frozen=True)
class Unvouched:
    """No key vouches for the picture."""

    marked: bool = False  # a whole mark was read, which none of the keys signed
    notes: tuple[Worded, ...] = ()


@dataclass(frozen=True)
class Finding:
    """What a check observed. It says nothing of blame, which is the policy's to assign."""

    observation: Observation
    resolution: int | None = None  # the longer side, in pixels, of what was compared
    regions: tuple[Region, ...] = ()  # in the given pixels
    cells: Array | None = None  # a square grid over the signed picture, true where it differs
    reference: Array | None = None  # RGB bytes: the whole signed picture, as the check knows it
    details: Mapping[str, Any] = field(default_factory=dict)  # for its note's sentence

    @property
    def basis(self) -> Basis | None:
        return self.observation.value.basis


@dataclass(frozen=True)
class Evidence:
    """All that is known of one reading."""

    scheme: SchemeName
    reading: Reading
    findings: tuple[Finding, ...]
    conditions: Conditions = field(default_factory=Conditions)
    regions: tuple[Region, ...] = ()  # where the scheme's own checks place the changes
    words: RecordWords | None = None  # set once a record has been compared
