"""Making the mark for a picture, at the strength that its rehearsal asks for."""

from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.frame import BITS, GRID, Array, patches_to_cells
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
from readme_jax.robust.mark.rehearsal import Rehearsal, StandIn, faintest
from readme_jax.robust.mark.strength import COARSE_SCALE, scale_of

COARSER_BY = 0.5  # pilot score; in calm areas a fine mark reads almost as well at either scale


@dataclass(frozen=True)
class Rehearsed:
    change: Array
    frame: Array  # what a platform left of the marked picture
    information: float  # bits a cell


class Marker:
    """Writes `(64, 64)` bits on one picture. The encoder allows for the beacon."""

    def __init__(self, backbone: Backbone, view: View, frame: Array, bits: Array) -> None:
        self.backbone, self.view, self.bits = backbone, view, bits
        self.beacon = beacon_for(frame)
        self.patches = grey_patches(frame + self.beacon)
        self._last: tuple[float, Array] | None = None

    def change_at(self, strength: float) -> Array:
        """On the frame, in grey levels."""
        if self._last is None or self._last[0] != strength:
            cells = write_cells(self.backbone, self.patches, self.bits, strength)
            self._last = strength, cv2.scaleAdd(self.beacon, 127.5, cells)
        return self._last[1]

    def choose_strength(self, rehearsal: Rehearsal) -> tuple[float, Rehearsed]:
        """The strength, and the last rehearsal, which was at or near it."""
        stand_in = StandIn(self.view, rehearsal)
        tried: list[Rehearsed] = []

        def left_after(strength: float) -> float:
            change = self.change_at(strength)
            frame = frame_of(stand_in.after_platform(change))
            left = information(read_cells(self.backbone, frame, scale_of(strength)), self.bits)
            tried[:] = [Rehearsed(change, frame, left)]
            return left

        return faintest(rehearsal, left_after), tried[0]


def earlier_mark(backbone: Backbone, frame: Array) -> float | None:
    """The scale of a mark that the picture carries already. Half the patches are enough to tell."""
    scores, half = {}, frame[: len(frame) // 2]
    for scale in (1.0, COARSE_SCALE):
        log_odds = np.zeros((GRID * GRID, BITS), np.float32)
        log_odds[: GRID * GRID // 2] = backbone.decode(grey_patches(half, 1 / scale))
        scores[scale] = layout.pilot_score(patches_to_cells(log_odds))
    if max(scores.values()) < layout.MARK_PRESENT:
        return None
    return COARSE_SCALE if scores[COARSE_SCALE] > scores[1.0] + COARSER_BY else 1.0
