"""Reading the cells at an alignment, and moving it to where the mark reads best."""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, CELLS, FRAME, GRID, PATCH, Array
from readme_jax.imaging.geometry import UNIT_BOX, Affine, Box, extent
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.locate.alignment import Alignment, frame_at, overhang
from readme_jax.robust.locate.tilt import UPRIGHT, can_straighten
from readme_jax.robust.mark.cells import read_cells

FILTER_REACH = 1.25  # cells from a cell's centre that its reading draws on, within its patch
# By how many cells that overhangs a cut, and how far the decoder is then to be believed.
OVERHANGS, BELIEFS = (0.1, 0.3, 0.5, 1.0, 1.3, 1.5), (1.0, 0.6, 0.28, 0.25, 0.12, 0.0)
# Frame pixels to either side. In heavy texture the mark is lost half a pixel from its place.
NARROWEST, FIRST_PROBE, WIDEST = 0.15, 0.5, 1.2
NARROWING, MOST_ROUNDS = 0.65, 8
MOST_MOVE = 3  # probes, in one round
SETTLED = 0.04  # frame pixels: a smaller move gains nothing that can be measured
# An edge this many frame pixels from the picture's own is taken to be it: always; or if it fits.
SNAP, WIDE_SNAP = 0.1, 0.5
LEAST_TILT = 0.03  # degrees, or a quarter of a frame pixel at the edges: less is taken to be none
AS_GOOD = 0.996  # of the fit, which is level to within its noise near the best place
TAPS = np.arange(-2.0, 3.0)


def read_aligned(backbone: Backbone, alignment: Alignment) -> Array:
    """Gives the `(64, 64)` log-odds at an alignment, with the cells that cannot be seen erased."""
    cells = read_cells(backbone, alignment.frame, alignment.scale * alignment.gain)
    return cells * belief(alignment.place, alignment.source.box)


def belief(place: Affine, area: Box) -> Array:
    """Gives `(64, 64)` factors on the log-odds, which fall to 0 outside `area`.

    The decoder cannot tell that a cell was cut, so it is too sure of the cells along a cut.
    """
    beyond = overhang(place, area, FILTER_REACH, PATCH // CELL)
    return np.interp(beyond, OVERHANGS, BELIEFS).astype(np.float32)


def fit_of(log_odds: Array, bits: Array | None) -> Array:
    """Gives each cell's agreement with `bits`, or without those, the decoder's confidence."""
    votes = np.tanh(log_odds / 2)
    return votes * votes if bits is None else np.where(bits, votes, -votes)


def refine(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Moves the edges and the tilt, by part of a pixel or a few, to where the mark fits best."""
    window = alignment.tilt.window if alignment.tilt else alignment.window
    start, scale = alignment.place, alignment.scale * alignment.gain
    place = best_place(backbone, alignment.source, start, scale, window, bits)
    if np.allclose(place.matrix, start.matrix, 0, 1e-6):
        return alignment, log_odds
    moved = alignment.at(place)
    return moved, read_aligned(backbone, moved)


def best_place(
    backbone: Backbone,
    view: View,
    place: Affine,
    scale: float,
    window: Box | None,
    bits: Array | None = None,
) -> Affine:
    """Climbs from `place` to the place near it where the mark fits best.

    Each round reads the frame shifted a little in four directions, and moves to the peak that
    those readings suggest. Only the cells inside `window` count.
    """
    counted = (belief(place, view.box) * belief(place, window or view.box)) > BELIEFS[1]

    def fit(frame: Array) -> Array:
        return counted * fit_of(read_cells(backbone, frame, scale), bits)

    frame, probe = frame_at(view, place), FIRST_PROBE
    here = fit(frame)
    for _ in range(MOST_ROUNDS):
        probed = [[fit(_shifted(frame, axis, way * probe)) for way in (-1, 1)] for axis in (0, 1)]
        width, height = np.hypot(*place.matrix[:2, :2])
        move = _move_to_peak(here, np.array(probed), width / height) * probe / FRAME
        moved = _snapped(_moved(place, move, view), view.box, SNAP)
        far = distance(place, moved)
        if far < SETTLED:
            break
        there = fit(moved_frame := frame_at(view, moved))
        if there.sum() > here.sum() * (1 if bits is None else AS_GOOD):
            place, frame, here = moved, moved_frame, there
        else:
            far = 0
        if probe == NARROWEST and far < NARROWEST:
            break
        probe = float(np.clip(NARROWING * max(probe, far), NARROWEST, WIDEST))
    snapped = _snapped(place, view.box, WIDE_SNAP)
    if distance(place, snapped) < 1e-6:
        return place
    return snapped if fit(frame_at(view, snapped)).sum() > here.sum() * AS_GOOD else place


def distance(a: Affine, b: Affine) -> float:
    """Gives how far apart two places are, in frame pixels, at the corner where that is most."""
    return float(
        np.abs(a.inverse.points(b.corners()) - a.inverse.points(a.corners())).max() * FRAME
    )


def _shifted(frame: Array, axis: int, by: float) -> Array:
    """Gives the frame as if its box had moved by so many frame pixels, across (0) or down (1)."""
    # A polynomial through five pixels: a straight line would blur, and so change the gain.
    kernel = np.linalg.solve(np.vander(TAPS).T, np.vander([by], len(TAPS))[0]).astype(np.float32)
    return cv2.filter2D(frame, -1, kernel[:, None] if axis else kernel[None])


def _move_to_peak(here: Array, probed: Array, wide: float) -> Array:
    """Gives the best move, in probes, of the left, top, right and bottom edges and of the tilt.

    Each patch's peak comes from a bell curve through its three fits, and the move fits those.
    `wide` is the picture's width over its height.
    """

    def by_patch(cells: Array) -> Array:
        sums = cells.reshape(*cells.shape[:-2], GRID, CELLS // GRID, GRID, -1).sum((-1, -3))
        return np.maximum(sums, 0)

    middle, sides = by_patch(here), np.log(by_patch(probed) + GRID)
    slope = (sides[:, 1] - sides[:, 0]) / 2
    bend = np.maximum(2 * np.log(middle + GRID) - sides.sum(1), np.abs(slope) / 2 + 1e-4)
    y, x = (np.mgrid[:GRID, :GRID] + 0.5) / GRID
    none = np.zeros_like(x)
    effects = [[1 - x, none, x, none, (0.5 - y) / wide], [none, 1 - y, none, y, (x - 0.5) * wide]]
    weight = np.sqrt(bend * (middle + 1e-3))
    rows = (np.moveaxis(np.array(effects), 1, -1) * weight[..., None]).reshape(-1, 5)
    return np.linalg.lstsq(rows, (slope / bend * weight).ravel())[0].clip(-MOST_MOVE, MOST_MOVE)


def _moved(place: Affine, move: Array, view: View) -> Affine:
    """Moves a place's four edges by shares of a side, and its tilt by radians."""
    place = Affine.onto(tuple(UNIT_BOX + move[:4])).then(place)
    half, tilt = np.hypot(*place.matrix[:2, :2]) / 2, place.tilt + np.degrees(move[4])
    tilting = Affine.tilting(tilt if abs(tilt) > LEAST_TILT and can_straighten(view, tilt) else 0)
    return Affine.onto((*-half, *half)).then(tilting).then(Affine.moving(*place.corners().mean(0)))


def _snapped(place: Affine, edges: Box, reach: float) -> Affine:
    """Moves each edge of an upright place onto `edges`, if it is within `reach` frame pixels."""
    if abs(place.tilt) > UPRIGHT:
        return place
    box = place.box()
    near = np.abs(np.subtract(box, edges)) < reach * np.tile(extent(box), 2) / FRAME
    return Affine.onto(tuple(np.where(near, edges, box).tolist()))
