"""What clipping at the ends of the range does: black, white, and colours beyond sRGB.

It cuts a mark away. And where JPEG's blurred colour or its ringing takes a channel past its end,
clipping darkens or brightens the picture by a few levels, as in white lettering on red.
"""

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array

NEAR = 6  # grey levels from 0 or 255 that compression may leave of a clipped channel
BLOWN = 3  # and of green from 255, in a highlight
DARK = 8  # brightness under which half the mark is clipped, and JPEG rounds the rest away
LEAST_AREA = 2e-4  # of the picture: about one cell


def clipped_by_profile(rgb: Array) -> Array:
    """What conversion to sRGB may have clipped: black, and vivid colours with no green to move."""
    channels = np.array(cv2.split(rgb))  # which is several times as quick to reduce over
    low, high = channels <= NEAR, channels >= 255 - NEAR
    return (low[1] | high[1]) & low.any(0) & high.any(0) | low.all(0)


def white(rgb: Array) -> Array:
    return rgb[..., 1] >= 255 - BLOWN


def black(rgb: Array) -> Array:
    return cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2GRAY) <= DARK


def any_channel(rgb: Array) -> Array:
    return np.asarray(cv2.inRange(rgb, np.full(3, BLOWN + 1), np.full(3, 254 - BLOWN)) == 0)


def has_area(pixels: Array) -> bool:
    return bool(pixels.mean() > LEAST_AREA)


# Levels lost in a clipped channel, for each level of contrast in Y, Cb and Cr. Fitted to copies
# of the training photos, where it explains over half of the error.
LOST = np.array([0.33, 1.1, 1.1], np.float32)


def shift_by_clipping(rgb: Array) -> Array:
    """In grey levels, for each pixel."""
    planes = cv2.transform(rgb.astype(np.float32), TO_YCBCR)
    contrast = cv2.blur(cv2.absdiff(planes, cv2.blur(planes, (5, 5))) @ LOST, (3, 3))
    ends = (rgb == 0).astype(np.float32) - (rgb == 255)
    return np.asarray(ends @ TO_YCBCR[0].astype(np.float32) * contrast)
