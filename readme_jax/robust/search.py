"""Finding the frame in a copy that was turned, cropped, or put in a border or a page."""

from collections.abc import Iterator
from functools import cache
from itertools import islice, product

import numpy as np
from scipy import fft

from readme_jax.backbone import Backbone
from readme_jax.frame import CELLS, Array, Box
from readme_jax.picture import turned
from readme_jax.robust.layout import PILOT_SIGNS
from readme_jax.robust.mark import cells_within, frame_of, read_cells
from readme_jax.robust.period import grids
from readme_jax.robust.placement import HISTORY, INVERSES, Placement, extent, place
from readme_jax.robust.surround import LEAST_SIDE, windows
from readme_jax.view import View

MATCH = 5.6  # pilot score: the best of all offsets and orientations seldom passes 5 by chance
MOST_GUESSES, GRIDS_PER_AREA = 11, 4
USUAL_SHAPES = (4 / 3, 3 / 2, 16 / 9, 16 / 10)
PADDED = (2 * CELLS, 2 * CELLS)


def candidates(backbone: Backbone, view: View, direct: dict[float, Array]) -> Iterator[Placement]:
    """Placements whose pilots match, cheapest first. `direct` holds the readings so far."""
    if min(view.size) < LEAST_SIDE:
        return
    for scale, log_odds in direct.items():
        if (found := _match(log_odds, view.box)) and found != (view.box, 1):
            yield place(view, *found, scale)
    for box, window in islice(_guesses(view), MOST_GUESSES):
        frame, seen = frame_of(view.brightness, box), cells_within(box, window or view.box)
        for scale in direct:
            if found := _match(read_cells(backbone, frame, scale) * seen, box):
                yield place(view, *found, scale, window)
                break


def _guesses(view: View) -> Iterator[tuple[Box, Box | None]]:
    """Boxes of 64×64 cells that may lie on the mark's grid, each with the window it is in."""
    inner = windows(view)
    for window in inner:
        yield window, window
    for area in (*inner[:1], None):
        for box in islice(grids(view.brightness, area or view.box), GRIDS_PER_AREA):
            yield box, area
    width, height = extent(view.box)
    for shape, wide in product(USUAL_SHAPES, (True, False)):  # a feed's centred crop
        across = max(0, height * (shape if wide else 1 / shape) - width) / 2
        down = max(0, width / (shape if wide else 1 / shape) - height) / 2
        if 0.01 < across / width + down / height < 0.4:
            yield (-across, -down, width + across, height + down), None


@cache
def _templates() -> tuple[Array, Array]:
    """Spectra of the pilots' signs and places, as they lie in each of the eight orientations."""
    signs = np.stack(
        [
            # The carrier is odd along both axes, so each flip of an axis inverts every bit.
            turned(PILOT_SIGNS, INVERSES.get(n, n)) * (1 if n % 2 else -1)
            for n in HISTORY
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
