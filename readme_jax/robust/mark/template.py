"""The synchronisation template: a few waves, hidden in texture, that show where a crop lies.

In texture a fine mark only nudges readings that are large already, so its own period does not
show there, as it does in calm areas. The template carries no bits.
"""

from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import FRAME, GRID, PATCH, Array, resize

# Cycles in a patch, across and down. The set is the same in all eight orientations.
WAVES = np.array([(10, 16), (16, 10), (11, 14), (14, 11)])
SHARE, LOUDEST = 0.25, 0.7  # of the picture's own detail near those frequencies; grey levels
CALM = 0.4  # detail under this many grey levels gets none
SIDE = 512  # an area is analysed as a square of this size


def detail_of(half: Array) -> tuple[Array, Array]:
    """A 512-pixel plane's content near the template's frequencies, and its local power."""
    for axis in (0, 1):
        kernel = np.array([[-0.25, 0, 0.5, 0, -0.25]], np.float32)
        half = cv2.filter2D(half, -1, kernel.T if axis else kernel)
    return half, cv2.blur(half * half, (9, 9))


@cache
def _pattern() -> Array:
    turns = 2 * np.pi * (np.arange(PATCH) + 0.5) / PATCH
    tile = np.cos(np.outer(turns, WAVES[:, 1])) @ np.cos(np.outer(WAVES[:, 0], turns))
    return np.tile(tile, (GRID, GRID)).astype(np.float32)  # its root mean square is 1


def template_for(frame: Array) -> Array:
    """What to add to a frame, in its own units. An edge lends no cover to the sky beside it."""
    power = detail_of(resize(frame, (SIDE, SIDE)))[1]
    detail = 127.5 * np.sqrt(cv2.erode(resize(power, (128, 128)), np.ones((3, 3))).clip(0))
    level = (SHARE * (detail - CALM)).clip(0, LOUDEST) / 127.5
    return _pattern() * cv2.resize(level, (FRAME, FRAME))
