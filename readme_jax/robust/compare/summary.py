"""Compares a copy with the summary: the signed grid of mean brightness and colour."""

from collections.abc import Iterator

import numpy as np

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.robust.compare.content import Content

PLANES = ("Y", "Cb", "Cr")


def check_summary(content: Content) -> Iterator[Finding]:
    """Yields a finding for each of Y, Cb and Cr: whether its means are in their signed ranges."""
    planes, tolerance = content.claim.summary.planes, content.conditions.tolerances.summary_levels
    # If a filter was undone, compare only brightness. The filter may have clipped or removed the
    # colours.
    if content.filtered is not None:
        planes = planes[:1]
    for index, plane in enumerate(planes):
        side = len(plane.steps)
        means, shares = content.planes.means.plane(index, side)
        low, high = plane.bounds()
        beyond = excess(means, shares, low, high)
        if index == 0 and beyond.max() > tolerance:
            beyond = excess(means, shares, low, high + content.glow(side))
        log.debug(
            "summary: %s strays by %.1f; the limit is %g", PLANES[index], beyond.max(), tolerance
        )
        if beyond.max() <= tolerance:
            yield Finding(Observation.SUMMARY_MATCHES, side)
            continue
        honest = content.drift(index, side) + content.rounding(index, side)
        if (cells := beyond > tolerance + honest).any():
            yield Finding(Observation.SUMMARY_DIFFERS, side, cells=cells)
        else:
            yield Finding(Observation.SUMMARY_DRIFTS, side, cells=beyond > tolerance)


def summary_differs(content: Content) -> bool:
    """Whether some mean has moved further than compression or sharpening could take it."""
    return any(f.observation is Observation.SUMMARY_DIFFERS for f in check_summary(content))


def excess(means: Array, shares: Array, low: Array, high: Array) -> Array:
    """Returns how far each cell's mean is outside its signed range.

    `shares` is how much of each cell is visible. The part that is cropped off may have any level.
    """
    least = means * shares
    return np.maximum(least - high, low - least - 255 * (1 - shares)).clip(0)
