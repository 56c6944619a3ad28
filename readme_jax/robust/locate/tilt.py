"""Straightens a tilted copy, so that every check can work on upright boxes."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent
from readme_jax.imaging.view import View

UPRIGHT_DEGREES = 1e-6  # a smaller tilt is rounding error
INNER_BOX_ROWS = 96  # the number of positions that `inner_box` tries for the top and bottom edges
# A copy is not straightened if the canvas would be more than this many times its area. A 16:1
# panorama reaches the limit at a tilt of 10°.
MAX_CANVAS_GROWTH = 4
MAX_WARP_PIXELS = 32766  # the longest side that OpenCV can warp


@dataclass(frozen=True)
class Tilt:
    """A tilted copy before straightening, and the map from the straightened pixels to it."""

    source: View  # the view before it was straightened
    to_source: Affine  # maps the straightened view's pixels to the source's
    window: Box | None = None  # the part of the source in which the picture shows


def can_straighten(view: View, degrees: float) -> bool:
    """Returns whether undoing this tilt gives a canvas of acceptable size.

    A long, thin picture would need a huge canvas that is nearly all padding.
    """
    width, height = extent(Affine.tilting(-degrees).box(view.box))
    small = width * height <= MAX_CANVAS_GROWTH * np.prod(extent(view.box))
    return abs(degrees) < UPRIGHT_DEGREES or bool(
        small and max(width, height, *view.box) <= MAX_WARP_PIXELS
    )


def straightened(source: View, degrees: float, window: Box | None) -> tuple[View, Tilt]:
    """Returns the view with a clockwise tilt of `degrees` undone, and the `Tilt` back to it.

    The new canvas holds the whole source. Its corners are padded by repeating the edge pixels.
    """
    around = Affine.tilting(-degrees).box(source.box)
    to_source = Affine.moving(*around[:2]).then(Affine.tilting(degrees))
    width, height = np.ceil(extent(around)).astype(int).tolist()
    size = np.rint(source.to_file.points(np.array([width, height]))).astype(int).tolist()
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
    """Returns the largest upright part of `box` that the tilting `to_source` maps inside `area`."""
    rows = np.linspace(box[1], box[3], INNER_BOX_ROWS)
    lefts, rights = np.full(INNER_BOX_ROWS, box[0], float), np.full(INNER_BOX_ROWS, box[2], float)
    for (across, down, offset), *edges in zip(to_source.matrix, area[:2], area[2:], strict=False):
        ends = (np.array(edges)[:, None] - down * rows - offset) / across
        lefts, rights = np.maximum(lefts, ends.min(0)), np.minimum(rights, ends.max(0))
    left, right = np.maximum.outer(lefts, lefts), np.minimum.outer(rights, rights)
    areas = (right - left).clip(0) * (rows - rows[:, None])
    top, bottom = np.unravel_index(areas.argmax(), areas.shape)
    first, last = float(left[top, bottom]), float(right[top, bottom])
    return first, float(rows[top]), max(first, last), float(rows[bottom])
