"""The check on the mark itself: an edit leaves its cells wrong or missing."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resample, resize
from readme_jax.robust.claim.summary import ALPHA_EDGES
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.content import Content
from readme_jax.robust.mark import clipping
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Observation, log

MOSTLY_BLOWN = 0.6  # of a cell; a highlight can still be darkened, so less leaves a mark
PARTLY_CLIPPED = 0.15  # of a cell; conversion or flattening erases the mark there outright
# Damage below this is slight. Coarse tilts of small photos reached 14; most pastes gave over 20.
SLIGHT = 18.0
FLAT, VIVID = 1.5, 100  # levels: the range within a cell, and that between a pixel's channels


def check_damage(content: Content) -> Iterator[Finding]:
    suspicion = content.suspicion
    if suspicion.max() > inspector.ALARM:
        markable = content.features * ~unmarkable_cells(content)
        suspicion = inspector.suspicion(markable)
    log.debug(
        "inspector: log-odds of an edit %.1f; the alarm is %.1f", suspicion.max(), inspector.ALARM
    )
    if not (damaged := inspector.damaged_cells(suspicion)).any():
        return
    elsewhere = inspector.suspicion(markable * ~fragile_cells(content)).max()
    log.debug("inspector: %.1f outside the flat and vivid places", elsewhere)
    if elsewhere <= inspector.ALARM:
        found = (
            Observation.FRAGILE_MARK_LOST
            if content.seal_holds
            else Observation.FRAGILE_MARK_DAMAGED
        )
    else:
        found = (
            Observation.MARK_SLIGHTLY_DAMAGED if elsewhere < SLIGHT else Observation.MARK_DAMAGED
        )
    yield Finding(found, cells=damaged)


def fragile_cells(content: Content) -> Array:
    """`(64, 64)`: the flat and the vivid places, where compression can erase a mark.

    They are judged in the copy. A seal that holds shows that the signed picture was the same.
    """
    fine, square = content.planes.fine, np.ones((9, 9), np.uint8)
    flat = resize(cv2.morphologyEx(fine, cv2.MORPH_GRADIENT, square), (CELLS, CELLS)) < FLAT
    rgb = resize(content.view.rgb, (4 * CELLS, 4 * CELLS))
    most, least = rgb.max(2), rgb.min(2)
    vivid = (most - least > VIVID) & (
        (least < clipping.NEAR * 2) | (most > 255 - clipping.NEAR * 2)
    )
    box = tuple(
        np.multiply(content.reading.alignment.box, len(rgb)) / np.tile(content.view.box[2:], 2)
    )
    return _beside(flat) | (
        resample(vivid.astype(np.float32), box, (CELLS, CELLS)) > PARTLY_CLIPPED
    )


def _beside(cells: Array) -> Array:
    """A cell's reading draws on its neighbours too."""
    return cv2.dilate(cells.view(np.uint8), np.ones((3, 3))) > 0


def unmarkable_cells(content: Content) -> Array:
    """`(64, 64)`: black, white and clipped places, if the signed picture may have had them there.

    Black or white that was painted over anything else shuts the seal, and moves the summary.
    """
    claim, view = content.claim, content.view

    def share(pixels: Array) -> Array:
        if not pixels.any():
            return np.zeros((CELLS, CELLS))
        return resample(pixels.astype(np.float32), content.reading.alignment.box, (CELLS, CELLS))

    excused = np.zeros((CELLS, CELLS), bool)
    if claim.has_white or content.seal_holds:
        excused |= share(clipping.white(view.rgb)) > MOSTLY_BLOWN
    if claim.has_black or content.seal_holds:
        excused |= share(clipping.black(view.rgb)) > MOSTLY_BLOWN
    if claim.clipped:
        excused |= share(clipping.clipped_by_profile(view.rgb)) > PARTLY_CLIPPED
    if content.filtered is not None:
        excused |= share(clipping.any_channel(content.filtered)) > PARTLY_CLIPPED
    if claim.transparent:  # once flattened, white may have been transparent
        clear = view.brightness >= 255 - clipping.NEAR if view.alpha is None else view.alpha < 128
        excused |= (share(clear) > PARTLY_CLIPPED) & _perhaps_transparent(claim.summary.alpha)
    return excused


def _perhaps_transparent(classes: Array | None) -> Array:
    """Version 1 says roughly where. Version 2 does not, since its seal sees what is painted."""
    if classes is None:
        return np.ones((CELLS, CELLS), bool)
    return (
        resize(
            (classes < len(ALPHA_EDGES) - 2).astype(np.float32).repeat(16, 0).repeat(16, 1),
            (CELLS, CELLS),
        )
        > 0
    )
