"""Bounds on what is too fine for subtracting the reference to show: dots, patterns and specks.

A claim signs such bounds. A record takes the same ones from its reference, so that wearing the
mark away loosens nothing.
"""

from base64 import b64decode, b64encode

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, rectified, resize
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.view import View
from readme_jax.records.align import to_view
from readme_jax.robust.claim import detail
from readme_jax.robust.claim.detail import BLOCKS, DETAIL_SIDE, PATTERN_SIDE
from readme_jax.robust.claim.purity import MOST_IMPURE

AROUND = np.ones((3, 3), np.uint8)
COLOUR_LOST = 0.25  # for each level of detail in brightness; the reference has its colour halved
ALPHA_REACH = np.ones((7, 7), np.uint8)  # pixels of the record's alpha that resizing may smear


def patterned_blocks(view: View) -> str | None:
    """For the statement: the blocks whose own pattern is too strong to be bounded, if any."""
    own = _detail(view.rgb, Affine.onto(view.box))
    plain = np.ones((BLOCKS, BLOCKS), bool)
    excess = detail.pattern_excess(view.full, Affine.scaling(*view.size), own, plain)
    strong = (excess > detail.SIGNER_SHARE).astype(np.float32)
    blocks = cv2.dilate(resize(strong, (BLOCKS, BLOCKS)), AROUND) > 0
    return b64encode(np.packbits(blocks).tobytes()).decode() if blocks.any() else None


def exceeded(
    reference: Array,
    alpha: Array | None,
    patterned: str | None,
    view: View,
    placement: Affine,
    seen: Array,
) -> bool:
    """Whether the copy is over a bound, in the blocks of the signed picture that are `seen`."""
    whole = resize(seen.astype(np.float32), (BLOCKS, BLOCKS)) > 0.999
    bounded = whole & ~_blocks_of(patterned)
    signed = _detail(reference, Affine.scaling(*reference.shape[1::-1]))
    classes = detail.classes_of(signed + [[[0]], [[COLOUR_LOST]]] * signed[0])
    copy = _detail(view.rgb, to_view(placement, view))
    if (copy > detail.limits_of(classes))[:, bounded].any():
        return True
    excess = detail.pattern_excess(view.full, placement, signed, classes[0] == 0)
    if (excess[detail.enlarged(bounded, PATTERN_SIDE)] > 1).any():
        return True
    return alpha is not None and _is_impure(alpha, view, placement, whole)


def _detail(rgb: Array, place: Affine) -> Array:
    brightness = rectified(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), place, DETAIL_SIDE)
    colour = cv2.transform(rectified(rgb, place, DETAIL_SIDE // 2), TO_YCBCR[1:])
    return detail.detail_of(brightness, colour)


def _blocks_of(patterned: str | None) -> Array:
    bits = np.frombuffer(b64decode(patterned or ""), np.uint8)
    return np.unpackbits(np.resize(bits, BLOCKS**2 // 8)).reshape(BLOCKS, BLOCKS) == 1


def _is_impure(alpha: Array, view: View, placement: Affine, whole: Array) -> bool:
    """Whether any pixel strays where the signed picture was wholly clear or wholly opaque."""
    if view.alpha is None:  # it was flattened onto white
        return False
    signed = resize(alpha, (2 * PATTERN_SIDE,) * 2)
    side, place = len(signed), to_view(placement, view)
    seen = detail.enlarged(whole, side)
    clear, opaque = cv2.dilate(signed, ALPHA_REACH) == 0, cv2.erode(signed, ALPHA_REACH) == 255
    showing = rectified(view.alpha > MOST_IMPURE, place, side) > 0.01
    showing |= view.full.on_grid(view.full.alpha_light, placement, side) > MOST_IMPURE
    faded = rectified(view.alpha < 255 - MOST_IMPURE, place, side) > 0.01
    return bool((seen & (clear & showing | opaque & faded)).any())
