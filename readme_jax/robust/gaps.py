"""Where a signer can put no mark, so that its absence there is no sign of an edit."""

import numpy as np

from readme_jax.frame import CELLS, Array, resample
from readme_jax.robust.claim import Claim
from readme_jax.robust.placement import Placement

NEAR = 6  # grey levels from 0 or 255 that compression may leave of a clipped channel
BLOWN = 3  # and of green from 255, in a highlight
SHARE = 0.15  # of a cell


def clipped_by_profile(rgb: Array) -> Array:
    """What conversion to sRGB may have clipped: black, and vivid colours with no green to move."""
    low, high = rgb <= NEAR, rgb >= 255 - NEAR
    return (low | high)[..., 1] & low.any(2) & high.any(2) | low.all(2)


def excused_cells(claim: Claim, placement: Placement) -> Array:
    """`(64, 64)`: blown highlights, and other such places if the signed claim says it had them.

    White painted over anything darker still moves the fingerprint.
    """
    view = placement.view

    def share(pixels: Array) -> Array:
        plane = pixels.astype(np.float32)
        return (
            resample(plane, placement.box, (CELLS, CELLS))
            if pixels.any()
            else np.zeros((CELLS, CELLS))
        )

    excused = share(view.rgb[..., 1] >= 255 - BLOWN) > 0.6
    if claim.clipped:
        excused |= share(clipped_by_profile(view.rgb)) > SHARE
    if claim.fingerprint.alpha is not None:  # once flattened, any white may have been transparent
        excused |= (
            share(view.brightness >= 255 - NEAR if view.alpha is None else view.alpha < 128) > SHARE
        )
    return excused
