"""Where the signed picture lies in a given one, and which way up."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from readme_jax.frame import Array, Box
from readme_jax.picture import turned
from readme_jax.robust.mark import frame_of
from readme_jax.view import View

INVERSES = {6: 8, 8: 6}  # every other EXIF orientation undoes itself
# The orientation that restores a copy, and what had been done to it: mirrored, then turned.
HISTORY = {
    1: (False, 0),
    2: (True, 0),
    3: (False, 180),
    4: (True, 180),
    5: (True, 270),
    6: (False, 270),
    7: (True, 90),
    8: (False, 90),
}


@dataclass(frozen=True)
class Placement:
    """All in the pixels of `view`, which has been turned the way that the picture was signed."""

    view: View
    box: Box
    scale: float  # of the mark: fine or coarse
    orientation: int = 1
    window: Box | None = None  # set where a page or border may hide part of the box
    gain: float = 1.0  # by which sharpening, softening or a change of contrast scaled the mark

    @cached_property
    def frame(self) -> Array:
        return frame_of(self.view.brightness, self.box)

    @property
    def visible(self) -> Box:
        return overlap(self.box, self.view.box)

    def in_given_pixels(self, box: Box) -> Box:
        ratio = np.tile(np.divide(self.view.size, self.view.box[2:]), 2)
        back = INVERSES.get(self.orientation, self.orientation)
        return turned_box(tuple(np.multiply(box, ratio)), self.view.size, back)


def place(
    view: View, box: Box, orientation: int, scale: float, window: Box | None = None
) -> Placement:
    """From boxes in the given view's own pixels."""
    size = view.box[2:]
    upright = replace(
        view,
        rgb=turned(view.rgb, orientation),
        alpha=None if view.alpha is None else turned(view.alpha, orientation),
        size=view.size[::-1] if orientation >= 5 else view.size,
    )
    window = window and turned_box(window, size, orientation)
    return Placement(upright, turned_box(box, size, orientation), scale, orientation, window)


def turned_box(box: Box, size: tuple[int, int], orientation: int) -> Box:
    """Where `box` goes when `turned` is applied to a picture of `size`."""
    (left, top, right, bottom), (width, height) = box, size
    if orientation >= 5:
        left, top, right, bottom, width, height = top, left, bottom, right, height, width
    if orientation in (2, 3, 6, 7):
        left, right = width - right, width - left
    if orientation in (3, 4, 7, 8):
        top, bottom = height - bottom, height - top
    return left, top, right, bottom


def overlap(a: Box, b: Box) -> Box:
    return max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])


def extent(box: Box) -> tuple[float, float]:
    return box[2] - box[0], box[3] - box[1]
