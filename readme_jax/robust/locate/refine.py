"""Reading the cells at an alignment, and moving its edges to where the mark reads best."""

from dataclasses import replace
from functools import partial

import numpy as np

from readme_jax.imaging.frame import CELLS, FRAME, GRID, Array
from readme_jax.imaging.geometry import Box, extent, overlap
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.layout import pilot_score
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.mark.cells import cells_within, information, read_cells
from readme_jax.robust.mark.strength import COARSE_SCALE

PROBES = (1.2, 0.8, 0.6, 0.4)  # frame pixels to either side, in each round
GAIN_STEP, MOST_GAIN_STEPS = 1.04, 5  # up to a fifth either way, as strong sharpening does
WORTH_A_STEP = 1.01  # a smaller gain in fit is noise
SETTLED = 0.2  # frame pixels: a smaller move gains nothing that can be measured
SNAP = 0.5  # an edge this many frame pixels from the picture's own is taken to be it


def read_aligned(backbone: Backbone, alignment: Alignment) -> Array:
    """`(64, 64)` log-odds, with the cells that cannot be seen erased."""
    seen = cells_within(alignment.box, alignment.visible)
    return read_cells(backbone, alignment.frame, alignment.scale * alignment.gain) * seen


def better_scale(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Fine or coarse. In flat areas both read alike, so a wrong choice can still decode."""
    other = replace(alignment, scale=COARSE_SCALE / alignment.scale)
    reading = read_aligned(backbone, other)
    score = pilot_score if bits is None else partial(information, bits=bits)
    return (other, reading) if score(reading) > score(log_odds) else (alignment, log_odds)


def better_gain(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Sharpening scales every reading, which moves the large ones out of their bands."""
    for step in (GAIN_STEP, 1 / GAIN_STEP):
        for _ in range(MOST_GAIN_STEPS):
            other = replace(alignment, gain=alignment.gain * step)
            reading = read_aligned(backbone, other)
            if _fit(reading, bits).sum() < WORTH_A_STEP * _fit(log_odds, bits).sum():
                break
            alignment, log_odds = other, reading
        if alignment.gain != 1:
            break
    return alignment, log_odds


def _fit(log_odds: Array, bits: Array | None) -> Array:
    """Each cell's agreement with `bits`, or while those are unknown, the decoder's confidence."""
    votes = np.tanh(log_odds / 2)
    return votes * votes if bits is None else np.where(bits, votes, -votes)


def refine(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Moves the box's edges, each by part of a pixel or a few, to where the mark fits best."""
    seen = overlap(alignment.window or alignment.visible, alignment.visible)
    counted = cells_within(alignment.box, seen)

    def fit(reading: Array) -> Array:
        return counted * _fit(reading, bits)

    for probe in PROBES:
        pixel, here = np.tile(extent(alignment.box), 2) / FRAME, fit(log_odds)
        move = np.zeros(4)
        for axis in (0, 1):
            shift = probe * pixel * np.tile(np.eye(2)[axis], 2)
            probes = (replace(alignment, box=tuple(alignment.box + way * shift)) for way in (-1, 1))
            before, after = (fit(read_cells(backbone, p.frame, p.scale * p.gain)) for p in probes)
            bands = (x.sum(axis).reshape(GRID, -1).sum(1) for x in (before, here, after))
            move[axis::2] = probe * _peak_at_both_ends(*bands)
        moved = replace(alignment, box=_snapped(alignment.box + move * pixel, alignment))
        if moved.box == alignment.box:
            break
        reading = read_aligned(backbone, moved)
        if fit(reading).sum() <= here.sum():
            continue
        alignment, log_odds = moved, reading
        if np.abs(move).max() < SETTLED:
            break
    return alignment, log_odds


def _peak_at_both_ends(before: Array, here: Array, after: Array) -> Array:
    """Each band's peak, from a bell curve through its three fits; then a line through those."""
    low, middle, high = (np.log(np.maximum(x, 0) + CELLS / 4) for x in (before, here, after))
    slope = (high - low) / 2
    bend = np.maximum(2 * middle - low - high, np.abs(slope) / 2 + 1e-4)
    at = (np.arange(GRID) + 0.5) / GRID
    weight = np.sqrt(bend * (np.maximum(here, 0) + 1e-3))
    ends = np.stack([1 - at, at], 1) * weight[:, None]
    return np.linalg.lstsq(ends, slope / bend * weight)[0].clip(-3, 3)


def _snapped(box: Array, alignment: Alignment) -> Box:
    near = np.abs(box - alignment.view.box) < SNAP * np.tile(extent(alignment.box), 2) / FRAME
    return tuple(np.where(near, alignment.view.box, box).tolist())
