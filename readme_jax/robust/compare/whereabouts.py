"""Locating a change that only the seal saw. This never bears on the verdict."""

from functools import cache

import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim.bins import Grid
from readme_jax.robust.claim.parity import explanations, least_sure
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.content import Content, Opening
from readme_jax.robust.compare.seal import FAR_OVER, detail_excess

PLACES = 16  # along a side; a window is two places wide, so its coefficients number under 300
NOISY = 80  # the least sure coefficients, which may be wrong anywhere
BEYOND_NOISE = 2.0  # noise units from an edge: a coefficient that crossed from there was moved
HINT = 2.0  # the inspector's log-odds that are worth showing, once a change is certain


def changed_cells(content: Content) -> Array | None:
    """`(64, 64)`, for a copy whose seal stayed shut."""
    opening, seal = content.opening, content.claim.seal
    if opening is None or seal is None or opening.bins is not None:
        return None
    cells = _by_erasure(opening, seal.checks)
    if not cells.any():  # where the copy is calm, the signed picture most likely was too
        cells = detail_excess(content, opening.seen.bins) > FAR_OVER
    return cells if cells.any() else inspector.damaged_cells(content.suspicion, HINT)


def _by_erasure(opening: Opening, checks: bytes) -> Array:
    """Erases one window at a time. If the checks then balance, the rest is as it was signed."""
    seen, windows = opening.seen, _windows(opening.grid)
    noisy = np.broadcast_to(least_sure(seen.sureness, NOISY), (len(windows), NOISY))
    for wrong in explanations(seen.bins, checks, np.hstack([noisy, windows])):
        moved = np.zeros(len(seen.bins), bool)
        moved[wrong] = True
        return opening.cells_of(moved & (seen.sureness > BEYOND_NOISE))
    return np.zeros((CELLS, CELLS), bool)


@cache
def _windows(grid: Grid) -> Array:
    """`(windows, n)`: the coefficients that touch each, padded by repeating some."""
    left, top, right, bottom = (grid.supports * PLACES).T
    across, down = (
        [(end > at) & (start < at + 2) for at in range(PLACES - 1)]
        for start, end in ((left, right), (top, bottom))
    )
    members = [np.flatnonzero(x & y) for y in down for x in across]
    return np.stack([np.resize(each, max(map(len, members))) for each in members])
