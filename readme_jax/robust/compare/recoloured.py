"""A reading of a copy whose colours have been put back as they were signed."""

from dataclasses import dataclass

from readme_jax.imaging.frame import Array
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding


@dataclass(frozen=True, kw_only=True)
class Recoloured(RobustReading):
    cause: Finding  # what had been done to them
    filtered: Array | None = None  # the view's pixels as given, where the undoing is only a fit
