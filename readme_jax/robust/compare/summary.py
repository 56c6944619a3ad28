"""The check on the claim's summary: each grid cell's mean brightness and colour."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.results import Basis
from readme_jax.robust.claim.summary import Means
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

TOLERANCE = 4.0  # grey levels beyond a step's own edges: what resizing and recompression may do


def check_summary(reading: RobustReading) -> Iterator[Finding]:
    means = Means(reading.alignment.view.rgb, reading.alignment.box, reading.visible)
    for index, plane in enumerate(reading.claim.summary.planes):
        cells = excess(*means.plane(index, len(plane.steps)), *plane.bounds()) > TOLERANCE
        outcome = Outcome.CHANGED if cells.any() else Outcome.MATCHED
        yield Finding(outcome, basis=Basis.SUMMARY, resolution=len(cells), cells=cells)


def excess(means: Array, shares: Array, low: Array, high: Array) -> Array:
    """How far each mean is out of bounds. A cell's hidden part may have held any level."""
    least = means * shares
    return np.maximum(least - high, low - least - 255 * (1 - shares)).clip(0)
