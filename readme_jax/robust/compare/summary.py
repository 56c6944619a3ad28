"""The check on the claim's summary: each grid cell's mean brightness and colour."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.compare.content import Content
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Observation, log


def check_summary(content: Content) -> Iterator[Finding]:
    planes, tolerance = content.claim.summary.planes, content.conditions.summary_tolerance
    if content.filtered is not None:  # the filter may have clipped or removed the colours
        planes = planes[:1]
    for index, plane in enumerate(planes):
        means, shares = content.planes.means.plane(index, len(plane.steps))
        low, high = plane.bounds()
        beyond = excess(means, shares, low, high)
        if index == 0 and beyond.max() > tolerance:
            beyond = excess(means, shares, low, high + content.glow(len(beyond)))
        name, cells = ("Y", "Cb", "Cr")[index], beyond > tolerance
        log.debug(
            "summary: %s strays by %.1f levels; the limit is %g", name, beyond.max(), tolerance
        )
        found = Observation.SUMMARY_DIFFERS if cells.any() else Observation.SUMMARY_MATCHES
        yield Finding(found, len(cells), cells=cells)


def excess(means: Array, shares: Array, low: Array, high: Array) -> Array:
    """How far each mean is out of bounds. A cell's hidden part may have held any level."""
    least = means * shares
    return np.maximum(least - high, low - least - 255 * (1 - shares)).clip(0)
