"""The second step of verifying gives a list of these."""

from dataclasses import dataclass
from enum import Enum, auto

from readme_jax.imaging.frame import Array
from readme_jax.results import Basis, Region


class Outcome(Enum):
    MATCHED = auto()  # the content is what was signed, as far as this check can see
    CHANGED = auto()
    UNCONFIRMED = auto()  # nothing contradicts the claim, but something could not be checked
    REMARK = auto()  # worth saying, with no bearing on the verdict


@dataclass(frozen=True)
class Finding:
    outcome: Outcome
    note: str | None = None
    basis: Basis | None = None  # what the content was compared with, if it was
    resolution: int | None = None  # the longer side of that, in pixels
    regions: tuple[Region, ...] = ()  # in the given pixels
    cells: Array | None = None  # a square grid over the signed picture, true where it changed
    reference: Array | None = None  # RGB bytes: the whole signed picture, as the basis knows it
