"""Finding edits from the mark itself: where its bits are wrong, or missing without an excuse.

Compression also wipes a mark from flat areas, so what counts as damage depends on the texture
there and on how the rest of the picture fared. A small network weighs that.
"""

from functools import cache
from typing import Any

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import Box, extent
from readme_jax.networks.device import open_session
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.mark.cells import cells_within, evidence

ALARM = 7.0  # log-odds of an edit at which a picture is called altered
OUTLINE = 0.0  # and down to which the region around an alarm is drawn
FEATURES = 11
CONTRAST, EXTREME = 5, 8  # features: contrast at the mark's scale; nearness to black or white
CUT_DEEPLY = 1 / 8  # of a cell; a thinner cut leaves its reading sound


def features(alignment: Alignment, visible: Box, log_odds: Array, bits: Array) -> Array:
    """`(11, 64, 64)`, all zero outside `visible`."""
    cell_pixels = np.sqrt(np.prod(extent(alignment.box))) / CELLS
    pyramid = [alignment.frame]
    while len(pyramid[-1]) > CELLS:
        pyramid.append(cv2.resize(pyramid[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    contrast = []
    for plane in pyramid[1:4]:
        detail = cv2.absdiff(plane, cv2.blur(plane, (3, 3)))
        mean = cv2.resize(detail, (CELLS, CELLS), interpolation=cv2.INTER_AREA)
        contrast.append(np.log(127.5 * mean + 0.1) / 2)
    votes, level = np.tanh(log_odds / 2), pyramid[-1]
    planes = [
        np.ones_like(votes),
        np.where(bits, votes, -votes),
        np.abs(votes),
        evidence(log_odds, bits).clip(-6) / 2,
        *contrast,
        level,
        (np.abs(level) - 0.94).clip(0) * 16,
        np.full_like(votes, np.log(min(cell_pixels, 16) / 10)),
        np.full_like(votes, alignment.scale > 1),
    ]
    return (
        np.stack(planes) * cells_within(alignment.box, _readable(alignment.box, visible))
    ).astype(np.float32)


def _readable(box: Box, visible: Box) -> Box:
    """A cell's carrier reaches into its neighbours, so the cells along a cut edge read badly."""
    cell = np.tile(extent(box), 2) / CELLS
    cut = np.abs(np.subtract(visible, box)) > cell * CUT_DEEPLY
    return tuple(visible + cut * cell * (1, 1, -1, -1))


@cache
def _session() -> Any:
    return open_session(read_checked(SHIPPED / "inspector", "inspector.onnx"), "cpu", 1)


def suspicion(cells: Array) -> Array:
    """`(64, 64)` log-odds of an edit, from `features`."""
    return np.where(cells[0] > 0, _session().run(None, {"cells": cells[None]})[0][0, 0], -np.inf)


def damaged_cells(log_odds_of_edit: Array, alarm: float = ALARM) -> Array:
    alarms = log_odds_of_edit > alarm
    if not alarms.any():
        return alarms
    labels = cv2.connectedComponents((log_odds_of_edit > OUTLINE).astype(np.uint8))[1]
    return np.isin(labels, labels[alarms])
