"""The synchronisation template: a few waves, hidden in texture, that show where a crop lies.

In texture a fine mark only nudges readings that are large already, so its own period does not
show there, as it does in calm areas. The template carries no bits.
"""

from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import GRID, Array, resize

# Cycles in a patch, across and down. The set is the same in all eight orientations.
WAVES = np.array([(10, 16), (16, 10), (11, 14), (14, 11)])
SHARE, LOUDEST = 0.25, 0.7  # of the picture's own detail near those frequencies; grey levels
CALM = 0.4  # detail under this many grey levels gets none
SIDE = 512  # an area is analysed as a square of this size


def _band_power(half: Array) -> Array:
    """Returns the local power of a `(512, 512)` plane near the template's frequencies."""
    for axis in (0, 1):
        kernel = np.array([[-0.25, 0, 0.5, 0, -0.25]], np.float32)
        half = cv2.filter2D(half, -1, kernel.T if axis else kernel)
    return cv2.blur(half * half, (9, 9))


@cache
def _pattern(side: int) -> Array:
    """Its root mean square is 1."""
    turns = 2 * np.pi * (np.arange(side // GRID) + 0.5) / (side // GRID)
    tile = np.cos(np.outer(turns, WAVES[:, 1])) @ np.cos(np.outer(WAVES[:, 0], turns))
    return np.tile(tile, (GRID, GRID)).astype(np.float32)


def template_of(half: Array, side: int = SIDE) -> Array:
    """What to add to a square of that side, from its 512-pixel plane. Both are in grey levels.

    An edge lends no cover to the sky beside it.
    """
    power = resize(resize(_band_power(half), (256, 256)), (128, 128))
    detail = np.sqrt(cv2.erode(power, np.ones((3, 3))).clip(0))
    template = cv2.resize((SHARE * (detail - CALM)).clip(0, LOUDEST), (side, side))
    template *= _pattern(side)
    return template
