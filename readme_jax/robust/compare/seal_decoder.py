"""Decoding a seal from a copy. Nothing here bears on what is trusted: only the signed hash is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim.quantiser import Measure, Quantiser
from readme_jax.robust.claim.seal import Seal

RIM_NOISE = 4.0  # times the usual, along an edge that was bordered or trimmed


class Guess(NamedTuple):
    """A guess at what a platform did, which says where the wrong bins are likeliest."""

    noise: tuple[float, ...]  # times the usual, for each of `Quantiser.kinds`
    sharpening: float = 0.0  # the share of the thumbnail's finest detail to take back
    clipping: float = 0.0  # and the share of what clipping seems to have done
    growth: float = 0.0  # the further power to which noise grows with contrast


# After the usual noise. These, in turn, opened most copies of the training photos.
GUESSES = (
    Guess((1, 1, 1, 1, 1), clipping=1),
    Guess((1, 1.5, 3, 1, 4), clipping=0.6),  # a low JPEG quality moves flat areas, colour most
    Guess((1, 1, 3, 0.3, 1), sharpening=0.04, clipping=0.6, growth=1),
    Guess((1, 1.5, 3, 1, 1)),
    Guess((1, 1, 1, 0.5, 0.5), sharpening=-0.06, clipping=0.6),
    Guess((1, 1, 1, 0.5, 1), clipping=1.4, growth=0.5),
)


@dataclass(frozen=True)
class DecodedSeal:
    quantiser: Quantiser
    seen: Measure
    bins: Array | None  # as signed; None if it stayed shut
    slack: Array

    @cached_property
    def _nearest(self) -> Array:
        assert self.bins is not None
        return self.seen.values.clip(*self.quantiser.bounds(self.bins))

    @cached_property
    def overshoot(self) -> Array:
        """How far each coefficient lies outside its signed bin, in units of the slack."""
        return np.abs(self.seen.values - self._nearest) / self.slack

    @property
    def holds(self) -> bool:
        return self.bins is not None and bool(self.overshoot.max() <= 1)

    def nearest_planes(self) -> list[Array]:
        """Of all thumbnails in the signed bins, the one nearest to the copy's."""
        return self.quantiser.planes(self._nearest)

    def cells_of(self, chosen: Array) -> Array:
        """`(64, 64)`: where those coefficients lie. A large one yields to small ones in it."""
        cells = np.zeros((CELLS, CELLS), bool)
        boxes = (self.quantiser.supports[chosen] * CELLS).astype(int)
        for left, top, right, bottom in sorted(boxes.tolist(), key=lambda box: box[2] - box[0]):
            if not cells[top:bottom, left:right].any():
                cells[top:bottom, left:right] = True
        return cv2.morphologyEx(cells.view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3))) > 0


def decode_seal(
    seal: Seal,
    salt: bytes,
    quantiser: Quantiser,
    planes: list[Array],
    rim_slack: float,
    clipping: Callable[[], Array],
) -> DecodedSeal:
    """`rim_slack` widens the slack along the edges. `clipping` is called only if it is needed."""
    seen, slack, rim = quantiser.measure(planes), quantiser.slack, np.ones(1)
    if rim_slack > 1:
        at_rim = np.isin(quantiser.supports, (0, 1)).any(1)
        slack, rim = np.where(at_rim, rim_slack * slack, slack), np.where(at_rim, RIM_NOISE, 1)
        seen = replace(seen, noise=rim * seen.noise)
    for measure in _guessed(quantiser, planes, seen, rim, clipping):
        if (bins := seal.signed_bins(measure, salt)) is not None:
            break
    return DecodedSeal(quantiser, seen, bins, slack)


def _guessed(
    quantiser: Quantiser,
    planes: list[Array],
    seen: Measure,
    rim: Array,
    clipping: Callable[[], Array],
) -> Iterator[Measure]:
    yield seen
    brightness, *colour = planes
    finest = brightness - cv2.GaussianBlur(brightness, (3, 3), 0)
    shift = clipping()
    unsure = quantiser.spread(np.abs(shift))
    for guess in GUESSES:
        undone = brightness - guess.sharpening * finest - guess.clipping * shift
        measure = quantiser.measure([undone, *colour])
        growth = (measure.noise / quantiser.calm_noise) ** guess.growth
        factors = (
            rim * growth * (1 + guess.clipping * unsure) * np.take(guess.noise, quantiser.kinds)
        )
        yield replace(measure, noise=measure.noise * factors)
