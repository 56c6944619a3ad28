"""Finding the lattice of the mark's cells, at any size and a tilt, from its spectral lines.

A lattice has a *shape*: how many cells span the area across and down, and its tilt. Each high peak
in a spectrum suggests some shapes, which are scored by the power at all their lines. The lines'
phases then confirm the best few, and say where a patch starts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, CELLS, PATCH, Array, resize
from readme_jax.imaging.geometry import Affine, Box, whole_pixels
from readme_jax.robust.locate.lines import SAMPLES, Spectrum, period_spectrum, template_spectrum

Tuning: TypeAlias = tuple[int, int]  # cells across and down that the filters are made for
SPREAD = 1.36  # a tuning serves counts within this factor of its own
MOST_TILT = np.radians(10.5)
MOST_TILTS_TRIED = 100  # to either side; only a panorama would need more
TEMPLATE_PEAKS, AXIS_PEAKS = 50, 14  # that suggest shapes: on each diagonal, and on each axis
COUNT_STEP = 0.2  # cells: the highest line then moves by less than half its width
LINE_CAP = 12  # times the noise: one strong line, as JPEG's blocks make, must not be enough
GUESSES = 5  # shapes whose phases are tested, for each tuning; the best is then fitted
# Heights, in standard deviations of chance. The best of a million shapes is about 7 by chance.
ROUGHLY_POSSIBLE, POSSIBLE, LIKELY, STRONG = 6.7, 7.1, 8.2, 10.0
UPRIGHT_ODDS = 10  # the squared height must gain this much from a tilt, or none is assumed
ROUGH_STEPS, FINE_STEPS = (0.15, 0.1), (0.08, 0.04, 0.04, 0.02)  # cycles of the highest line
IN_PATCH = PATCH // CELL
STARTS = np.arange(0, IN_PATCH, 1 / 12)  # cells: where a patch may start
HALVES = np.array([(0.5, 0), (0, 0.5), (0.5, 0.5)])
AROUND = np.array(list(product((0, -1, 1), repeat=3)))


@dataclass(frozen=True)
class Lattice:
    """A grid of cells that may be the mark's. Heights are in standard deviations of chance."""

    place: Affine  # from the unit square to 8×8 patches about the area's middle
    height: float  # of all its lines
    template: float  # of the template's alone, without which a patch's start is a guess
    rivals: tuple[Affine, ...] = ()  # half a cell away: the lines hardly tell a centre from an edge


def lattices(brightness: Array, area: Box, tunings: Sequence[Tuning]) -> Iterator[Lattice]:
    """Yields the lattices in an area that may be the mark's, at most one for each tuning.

    A lattice's first patch need not be the mark's first.
    """
    left, top, right, bottom = area = whole_pixels(area)
    plane = brightness[top:bottom, left:right].astype(np.float32)
    while min(plane.shape) > 2 * SAMPLES * CELLS:  # once, and not for each tuning
        plane = resize(plane, (plane.shape[1] // 2, plane.shape[0] // 2))
    for tuning in tunings:
        lattice = _AreaSearch(plane, area, tuning).lattice()
        if lattice and lattice.height > POSSIBLE:
            yield lattice


class _Fit(NamedTuple):
    """A shape and a start, with the height that the spectra's lines have there."""

    height: float
    shape: Array  # cells across, cells down, and radians clockwise
    start: Array  # of a patch, in cells from the area's middle


class _AreaSearch:
    """The search of one area's two spectra, through one tuning."""

    def __init__(self, plane: Array, area: Box, tuning: Tuning) -> None:
        self.tuning, self.size = np.array(tuning), np.subtract(area[2:], area[:2])
        width, height = (cv2.getOptimalDFTSize(SAMPLES * n // 2) * 2 for n in tuning)
        plane = resize(plane, (width, height))
        self.spectra = self.template, self.period = template_spectrum(plane), period_spectrum(plane)
        self.middle = area[:2] + self.size * (0.5 + 0.5 / np.array([width, height]))
        self.tall = float(self.size[1] / self.size[0])
        # The changes of shape that move the highest line by one cycle.
        self.step = np.array([0.5, 0.5, 0.5 / max(tuning[0] * self.tall, tuning[1] / self.tall)])

    def lattice(self) -> Lattice | None:
        """Gives the lattice whose lines are highest, or None if no peak suggests one."""
        fits = [self._fit_phases(shape) for shape in self._likeliest_shapes()]
        return self._lattice(self._fitted(max(fits, key=lambda fit: fit.height))) if fits else None

    def _cycles(self, shapes: Array, spectrum: Spectrum) -> Array:
        """Gives `(shapes, lines, 2)`: where the lines fall, in cycles across and down the area."""
        tilts = shapes[:, 2].astype(np.float32)
        cos, sin, axes = np.cos(tilts), np.sin(tilts), np.empty((len(shapes), 4), np.float32)
        axes[:, 0], axes[:, 1] = shapes[:, 0] * cos, shapes[:, 0] * sin * self.tall
        axes[:, 2], axes[:, 3] = shapes[:, 1] * sin / -self.tall, shapes[:, 1] * cos
        return (axes @ spectrum.axes_to_lines).reshape(len(shapes), -1, 2)

    def _likeliest_shapes(self) -> Iterator[Array]:
        """Yields the few shapes with most power at their lines, no two of them alike."""
        shapes = np.concatenate([*self._shapes_from_template(), *self._shapes_from_period()])
        ratios = shapes[:, :2] / self.tuning
        shapes = shapes[((ratios > 1 / SPREAD) & (ratios < SPREAD)).all(1)]
        if not len(shapes):
            return
        parts = np.array_split(shapes, 1 + len(shapes) // 8000)  # these stay in the cache
        power = np.concatenate([self._power(part) for part in parts])
        kept = min(20 * GUESSES, len(shapes))
        best = np.argpartition(-power, kept - 1)[:kept]
        shapes = shapes[best[np.argsort(-power[best])]]
        for _ in range(GUESSES):
            if len(shapes):
                yield shapes[0]
                shapes = shapes[(np.abs(shapes - shapes[0]) > self.step).any(1)]

    def _power(self, shapes: Array) -> Array:
        """Scores each shape by the power at all its lines, whatever their phases."""
        template, period = (
            np.minimum(s.power_at(self._cycles(shapes, s)), LINE_CAP) @ np.abs(s.heights)
            for s in self.spectra
        )
        return template + period

    def _shapes_from_template(self) -> Iterator[Array]:
        """Yields shapes that would make a peak one of the template's lines, at each tilt."""
        count = min(int(2 * MOST_TILT / self.step[2]) + 1, MOST_TILTS_TRIED)
        tilts = np.linspace(-MOST_TILT, MOST_TILT, 2 * count + 1)
        for way in (1, -1):
            lines = self.template.lines[way * self.template.lines[:, 1] > 0]
            ends = np.concatenate([lines * self.tuning / SPREAD, lines * self.tuning * SPREAD])
            x, y = self.template.peaks(ends.min(0), ends.max(0), TEMPLATE_PEAKS).T[..., None]
            across = x * np.cos(tilts) + y * np.sin(tilts) / self.tall
            down = y * np.cos(tilts) - x * np.sin(tilts) * self.tall
            for a, b in lines:
                yield _shapes(across / a, down / b, tilts)

    def _shapes_from_period(self) -> Iterator[Array]:
        """Yields shapes from peaks near an axis. Each fixes the tilt and that axis' count."""
        for way, lean in ((1, self.tall), (-1, -1 / self.tall)):
            own, other = self.tuning[::way]
            reach = 2 * own * SPREAD * np.sin(MOST_TILT) * abs(lean)
            low, high = np.array([(2 * own / SPREAD, -reach), (2 * own * SPREAD, reach)])[:, ::way]
            along, aside = self.period.peaks(low, high, AXIS_PEAKS)[:, ::way].T[..., None]
            others = np.arange(other / SPREAD, other * SPREAD, COUNT_STEP)
            counts = np.hypot(along, aside / lean) / 2, others
            yield _shapes(*counts[::way], np.arctan(aside / lean / along))

    def _fit_phases(self, shape: Array) -> _Fit:
        """Finds where a patch starts, for the best shape near this one."""
        near = shape + AROUND * self.step / 4
        template, period = (np.abs(self._lines(near, s) * s.heights).sum(1) for s in self.spectra)
        return self._best(near[None, np.hypot(template, period).argmax()], np.array([STARTS] * 2))

    def _fitted(self, fit: _Fit) -> _Fit:
        """Improves a fit roughly, and then finely if it may be a mark. It prefers no tilt."""
        fit = self._climbed(fit, ROUGH_STEPS)
        if fit.height < ROUGHLY_POSSIBLE:
            return fit
        fit = self._climbed(self._best(fit.shape[None], np.array([STARTS] * 2)), FINE_STEPS)
        if abs(fit.shape[2]) > self.step[2] / 2:
            return fit
        upright = self._climbed(fit._replace(shape=fit.shape * (1, 1, 0)), FINE_STEPS, False)
        return upright if upright.height**2 > fit.height**2 - UPRIGHT_ODDS else fit

    def _climbed(self, fit: _Fit, steps: Sequence[float], tilting: bool = True) -> _Fit:
        """Moves to the best shape and start near by, once for each size of step."""
        for size in steps:
            shapes = fit.shape + AROUND * self.step * (size, size, size * tilting)
            fit = self._best(shapes, fit.start[:, None] + size * np.linspace(-0.4, 0.4, 7))
        return fit

    def _best(self, shapes: Array, starts: Array) -> _Fit:
        """Tries every shape with every pair of `(2, n)` starts, and gives the best fit."""
        squared = np.zeros((len(shapes), starts.shape[1], starts.shape[1]))
        for s in self.spectra:
            across, down = np.exp(2j * np.pi * s.lines.T[..., None] * starts[:, None])
            weighted = self._lines(shapes, s) * s.heights / np.linalg.norm(s.heights)
            squared += np.maximum(((down.T * weighted[:, None]) @ across).real, 0) ** 2
        best, row, column = np.unravel_index(squared.argmax(), squared.shape)
        return _Fit(np.sqrt(squared.max()), shapes[best], starts[[0, 1], [column, row]])

    def _lines(self, shapes: Array, spectrum: Spectrum) -> Array:
        """Gives `(shapes, lines)` values, whose real parts have a deviation of 1 by chance."""
        return spectrum.at(self._cycles(shapes, spectrum)) * np.sqrt(2)

    def _lattice(self, fit: _Fit) -> Lattice:
        """Describes a fit in the picture's pixels, with its rivals if it is likely to be a mark."""
        template, period = (self._even_height(fit, s) for s in self.spectra)
        height = float(np.hypot(template, period))
        rivals = map(self._place, self._rivals(fit)) if height > LIKELY else ()
        return Lattice(self._place(fit), height, template, tuple(rivals))

    def _rivals(self, fit: _Fit) -> list[_Fit]:
        """Gives the fits that start half a cell away, the best first."""
        starts = (fit.start + HALVES)[..., None] + np.arange(IN_PATCH)
        fits = (self._best(fit.shape[None], each) for each in starts)
        tilting = bool(fit.shape[2])
        return sorted(
            (self._climbed(f, FINE_STEPS, tilting) for f in fits), key=lambda f: -f.height
        )

    def _place(self, fit: _Fit) -> Affine:
        """Gives the map from the unit square to 8×8 of the fit's patches, about the middle."""
        first = (fit.start + IN_PATCH / 2) % IN_PATCH - IN_PATCH / 2 - CELLS / 2
        return (
            Affine.onto((*first, *(first + CELLS)))
            .then(Affine.scaling(*self.size / fit.shape[:2]))
            .then(Affine.tilting(np.degrees(fit.shape[2])))
            .then(Affine.moving(*self.middle))
        )

    def _even_height(self, fit: _Fit, s: Spectrum) -> float:
        """Gives a height to which no single line adds much.

        A mark has all its lines. Stripes, or a lattice that is right one way only, have few.
        """
        turned = self._lines(fit.shape[None], s)[0] * np.exp(2j * np.pi * s.lines @ fit.start)
        shares = turned.real / s.heights
        most = 1.5 * max(np.sort(shares)[len(shares) // 2 - 1], 0) + 1
        return max(float(np.minimum(shares, most) @ s.heights**2 / np.linalg.norm(s.heights)), 0)


def _shapes(*parts: Array) -> Array:
    """Stacks counts across, counts down and tilts, which broadcast, into `(n, 3)` shapes."""
    return np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, 3)
