"""Locating a change that only the seal saw."""

from collections.abc import Iterator
from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.results import Basis
from readme_jax.robust.claim.bins import Grid
from readme_jax.robust.claim.parity import SPARE, explanations, least_sure
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.opening import Opening
from readme_jax.robust.compare.seal import FAR_MORE_DETAIL, SHUT, TOO_DAMAGED, detail_excess
from readme_jax.robust.mark.cells import evidence
from readme_jax.scheme.findings import Finding, Outcome

PLACES = 16  # along a side; a window is two places wide, so its coefficients number about 300
TURNS = 3
BEYOND_NOISE = 2.0  # noise units from an edge: a coefficient that crossed from there was moved
LEAST_MOVED = 12  # such coefficients in one window are evidence
IN_ONE_PLACE = "it matches its seal but for one place, so the content was changed there"
WRONG, LEAST_WRONG = -0.5, 4  # bits of evidence in a cell, and such cells in a cluster
HINT = 2.0  # the inspector's log-odds that are worth showing, once a change is certain


def located_by_seal(content: Content, findings: list[Finding]) -> Iterator[Finding]:
    """For a seal that stayed shut.

    If the checks balance once one window is erased, the rest of the copy was clean enough. So
    coefficients that moved far in that window are evidence, even where the mark reads dimly.
    """
    opening, seal, notes = content.opening, content.claim.seal, {f.note for f in findings}
    worth_a_look = SHUT in notes or (TOO_DAMAGED in notes and content.fairly_clean)
    if opening is None or seal is None or not worth_a_look:
        return
    if any(f.cells is not None and len(f.cells) == CELLS for f in findings):
        return
    moved = _by_erasure(opening, seal.checks) & (opening.seen.sureness > BEYOND_NOISE)
    cells = opening.cells_of(moved)
    if SHUT in notes:
        yield Finding(
            Outcome.CHANGED, cells=cells if cells.any() else _likely_cells(content, opening)
        )
    elif moved.sum() >= LEAST_MOVED:
        yield Finding(Outcome.CHANGED, IN_ONE_PLACE, Basis.SEAL, opening.grid.side, cells=cells)


def _likely_cells(content: Content, opening: Opening) -> Array:
    """Hints, surest first. Where the copy is calm, the signed picture most likely was too."""
    excess = detail_excess(content, opening.seen.bins)
    if excess.max() > FAR_MORE_DETAIL:
        return excess > 1
    cells = inspector.damaged_cells(content.suspicion, max(HINT, content.suspicion.max() - 1))
    return cells if cells.any() else _cluster_of_wrong_cells(content)


def _cluster_of_wrong_cells(content: Content) -> Array:
    """The largest, if it stands out. It can find one line of text, which the inspector cannot."""
    wrong = evidence(content.reading.log_odds, content.reading.bits) < WRONG
    labels = cv2.connectedComponents(cv2.dilate(wrong.view(np.uint8), np.ones((1, 5))))[1]
    counts = np.bincount(labels[wrong], minlength=1)
    return np.asarray((labels == counts.argmax()) & (counts.max() >= LEAST_WRONG))


def _by_erasure(opening: Opening, checks: bytes) -> Array:
    """Erases one window at a time. If the checks then balance, the rest is as it was signed."""
    seen, windows = opening.seen, _windows(opening.grid)
    # The least sure may be wrong anywhere. Half of them are always erased, and the rest in turns.
    half = (8 * len(checks) - SPARE - windows.shape[1]) // 2
    first, *others = least_sure(seen.sureness, half * (1 + TURNS)).reshape(-1, half)
    moved = np.zeros(len(seen.bins), bool)
    for other in others:
        noisy = np.tile(np.r_[first, other], (len(windows), 1))
        for wrong in explanations(seen.bins, checks, np.hstack([noisy, windows])):
            moved[wrong] = True
            return moved
    return moved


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
