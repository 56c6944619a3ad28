"""Making the mark for a picture, at the strength that its rehearsal asks for."""

from collections.abc import Callable
from functools import lru_cache, partial

import cv2

from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout
from readme_jax.robust.mark.beacon import beacon_for
from readme_jax.robust.mark.cells import (
    frame_of,
    grey_patches,
    information,
    read_cells,
    write_cells,
)
from readme_jax.robust.mark.rehearsal import COARSE, FINE, StandIn, faintest, rehearsal_for
from readme_jax.robust.mark.strength import COARSE_SCALE, scale_of


def changes_for(backbone: Backbone, view: View, bits: Array) -> Callable[[float], Array]:
    """From a strength to the change on the frame. The encoder allows for the beacon."""
    frame = frame_of(view.brightness)
    beacon = beacon_for(frame)
    patches = grey_patches(frame + beacon)

    @lru_cache(1)
    def change_at(strength: float) -> Array:
        return cv2.scaleAdd(beacon, 127.5, write_cells(backbone, patches, bits, strength))

    return change_at


def choose_strength(
    backbone: Backbone, view: View, bits: Array, change_at: Callable[[float], Array], strong: bool
) -> tuple[float, float]:
    """The strength, and the bits a cell that its last rehearsal left."""

    def left_after(stand_in: StandIn, strength: float) -> float:
        frame = frame_of(stand_in.after_platform(change_at(strength)))
        return information(read_cells(backbone, frame, scale_of(strength)), bits)

    rehearsal = rehearsal_for(view.size, strong)
    if rehearsal is FINE and _has_coarse_mark(backbone, view):
        rehearsal = COARSE  # a fine mark would leave the earlier signature readable
    return faintest(rehearsal, partial(left_after, StandIn(view, rehearsal)))


def _has_coarse_mark(backbone: Backbone, view: View) -> bool:
    frame = frame_of(view.brightness)
    coarse = layout.pilot_score(read_cells(backbone, frame, COARSE_SCALE))
    return coarse > layout.MARK_PRESENT and coarse > 1 + layout.pilot_score(
        read_cells(backbone, frame, 1.0)
    )
