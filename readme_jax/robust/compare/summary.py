"""The check on the claim's summary: each grid cell's mean brightness and colour."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.results import Basis
from readme_jax.robust.compare.content import Content
from readme_jax.scheme.findings import Finding, Outcome

TOLERANCE = 4.0  # grey levels beyond a step's own edges: what resizing and recompression may do
TOLERANCE_ROUGH = 8.0  # a palette moves a whole sky, and JPEG moves colours that were clipped
TOLERANCE_FILTERED = 16.0  # a filter is undone only roughly


def check_summary(content: Content) -> Iterator[Finding]:
    planes, tolerance = content.claim.summary.planes, TOLERANCE
    if content.filtered is not None:  # the filter may have clipped or removed the colours
        planes, tolerance = planes[:1], TOLERANCE_FILTERED
    elif content.view.paletted or (
        content.claim.seal and (content.claim.clipped or content.retagged)
    ):
        tolerance = TOLERANCE_ROUGH
    for index, plane in enumerate(planes):
        means, shares = content.planes.means.plane(index, len(plane.steps))
        low, high = plane.bounds()
        cells = excess(means, shares, low, high) > tolerance
        if cells.any() and index == 0:
            cells = excess(means, shares, low, high + content.glow(len(cells))) > tolerance
        outcome = Outcome.CHANGED if cells.any() else Outcome.MATCHED
        yield Finding(outcome, basis=Basis.SUMMARY, resolution=len(cells), cells=cells)


def excess(means: Array, shares: Array, low: Array, high: Array) -> Array:
    """How far each mean is out of bounds. A cell's hidden part may have held any level."""
    least = means * shares
    return np.maximum(least - high, low - least - 255 * (1 - shares)).clip(0)
