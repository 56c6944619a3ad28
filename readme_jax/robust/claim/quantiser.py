"""The quantisers that put the Haar coefficients of the signed thumbnail into numbered bins.

Haar coefficients are either means or differences. For differences, bin edges are given in *zones*:
one zone is half the width of the bin around zero. The bins are part of the format, but the
estimates of noise may change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.haar import from_haar, haar

# The edges between the quantisation bins for a Haar difference's magnitude, in zones (half-widths
# of the bin around zero). The bins widen, because sharpening changes large differences the most.
BIN_EDGES_ZONES = np.array([1, 2.5, 4.5, 7, 10, 14, 19, 26], np.float32)
SIGNED_EDGES_ZONES = np.r_[-np.inf, -BIN_EDGES_ZONES[::-1], BIN_EDGES_ZONES, np.inf].astype(
    np.float32
)
# A lookup table that gives the quantisation bin of a Haar difference. Its index is the difference's
# magnitude in quarter-widths of the bin around zero, rounded down.
BIN_BY_HALF_ZONE = np.searchsorted(2 * BIN_EDGES_ZONES, np.arange(53), "right").astype(np.float32)
KIND_MEANS = 2  # the `Band.kind` of a band of means
# The factor by which the bins are widened for the finest diagonal Haar band of a 128 px plane. The
# watermark has much of its own energy in that band.
DIAGONAL_ZONE_FACTOR = 1.5
# The slack: how far a copy's Haar coefficient may lie outside the bin that was signed for it.
SLACK_ZONES = 0.6  # for a difference, in half-widths of the bin around zero
SLACK_STEPS = 0.4  # for a mean, in bin widths
# The noise expected in a copy grows with texture. It is doubled where the magnitudes of the three
# finest Haar differences sum to this many grey levels.
NOISE_DOUBLING_LEVELS = 25.0


@dataclass(frozen=True)
class PlaneQuantiser:
    """The bin sizes and expected noise for one plane of the thumbnail."""

    side: int  # of the plane, in pixels
    # The half-width of the bin around zero, for the differences of each Haar level, finest first.
    zones: tuple[float, ...]
    step: float  # the width of each bin of means; one bin is centred on zero
    # The error expected in a copy's smooth areas: one value for each Haar level, then one for
    # means.
    noise: tuple[float, ...]
    # The extra noise that clipping adds to means near black, white or a vivid colour, as a curve to
    # interpolate. The first tuple holds values of the mean, and the second the extra noise at each,
    # as a multiple of the usual noise.
    clipping: tuple[tuple[int, ...], tuple[float, ...]] = ((0, 25, 230, 255), (1.5, 0, 0, 1.5))

    def bands(self) -> Iterator["Band"]:
        """Yields the plane's bands, in the order in which `haar` lays out its coefficients."""
        for level, zone in enumerate(self.zones):
            side = self.side >> level + 1
            for width in (zone, zone, zone * DIAGONAL_ZONE_FACTOR if side == 64 else zone):
                yield Band(side, width, self.noise[level], min(level, 1))
        yield Band(side, self.step, self.noise[-1], KIND_MEANS)


class Band(NamedTuple):
    """A square of Haar coefficients that share a level, a direction and a bin size."""

    side: int
    width: float  # for differences, the half-width of the bin around zero; for means, a bin's width
    noise: float
    kind: int  # 0 for the finest differences, 1 for the others, or KIND_MEANS


@dataclass(frozen=True)
class Measure:
    """A thumbnail's quantised Haar coefficients. Each field has one entry for each coefficient."""

    values: Array  # the Haar coefficients
    bins: Array  # each one's bin number; bin 0 is centred on zero
    margins: Array  # the value minus the nearest edge of its bin
    noise: Array  # the error that each is expected to have in a copy

    @cached_property
    def sureness(self) -> Array:
        """Each coefficient's distance from the nearest bin edge, in units of its noise."""
        return np.abs(self.margins) / self.noise


class Quantiser:
    """Quantises a whole thumbnail, with one `PlaneQuantiser` for each of its planes.

    The coefficients of all the planes are concatenated into one flat array.
    """

    def __init__(self, *parts: PlaneQuantiser) -> None:
        self.parts, self.side = parts, parts[0].side
        self._bands = [band for part in parts for band in part.bands()]
        sides, self._widths, self.calm_noise, kinds = np.repeat(
            np.array(self._bands, np.float32).T, [band.side**2 for band in self._bands], axis=1
        )
        self.spans = 1 / sides  # the share of the picture's width that each coefficient covers
        self._means = np.flatnonzero(kinds == KIND_MEANS)
        shares = np.where(kinds == KIND_MEANS, SLACK_STEPS, SLACK_ZONES)
        self.slack = (self._widths * shares).astype(np.float32)
        # A category for each coefficient, by which the decoder scales its expected noise. In
        # brightness, 0 is a finest difference, 1 another difference and 2 a mean. In colour, 3 is a
        # difference and 4 is a mean.
        self.kinds = kinds.astype(int)
        self.kinds[self.side**2 :] = 3 + (kinds[self.side**2 :] == KIND_MEANS)

    @cached_property
    def supports(self) -> Array:
        """`(n, 4)`: the box of the picture that each coefficient covers, as shares of its sides."""
        boxes = []
        for side, *_ in self._bands:
            row, column = np.divmod(np.arange(side**2), side)
            boxes.append(np.stack([column, row, column + 1, row + 1], 1) / side)
        return np.concatenate(boxes)

    def measure(self, planes: Sequence[Array]) -> Measure:
        """Transforms and quantises a thumbnail, given as one square array for each plane."""
        pairs = list(zip(planes, self.parts, strict=True))
        transformed = [haar(plane, len(part.zones)) for plane, part in pairs]
        values = np.concatenate(transformed)
        widths = values / self._widths
        halves = np.minimum(2 * np.abs(widths), len(BIN_BY_HALF_ZONE) - 1).astype(np.intp)
        bins = np.copysign(BIN_BY_HALF_ZONE.take(halves), widths).astype(np.int8)
        bins[self._means] = np.floor(widths[self._means] + 0.5)
        low, high = self.bounds(bins)
        above, below = values - low, values - high
        margins = np.where(above < -below, above, below)
        noise = np.concatenate(list(map(_noise, transformed, self.parts)))
        return Measure(values, bins, margins, noise)

    def bounds(self, bins: Array) -> tuple[Array, Array]:
        """Returns the lower and upper edges of each coefficient's bin, in levels."""
        places = bins.astype(np.intp) + len(BIN_EDGES_ZONES)
        low, high = (
            SIGNED_EDGES_ZONES.take(places, mode="clip"),
            SIGNED_EDGES_ZONES.take(places + 1, mode="clip"),
        )
        low[self._means], high[self._means] = bins[self._means] - 0.5, bins[self._means] + 0.5
        return low * self._widths, high * self._widths

    def spread(self, plane: Array) -> Array:
        """Returns, for each coefficient, the mean of a square `plane` over the box it covers."""
        return np.concatenate([resize(plane, (band.side,) * 2).ravel() for band in self._bands])

    def split(self, coefficients: Array) -> list[Array]:
        """Splits the flat array of coefficients into one array for each plane."""
        return np.split(coefficients, np.cumsum([part.side**2 for part in self.parts])[:-1])

    def planes(self, values: Array) -> list[Array]:
        """Returns the thumbnail's square planes, rebuilt from the flat array of coefficients."""
        pairs = zip(self.split(values), self.parts, strict=True)
        return [from_haar(own, len(part.zones)) for own, part in pairs]


def _noise(coefficients: Array, part: PlaneQuantiser) -> Array:
    """Returns the error to expect in each of one plane's coefficients, after typical recompression.

    It grows with the texture nearby. For means it also grows near the levels where colours clip.
    """
    finest = coefficients[: 3 * part.side**2 // 4].reshape(3, part.side // 2, -1)
    growth = 1 + cv2.blur(np.abs(finest).sum(0), (3, 3)) / NOISE_DOUBLING_LEVELS
    noises = []
    for level in range(len(part.zones)):
        growth = resize(growth, (part.side >> level + 1,) * 2)
        noises += [part.noise[level] * growth.ravel()] * 3
    noises.append(part.noise[-1] * growth.ravel())
    means = coefficients[-len(noises[-1]) :]
    noises[-1] *= 1 + np.interp(means, *part.clipping).astype(np.float32)
    return np.concatenate(noises)


def _colour(*zones: float, step: float) -> tuple[PlaneQuantiser, PlaneQuantiser]:
    """Returns the quantisers for Cb and Cr, which are the same.

    Their noise is overstated on purpose. The signer moves brightness coefficients away from the
    edges of their bins, but not colour ones, so error correction should suspect colour first.
    """
    return (
        PlaneQuantiser(32, zones, step, (0.26, 0.2, 0.4), ((-60, -20, 20, 60), (1, 0, 0, 1))),
    ) * 2


LUMA_STEP = 255 / 42  # divides 255, so that black and white lie in the middle of their bins
# The thumbnail quantisers that a signer can choose from, the finest first. The signed payload
# stores an index into this tuple, so the order is part of the format.
QUANTISERS = (
    Quantiser(
        PlaneQuantiser(128, (4, 3.5, 3), LUMA_STEP, (0.2, 0.13, 0.09, 0.17)), *_colour(4, 3, step=5)
    ),
    Quantiser(
        PlaneQuantiser(128, (7, 4, 3), LUMA_STEP, (0.2, 0.13, 0.09, 0.17)), *_colour(6, 4, step=6)
    ),
    Quantiser(PlaneQuantiser(64, (4, 3), LUMA_STEP, (0.11, 0.08, 0.17)), *_colour(6, 4, step=6)),
    Quantiser(
        PlaneQuantiser(64, (8, 5), 2 * LUMA_STEP, (0.11, 0.08, 0.17)), *_colour(12, 8, step=12)
    ),
)
# The quantiser for the thumbnail of the alpha channel. The signer never changes alpha, so it cannot
# move these coefficients away from the edges of their bins. The bins are wide instead.
ALPHA_QUANTISER = Quantiser(PlaneQuantiser(64, (10, 10), 255 / 9, (0.15, 0.12, 0.2)))
