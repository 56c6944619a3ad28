"""The sharp lines that a mark puts in a picture's spectrum, whatever its bits.

There are two sets. The template's waves show in texture. In calm areas, the picture filtered with
the carrier and squared has bright spots at the cells' centres, so it repeats with the cells.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, PATCH, Array
from readme_jax.robust.mark.template import WAVES

SAMPLES = 7  # pixels to a cell in the plane that is analysed: enough for the template's finest wave
PADDING = 2  # samples of a spectrum for each cycle
LEFT, TOP = 0.12, 0.43  # cycles a pixel: no line falls further to the left, or any other way
NOISE_REACH = 15  # cycles over which the noise is averaged
RIDGE, RIDGE_SHARE = 31, 0.7  # cycles along a row or column; chance seldom lifts it past the rest
OUTLIER = 5  # times the noise: more is a line, and no part of the noise

# Each line's cycles in a cell, across and down, and its usual height.
TEMPLATE = np.array([(a, way * b) for a, b in WAVES for way in (1, -1)]) * CELL / PATCH
TEMPLATE_HEIGHTS = np.ones(len(TEMPLATE))
PERIOD = np.array([(2, 0), (0, 2), (2, 2), (2, -2), (1, 0), (0, 1)], float)
PERIOD_HEIGHTS = np.array([1, 1, 0.7, 0.7, -0.55, -0.55])


@dataclass(frozen=True)
class Spectrum:
    """A plane's Fourier transform, with the lines that a mark would put in it.

    Phases are measured from the middle pixel, and sizes in units of the noise near each frequency.
    """

    lines: Array  # (n, 2)
    heights: Array  # (n,)
    values: Array  # (h, w, 2): real and imaginary
    power: Array  # (h, w)
    zero: Array  # the column and row of the zero frequency

    @cached_property
    def axes_to_lines(self) -> Array:
        """The `(4, 2n)` matrix from the frequencies of a lattice's two axes to each line's."""
        return np.kron(self.lines.T, np.eye(2)).astype(np.float32)

    def power_at(self, cycles: Array) -> Array:
        """Gives the power at the samples nearest to `(m, n, 2)` cycles across and down."""
        return self._sampled(self.power, cycles, cv2.INTER_NEAREST)

    def at(self, cycles: Array) -> Array:
        """Gives the complex values at those cycles, interpolated between samples."""
        return self._sampled(self.values, cycles, cv2.INTER_LANCZOS4).view(np.complex64)[..., 0]

    def peaks(self, low: Array, high: Array, count: int) -> Array:
        """Gives `(count, 2)`: the cycles of the highest peaks between two corners."""
        first, last = (self.zero + PADDING * np.array([low, high])).clip(0).astype(int)
        power = self.power[first[1] : last[1], first[0] : last[0]]
        rows, columns = np.nonzero(power == cv2.dilate(power, np.ones((3, 3), np.uint8)))
        best = np.argsort(-power[rows, columns])[:count]
        return (np.c_[columns[best], rows[best]] + first - self.zero) / PADDING

    def _sampled(self, plane: Array, cycles: Array, kind: int) -> Array:
        places = np.multiply(cycles, PADDING, dtype=np.float32)
        places[..., 0] += int(self.zero[0])
        places[..., 1] += int(self.zero[1])
        return cv2.remap(plane, places, None, kind)  # type: ignore[call-overload, no-any-return]


def template_spectrum(plane: Array) -> Spectrum:
    """Gives the spectrum in which the synchronisation template shows.

    Fine detail is evened out first, since the template is as loud as its cover, up to a limit.
    """
    kernel = np.array([-0.5, 1, -0.5], np.float32)
    detail = cv2.sepFilter2D(plane, -1, kernel, kernel)
    power = cv2.GaussianBlur(detail * detail, (7, 7), 1.1)
    even = detail * (np.sqrt(power) - 0.3).clip(0, 7) / (power + 2)
    return _spectrum(even, TEMPLATE, TEMPLATE_HEIGHTS)


def period_spectrum(plane: Array) -> Spectrum:
    """Gives the spectrum in which the cells' own period shows.

    It is that of the carrier's energy against its surroundings, counted most in calm areas.
    """
    cells = np.arange(-9, 10, dtype=np.float32) / SAMPLES
    wave = np.sin(2 * np.pi * cells / 1.1) * np.exp(-((cells / 0.45) ** 2) / 2)
    wave /= np.linalg.norm(wave)
    energy = np.square(cv2.sepFilter2D(plane, -1, wave, wave))
    usual = cv2.blur(energy, (SAMPLES, SAMPLES)) + 0.15
    relative = energy / usual
    spots = (relative - cv2.blur(relative, (15, 15))) / (1 + usual / 10)
    return _spectrum(spots, PERIOD, PERIOD_HEIGHTS)


def _spectrum(plane: Array, lines: Array, heights: Array) -> Spectrum:
    """Transforms a plane whose sides are even, and divides by the noise near each frequency."""
    values, zero = _transform(plane)
    power = np.square(np.abs(values))
    coarse = np.ascontiguousarray(power[::PADDING, ::PADDING])
    reach = (NOISE_REACH, NOISE_REACH)
    coarse = np.minimum(coarse, OUTLIER * cv2.blur(coarse, reach))
    noise = cv2.blur(coarse, reach) + 1e-12
    for ridge in ((RIDGE, 1), (1, RIDGE)):  # upright edges put their power along the axes
        noise = np.maximum(noise, RIDGE_SHARE * cv2.blur(coarse, ridge))
    scale = cv2.resize(1 / np.sqrt(noise), power.shape[::-1])
    values *= scale
    power *= scale * scale
    pairs = values.view(np.float32).reshape(*values.shape, 2)
    return Spectrum(lines, heights.astype(np.float32), pairs, power, zero)


def _transform(plane: Array) -> tuple[Array, Array]:
    """Gives the part of the padded transform that lines fall in, and its zero frequency's place.

    The left half mirrors the right, so only as much is kept as a tilt can carry a line into.
    """
    height, width = plane.shape
    left, right, half = (
        PADDING * int(side * share) for side, share in ((width, LEFT), (width, TOP), (height, TOP))
    )
    rows = np.fft.rfft(_padded(plane), norm="ortho")  # the default is worked in double precision
    rows = np.hstack([rows[:, left:0:-1].conj(), rows[:, :right]])
    columns = np.fft.fft(_padded(rows.T), norm="ortho")
    return np.hstack([columns[:, -half:], columns[:, :half]]).T.copy(), np.array([left, half])


def _padded(rows: Array) -> Array:
    """Pads each row with zeros, with its middle first, so that phases are measured from there."""
    half = rows.shape[1] // 2
    padded = np.zeros((len(rows), PADDING * rows.shape[1]), rows.dtype)
    padded[:, :half], padded[:, -half:] = rows[:, half:], rows[:, :half]
    return padded
