"""The synchronisation template: a few faint waves from which a verifier can locate a crop.

In smooth areas, the regular spacing of the mark's own cells can be detected. In texture it cannot,
so the template is added there. It carries no bits.
"""

from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import GRID, Array, resize
from readme_jax.robust.claim.bounds import DETAIL_SIDE

# Each wave's cycles per patch, across and down. Turning or mirroring leaves the set unchanged.
WAVES = np.array([(10, 16), (16, 10), (11, 14), (14, 11)])
# The template's amplitude follows the picture's own detail near those frequencies, which hides it.
MIN_DETAIL_LEVELS = 0.4  # an area with less detail gets no template
AMPLITUDE_PER_DETAIL = 0.25
MAX_AMPLITUDE_LEVELS = 0.7


def _band_power(half: Array) -> Array:
    """Returns the local power of a `(512, 512)` plane near the template's frequencies."""
    for axis in (0, 1):
        kernel = np.array([[-0.25, 0, 0.5, 0, -0.25]], np.float32)
        half = cv2.filter2D(half, -1, kernel.T if axis else kernel)
    return cv2.blur(half * half, (9, 9))


@cache
def _pattern(side: int) -> Array:
    """Returns the sum of the template's waves on a `(side, side)` square, with an RMS of 1."""
    turns = 2 * np.pi * (np.arange(side // GRID) + 0.5) / (side // GRID)
    tile = np.cos(np.outer(turns, WAVES[:, 1])) @ np.cos(np.outer(WAVES[:, 0], turns))
    return np.tile(tile, (GRID, GRID)).astype(np.float32)


def template_of(half: Array, side: int = DETAIL_SIDE) -> Array:
    """Returns the `(side, side)` template for a picture with the `(512, 512)` brightness `half`.

    Both are in grey levels. The amplitude follows the least detail nearby, so that a strong edge
    does not put a visible template into the smooth sky next to it.
    """
    power = resize(resize(_band_power(half), (256, 256)), (128, 128))
    detail = np.sqrt(cv2.erode(power, np.ones((3, 3))).clip(0))
    template = cv2.resize(
        (AMPLITUDE_PER_DETAIL * (detail - MIN_DETAIL_LEVELS)).clip(0, MAX_AMPLITUDE_LEVELS),
        (side, side),
    )
    template *= _pattern(side)
    return template
