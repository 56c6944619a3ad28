"""The check on the mark itself: an edit leaves its cells wrong or missing."""

from collections.abc import Iterator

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


def check_damage(content: Content) -> Iterator[Finding]:
    suspicion = content.suspicion
    if suspicion.max() > inspector.ALARM:
        suspicion = inspector.suspicion(content.features * ~unmarkable_cells(content))
    log.debug(
        "inspector: log-odds of an edit %.1f; the alarm is %.1f", suspicion.max(), inspector.ALARM
    )
    if (damaged := inspector.damaged_cells(suspicion)).any():
        slight = suspicion.max() < SLIGHT
        yield Finding(
            Observation.MARK_SLIGHTLY_DAMAGED if slight else Observation.MARK_DAMAGED, cells=damaged
        )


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
