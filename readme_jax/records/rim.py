"""The check on a whole copy's outermost pixels, which subtracting leaves out once it has moved.

A forger could shift a picture by a few pixels under its mark, and write a line along the edge.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, grown, overlap
from readme_jax.imaging.view import View
from readme_jax.records.align import Pair, plane_on_grid, to_view

NEARBY = np.ones((9, 9), np.uint8)  # grid pixels: as far as a whole copy may have moved, and more
DEPTH = 8  # grid pixels: all that was left out, wherever the fit put it
# Levels of brightness and colour beyond any nearby; more beside a border, which rings and bleeds.
TOLERANCE, TOLERANCE_BORDERED = (14, 24, 24), (24, 36, 36)
BLENDED = 2  # grid pixels that resizing mixes with a border


def rim_holds(reference: Array, view: View, placement: Affine, window: Box, pair: Pair) -> bool:
    """Whether each pixel there lies among the reference's nearby. `placement` is the mark's own."""
    if pair.brightness.seen.all():
        return True
    whole = Affine.scaling(*reference.shape[1::-1])
    signed, copy = (
        plane_on_grid(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb), at, pair.size)
        for rgb, at in ((reference, whole), (view.rgb, to_view(placement, view)))
    )
    bordered = overlap(window, grown(placement.box(), 1)) != window
    on_grid = placement.inverse.then(Affine.scaling(*pair.size))
    inside = overlap(on_grid.box(window), grown((0, 0, *pair.size), -BLENDED * bordered))
    left, top, right, bottom = np.rint(inside).astype(int).tolist()
    beyond = np.maximum(copy - cv2.dilate(signed, NEARBY), cv2.erode(signed, NEARBY) - copy)
    wrong = beyond[top:bottom, left:right] > (TOLERANCE_BORDERED if bordered else TOLERANCE)
    wrong[DEPTH:-DEPTH, DEPTH:-DEPTH] = False
    return not wrong.any()
