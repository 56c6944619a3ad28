"""The encoder's one dial, and the two scales of mark that it spans.

A fine mark moves each cell's reading to a near band, so it is faint. JPEG's noise in a small photo
is wider than those bands, so there, and for `strong`, the bands are wider: a coarse mark.
"""

import numpy as np

from readme_jax.imaging.frame import Array

WEAKEST, STRONGEST = -1.5, 2.5  # the range that the encoder was trained on
FINEST_MOST, COARSE_FROM = 0.29, 0.3  # the strongest fine mark, and the faintest coarse one
COARSE_SCALE = 2.1  # how much wider; dividing the contrast by it lets one decoder read both
CALM_DISCOUNT = 0.8  # strength that the calmest patch gives up to the busiest, where less shows
SMALL_SIDE = 1200  # up to this longer side, a photo gets a coarse mark


def likely_scales(size: tuple[int, int]) -> tuple[float, float]:
    """Both scales, the likelier first. A platform may have changed the size since signing."""
    return (COARSE_SCALE, 1.0) if max(size) <= SMALL_SIDE else (1.0, COARSE_SCALE)


def scale_of(strength: float) -> float:
    return COARSE_SCALE if strength >= COARSE_FROM else 1.0


def strengths_of(strength: float, calm: Array) -> Array:
    """For each patch, from its `calm` between 0 and 1. All stay on the scale of `strength`."""
    limits = (COARSE_FROM, STRONGEST) if strength >= COARSE_FROM else (WEAKEST, FINEST_MOST)
    return np.clip(strength - CALM_DISCOUNT * (calm - calm.mean()), *limits)
