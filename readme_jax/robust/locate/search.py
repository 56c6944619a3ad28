"""Finding the frame in a copy that was turned, cropped, or put in a border or a page."""

from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from scipy import fft

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import INVERSES, Box, extent
from readme_jax.imaging.picture import turned
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.layout import PILOT_SIGNS
from readme_jax.robust.locate.alignment import Alignment, align
from readme_jax.robust.locate.beacon import patch_grids
from readme_jax.robust.locate.period import grids
from readme_jax.robust.locate.refine import refine
from readme_jax.robust.locate.windows import LEAST_SIDE, windows
from readme_jax.robust.mark.cells import cells_within, frame_of, read_cells

MATCH = 5.6  # pilot score: the best of all offsets and orientations seldom passes 5 by chance
MOST_READS, GRIDS_PER_AREA = 24, 3  # these bound the cost of an unsigned picture
USUAL_SHAPES = (4 / 3, 3 / 2, 16 / 9, 16 / 10)
FEED_CUTS = (0.01, 0.3)  # from each side: less is no crop, and more leaves too little to read
PADDED = (2 * CELLS, 2 * CELLS)


def candidates(backbone: Backbone, view: View, direct: dict[float, Array]) -> Iterator[Alignment]:
    """Alignments whose pilots match, cheapest first. `direct` holds the readings so far."""
    if min(view.size) < LEAST_SIDE:
        return
    for scale, log_odds in direct.items():
        if (found := _match(log_odds, view.box)) and found != (view.box, 1):
            yield align(view, *found, scale)
    for box, window, scale, log_odds in islice(_readings(backbone, view, list(direct)), MOST_READS):
        if found := _match(log_odds, box):
            yield align(view, *found, scale, window)


def _readings(
    backbone: Backbone, view: View, scales: list[float]
) -> Iterator[tuple[Box, Box | None, float, Array]]:
    """Of boxes of 64×64 cells that may lie on the mark's grid, each with the window it is in."""

    def read(box: Box, window: Box | None, tried: list[float]) -> Iterator[Any]:
        frame, seen = frame_of(view.brightness, box), cells_within(box, window or view.box)
        return ((box, window, scale, read_cells(backbone, frame, scale) * seen) for scale in tried)

    inner = windows(view)
    for window in inner:
        yield from read(window, window, scales)
    areas = (*inner[:2], None)
    for area in areas:
        for box in islice(patch_grids(view.brightness, area or view.box), 2):
            readings = list(read(box, area, scales))
            yield from readings
            *_, scale, log_odds = max(readings, key=lambda r: np.abs(np.tanh(r[-1] / 2)).sum())
            # The beacon places the grid to a pixel or two, which is not enough in heavy texture.
            aligned, log_odds = refine(backbone, Alignment(view, box, scale, window=area), log_odds)
            yield aligned.box, area, scale, log_odds
    for area in areas:
        for box in islice(grids(view.brightness, area or view.box), GRIDS_PER_AREA):
            yield from read(box, area, scales)
    for box in _centred_crops(view):
        yield from read(box, None, scales)


def _centred_crops(view: View) -> Iterator[Box]:
    """Where a photo of a usual shape would lie, had a feed cut this from its middle."""
    width, height = extent(view.box)
    for shape in (*USUAL_SHAPES, *(1 / shape for shape in USUAL_SHAPES[:2])):
        across, down = max(0, height * shape - width) / 2, max(0, width / shape - height) / 2
        if FEED_CUTS[0] < across / width + down / height < FEED_CUTS[1]:
            yield -across, -down, width + across, height + down


@cache
def _templates() -> tuple[Array, Array]:
    """Spectra of the pilots' signs and places, as they lie in each of the eight orientations."""
    signs = np.stack(
        [
            # The carrier is odd along both axes, so each flip of an axis inverts every bit.
            turned(PILOT_SIGNS, INVERSES.get(n, n)) * (1 if n % 2 else -1)
            for n in range(1, 9)
        ]
    )
    return fft.rfft2(signs, PADDED).conj(), fft.rfft2(np.abs(signs), PADDED).conj()


def _match(log_odds: Array, box: Box) -> tuple[Box, int] | None:
    """Tries every offset in whole cells and every orientation at once."""
    votes, (signs, places) = np.tanh(log_odds / 2), _templates()
    agreement = fft.irfft2(fft.rfft2(votes, PADDED) * signs)
    chance = fft.irfft2(fft.rfft2(votes * votes, PADDED) * places)
    scores = agreement / np.sqrt(chance.clip(0) + 0.5)
    index, row, column = np.unravel_index(scores.argmax(), scores.shape)
    if scores[index, row, column] < MATCH:
        return None
    offset = (np.array([column, row]) + CELLS) % (2 * CELLS) - CELLS
    return tuple((box + np.tile(offset * extent(box) / CELLS, 2)).tolist()), int(index) + 1
