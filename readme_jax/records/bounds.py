"""Checks on what subtracting the reference misses: fine detail, patterns, specks and the rim.

The claim signs bounds on fine detail. The same bounds are derived here from the reference, so a
forger gains nothing by wearing the mark away.
"""

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, rectified, resize
from readme_jax.imaging.geometry import Affine, Box, Place, Placement, grown, overlap
from readme_jax.imaging.view import View
from readme_jax.records.align import Pair, plane_on_grid
from readme_jax.records.signed_picture import SignedPicture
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

NEIGHBOURS = np.ones((3, 3), np.uint8)
# The reference's JPEG halves its colour, so it understates the detail in colour. This share of the
# detail in brightness is added to make up for that.
LOST_COLOUR_SHARE = 0.25
ALPHA_SMEAR = np.ones((7, 7), np.uint8)  # how far resizing may smear an edge of the alpha

RIM_DEPTH_GRID_PIXELS = 8  # covers all that the main comparison can leave out
RIM_NEIGHBOURS = np.ones((9, 9), np.uint8)  # reaches further than a whole copy may have shifted
RIM_TOLERANCE_LEVELS = (14, 24, 24)  # for Y, Cr and Cb
BORDERED_RIM_TOLERANCE_LEVELS = (24, 36, 36)  # a border causes ringing, and its colour bleeds
BLENDED_GRID_PIXELS = 2  # resizing mixes these with a border, so they are not checked


def patterned_blocks(view: View) -> Array:
    """Returns a `(32, 32)` mask of the blocks whose own pattern is over the usual bound."""
    own = _detail(view.rgb, Affine.onto(view.box))
    plain = np.ones((BLOCKS, BLOCKS), bool)
    excess = pattern_excess(view.full, Affine.scaling(*view.size), own, plain)
    strong = (excess > SIGNER_SHARE).astype(np.float32)
    return cv2.dilate(resize(strong, (BLOCKS, BLOCKS)), NEIGHBOURS) > 0


def whole_blocks(seen: Array) -> Array:
    """Returns a `(32, 32)` mask of the blocks in which every pixel of `seen` is true."""
    return resize(seen.astype(np.float32), (BLOCKS, BLOCKS)) > 0.999


def exceeded(
    picture: SignedPicture, view: View, placement: Placement, seen: Array, sealed: bool
) -> bool:
    """Whether the copy has more fine detail, pattern or specks of alpha than the record allows.

    Args:
        seen: a mask over the signed picture of the part that the copy shows.
        sealed: whether the copy matches its seal, in which case its detail is bounded already.
    """
    whole = whole_blocks(seen)
    bounded = whole & ~picture.patterned
    signed = _detail(picture.rgb, Affine.scaling(*picture.rgb.shape[1::-1]))
    classes = classes_of(signed + [[[0]], [[LOST_COLOUR_SHARE]]] * signed[0])
    if not sealed:
        copy = _detail(view.rgb, placement.then(view.from_file))
        if (copy > limits_of(classes))[:, bounded].any():
            return True
    excess = pattern_excess(view.full, placement, signed, classes[0] == 0)
    if (excess[enlarged(bounded, PATTERN_SIDE)] > 1).any():
        return True
    return picture.alpha is not None and _is_impure(picture.alpha, view, placement, whole)


def _detail(rgb: Array, place: Place) -> Array:
    """Returns `(2, 32, 32)`: each block's fine detail, in brightness and in colour."""
    brightness = rectified(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), place, DETAIL_SIDE)
    colour = cv2.transform(rectified(rgb, place, DETAIL_SIDE // 2), TO_YCBCR[1:])
    return detail_of(brightness, colour)


def _is_impure(alpha: Array, view: View, placement: Placement, whole: Array) -> bool:
    """Whether the copy's alpha has specks where the signed picture was wholly clear or opaque."""
    if view.alpha is None:  # it was flattened onto white
        return False
    signed = resize(alpha, (2 * PATTERN_SIDE,) * 2)
    side, place = len(signed), placement.then(view.from_file)
    seen = enlarged(whole, side)
    clear, opaque = cv2.dilate(signed, ALPHA_SMEAR) == 0, cv2.erode(signed, ALPHA_SMEAR) == 255
    showing = rectified(view.alpha > MOST_IMPURE, place, side) > 0.01
    showing |= view.full.on_grid(view.full.alpha_light, placement, side) > MOST_IMPURE
    faded = rectified(view.alpha < 255 - MOST_IMPURE, place, side) > 0.01
    return bool((seen & (clear & showing | opaque & faded)).any())


def rim_holds(reference: Array, view: View, placement: Placement, window: Box, pair: Pair) -> bool:
    """Whether each pixel along the copy's edges is within the range of the reference's nearby.

    The main comparison leaves out the outermost pixels of a copy that has shifted, where a forger
    could write a line. `placement` is the one that the mark gave, before any fit.
    """
    if pair.brightness.seen.all():
        return True
    whole = Affine.scaling(*reference.shape[1::-1])
    signed, copy = (
        plane_on_grid(cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb), at, pair.size)
        for rgb, at in ((reference, whole), (view.rgb, placement.then(view.from_file)))
    )
    bordered = overlap(window, grown(placement.box(), 1)) != window
    on_grid = placement.inverse.then(Affine.scaling(*pair.size))
    inside = overlap(
        on_grid.box(window), grown((0, 0, *pair.size), -BLENDED_GRID_PIXELS * bordered)
    )
    left, top, right, bottom = np.rint(inside).astype(int).tolist()
    beyond = np.maximum(
        copy - cv2.dilate(signed, RIM_NEIGHBOURS), cv2.erode(signed, RIM_NEIGHBOURS) - copy
    )
    wrong = beyond[top:bottom, left:right] > (
        BORDERED_RIM_TOLERANCE_LEVELS if bordered else RIM_TOLERANCE_LEVELS
    )
    interior = slice(RIM_DEPTH_GRID_PIXELS, -RIM_DEPTH_GRID_PIXELS)
    wrong[interior, interior] = False
    return not wrong.any()
