"""Finding where a change lies: first as cells of the signed picture, then as rectangles."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from readme_jax.evidence.conditions import Grade
from readme_jax.evidence.findings import Evidence, Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import Box, Region, extent, overlap, whole_pixels
from readme_jax.robust.claim.quantiser import Quantiser
from readme_jax.robust.claim.syndrome import SPARE, explanations, least_sure
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.conditions import is_lossless
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.seal import MUCH_DETAIL_RATIO, detail_excess
from readme_jax.robust.compare.seal_decoder import DecodedSeal
from readme_jax.robust.mark.cells import evidence as evidence_by_cell

SHUT = (Observation.SEAL_SHUT, Observation.VIVID_SEAL_SHUT)
# The signed thumbnail is searched for an edit with a sliding window. The picture's side is divided
# into this many steps, and a window is two steps wide, so it covers about 300 Haar coefficients.
WINDOW_STEPS = 16
ERASURE_ROUNDS = 3
# A thumbnail coefficient counts as moved by an edit if it lies outside its signed quantisation bin
# by more than this many times its expected noise.
MOVED_NOISE_UNITS = 2.0
MIN_MOVED_COEFFICIENTS = 12  # this many must have moved within one window to show an edit
MIN_MOVED_COEFFICIENTS_LOSSLESS = 3
# A watermark cell was confidently read wrong if `cells.evidence` gives it fewer bits than this.
WRONG_CELL_BITS = -0.5
MIN_WRONG_CELLS = 4
# When another check has proved an edit but not located it, the cells that the inspector network
# suspects most are reported, if their log-odds exceed this. Log-odds this low prove no edit alone.
MIN_HINT_LOG_ODDS = 2.0


def located(content: Content, evidence: Evidence, changes: list[Finding]) -> Evidence:
    """Returns `evidence` with rectangles around the `changes`, the findings that show an edit.

    Failing to recover the signed thumbnail does not say where the edit is. If no other check has
    found the place, it is searched for here, which can also turn up new evidence of an edit.
    """
    findings = evidence.findings
    shut = next((finding for finding in findings if finding.observation in SHUT), None)
    has_place = any(each.cells is not None and len(each.cells) == CELLS for each in changes)
    if shut and not has_place and content.conditions.grade >= Grade.FAIR:
        seal = content.seal
        assert seal is not None
        moved = _moved_in_one_window(content, seal, shut)
        lossless = is_lossless(content.reading)
        needed = MIN_MOVED_COEFFICIENTS_LOSSLESS if lossless else MIN_MOVED_COEFFICIENTS
        log.debug("seal: %d coefficients moved in one place; %d are evidence", moved.sum(), needed)
        cells = seal.cells_of(moved)
        if any(change is shut for change in changes):
            cells = cells if cells.any() else _likely_cells(content, seal)
            changes = [*changes, replace(shut, cells=cells)]
        elif moved.sum() >= needed:
            local = Finding(Observation.SEAL_SHUT_IN_ONE_PLACE, shut.resolution, cells=cells)
            findings, changes = (*findings, local), [*changes, local]
    return replace(evidence, findings=findings, regions=_regions_of(content, changes))


def _moved_in_one_window(content: Content, seal: DecodedSeal, shut: Finding) -> Array:
    """Returns a mask of the thumbnail's coefficients that an edit in one small window has moved.

    If the signed parity checks pass once one window is ignored, the rest of the copy is as signed.
    Large errors in that window then show an edit, even if compression has degraded the copy.
    """
    assert content.claim.seal is not None
    moved = _wrong_in_one_window(seal, content.claim.seal.syndrome)
    moved &= seal.seen.sureness > MOVED_NOISE_UNITS
    # Clipping at coloured edges also moves coefficients far, so those places are left out.
    if shut.observation is Observation.VIVID_SEAL_SHUT:
        moved &= seal.quantiser.spread(content.clipped_cells.astype(np.float32)) == 0
    return moved


def _likely_cells(content: Content, seal: DecodedSeal) -> Array:
    """Returns a best guess at the edited cells, when it is certain only that there is an edit.

    It tries new fine detail in an area that was smooth, then the place where the watermark looks
    most damaged to the inspector network, and then a cluster of wrong bits.
    """
    excess = detail_excess(content, seal.seen.bins)
    if excess.max() > MUCH_DETAIL_RATIO:
        return excess > 1
    cells = inspector.damaged_cells(
        content.suspicion, max(MIN_HINT_LOG_ODDS, content.suspicion.max() - 1)
    )
    return cells if cells.any() else _cluster_of_wrong_cells(content)


def _cluster_of_wrong_cells(content: Content) -> Array:
    """Returns the largest horizontal run of wrongly read cells, if it is large enough.

    This can find a single changed line of text, which the inspector misses.
    """
    wrong = evidence_by_cell(content.reading.log_odds, content.reading.bits) < WRONG_CELL_BITS
    labels = cv2.connectedComponents(cv2.dilate(wrong.view(np.uint8), np.ones((1, 5))))[1]
    counts = np.bincount(labels[wrong], minlength=1)
    return np.asarray((labels == counts.argmax()) & (counts.max() >= MIN_WRONG_CELLS))


def _wrong_in_one_window(seal: DecodedSeal, syndrome: bytes) -> Array:
    """Returns a mask of the thumbnail coefficients that differ from the signed ones in one window.

    Each window in turn is treated as erased, and the parity checks are solved for its coefficients.
    The mask is empty if no window gives a solution.
    """
    seen, windows = seal.seen, _windows(seal.quantiser)
    # Noise can flip the least reliable coefficients anywhere in the picture, so some of those are
    # erased along with the window. The parity checks can solve for only a limited number. Half are
    # the very least reliable, in every round. The other half are the next least reliable, a new
    # group each round.
    half = (8 * len(syndrome) - SPARE - windows.shape[1]) // 2
    first, *others = least_sure(seen.sureness, half * (1 + ERASURE_ROUNDS)).reshape(-1, half)
    moved = np.zeros(len(seen.bins), bool)
    for other in others:
        noisy = np.tile(np.r_[first, other], (len(windows), 1))
        for wrong in explanations(seen.bins, syndrome, np.hstack([noisy, windows])):
            moved[wrong] = True
            return moved
    return moved


@cache
def _windows(quantiser: Quantiser) -> Array:
    """Returns `(windows, n)`: the indices of the thumbnail coefficients in each sliding window.

    A window with fewer than n coefficients repeats some of them.
    """
    left, top, right, bottom = (quantiser.supports * WINDOW_STEPS).T
    across, down = (
        [(end > at) & (start < at + 2) for at in range(WINDOW_STEPS - 1)]
        for start, end in ((left, right), (top, bottom))
    )
    members = [np.flatnonzero(x & y) for y in down for x in across]
    return np.stack([np.resize(each, max(map(len, members))) for each in members])


def _regions_of(content: Content, changes: list[Finding]) -> tuple[Region, ...]:
    """Returns rectangles around the changes, in the given file's pixels, largest first.

    If no change has a location, the whole visible picture is returned, unless it is mirrored.
    """
    if not changes:
        return ()
    alignment, visible = content.reading.alignment, content.reading.visible
    grids = [finding.cells for finding in changes if finding.cells is not None]
    boxes = _rectangles(_merged(grids), alignment.box, visible)
    if not boxes and not alignment.placement.mirrored:
        boxes = [visible]
    return tuple(whole_pixels(alignment.to_given.box(box)) for box in boxes)


def _merged(grids: list[Array]) -> Array:
    """Merges square masks of any size into one `(64, 64)` mask.

    A cell of a coarse mask is left out if a fine mask already points at something inside it.
    """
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
    """Returns a box in the view around each connected part of the mask, largest first."""
    shapes = cv2.connectedComponentsWithStats(mask.astype(np.uint8))[2][1:]
    cell, corner = np.tile(extent(box), 2) / CELLS, np.tile(box[:2], 2)
    found = [
        overlap(tuple(corner + cell * (x, y, x + w, y + h)), visible)
        for x, y, w, h, _ in sorted(shapes, key=lambda shape: -shape[4])
    ]
    return [region for region in found if min(extent(region)) > 0]
