"""Finding the mark's grid from its own period, which shows in calm areas.

Filtered with the carrier and squared, a marked picture has bright spots at the cells' centres,
whatever the bits. Their spectrum has a sharp line at twice the number of cells along each axis,
and a weaker one at that number, which tells a cell's centre from its edge.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy import fft

from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.imaging.geometry import Box

SIDE = 576  # the area is analysed as a square of this size
# Cells across and down that a filter is tuned to: a trim, two feed shapes, and a page.
TUNINGS = ((57, 57), (43, 62), (62, 43), (92, 84))
SPREAD = 1.24  # a filter serves counts within this factor of its own
PADDING = 16  # samples of the spectrum for each cycle
PEAKS = 8  # for each axis
CONVINCING = 26.0  # summed power of four lines, in units of the noise around them
SURE = 60.0  # no other tuning is worth trying
SAME_COUNT = 0.2  # cells: closer counts are one line, seen through two tunings
LINE_CAP = 20  # one strong line, such as JPEG's blocks make, must not carry a pair alone
PHASE_KNOWN = 3  # standard deviations at which the weaker line tells a centre from an edge


@dataclass(frozen=True)
class _Axis:
    cells: float  # across the area
    start: float  # of a cell, as a share of the area; or half a cell off
    power: float
    doubtful: bool  # whether it may well be half a cell off

    def spans(self, first: float, last: float) -> list[tuple[float, float]]:
        """64 cells on this grid about the area's middle, likelier first."""
        cell, spans = (last - first) / self.cells, []
        for half in (0, 0.5) if self.doubtful else (0,):
            edge = first + self.start * (last - first) + half * cell
            edge += cell * round(((first + last) / 2 - edge) / cell - CELLS / 2)
            spans.append((edge, edge + CELLS * cell))
        return spans


def grids(brightness: Array, area: Box) -> Iterator[Box]:
    """Boxes of 64×64 cells that may lie on the mark's grid, though not on its first cell."""
    left, top, right, bottom = map(round, area)
    square = resize(brightness[top:bottom, left:right].astype(np.float32), (SIDE, SIDE))
    found = []
    for tuning in TUNINGS:
        found += _lines(_spots(square, tuning), tuning)
        if max(score for score, _, _ in found) > SURE:
            break
    tried: list[Array] = []
    for score, across, down in sorted(found, key=lambda entry: -entry[0]):
        counts = np.array([across.cells, down.cells])
        if score > CONVINCING and all(np.abs(counts - old).max() > SAME_COUNT for old in tried):
            tried.append(counts)
            for x, y in product(across.spans(left, right), down.spans(top, bottom)):
                yield x[0], y[0], x[1], y[1]


def _spots(square: Array, tuning: tuple[int, int]) -> Array:
    """The carrier's energy against its surroundings, counted most where the picture is calm."""
    kernels = []
    for count in tuning:
        reach = int(1.35 * SIDE / count)
        t = np.arange(-reach, reach + 1, dtype=np.float32) * count / SIDE
        wave = np.sin(2 * np.pi * t / 1.1) * np.exp(-((t / 0.45) ** 2) / 2)
        kernels.append(wave / np.linalg.norm(wave))
    energy = np.square(cv2.sepFilter2D(square, -1, *kernels))
    usual = cv2.blur(energy, (21, 21)) + 0.3
    relative = energy / usual
    return (relative - cv2.blur(relative, (21, 21))) / (1 + usual / 15)


def _lines(spots: Array, tuning: tuple[int, int]) -> list[tuple[float, _Axis, _Axis]]:
    """The two best pairs. A true pair also has lines off the axes, which stripes and text lack."""
    across, down = (_peaks(spots.mean(axis), tuning[axis]) for axis in (0, 1))
    turns = -4j * np.pi * (np.arange(SIDE) + 0.5) / SIDE
    x, y = (np.exp(np.outer(turns, [p.cells for p in peaks])) for peaks in (across, down))
    rows = spots @ x.real.astype(np.float32) + 1j * (spots @ x.imag.astype(np.float32))
    corners = np.abs(y.T @ rows) ** 2 + np.abs(y.conj().T @ rows) ** 2
    scores = 2 * corners / (np.median(corners) + 1e-12)
    scores += np.add.outer(*([min(p.power, LINE_CAP) for p in peaks] for peaks in (down, across)))
    best = (np.unravel_index(i, scores.shape) for i in np.argsort(-scores, axis=None)[:2])
    return [(float(scores[row, column]), across[column], down[row]) for row, column in best]


def _peaks(profile: Array, count: int) -> list[_Axis]:
    spectrum = fft.rfft(profile, SIDE * PADDING)
    spectrum *= np.exp(-1j * np.pi * np.arange(len(spectrum)) / (SIDE * PADDING))  # pixel centres
    first, last = (round(2 * count * PADDING * factor) for factor in (1 / SPREAD, SPREAD))
    power = np.abs(spectrum[first:last]) ** 2
    noise = np.median(power) / np.log(2) + 1e-12
    slow_noise = np.median(np.abs(spectrum[first // 2 : last // 2]) ** 2) / np.log(2) + 1e-12
    is_peak = power >= np.maximum(np.roll(power, 1), np.roll(power, -1))
    peaks = []
    for index in np.argsort(-power * is_peak)[:PEAKS]:
        line = first + index
        cells = line / PADDING / 2
        edge = -np.angle(spectrum[line]) / (4 * np.pi)  # in cells
        dimness = -(spectrum[line // 2] * np.exp(2j * np.pi * edge)).real / np.sqrt(slow_noise)
        start = (edge + (0.5 if dimness < 0 else 0)) / cells
        peaks.append(_Axis(cells, start, power[index] / noise, abs(dimness) < PHASE_KNOWN))
    return peaks
