"""Bounds on what subtracting the reference does not show: dots, patterns, specks and the rim.

A claim signs bounds on fine detail. A record takes the same ones from its reference, so that
wearing the mark away loosens nothing. And subtracting leaves out a copy's outermost pixels once it
has moved, where a forger could write a line along the edge.
"""

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, rectified, resize
from readme_jax.imaging.geometry import Affine, Box, grown, overlap
from readme_jax.imaging.view import View
from readme_jax.records.align import Pair, plane_on_grid, to_view
from readme_jax.records.patterns import blocks_from
from readme_jax.robust.claim.bounds import (
    BLOCKS,
    DETAIL_SIDE,
    MOST_IMPURE,
    PATTERN_SIDE,
    SIGNER_SHARE,
    classes_of,
    detail_of,
    enlarged,
    limits_of,
    pattern_excess,
)

AROUND = np.ones((3, 3), np.uint8)
COLOUR_LOST = 0.25  # for each level of detail in brightness; the reference has its colour halved
ALPHA_REACH = np.ones((7, 7), np.uint8)  # pixels of the record's alpha that resizing may smear


def patterned_blocks(view: View) -> Array:
    """Returns a `(32, 32)` mask of the blocks whose own pattern is over the usual bound."""
    own = _detail(view.rgb, Affine.onto(view.box))
    plain = np.ones((BLOCKS, BLOCKS), bool)
    excess = pattern_excess(view.full, Affine.scaling(*view.size), own, plain)
    strong = (excess > SIGNER_SHARE).astype(np.float32)
    return cv2.dilate(resize(strong, (BLOCKS, BLOCKS)), AROUND) > 0


def whole_blocks(seen: Array) -> Array:
    """Returns a `(32, 32)` mask of the blocks in which every pixel of `seen` is true."""
    return resize(seen.astype(np.float32), (BLOCKS, BLOCKS)) > 0.999


def exceeded(
    reference: Array,
    alpha: Array | None,
    patterned: str | None,
    view: View,
    placement: Affine,
    seen: Array,
    sealed: bool,
) -> bool:
    """Whether the copy is over a bound, in the blocks of the signed picture that are `seen`.

    In a copy that is `sealed`, the claim has bounded the detail already.
    """
    whole = whole_blocks(seen)
    bounded = whole & ~blocks_from(patterned)
    signed = _detail(reference, Affine.scaling(*reference.shape[1::-1]))
    classes = classes_of(signed + [[[0]], [[COLOUR_LOST]]] * signed[0])
    if not sealed:
        copy = _detail(view.rgb, to_view(placement, view))
        if (copy > limits_of(classes))[:, bounded].any():
            return True
    excess = pattern_excess(view.full, placement, signed, classes[0] == 0)
    if (excess[enlarged(bounded, PATTERN_SIDE)] > 1).any():
        return True
    return alpha is not None and _is_impure(alpha, view, placement, whole)


def _detail(rgb: Array, place: Affine) -> Array:
    brightness = rectified(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), place, DETAIL_SIDE)
    colour = cv2.transform(rectified(rgb, place, DETAIL_SIDE // 2), TO_YCBCR[1:])
    return detail_of(brightness, colour)


def _is_impure(alpha: Array, view: View, placement: Affine, whole: Array) -> bool:
    """Whether any pixel strays where the signed picture was wholly clear or wholly opaque."""
    if view.alpha is None:  # it was flattened onto white
        return False
    signed = resize(alpha, (2 * PATTERN_SIDE,) * 2)
    side, place = len(signed), to_view(placement, view)
    seen = enlarged(whole, side)
    clear, opaque = cv2.dilate(signed, ALPHA_REACH) == 0, cv2.erode(signed, ALPHA_REACH) == 255
    showing = rectified(view.alpha > MOST_IMPURE, place, side) > 0.01
    showing |= view.full.on_grid(view.full.alpha_light, placement, side) > MOST_IMPURE
    faded = rectified(view.alpha < 255 - MOST_IMPURE, place, side) > 0.01
    return bool((seen & (clear & showing | opaque & faded)).any())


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
