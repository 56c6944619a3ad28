"""Finds clipped pixels (black, white, or beyond sRGB), and estimates the effect of clipping.

Clipping removes the mark. It also shifts brightness by a few levels where JPEG's chroma blur or
ringing pushes a channel past 0 or 255, as in white lettering on red.

Every `rgb` here is `(height, width, 3)` bytes, and every mask is `(height, width)`.
"""

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array

NEAR = 6  # after compression, a clipped channel is still within this many levels of 0 or 255
BLOWN_LEVELS = 3  # a channel within this many levels of 0 or 255 is taken to be fully clipped
DARK_LEVELS = 8  # at or below this brightness, clipping and JPEG's rounding remove the mark
# A mask counts as covering an area of the picture only above this share of the pixels. That is
# about the area that carries one bit of the watermark.
MIN_AREA_SHARE = 2e-4
# The levels by which a clipped channel shifts, for each level of local contrast in Y, Cb and Cr.
# Fitted to copies of the training photos, where it explains over half of the error.
SHIFT_PER_CONTRAST = np.array([0.33, 1.1, 1.1], np.float32)


def clipped_by_profile(rgb: Array) -> Array:
    """Returns a mask of the pixels where conversion to sRGB may have clipped the mark away.

    Those are black pixels, and vivid ones whose green is at 0 or 255. Green carries most of the
    brightness, and so most of the mark.
    """
    channels = np.array(cv2.split(rgb))  # channels first, which makes `any` and `all` much quicker
    low, high = channels <= NEAR, channels >= 255 - NEAR
    return (low[1] | high[1]) & low.any(0) & high.any(0) | low.all(0)


def white(rgb: Array) -> Array:
    """Returns a mask of the blown highlights, judged by the green channel."""
    return rgb[..., 1] >= 255 - BLOWN_LEVELS


def black(rgb: Array) -> Array:
    """Returns a mask of the pixels that are too dark to hold a mark."""
    return cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2GRAY) <= DARK_LEVELS


def any_channel(rgb: Array) -> Array:
    """Returns a mask of the pixels in which any channel is at or near 0 or 255."""
    return np.asarray(
        cv2.inRange(rgb, np.full(3, BLOWN_LEVELS + 1), np.full(3, 254 - BLOWN_LEVELS)) == 0
    )


def has_area(pixels: Array) -> bool:
    """Returns whether a mask covers more of the picture than about one bit of the watermark."""
    return bool(pixels.mean() > MIN_AREA_SHARE)


def shift_by_clipping(rgb: Array) -> Array:
    """Returns each pixel's estimated change of brightness from clipping, in grey levels.

    A channel at 0 can only be pushed up by compression, and one at 255 only down. The shift grows
    with the local contrast.
    """
    planes = cv2.transform(rgb.astype(np.float32), TO_YCBCR)
    contrast = cv2.blur(cv2.absdiff(planes, cv2.blur(planes, (5, 5))) @ SHIFT_PER_CONTRAST, (3, 3))
    ends = (rgb == 0).astype(np.float32) - (rgb == 255)
    return np.asarray(ends @ TO_YCBCR[0].astype(np.float32) * contrast)
