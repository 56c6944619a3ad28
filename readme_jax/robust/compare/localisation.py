"""Localisation: saying where a change lies, in cells and then in rectangles."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import Box, extent, overlap, whole_pixels
from readme_jax.results import Region
from readme_jax.robust.claim.quantiser import Quantiser
from readme_jax.robust.claim.syndrome import SPARE, explanations, least_sure
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.conditions import is_lossless
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.seal import FAR_MORE_DETAIL, detail_excess
from readme_jax.robust.compare.seal_decoder import DecodedSeal
from readme_jax.robust.mark.cells import evidence
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Grade, Observation, Outcome, judge, log

SHUT = (Observation.SEAL_SHUT, Observation.VIVID_SEAL_SHUT)
PLACES = 16  # along a side; a window is two places wide, so its coefficients number about 300
TURNS = 3
BEYOND_NOISE = 2.0  # noise units from an edge: a coefficient that crossed from there was moved
LEAST_MOVED, LEAST_MOVED_LOSSLESS = 12, 3  # such coefficients in one window are evidence
WRONG, LEAST_WRONG = -0.5, 4  # bits of evidence in a cell, and such cells in a cluster
HINT = 2.0  # the inspector's log-odds that are worth showing, once a change is certain


def localised(content: Content, findings: list[Finding]) -> list[Finding]:
    """Adds the place of a change that only a shut seal saw.

    If the syndrome balances once one window is erased, the rest of the copy was clean enough. So
    coefficients that moved far in that window are evidence, even where the mark reads dimly.
    """
    shut = next((f for f in findings if f.observation in SHUT), None)
    changes = _changes(content, findings)
    placed = any(f.cells is not None and len(f.cells) == CELLS for f in changes)
    if shut is None or placed or content.conditions.grade < Grade.FAIR:
        return findings
    seal = content.seal
    assert seal is not None and content.claim.seal is not None
    moved = _by_erasure(seal, content.claim.seal.syndrome) & (seal.seen.sureness > BEYOND_NOISE)
    if shut.observation is Observation.VIVID_SEAL_SHUT:
        moved &= seal.quantiser.spread(content.clipped_cells.astype(np.float32)) == 0
    least = LEAST_MOVED_LOSSLESS if is_lossless(content.reading) else LEAST_MOVED
    log.debug("seal: %d coefficients moved in one place; %d are evidence", moved.sum(), least)
    cells = seal.cells_of(moved)
    if any(change is shut for change in changes):
        placed_shut = replace(shut, cells=cells if cells.any() else _likely_cells(content, seal))
        return [placed_shut if finding is shut else finding for finding in findings]
    if moved.sum() >= least:
        return [
            *findings,
            Finding(Observation.SEAL_SHUT_IN_ONE_PLACE, shut.resolution, cells=cells),
        ]
    return findings


def _changes(content: Content, findings: list[Finding]) -> list[Finding]:
    """Those that nothing excuses."""
    conditions = content.conditions
    return [f for f in findings if judge(f.observation, conditions).outcome is Outcome.CHANGED]


def _likely_cells(content: Content, seal: DecodedSeal) -> Array:
    """Hints, surest first. Where the copy is calm, the signed picture most likely was too."""
    excess = detail_excess(content, seal.seen.bins)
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


def _by_erasure(seal: DecodedSeal, syndrome: bytes) -> Array:
    """Erases one window at a time. If the checks then balance, the rest is as it was signed."""
    seen, windows = seal.seen, _windows(seal.quantiser)
    # The least sure may be wrong anywhere. Half of them are always erased, and the rest in turns.
    half = (8 * len(syndrome) - SPARE - windows.shape[1]) // 2
    first, *others = least_sure(seen.sureness, half * (1 + TURNS)).reshape(-1, half)
    moved = np.zeros(len(seen.bins), bool)
    for other in others:
        noisy = np.tile(np.r_[first, other], (len(windows), 1))
        for wrong in explanations(seen.bins, syndrome, np.hstack([noisy, windows])):
            moved[wrong] = True
            return moved
    return moved


@cache
def _windows(quantiser: Quantiser) -> Array:
    """`(windows, n)`: the coefficients that touch each, padded by repeating some."""
    left, top, right, bottom = (quantiser.supports * PLACES).T
    across, down = (
        [(end > at) & (start < at + 2) for at in range(PLACES - 1)]
        for start, end in ((left, right), (top, bottom))
    )
    members = [np.flatnonzero(x & y) for y in down for x in across]
    return np.stack([np.resize(each, max(map(len, members))) for each in members])


def regions_of(content: Content, findings: list[Finding]) -> tuple[Region, ...]:
    """The rectangles that hold the changes, in the given pixels, largest first."""
    if not (changes := _changes(content, findings)):
        return ()
    alignment, visible = content.reading.alignment, content.reading.visible
    grids = [finding.cells for finding in changes if finding.cells is not None]
    boxes = _rectangles(_merged(grids), alignment.box, visible)
    if not boxes and not alignment.placement.mirrored:
        boxes = [visible]
    return tuple(whole_pixels(alignment.to_given.box(box)) for box in boxes)


def _merged(grids: list[Array]) -> Array:
    """`(64, 64)`. A coarse grid's cell that holds some finer evidence adds nothing to it."""
    fine = np.zeros((CELLS, CELLS), bool)
    for grid in grids:
        if len(grid) == CELLS:
            fine |= grid
    mask = fine.copy()
    for grid in (grid for grid in grids if len(grid) < CELLS):
        edges = np.linspace(0, CELLS, len(grid) + 1).round().astype(int)
        for row, column in np.argwhere(grid):
            cells = np.s_[edges[row] : edges[row + 1], edges[column] : edges[column + 1]]
            if not fine[cells].any():
                mask[cells] = True
    return mask


def _rectangles(mask: Array, box: Box, visible: Box) -> list[Box]:
    shapes = cv2.connectedComponentsWithStats(mask.astype(np.uint8))[2][1:]
    cell, corner = np.tile(extent(box), 2) / CELLS, np.tile(box[:2], 2)
    found = [
        overlap(tuple(corner + cell * (x, y, x + w, y + h)), visible)
        for x, y, w, h, _ in sorted(shapes, key=lambda shape: -shape[4])
    ]
    return [region for region in found if min(extent(region)) > 0]
