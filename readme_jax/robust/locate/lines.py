"""Computes the spectra in which a mark shows as sharp peaks (lines), whatever its bits.

There are two. In textured areas, the waves of the synchronisation template give lines. In smooth
areas, filtering the picture with the mark's carrier and squaring it gives a bright spot at each
cell's centre, and the period of those spots gives lines.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELL, PATCH, Array
from readme_jax.robust.mark.template import WAVES

PIXELS_PER_CELL = 7  # in the analysed plane; enough to resolve the template's finest wave
SAMPLES_PER_CYCLE = 2  # the transform is zero-padded by this factor, for interpolation

# The part of the spectrum that is kept, in cycles per pixel. The watermark has no peak outside it.
MAX_FREQUENCY = 0.43  # to the right, upwards and downwards
MAX_NEGATIVE_FREQUENCY = 0.12  # for negative horizontal frequencies, which only a tilt produces

# Estimating the noise floor.
NOISE_WINDOW_CYCLES = 15  # the side of the square over which power is averaged
# Power is capped at this many times that average, so that peaks do not raise the noise floor.
MAX_NOISE_RATIO = 5
RIDGE_WINDOW_CYCLES = 31  # power is also averaged along a row or column of this length
# The row or column average is multiplied by this factor, so that it raises the noise floor only
# along a real ridge and seldom by chance.
RIDGE_SHARE = 0.7

# The peaks that a watermark puts in each of the two spectra. `*_LINES` holds their frequencies, in
# cycles per cell across and down, and `*_HEIGHTS` their expected signed amplitudes.
TEMPLATE_LINES = np.array([(a, way * b) for a, b in WAVES for way in (1, -1)]) * CELL / PATCH
TEMPLATE_HEIGHTS = np.ones(len(TEMPLATE_LINES))
PERIOD_LINES = np.array([(2, 0), (0, 2), (2, 2), (2, -2), (1, 0), (0, 1)], float)
PERIOD_HEIGHTS = np.array([1, 1, 0.7, 0.7, -0.55, -0.55])


@dataclass(frozen=True)
class Spectrum:
    """An image's Fourier transform, and the peaks (`lines`) that a watermark would put in it.

    Phases are measured from the middle pixel. Magnitudes are divided by the local noise floor.
    """

    lines: Array  # (n, 2): each line's cycles per cell, across and down
    heights: Array  # (n,): each line's expected amplitude
    values: Array  # (h, w, 2): real and imaginary
    power: Array  # (h, w): the squared magnitude of `values`
    zero: Array  # the column and row of the zero frequency

    @cached_property
    def axes_to_lines(self) -> Array:
        """The `(4, 2n)` matrix that gives the frequencies of the n peaks of a grid of cells.

        It multiplies the frequency vectors of the grid's two axes, concatenated into four numbers.
        """
        return np.kron(self.lines.T, np.eye(2)).astype(np.float32)

    def power_at(self, cycles: Array) -> Array:
        """Returns the `(m, n)` power at the samples nearest to `(m, n, 2)` frequencies."""
        return self._sampled(self.power, cycles, cv2.INTER_NEAREST)

    def at(self, cycles: Array) -> Array:
        """Returns the `(m, n)` complex values at `(m, n, 2)` frequencies, interpolated."""
        return self._sampled(self.values, cycles, cv2.INTER_LANCZOS4).view(np.complex64)[..., 0]

    def peaks(self, low: Array, high: Array, count: int) -> Array:
        """Returns `(count, 2)`: the frequencies of the highest local maxima of power.

        Only the rectangle of frequencies from `low` to `high`, each (across, down), is searched.
        """
        first, last = (self.zero + SAMPLES_PER_CYCLE * np.array([low, high])).clip(0).astype(int)
        power = self.power[first[1] : last[1], first[0] : last[0]]
        rows, columns = np.nonzero(power == cv2.dilate(power, np.ones((3, 3), np.uint8)))
        best = np.argsort(-power[rows, columns])[:count]
        return (np.c_[columns[best], rows[best]] + first - self.zero) / SAMPLES_PER_CYCLE

    def _sampled(self, plane: Array, cycles: Array, kind: int) -> Array:
        """Samples `plane` at frequencies given in cycles, with OpenCV's interpolation `kind`."""
        places = np.multiply(cycles, SAMPLES_PER_CYCLE, dtype=np.float32)
        places[..., 0] += int(self.zero[0])
        places[..., 1] += int(self.zero[1])
        return cv2.remap(plane, places, None, kind)  # type: ignore[call-overload, no-any-return]


def template_spectrum(plane: Array) -> Spectrum:
    """Returns a spectrum of grey levels in which the synchronisation template shows as peaks.

    The plane is high-pass filtered and weighted by its local contrast first. The signer makes the
    template stronger in stronger texture, up to a limit, and the weights follow that.
    """
    kernel = np.array([-0.5, 1, -0.5], np.float32)
    detail = cv2.sepFilter2D(plane, -1, kernel, kernel)
    power = cv2.GaussianBlur(detail * detail, (7, 7), 1.1)
    even = detail * (np.sqrt(power) - 0.3).clip(0, 7) / (power + 2)
    return _spectrum(even, TEMPLATE_LINES, TEMPLATE_HEIGHTS)


def period_spectrum(plane: Array) -> Spectrum:
    """Returns a spectrum of grey levels in which the spacing of watermark cells shows as peaks.

    It transforms the energy at the carrier's frequency, relative to the local average. Smooth areas
    get the most weight, because texture hides the carrier.
    """
    cells = np.arange(-9, 10, dtype=np.float32) / PIXELS_PER_CELL
    wave = np.sin(2 * np.pi * cells / 1.1) * np.exp(-((cells / 0.45) ** 2) / 2)
    wave /= np.linalg.norm(wave)
    energy = np.square(cv2.sepFilter2D(plane, -1, wave, wave))
    usual = cv2.blur(energy, (PIXELS_PER_CELL, PIXELS_PER_CELL)) + 0.15
    relative = energy / usual
    spots = (relative - cv2.blur(relative, (15, 15))) / (1 + usual / 10)
    return _spectrum(spots, PERIOD_LINES, PERIOD_HEIGHTS)


def _spectrum(plane: Array, lines: Array, heights: Array) -> Spectrum:
    """Returns the spectrum of a plane with even sides, divided by the local noise floor."""
    values, zero = _transform(plane)
    power = np.square(np.abs(values))
    coarse = np.ascontiguousarray(power[::SAMPLES_PER_CYCLE, ::SAMPLES_PER_CYCLE])
    reach = (NOISE_WINDOW_CYCLES, NOISE_WINDOW_CYCLES)
    coarse = np.minimum(coarse, MAX_NOISE_RATIO * cv2.blur(coarse, reach))
    noise = cv2.blur(coarse, reach) + 1e-12
    # Horizontal and vertical edges raise the noise in ridges along the spectrum's axes. Raise the
    # noise floor there too, so that a ridge is not taken for a peak.
    for ridge in ((RIDGE_WINDOW_CYCLES, 1), (1, RIDGE_WINDOW_CYCLES)):
        noise = np.maximum(noise, RIDGE_SHARE * cv2.blur(coarse, ridge))
    scale = cv2.resize(1 / np.sqrt(noise), power.shape[::-1])
    values *= scale
    power *= scale * scale
    pairs = values.view(np.float32).reshape(*values.shape, 2)
    return Spectrum(lines, heights.astype(np.float32), pairs, power, zero)


def _transform(plane: Array) -> tuple[Array, Array]:
    """Returns the useful part of the zero-padded FFT, and the column and row of frequency zero.

    A real image's spectrum is symmetric, so negative horizontal frequencies are kept only as far as
    a tilt can move one of the watermark's peaks into them.
    """
    height, width = plane.shape
    left, right, half = (
        SAMPLES_PER_CYCLE * int(side * share)
        for side, share in (
            (width, MAX_NEGATIVE_FREQUENCY),
            (width, MAX_FREQUENCY),
            (height, MAX_FREQUENCY),
        )
    )
    # With the default `norm`, NumPy would compute in double precision, which is slower.
    rows = np.fft.rfft(_padded(plane), norm="ortho")
    rows = np.hstack([rows[:, left:0:-1].conj(), rows[:, :right]])
    columns = np.fft.fft(_padded(rows.T), norm="ortho")
    return np.hstack([columns[:, -half:], columns[:, :half]]).T.copy(), np.array([left, half])


def _padded(rows: Array) -> Array:
    """Zero-pads each row, rotated to start at its middle so that phases refer to the middle."""
    half = rows.shape[1] // 2
    padded = np.zeros((len(rows), SAMPLES_PER_CYCLE * rows.shape[1]), rows.dtype)
    padded[:, :half], padded[:, -half:] = rows[:, half:], rows[:, :half]
    return padded
