"""Checks for edits that subtracting the record's small JPEG from a copy would miss.

They cover fine detail, pixel-scale texture, specks in the alpha, and the outermost pixels. The
watermark's payload also limits fine detail. The same limits are derived here from the JPEG, so a
forger gains nothing by destroying the watermark.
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
# The record's JPEG has subsampled chroma, so it understates the detail in colour. This share of the
# detail in brightness is added to make up for that.
LOST_COLOUR_SHARE = 0.25
ALPHA_SMEAR = np.ones((7, 7), np.uint8)  # how far resizing may smear an edge of the alpha

# The width of the strip along the edges that `rim_holds` checks. It covers every pixel that the
# main comparison may leave out.
RIM_DEPTH_GRID_PIXELS = 8
# Each pixel near the copy's edge is compared with the range of the record's picture over this
# neighbourhood. It is wider than any shift that is accepted in an uncropped copy.
RIM_NEIGHBOURS = np.ones((9, 9), np.uint8)
RIM_TOLERANCE_LEVELS = (14, 24, 24)  # for Y, Cr and Cb
# The tolerances are larger beside an added border, which causes ringing and bleeds its colour.
BORDERED_RIM_TOLERANCE_LEVELS = (24, 36, 36)
# This many pixels next to a border are not checked, because resizing blends them with it.
BLENDED_GRID_PIXELS = 2


def patterned_blocks(view: View) -> Array:
    """Returns a `(32, 32)` mask of the blocks with strong pixel-scale texture, such as a halftone.

    The usual limit on such texture would reject the original there, so those blocks are exempt.
    """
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
    """Whether the copy has more fine detail, texture or specks of alpha than the record allows.

    Args:
        seen: a mask over the signed picture of the part that the copy shows.
        sealed: whether the copy has matched the signed thumbnail. That check limits fine detail
            too, so the test for it is skipped here.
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
    """Whether each pixel along the copy's edges lies within the range of nearby reference pixels.

    The main comparison leaves out the outermost pixels of a copy that has shifted, so a forger
    could put a line of text there. `placement` is the position that the watermark gave, before fine
    alignment.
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
