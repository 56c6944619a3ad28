"""Quantisers, which put a thumbnail's coefficients in bins. All but the noise is in the format."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.haar import from_haar, haar

# A difference's bins, in zones. They widen, since sharpening scales the large differences.
EDGES = np.array([1, 2.5, 4.5, 7, 10, 14, 19, 26], np.float32)
LIMITS = np.r_[-np.inf, -EDGES[::-1], EDGES, np.inf].astype(np.float32)
BIN_OF = np.searchsorted(2 * EDGES, np.arange(53), "right").astype(np.float32)  # by half zones
MEANS = 2
DIAGONAL = 1.5  # times as wide at 128 px, where the mark's own carrier lies
SLACK_ZONES, SLACK_STEPS = 0.6, 0.4  # how far outside its signed bin a coefficient may lie
BUSY = 25.0  # the sum of the finest differences nearby, at which a copy's noise doubles


@dataclass(frozen=True)
class PlaneQuantiser:
    """How one plane is binned."""

    side: int
    zones: tuple[float, ...]  # for each level, finest first: differences under this are in bin 0
    step: float  # the width of a bin of means; one is centred on zero
    noise: tuple[float, ...]  # what a platform adds in a calm area, at each level and to the means
    # By a mean's level, the further noise that clipping gives it: near black, white or vivid.
    clipping: tuple[tuple[int, ...], tuple[float, ...]] = ((0, 25, 230, 255), (1.5, 0, 0, 1.5))

    def bands(self) -> Iterator["Band"]:
        for level, zone in enumerate(self.zones):
            side = self.side >> level + 1
            for width in (zone, zone, zone * DIAGONAL if side == 64 else zone):
                yield Band(side, width, self.noise[level], min(level, 1))
        yield Band(side, self.step, self.noise[-1], MEANS)


class Band(NamedTuple):
    side: int
    width: float  # its zone, or its step
    noise: float
    kind: int  # 0 for the finest differences, 1 for the others, or MEANS


@dataclass(frozen=True)
class Measure:
    """A thumbnail's coefficients, with what a decoder needs to know of each."""

    values: Array
    bins: Array  # signed, with 0 about zero
    margins: Array  # to the nearest edge: positive if it lies below, negative if above
    noise: Array

    @cached_property
    def sureness(self) -> Array:
        return np.abs(self.margins) / self.noise


class Quantiser:
    """Bins a thumbnail, with a part for each plane. The planes' coefficients form one array."""

    def __init__(self, *parts: PlaneQuantiser) -> None:
        self.parts, self.side = parts, parts[0].side
        self._bands = [band for part in parts for band in part.bands()]
        sides, self._widths, self.calm_noise, kinds = np.repeat(
            np.array(self._bands, np.float32).T, [band.side**2 for band in self._bands], axis=1
        )
        self.spans = 1 / sides  # the share of the picture's width that each is made from
        self._means = np.flatnonzero(kinds == MEANS)
        shares = np.where(kinds == MEANS, SLACK_STEPS, SLACK_ZONES)
        self.slack = (self._widths * shares).astype(np.float32)
        # Brightness's three kinds of band; then colour's differences, and its means.
        self.kinds = kinds.astype(int)
        self.kinds[self.side**2 :] = 3 + (kinds[self.side**2 :] == MEANS)

    @cached_property
    def supports(self) -> Array:
        """`(n, 4)`: the box that each coefficient is made from, as shares of the picture."""
        boxes = []
        for side, *_ in self._bands:
            row, column = np.divmod(np.arange(side**2), side)
            boxes.append(np.stack([column, row, column + 1, row + 1], 1) / side)
        return np.concatenate(boxes)

    def measure(self, planes: Sequence[Array]) -> Measure:
        pairs = list(zip(planes, self.parts, strict=True))
        transformed = [haar(plane, len(part.zones)) for plane, part in pairs]
        values = np.concatenate(transformed)
        widths = values / self._widths
        halves = np.minimum(2 * np.abs(widths), len(BIN_OF) - 1).astype(np.intp)
        bins = np.copysign(BIN_OF.take(halves), widths).astype(np.int8)
        bins[self._means] = np.floor(widths[self._means] + 0.5)
        low, high = self.bounds(bins)
        above, below = values - low, values - high
        margins = np.where(above < -below, above, below)
        noise = np.concatenate(list(map(_noise, transformed, self.parts)))
        return Measure(values, bins, margins, noise)

    def bounds(self, bins: Array) -> tuple[Array, Array]:
        places = bins.astype(np.intp) + len(EDGES)
        low, high = LIMITS.take(places, mode="clip"), LIMITS.take(places + 1, mode="clip")
        low[self._means], high[self._means] = bins[self._means] - 0.5, bins[self._means] + 0.5
        return low * self._widths, high * self._widths

    def spread(self, plane: Array) -> Array:
        """For each coefficient, a square plane's mean where that coefficient lies."""
        return np.concatenate([resize(plane, (band.side,) * 2).ravel() for band in self._bands])

    def split(self, coefficients: Array) -> list[Array]:
        """Cuts the one array into each plane's coefficients."""
        return np.split(coefficients, np.cumsum([part.side**2 for part in self.parts])[:-1])

    def planes(self, values: Array) -> list[Array]:
        pairs = zip(self.split(values), self.parts, strict=True)
        return [from_haar(own, len(part.zones)) for own, part in pairs]


def _noise(coefficients: Array, part: PlaneQuantiser) -> Array:
    finest = coefficients[: 3 * part.side**2 // 4].reshape(3, part.side // 2, -1)
    growth = 1 + cv2.blur(np.abs(finest).sum(0), (3, 3)) / BUSY
    noises = []
    for level in range(len(part.zones)):
        growth = resize(growth, (part.side >> level + 1,) * 2)
        noises += [part.noise[level] * growth.ravel()] * 3
    noises.append(part.noise[-1] * growth.ravel())
    means = coefficients[-len(noises[-1]) :]
    noises[-1] *= 1 + np.interp(means, *part.clipping).astype(np.float32)
    return np.concatenate(noises)


def _colour(*zones: float, step: float) -> tuple[PlaneQuantiser, PlaneQuantiser]:
    """The signer nudges no colour, so its noise is overstated, to have more of it corrected."""
    return (
        PlaneQuantiser(32, zones, step, (0.26, 0.2, 0.4), ((-60, -20, 20, 60), (1, 0, 0, 1))),
    ) * 2


LUMA_STEP = 255 / 42  # black and white lie in the middle of their bins
# By their number in the claim, finest first.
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
# Alpha is kept exactly, so it cannot be nudged; its bins are wide instead.
ALPHA_QUANTISER = Quantiser(PlaneQuantiser(64, (10, 10), 255 / 9, (0.15, 0.12, 0.2)))
