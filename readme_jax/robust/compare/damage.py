"""The check on the watermark itself: an edit leaves the bits there wrong or unreadable."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.frame import CELLS, Array, resample, resize
from readme_jax.robust.claim.summary import ALPHA_EDGES
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.content import Content
from readme_jax.robust.mark import clipping

# A cell counts as unable to hold a mark if this share of it is pure black or white. The share is
# high because the mark can still darken a highlight.
BLOWN_SHARE = 0.6
# A cell also counts as unable to hold a watermark if this share of it was clipped by colour
# conversion or by flattening transparency. Those erase the watermark outright.
CLIPPED_SHARE = 0.15
# Damage counts as slight if the log-odds of an edit are below this. Small, tilted but unedited
# photos reached 14, and most pasted objects score over 20.
SLIGHT_LOG_ODDS = 18.0
FLAT_RANGE_LEVELS = 1.5  # a cell whose brightness varies less than this is flat
VIVID_RANGE_LEVELS = 100  # a pixel whose channels differ more than this is vivid


def check_damage(content: Content) -> Iterator[Finding]:
    """Yields a finding if the mark is damaged in a place that should have held it."""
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
            Observation.MARK_SLIGHTLY_DAMAGED
            if elsewhere < SLIGHT_LOG_ODDS
            else Observation.MARK_DAMAGED
        )
    yield Finding(found, cells=damaged)


def fragile_cells(content: Content) -> Array:
    """Returns a `(64, 64)` mask of the copy's flat and vivid cells.

    Compression alone can erase the mark in such cells.
    """
    fine, square = content.planes.fine, np.ones((9, 9), np.uint8)
    flat = (
        resize(cv2.morphologyEx(fine, cv2.MORPH_GRADIENT, square), (CELLS, CELLS))
        < FLAT_RANGE_LEVELS
    )
    rgb = resize(content.view.rgb, (4 * CELLS, 4 * CELLS))
    most, least = rgb.max(2), rgb.min(2)
    vivid = (most - least > VIVID_RANGE_LEVELS) & (
        (least < clipping.NEAR * 2) | (most > 255 - clipping.NEAR * 2)
    )
    box = content.view.box_on_square(content.reading.alignment.box, len(rgb))
    return _beside(flat) | (resample(vivid.astype(np.float32), box, (CELLS, CELLS)) > CLIPPED_SHARE)


def _beside(cells: Array) -> Array:
    """Adds each cell's neighbours to the mask, since reading a cell also uses their pixels."""
    return cv2.dilate(cells.view(np.uint8), np.ones((3, 3))) > 0


def unmarkable_cells(content: Content) -> Array:
    """Returns a `(64, 64)` mask of the black, white or clipped cells, which cannot hold a mark.

    Lost bits in these cells are not counted as an edit, so a forger could hide one by painting an
    area black. To prevent that, black cells are included only if the signed flags or the signed
    thumbnail show that the original could have had some. The same goes for white and clipped cells.
    """
    claim, view = content.claim, content.view

    def share(pixels: Array) -> Array:
        if not pixels.any():
            return np.zeros((CELLS, CELLS))
        return resample(pixels.astype(np.float32), content.reading.alignment.box, (CELLS, CELLS))

    excused = np.zeros((CELLS, CELLS), bool)
    if claim.has_white or content.seal_holds:
        excused |= share(clipping.white(view.rgb)) > BLOWN_SHARE
    if claim.has_black or content.seal_holds:
        excused |= share(clipping.black(view.rgb)) > BLOWN_SHARE
    if claim.clipped:
        excused |= share(clipping.clipped_by_profile(view.rgb)) > CLIPPED_SHARE
    if content.filtered is not None:
        excused |= share(clipping.any_channel(content.filtered)) > CLIPPED_SHARE
    # Transparent areas hold no watermark. If the copy has lost its alpha channel, any white area
    # may be one that was flattened onto white.
    if claim.transparent:
        clear = view.brightness >= 255 - clipping.NEAR if view.alpha is None else view.alpha < 128
        excused |= (share(clear) > CLIPPED_SHARE) & _perhaps_transparent(claim.summary.alpha)
    return excused


def _perhaps_transparent(classes: Array | None) -> Array:
    """Returns a `(64, 64)` mask of the cells that may have been transparent when signed.

    Version 1 signs roughly where they are. Version 2 does not, so every cell is included.
    """
    if classes is None:
        return np.ones((CELLS, CELLS), bool)
    return (
        resize(
            (classes < len(ALPHA_EDGES) - 2).astype(np.float32).repeat(16, 0).repeat(16, 1),
            (CELLS, CELLS),
        )
        > 0
    )
