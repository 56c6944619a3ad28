"""Where the ends of the range clip a mark away: black, white, and colours beyond sRGB."""

import cv2
import numpy as np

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
