"""Straightening a tilted copy, so that every check can work on upright boxes."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent
from readme_jax.imaging.view import View

UPRIGHT = 1e-6  # degrees: less is rounding
LEVELS = 96  # heights at which an inner box may start or end
MOST_GROWTH = 4  # times a view's pixels; a tilt of 10° takes a 16:1 panorama to that
MOST_SIDE = 32766  # pixels: OpenCV warps nothing longer


@dataclass(frozen=True)
class Tilt:
    """What a straightened view was made from."""

    source: View
    to_source: Affine  # from the straightened view's pixels
    window: Box | None = None  # in the source's pixels


def can_straighten(view: View, degrees: float) -> bool:
    """Says whether a tilt is worth following. A long strip's canvas would be nearly all fill."""
    width, height = extent(Affine.tilting(-degrees).box(view.box))
    small = width * height <= MOST_GROWTH * np.prod(extent(view.box))
    return abs(degrees) < UPRIGHT or bool(small and max(width, height, *view.box) <= MOST_SIDE)


def straightened(source: View, degrees: float, window: Box | None) -> tuple[View, Tilt]:
    """Turns a view upright, on a canvas that holds all of it. Its edges are smeared to fill it."""
    around = Affine.tilting(-degrees).box(source.box)
    to_source = Affine.moving(*around[:2]).then(Affine.tilting(degrees))
    width, height = np.ceil(extent(around)).astype(int).tolist()
    size = np.rint(np.multiply((width, height), source.size) / source.box[2:]).astype(int).tolist()
    rgb = warped(source.rgb, to_source, (width, height))
    alpha = None if source.alpha is None else warped(source.alpha, to_source, (width, height))
    view = replace(source, rgb=rgb, size=tuple(size), alpha=alpha, exact_brightness=None)
    return view, Tilt(source, to_source, window)


def warped(pixels: Array, to_source: Affine, size: tuple[int, int]) -> Array:
    """Resamples pixels to `size`. `to_source` maps the result's pixels to the given ones."""
    centres = Affine.moving(0.5, 0.5).then(to_source).then(Affine.moving(-0.5, -0.5))
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(pixels, centres.matrix[:2], size, None, flags, cv2.BORDER_REPLICATE)


def inner_box(box: Box, to_source: Affine, area: Box) -> Box:
    """Gives the largest upright part of `box` that `to_source`, which tilts, takes into `area`."""
    rows = np.linspace(box[1], box[3], LEVELS)
    lefts, rights = np.full(LEVELS, box[0], float), np.full(LEVELS, box[2], float)
    for (across, down, offset), *edges in zip(to_source.matrix, area[:2], area[2:], strict=False):
        ends = (np.array(edges)[:, None] - down * rows - offset) / across
        lefts, rights = np.maximum(lefts, ends.min(0)), np.minimum(rights, ends.max(0))
    left, right = np.maximum.outer(lefts, lefts), np.minimum.outer(rights, rights)
    areas = (right - left).clip(0) * (rows - rows[:, None])
    top, bottom = np.unravel_index(areas.argmax(), areas.shape)
    first, last = float(left[top, bottom]), float(right[top, bottom])
    return first, float(rows[top]), max(first, last), float(rows[bottom])
