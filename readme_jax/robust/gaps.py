"""Where a signer can put no mark, so that its absence there is no sign of an edit."""

import numpy as np

from readme_jax.frame import CELLS, Array, resample
from readme_jax.robust.claim import Claim
from readme_jax.robust.placement import Placement

NEAR = 6  # grey levels from 0 or 255 that compression may leave of a clipped channel
SHARE = 0.15  # of a cell


def beyond_srgb(rgb: Array) -> Array:
    """Saturated pixels whose green, which is most of brightness, is clipped."""
    low, high = rgb <= NEAR, rgb >= 255 - NEAR
    return (low | high)[..., 1] & (low.any(2) & high.any(2))


def excused_cells(claim: Claim, placement: Placement) -> Array:
    """`(64, 64)`. None, unless the signed claim says that the picture had such places."""
    view = placement.view
    if not claim.wide_gamut and claim.fingerprint.alpha is None:
        return np.zeros((CELLS, CELLS), bool)
    gaps = beyond_srgb(view.rgb) & claim.wide_gamut
    if claim.fingerprint.alpha is not None:  # once flattened, any white may have been transparent
        gaps |= view.brightness >= 255 - NEAR if view.alpha is None else view.alpha < 128
    shares = resample(gaps.astype(np.float32), placement.box, (CELLS, CELLS))
    return shares > SHARE
