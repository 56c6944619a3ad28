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
    low, high = rgb <= NEAR, rgb >= 255 - NEAR
    return (low | high)[..., 1] & low.any(2) & high.any(2) | low.all(2)


def white(rgb: Array) -> Array:
    return rgb[..., 1] >= 255 - BLOWN


def black(rgb: Array) -> Array:
    return cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2GRAY) <= DARK


def any_channel(rgb: Array) -> Array:
    return ((rgb <= BLOWN) | (rgb >= 255 - BLOWN)).max(2)


def has_area(pixels: Array) -> bool:
    return bool(pixels.mean() > LEAST_AREA)
