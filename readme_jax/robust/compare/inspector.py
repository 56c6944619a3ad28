"""Finding edits from the mark itself: where its bits are wrong, or missing without an excuse.

Compression also wipes a mark from flat areas, so what counts as damage depends on the texture
there and on how the rest of the picture fared. A small network weighs that.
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

ALARM = 8.5  # log-odds of an edit; about one in 300 harsh copies of held-out training photos had 8
OUTLINE = 0.0  # and down to which the region around an alarm is drawn
FEATURES = 12
SAMPLED = 384  # pixels along a side, among which to look for clipped channels


def features(alignment: Alignment, readable: Array, log_odds: Array, bits: Array) -> Array:
    """`(12, 64, 64)`, all zero outside the `readable` cells."""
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
    """`(64, 64)`: the share of each cell in which a channel is at its end, as in vivid colours."""
    view = alignment.view
    sample = cv2.resize(view.rgb, (SAMPLED, SAMPLED), interpolation=cv2.INTER_NEAREST)
    box = tuple(np.multiply(alignment.box, SAMPLED) / np.tile(view.box[2:], 2))
    return resample(clipping.any_channel(sample).astype(np.float32), box, (CELLS, CELLS))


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
