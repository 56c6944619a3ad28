"""The bins that a seal puts a thumbnail's coefficients in. All but the noise is in the format."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.thumbnail import from_haar, haar

# A difference's bins, in zones. They widen, since sharpening scales the large differences.
EDGES = np.array([1, 2.5, 4.5, 7, 10, 14, 19, 26], np.float32)
DIAGONAL = 1.5  # times as wide at 128 px, where the mark's own carrier lies
SLACK_ZONES, SLACK_STEPS = 0.6, 0.4  # how far outside its signed bin a coefficient may lie
BUSY = 25.0  # the sum of the finest differences nearby, at which a copy's noise doubles


@dataclass(frozen=True)
class Ruling:
    """How one plane is binned."""

    side: int
    zones: tuple[float, ...]  # for each level, finest first: differences under this are in bin 0
    step: float  # the width of a bin of means; one is centred on zero
    noise: tuple[float, ...]  # what a platform adds in a calm area, at each level and to the means
    # By a mean's level, the further noise that clipping gives it: near black, white or vivid.
    clipping: tuple[tuple[int, ...], tuple[float, ...]] = ((0, 25, 230, 255), (1.5, 0, 0, 1.5))

    def bands(self) -> Iterator[tuple[int, Array, float, float]]:
        """Each band's side, its bins' edges, its slack and its noise."""
        for level, zone in enumerate(self.zones):
            side = self.side >> level + 1
            for width in (zone, zone, zone * DIAGONAL if side == 64 else zone):
                edges = width * np.r_[-EDGES[::-1], EDGES]
                yield side, edges, width * SLACK_ZONES, self.noise[level]
        reach = int(255 / self.step) + 1
        edges = self.step * (np.arange(-reach, reach) + 0.5)
        yield side, edges.astype(np.float32), self.step * SLACK_STEPS, self.noise[-1]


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


class Grid:
    """The rulings of a thumbnail's planes. Their coefficients follow one another in one array."""

    def __init__(self, *rulings: Ruling) -> None:
        self.rulings, self.side = rulings, rulings[0].side
        self._bands = [band for ruling in rulings for band in ruling.bands()]
        self._sizes = [side**2 for side, *_ in self._bands]
        self._starts = np.cumsum(self._sizes)[:-1]
        self._edges = [np.r_[-np.inf, b[1], np.inf].astype(np.float32) for b in self._bands]

    @cached_property
    def slack(self) -> Array:
        return np.repeat(
            np.array([slack for _, _, slack, _ in self._bands], np.float32), self._sizes
        )

    @cached_property
    def supports(self) -> Array:
        """`(n, 4)`: the box that each coefficient is made from, as shares of the picture."""
        boxes = []
        for side, *_ in self._bands:
            row, column = np.divmod(np.arange(side**2), side)
            boxes.append(np.stack([column, row, column + 1, row + 1], 1) / side)
        return np.concatenate(boxes)

    def measure(self, planes: Sequence[Array]) -> Measure:
        pairs = list(zip(planes, self.rulings, strict=True))
        parts = [haar(plane, len(ruling.zones)) for plane, ruling in pairs]
        values = np.concatenate(parts)
        bins = np.concatenate(
            [
                np.searchsorted(edges, band, "right") - len(edges) // 2
                for edges, band in zip(self._edges, np.split(values, self._starts), strict=True)
            ]
        ).astype(np.int8)
        low, high = self.bounds(bins)
        margins = np.where(values - low < high - values, values - low, values - high)
        noise = np.concatenate(list(map(_noise, parts, self.rulings)))
        return Measure(values, bins, margins, noise)

    def bounds(self, bins: Array) -> tuple[Array, Array]:
        bands = zip(self._edges, np.split(bins.astype(np.intp), self._starts), strict=True)
        pairs = [(edges[len(edges) // 2 - 1 + n], edges[len(edges) // 2 + n]) for edges, n in bands]
        low, high = map(np.concatenate, zip(*pairs, strict=True))
        return low, high

    def planes(self, values: Array) -> list[Array]:
        parts = np.split(values, np.cumsum([ruling.side**2 for ruling in self.rulings])[:-1])
        return [from_haar(p, len(r.zones)) for p, r in zip(parts, self.rulings, strict=True)]


def _noise(coefficients: Array, ruling: Ruling) -> Array:
    finest = coefficients[: 3 * ruling.side**2 // 4].reshape(3, ruling.side // 2, -1)
    growth = 1 + cv2.blur(np.abs(finest).sum(0), (3, 3)) / BUSY
    parts = [noise * resize(growth, (s, s)).ravel() for s, _, _, noise in ruling.bands()]
    means = coefficients[-len(parts[-1]) :]
    parts[-1] *= 1 + np.interp(means, *ruling.clipping).astype(np.float32)
    return np.concatenate(parts)


def _colour(*zones: float, step: float) -> tuple[Ruling, Ruling]:
    """The signer nudges no colour, so its noise is overstated, to have more of it corrected."""
    return (Ruling(32, zones, step, (0.26, 0.2, 0.4), ((-60, -20, 20, 60), (1, 0, 0, 1))),) * 2


LUMA_STEP = 255 / 42  # black and white lie in the middle of their bins
# By their number in the claim, finest first.
GRIDS = (
    Grid(Ruling(128, (4, 3.5, 3), LUMA_STEP, (0.2, 0.13, 0.09, 0.17)), *_colour(4, 3, step=5)),
    Grid(Ruling(128, (7, 4, 3), LUMA_STEP, (0.2, 0.13, 0.09, 0.17)), *_colour(6, 4, step=6)),
    Grid(Ruling(64, (4, 3), LUMA_STEP, (0.11, 0.08, 0.17)), *_colour(6, 4, step=6)),
    Grid(Ruling(64, (8, 5), 2 * LUMA_STEP, (0.11, 0.08, 0.17)), *_colour(12, 8, step=12)),
)
# Alpha is kept exactly, so it cannot be nudged; its bins are wide instead.
ALPHA_GRID = Grid(Ruling(64, (10, 10), 255 / 9, (0.15, 0.12, 0.2)))
