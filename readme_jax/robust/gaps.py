"""Where a signer can put no mark, so that its absence there is no sign of an edit."""

import numpy as np

from readme_jax.frame import CELLS, Array, resample
from readme_jax.robust.claim import Claim
from readme_jax.robust.placement import Placement

NEAR = 6  # grey levels from 0 or 255 that compression may leave of a clipped channel
SHARE = 0.15  # of a cell


def clipped_by_profile(rgb: Array) -> Array:
    """What conversion to sRGB may have clipped: black, and vivid colours with no green to move."""
    low, high = rgb <= NEAR, rgb >= 255 - NEAR
    return (low | high)[..., 1] & low.any(2) & high.any(2) | low.all(2)


def excused_cells(claim: Claim, placement: Placement) -> Array:
    """`(64, 64)`. None, unless the signed claim says that the picture had such places."""
    view = placement.view
    if not claim.clipped and claim.fingerprint.alpha is None:
        return np.zeros((CELLS, CELLS), bool)
    gaps = clipped_by_profile(view.rgb) & claim.clipped
    if claim.fingerprint.alpha is not None:  # once flattened, any white may have been transparent
        gaps |= view.brightness >= 255 - NEAR if view.alpha is None else view.alpha < 128
    shares = resample(gaps.astype(np.float32), placement.box, (CELLS, CELLS))
    return shares > SHARE
