"""Finds the grid (lattice) of the watermark's cells, at any size and tilt, from spectral peaks.

A lattice's *shape* is three numbers: the cells that span the area across and down, and its tilt.
Its *height* is a detection score: how far its lines stand above noise, in standard deviations.

A lattice puts peaks, called *lines*, at known multiples of its frequency. Each high peak in a
spectrum proposes some shapes, which are scored by the power at all their lines. The lines' phases
then confirm the best few, and say where a patch of 8×8 cells starts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, CELLS, PATCH, Array, resize
from readme_jax.imaging.geometry import Affine, Box, whole_pixels
from readme_jax.robust.locate.lines import (
    PIXELS_PER_CELL,
    Spectrum,
    period_spectrum,
    template_spectrum,
)

Tuning: TypeAlias = tuple[int, int]  # the expected number of cells across and down the area
TUNING_RANGE_FACTOR = 1.36  # one search finds cell counts within this factor of the expected count
MAX_TILT_RADIANS = np.radians(10.5)
MAX_TILTS_EACH_WAY = 100  # caps the tilt angles tried in each direction; only panoramas reach it
# How many of a spectrum's highest peaks are used to propose candidate grids: near each diagonal in
# `template_spectrum`, and near each axis in `period_spectrum`.
TEMPLATE_PEAKS = 50
AXIS_PEAKS = 14
# The spacing of the cell counts that are tried. One step moves the highest-frequency peak by less
# than half its width, so no peak is missed.
COUNT_STEP_CELLS = 0.2
# Each spectral peak counts for at most this many times the noise power, so that one strong peak
# from JPEG's blocks cannot decide which grid wins.
MAX_LINE_POWER = 12
SHAPES_TESTED = 5  # how many of the candidate grids with most power get the slower test of phase

# Thresholds on a candidate grid's detection score (its height), in standard deviations of noise.
# The best of a million candidates reaches about 7 by chance.
MIN_ROUGH_HEIGHT = 6.7  # a rough fit below this is not refined
MIN_HEIGHT = 7.1  # a lattice below this is dropped
LIKELY_HEIGHT = 8.2  # above this, the grids half a cell away are fitted too
STRONG_HEIGHT = 10.0  # a grid that scores above this is too strong to be chance
# A slightly tilted grid is preferred to an upright one only if its squared score is this much
# higher.
MIN_TILT_IMPROVEMENT = 10

# Step sizes for hill climbing on a grid's size and tilt. Each is given as the cycles by which it
# moves the grid's highest-frequency spectral peak.
ROUGH_STEP_CYCLES = (0.15, 0.1)
FINE_STEP_CYCLES = (0.08, 0.04, 0.04, 0.02)

CELLS_PER_PATCH = PATCH // CELL  # along a side
PATCH_STARTS_CELLS = np.arange(0, CELLS_PER_PATCH, 1 / 12)  # the offsets tried along each axis
HALF_CELL_SHIFTS = np.array([(0.5, 0), (0, 0.5), (0.5, 0.5)])
# The 27 moves of -1, 0 or 1 step in a grid's three parameters: cells across, cells down and tilt.
NEIGHBOUR_OFFSETS = np.array(list(product((0, -1, 1), repeat=3)))


@dataclass(frozen=True)
class Lattice:
    """A grid of cells that may be the mark's. Its scores are in standard deviations of noise."""

    place: Affine  # maps the unit square to 8×8 patches around the middle of the searched area
    height: float  # the detection score of all its spectral peaks together
    # The score of the synchronisation template's peaks alone, which fix where a patch starts.
    template: float
    # Alternative places half a cell away, since the spectrum barely tells a cell's centre from its
    # edge.
    rivals: tuple[Affine, ...] = ()


def lattices(brightness: Array, area: Box, tunings: Sequence[Tuning]) -> Iterator[Lattice]:
    """Yields the grids of cells in an area that may be the watermark's, at most one per tuning.

    A grid may be offset from the watermark by whole patches of 8×8 cells. The caller finds that
    offset by matching the known pilot bits.

    Args:
        brightness: `(height, width)` grey levels of the view.
        area: The box of it to search.
        tunings: The cell counts, across and down, near which to search.
    """
    left, top, right, bottom = area = whole_pixels(area)
    plane = brightness[top:bottom, left:right].astype(np.float32)
    while min(plane.shape) > 2 * PIXELS_PER_CELL * CELLS:  # reduced once, for all the tunings
        plane = resize(plane, (plane.shape[1] // 2, plane.shape[0] // 2))
    for tuning in tunings:
        lattice = _AreaSearch(plane, area, tuning).lattice()
        if lattice and lattice.height > MIN_HEIGHT:
            yield lattice


class _Fit(NamedTuple):
    """A candidate lattice: its shape, where its patches start, and its detection score."""

    height: float
    shape: Array  # cells across, cells down, and the tilt in radians clockwise
    start: Array  # where a patch starts, across and down, in cells from the area's middle


class _AreaSearch:
    """Searches an area's spectra for a grid of watermark cells, about `tuning` cells a side."""

    def __init__(self, plane: Array, area: Box, tuning: Tuning) -> None:
        self.tuning, self.size = np.array(tuning), np.subtract(area[2:], area[:2])
        width, height = (cv2.getOptimalDFTSize(PIXELS_PER_CELL * n // 2) * 2 for n in tuning)
        plane = resize(plane, (width, height))
        self.spectra = self.template, self.period = template_spectrum(plane), period_spectrum(plane)
        self.middle = area[:2] + self.size * (0.5 + 0.5 / np.array([width, height]))
        self.tall = float(self.size[1] / self.size[0])
        # For the cells across, the cells down and the tilt: the change that moves the grid's
        # highest-frequency spectral peak by one cycle.
        self.step = np.array([0.5, 0.5, 0.5 / max(tuning[0] * self.tall, tuning[1] / self.tall)])

    def lattice(self) -> Lattice | None:
        """Returns the best-scoring lattice, or None if no spectral peak proposes one."""
        fits = [self._fit_phases(shape) for shape in self._likeliest_shapes()]
        return self._lattice(self._fitted(max(fits, key=lambda fit: fit.height))) if fits else None

    def _cycles(self, shapes: Array, spectrum: Spectrum) -> Array:
        """Returns the frequencies at which each candidate grid would put peaks in the spectrum.

        `shapes` is `(n, 3)`: each grid's cells across, cells down and tilt. The result is
        `(n, peaks, 2)`, in cycles across and down the area.
        """
        tilts = shapes[:, 2].astype(np.float32)
        cos, sin, axes = np.cos(tilts), np.sin(tilts), np.empty((len(shapes), 4), np.float32)
        axes[:, 0], axes[:, 1] = shapes[:, 0] * cos, shapes[:, 0] * sin * self.tall
        axes[:, 2], axes[:, 3] = shapes[:, 1] * sin / -self.tall, shapes[:, 1] * cos
        return (axes @ spectrum.axes_to_lines).reshape(len(shapes), -1, 2)

    def _likeliest_shapes(self) -> Iterator[Array]:
        """Yields the few candidate grids with the most power at their expected spectral peaks.

        Each is a *shape*: cells across, cells down and tilt. Near duplicates are skipped.
        """
        shapes = np.concatenate([*self._shapes_from_template(), *self._shapes_from_period()])
        ratios = shapes[:, :2] / self.tuning
        shapes = shapes[
            ((ratios > 1 / TUNING_RANGE_FACTOR) & (ratios < TUNING_RANGE_FACTOR)).all(1)
        ]
        if not len(shapes):
            return
        parts = np.array_split(shapes, 1 + len(shapes) // 8000)  # small enough for the CPU cache
        power = np.concatenate([self._power(part) for part in parts])
        kept = min(20 * SHAPES_TESTED, len(shapes))
        best = np.argpartition(-power, kept - 1)[:kept]
        shapes = shapes[best[np.argsort(-power[best])]]
        for _ in range(SHAPES_TESTED):
            if len(shapes):
                yield shapes[0]
                shapes = shapes[(np.abs(shapes - shapes[0]) > self.step).any(1)]

    def _power(self, shapes: Array) -> Array:
        """Scores `(n, 3)` candidate grids by the total power at their expected spectral peaks."""
        template, period = (
            np.minimum(s.power_at(self._cycles(shapes, s)), MAX_LINE_POWER) @ np.abs(s.heights)
            for s in self.spectra
        )
        return template + period

    def _shapes_from_template(self) -> Iterator[Array]:
        """Yields candidate grids that would explain the highest peaks of the template's spectrum.

        Each peak is assumed in turn to come from each wave of the synchronisation template, at each
        tilt. Every such assumption gives one row of an `(n, 3)` array: cells across, cells down,
        tilt.
        """
        count = min(int(2 * MAX_TILT_RADIANS / self.step[2]) + 1, MAX_TILTS_EACH_WAY)
        tilts = np.linspace(-MAX_TILT_RADIANS, MAX_TILT_RADIANS, 2 * count + 1)
        for way in (1, -1):
            lines = self.template.lines[way * self.template.lines[:, 1] > 0]
            ends = np.concatenate(
                [
                    lines * self.tuning / TUNING_RANGE_FACTOR,
                    lines * self.tuning * TUNING_RANGE_FACTOR,
                ]
            )
            x, y = self.template.peaks(ends.min(0), ends.max(0), TEMPLATE_PEAKS).T[..., None]
            across = x * np.cos(tilts) + y * np.sin(tilts) / self.tall
            down = y * np.cos(tilts) - x * np.sin(tilts) * self.tall
            for a, b in lines:
                yield _shapes(across / a, down / b, tilts)

    def _shapes_from_period(self) -> Iterator[Array]:
        """Yields candidate grids that would explain peaks near the axes of `period_spectrum`.

        A peak fixes the tilt and the cell count along its own axis. Every count in the searched
        range is tried for the other axis. Each array is `(n, 3)`: cells across, cells down, tilt.
        """
        for way, lean in ((1, self.tall), (-1, -1 / self.tall)):
            own, other = self.tuning[::way]
            reach = 2 * own * TUNING_RANGE_FACTOR * np.sin(MAX_TILT_RADIANS) * abs(lean)
            low, high = np.array(
                [(2 * own / TUNING_RANGE_FACTOR, -reach), (2 * own * TUNING_RANGE_FACTOR, reach)]
            )[:, ::way]
            along, aside = self.period.peaks(low, high, AXIS_PEAKS)[:, ::way].T[..., None]
            others = np.arange(
                other / TUNING_RANGE_FACTOR, other * TUNING_RANGE_FACTOR, COUNT_STEP_CELLS
            )
            counts = np.hypot(along, aside / lean) / 2, others
            yield _shapes(*counts[::way], np.arctan(aside / lean / along))

    def _fit_phases(self, shape: Array) -> _Fit:
        """Picks the best grid near `shape`, and finds its offset from the spectrum's phases."""
        near = shape + NEIGHBOUR_OFFSETS * self.step / 4
        template, period = (np.abs(self._lines(near, s) * s.heights).sum(1) for s in self.spectra)
        return self._best(
            near[None, np.hypot(template, period).argmax()], np.array([PATCH_STARTS_CELLS] * 2)
        )

    def _fitted(self, fit: _Fit) -> _Fit:
        """Returns the fit refined by hill climbing: roughly, then finely if it may be a mark.

        A very slight tilt is set to zero unless it scores clearly better.
        """
        fit = self._climbed(fit, ROUGH_STEP_CYCLES)
        if fit.height < MIN_ROUGH_HEIGHT:
            return fit
        fit = self._climbed(
            self._best(fit.shape[None], np.array([PATCH_STARTS_CELLS] * 2)), FINE_STEP_CYCLES
        )
        if abs(fit.shape[2]) > self.step[2] / 2:
            return fit
        upright = self._climbed(fit._replace(shape=fit.shape * (1, 1, 0)), FINE_STEP_CYCLES, False)
        return upright if upright.height**2 > fit.height**2 - MIN_TILT_IMPROVEMENT else fit

    def _climbed(self, fit: _Fit, steps: Sequence[float], tilting: bool = True) -> _Fit:
        """Hill-climbs on a grid's size, tilt and offset, with one move for each step size.

        If `tilting` is false, the tilt is held fixed.
        """
        for size in steps:
            shapes = fit.shape + NEIGHBOUR_OFFSETS * self.step * (size, size, size * tilting)
            fit = self._best(shapes, fit.start[:, None] + size * np.linspace(-0.4, 0.4, 7))
        return fit

    def _best(self, shapes: Array, starts: Array) -> _Fit:
        """Returns the combination of grid and offset that best matches the spectra, phase included.

        Args:
            shapes: `(m, 3)` candidate grids: cells across, cells down and tilt.
            starts: `(2, n)` candidate offsets of a patch's corner, in cells. The first row is
                across, and the second down.
        """
        squared = np.zeros((len(shapes), starts.shape[1], starts.shape[1]))
        for s in self.spectra:
            across, down = np.exp(2j * np.pi * s.lines.T[..., None] * starts[:, None])
            weighted = self._lines(shapes, s) * s.heights / np.linalg.norm(s.heights)
            squared += np.maximum(((down.T * weighted[:, None]) @ across).real, 0) ** 2
        best, row, column = np.unravel_index(squared.argmax(), squared.shape)
        return _Fit(np.sqrt(squared.max()), shapes[best], starts[[0, 1], [column, row]])

    def _lines(self, shapes: Array, spectrum: Spectrum) -> Array:
        """Returns `(grids, peaks)`: the spectrum's complex value at each grid's expected peaks.

        They are scaled so that, in pure noise, the real parts have a standard deviation of 1.
        """
        return spectrum.at(self._cycles(shapes, spectrum)) * np.sqrt(2)

    def _lattice(self, fit: _Fit) -> Lattice:
        """Converts a fitted grid to a `Lattice` in the view's pixels.

        If it scores well, the alternatives half a cell away are fitted and included.
        """
        template, period = (self._robust_height(fit, s) for s in self.spectra)
        height = float(np.hypot(template, period))
        rivals = map(self._place, self._rivals(fit)) if height > LIKELY_HEIGHT else ()
        return Lattice(self._place(fit), height, template, tuple(rivals))

    def _rivals(self, fit: _Fit) -> list[_Fit]:
        """Returns the three fits that are shifted half a cell across, down or both, best first."""
        starts = (fit.start + HALF_CELL_SHIFTS)[..., None] + np.arange(CELLS_PER_PATCH)
        fits = (self._best(fit.shape[None], each) for each in starts)
        tilting = bool(fit.shape[2])
        return sorted(
            (self._climbed(f, FINE_STEP_CYCLES, tilting) for f in fits), key=lambda f: -f.height
        )

    def _place(self, fit: _Fit) -> Affine:
        """Returns the map from the unit square to the 8×8 patches around the area's middle."""
        first = (
            (fit.start + CELLS_PER_PATCH / 2) % CELLS_PER_PATCH - CELLS_PER_PATCH / 2 - CELLS / 2
        )
        return (
            Affine.onto((*first, *(first + CELLS)))
            .then(Affine.scaling(*self.size / fit.shape[:2]))
            .then(Affine.tilting(np.degrees(fit.shape[2])))
            .then(Affine.moving(*self.middle))
        )

    def _robust_height(self, fit: _Fit, s: Spectrum) -> float:
        """Returns a fitted grid's score in one spectrum, with each peak capped near their median.

        A real watermark shows all its expected peaks. Stripes, or a grid that is right along one
        axis only, show just a few strong ones, so the cap lowers their score.
        """
        turned = self._lines(fit.shape[None], s)[0] * np.exp(2j * np.pi * s.lines @ fit.start)
        shares = turned.real / s.heights
        most = 1.5 * max(np.sort(shares)[len(shares) // 2 - 1], 0) + 1
        return max(float(np.minimum(shares, most) @ s.heights**2 / np.linalg.norm(s.heights)), 0)


def _shapes(*parts: Array) -> Array:
    """Broadcasts counts across, counts down and tilts together into `(n, 3)` shapes."""
    return np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, 3)
