"""Reads the watermark at a given alignment, and fine-tunes that alignment to read it best."""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, CELLS, FRAME, GRID, PATCH, Array
from readme_jax.imaging.geometry import UNIT_BOX, Affine, Box, extent
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.locate.alignment import Alignment, frame_at, overhang
from readme_jax.robust.locate.tilt import UPRIGHT_DEGREES, can_straighten
from readme_jax.robust.mark.cells import read_cells

DECODER_REACH_CELLS = 1.25  # the decoder uses pixels up to this many cells from a cell's centre
# A curve that lowers the trust in watermark cells at the edge of a crop. The first tuple is how far
# the pixels that a cell needs extend past that edge. The second is the weight that its log-odds get
# at each of those distances.
OVERHANG_CELLS = (0.1, 0.3, 0.5, 1.0, 1.3, 1.5)
OVERHANG_WEIGHTS = (1.0, 0.6, 0.28, 0.25, 0.12, 0.0)

# A probe is a small trial shift of the image, to see whether the watermark then reads better. All
# lengths here are in pixels of the decoder's 1024×1024 input.
FIRST_PROBE_PIXELS = 0.5  # in heavy texture, the mark is unreadable half a pixel from its place
MIN_PROBE_PIXELS = 0.15
MAX_PROBE_PIXELS = 1.2
PROBE_SHRINK_FACTOR = 0.65  # applied after each round
MAX_ROUNDS = 8
MAX_MOVE_PROBES = 3  # one round moves an edge by at most this many probe lengths
MIN_MOVE_PIXELS = 0.04  # a smaller move gains nothing measurable, so the search stops

SNAP_PIXELS = 0.1  # an edge this close to the view's edge is always moved onto it
# Once the search ends, an edge of the picture that is this close to the view's edge is moved onto
# it, provided that the watermark then reads no worse.
FINAL_SNAP_PIXELS = 0.5
# A tilt below this is rounded to zero, since it moves the image's edges by at most a quarter pixel.
MIN_TILT_DEGREES = 0.03
EQUAL_FIT_RATIO = 0.996  # two scores count as equal if the lower is this share of the higher
SHIFT_TAPS = np.arange(-2.0, 3.0)  # pixel offsets of the interpolation kernel


def read_aligned(backbone: Backbone, alignment: Alignment) -> Array:
    """Returns the `(64, 64)` log-odds at an alignment, with 0 for cells outside the copy."""
    cells = read_cells(backbone, alignment.frame, alignment.scale * alignment.gain)
    return cells * belief(alignment.place, alignment.source.box)


def belief(place: Affine, area: Box) -> Array:
    """Returns `(64, 64)` weights for the log-odds: 1 well inside `area`, falling to 0 outside.

    The decoder cannot tell that a crop has cut through a cell, so it is overconfident along the
    edge of the crop.
    """
    beyond = overhang(place, area, DECODER_REACH_CELLS, PATCH // CELL)
    return np.interp(beyond, OVERHANG_CELLS, OVERHANG_WEIGHTS).astype(np.float32)


def fit_of(log_odds: Array, bits: Array | None) -> Array:
    """Returns how well each cell reads, from its log-odds.

    With the true `bits`, this is the agreement with them, from -1 to 1. Without them, it is the
    decoder's confidence, from 0 to 1.
    """
    votes = np.tanh(log_odds / 2)
    return votes * votes if bits is None else np.where(bits, votes, -votes)


def refine(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Returns the alignment adjusted to where the mark fits best, and its log-odds there.

    The edges and the tilt move by a few pixels at most. If nothing moves, the same `alignment`
    object is returned. `log_odds` and the signed `bits`, if known, are `(64, 64)`.
    """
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
    """Returns the position near `place` at which the watermark reads best, by hill climbing.

    Each round decodes the image shifted a little in four directions, and moves to the optimum that
    those four scores suggest.

    Args:
        scale: The watermark's amplitude: the signer's quantisation step times the copy's gain.
        window: If given, only the cells inside this box of the view count.
        bits: `(64, 64)`, the signed bits, if they are known.
    """
    counted = (belief(place, view.box) * belief(place, window or view.box)) > OVERHANG_WEIGHTS[1]

    def fit(frame: Array) -> Array:
        return counted * fit_of(read_cells(backbone, frame, scale), bits)

    frame, probe = frame_at(view, place), FIRST_PROBE_PIXELS
    here = fit(frame)
    for _ in range(MAX_ROUNDS):
        probed = [[fit(_shifted(frame, axis, way * probe)) for way in (-1, 1)] for axis in (0, 1)]
        width, height = np.hypot(*place.matrix[:2, :2])
        move = _move_to_peak(here, np.array(probed), width / height) * probe / FRAME
        moved = _snapped(_moved(place, move, view), view.box, SNAP_PIXELS)
        far = distance(place, moved)
        if far < MIN_MOVE_PIXELS:
            break
        there = fit(moved_frame := frame_at(view, moved))
        if there.sum() > here.sum() * (1 if bits is None else EQUAL_FIT_RATIO):
            place, frame, here = moved, moved_frame, there
        else:
            far = 0
        if probe == MIN_PROBE_PIXELS and far < MIN_PROBE_PIXELS:
            break
        probe = float(
            np.clip(PROBE_SHRINK_FACTOR * max(probe, far), MIN_PROBE_PIXELS, MAX_PROBE_PIXELS)
        )
    snapped = _snapped(place, view.box, FINAL_SNAP_PIXELS)
    if distance(place, snapped) < 1e-6:
        return place
    return snapped if fit(frame_at(view, snapped)).sum() > here.sum() * EQUAL_FIT_RATIO else place


def distance(a: Affine, b: Affine) -> float:
    """Returns the largest offset between the corners of two placements of the signed picture.

    It is in pixels of that picture at 1024×1024.
    """
    return float(
        np.abs(a.inverse.points(b.corners()) - a.inverse.points(a.corners())).max() * FRAME
    )


def _shifted(frame: Array, axis: int, by: float) -> Array:
    """Returns the frame as if its box had moved `by` pixels, across (axis 0) or down (axis 1)."""
    # Interpolates with a polynomial through five pixels. Linear interpolation would blur the image,
    # and so lower the watermark's amplitude.
    kernel = np.linalg.solve(np.vander(SHIFT_TAPS).T, np.vander([by], len(SHIFT_TAPS))[0]).astype(
        np.float32
    )
    return cv2.filter2D(frame, -1, kernel[:, None] if axis else kernel[None])


def _move_to_peak(here: Array, probed: Array, wide: float) -> Array:
    """Returns how to move the left, top, right and bottom edges and the tilt to read best.

    The moves are in units of the trial shift (probe). Each patch of 8×8 cells has three scores
    along an axis, and a Gaussian through them gives the shift at which that patch would read best.
    The five moves are fitted to those shifts by weighted least squares.

    Args:
        here: `(64, 64)`, how well each cell of the watermark reads with no shift.
        probed: `(2 axes, 2 directions, 64, 64)`, the same after each trial shift.
        wide: The picture's width over its height.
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
    return np.linalg.lstsq(rows, (slope / bend * weight).ravel())[0].clip(
        -MAX_MOVE_PROBES, MAX_MOVE_PROBES
    )


def _moved(place: Affine, move: Array, view: View) -> Affine:
    """Returns `place` with its edges and tilt changed by `move`.

    `move` holds the left, top, right and bottom edges' shifts as shares of a side, then the change
    of tilt in radians. A tilt that is tiny, or too costly to straighten, becomes zero.
    """
    place = Affine.onto(tuple(UNIT_BOX + move[:4])).then(place)
    half, tilt = np.hypot(*place.matrix[:2, :2]) / 2, place.tilt + np.degrees(move[4])
    tilting = Affine.tilting(
        tilt if abs(tilt) > MIN_TILT_DEGREES and can_straighten(view, tilt) else 0
    )
    return Affine.onto((*-half, *half)).then(tilting).then(Affine.moving(*place.corners().mean(0)))


def _snapped(place: Affine, edges: Box, reach: float) -> Affine:
    """Returns `place` with each edge moved onto `edges` if it is within `reach` frame pixels.

    A tilted place is returned unchanged.
    """
    if abs(place.tilt) > UPRIGHT_DEGREES:
        return place
    box = place.box()
    near = np.abs(np.subtract(box, edges)) < reach * np.tile(extent(box), 2) / FRAME
    return Affine.onto(tuple(np.where(near, edges, box).tolist()))
