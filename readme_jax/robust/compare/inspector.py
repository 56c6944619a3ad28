"""The inspector: a small network that finds edits from the cells whose bits are wrong or faint.

Compression also erases a mark from flat areas. So the network sees each cell's texture, and how
well the rest of the mark survived, as well as the bits.
"""

from functools import cache
from typing import Any

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resample
from readme_jax.imaging.geometry import extent
from readme_jax.networks.device import open_session
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.mark import clipping
from readme_jax.robust.mark.cells import evidence

# The log-odds above which a cell counts as edited. One in about 300 harsh but honest copies of
# held-out training photos reached 8.
ALARM = 8.5
# The region reported for an edit starts at the cells whose log-odds exceed `ALARM`. It takes in
# every connected cell whose log-odds exceed this lower threshold.
OUTLINE_LOG_ODDS = 0.0
FEATURES = 12
SAMPLE_SIDE = 384  # clipped pixels are counted in a square subsample of the copy with this side


def features(alignment: Alignment, readable: Array, log_odds: Array, bits: Array) -> Array:
    """Returns the network's input, `(12, 64, 64)`, which is zero outside the `readable` cells.

    For each cell it gives the agreement with the signed bit, the contrast at three scales, the
    brightness and the clipping. Two planes give the copy's resolution and the mark's scale.
    """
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
        clipped_share_by_cell(alignment),
    ]
    return (np.stack(planes) * readable).astype(np.float32)


def clipped_share_by_cell(alignment: Alignment) -> Array:
    """Returns `(64, 64)`: the share of each cell's pixels with a channel near 0 or 255."""
    view = alignment.view
    sample = cv2.resize(view.rgb, (SAMPLE_SIDE, SAMPLE_SIDE), interpolation=cv2.INTER_NEAREST)
    box = view.box_on_square(alignment.box, SAMPLE_SIDE)
    return resample(clipping.any_channel(sample).astype(np.float32), box, (CELLS, CELLS))


@cache
def _session() -> Any:
    return open_session(read_checked(SHIPPED / "inspector", "inspector.onnx"), "cpu", 1)


def suspicion(cells: Array) -> Array:
    """Runs the network on `features`, and returns each cell's log-odds of an edit."""
    return np.where(cells[0] > 0, _session().run(None, {"cells": cells[None]})[0][0, 0], -np.inf)


def damaged_cells(log_odds_of_edit: Array, alarm: float = ALARM) -> Array:
    """Returns a mask of each connected area of suspect cells whose peak log-odds exceed `alarm`."""
    alarms = log_odds_of_edit > alarm
    if not alarms.any():
        return alarms
    labels = cv2.connectedComponents((log_odds_of_edit > OUTLINE_LOG_ODDS).astype(np.uint8))[1]
    return np.isin(labels, labels[alarms])
