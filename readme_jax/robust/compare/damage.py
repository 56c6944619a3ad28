"""The check on the mark itself: an edit leaves its cells wrong or missing."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resample
from readme_jax.imaging.geometry import Box, extent
from readme_jax.robust.compare import inspector
from readme_jax.robust.mark.clipping import NEAR, clipped_by_profile
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

BLOWN = 3  # grey levels from 255 that compression may leave of a highlight's green
MOSTLY_BLOWN = 0.6  # of a cell; a highlight can still be darkened, so less leaves a mark
PARTLY_CLIPPED = 0.15  # of a cell; conversion or flattening erases the mark there outright
CUT_DEEPLY = 1 / 8  # of a cell; a thinner cut leaves its reading sound


def check_damage(reading: RobustReading) -> Iterator[Finding]:
    readable = _readable(reading.alignment.box, reading.visible)
    cells = inspector.features(reading.alignment, readable, reading.log_odds, reading.bits)
    damaged = inspector.damaged_cells(inspector.suspicion(cells))
    if damaged.any():
        damaged = inspector.damaged_cells(inspector.suspicion(cells * ~unmarkable_cells(reading)))
    if damaged.any():
        yield Finding(Outcome.CHANGED, cells=damaged)


def unmarkable_cells(reading: RobustReading) -> Array:
    """`(64, 64)`: blown highlights, and other such places if the signed claim says it had them.

    White painted over anything darker still moves the summary.
    """
    claim, view = reading.claim, reading.alignment.view

    def share(pixels: Array) -> Array:
        if not pixels.any():
            return np.zeros((CELLS, CELLS))
        return resample(pixels.astype(np.float32), reading.alignment.box, (CELLS, CELLS))

    excused = share(view.rgb[..., 1] >= 255 - BLOWN) > MOSTLY_BLOWN
    if claim.clipped:
        excused |= share(clipped_by_profile(view.rgb)) > PARTLY_CLIPPED
    if claim.summary.alpha is not None:  # once flattened, any white may have been transparent
        clear = view.brightness >= 255 - NEAR if view.alpha is None else view.alpha < 128
        excused |= share(clear) > PARTLY_CLIPPED
    return excused


def _readable(box: Box, visible: Box) -> Box:
    """A cell's carrier reaches into its neighbours, so the cells along a cut edge read badly."""
    cell = np.tile(extent(box), 2) / CELLS
    cut = np.abs(np.subtract(visible, box)) > cell * CUT_DEEPLY
    return tuple(visible + cut * cell * (1, 1, -1, -1))
