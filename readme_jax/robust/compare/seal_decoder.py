"""Recovers the signed thumbnail's quantised coefficients from a copy, by error correction.

It tries several guesses at how the copy was processed. A wrong guess cannot cause a false match,
because the result must have the signed hash.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim.quantiser import Measure, Quantiser
from readme_jax.robust.claim.seal import Seal

# Multiplies the noise expected in coefficients along the picture's edges, if the copy has a border
# or was trimmed.
RIM_NOISE_FACTOR = 4.0


class Guess(NamedTuple):
    """A guess at how a copy was processed, which says which coefficients are likely to be wrong."""

    noise: tuple[float, ...]  # a factor on the expected noise, for each of `Quantiser.kinds`
    sharpening: float = 0.0  # the share of the thumbnail's finest detail to subtract
    clipping: float = 0.0  # the share of clipping's estimated effect to subtract
    # The extra exponent on how the expected noise grows with contrast. 0 keeps the usual growth.
    growth: float = 0.0


# These are tried in order if error correction fails on the copy as it is. Together they recovered
# the signed thumbnail from most training copies.
GUESSES = (
    Guess((1, 1, 1, 1, 1), clipping=1),
    # A low JPEG quality shifts the means of flat areas, and those of colour the most.
    Guess((1, 1.5, 3, 1, 4), clipping=0.6),
    Guess((1, 1, 3, 0.3, 1), sharpening=0.04, clipping=0.6, growth=1),
    Guess((1, 1.5, 3, 1, 1)),
    Guess((1, 1, 1, 0.5, 0.5), sharpening=-0.06, clipping=0.6),
    Guess((1, 1, 1, 0.5, 1), clipping=1.4, growth=0.5),
)


@dataclass(frozen=True)
class DecodedSeal:
    """A copy's thumbnail coefficients, and the quantisation bins that the signed ones were in."""

    quantiser: Quantiser
    seen: Measure
    bins: Array | None  # as signed; None if they could not be recovered
    slack: Array  # how far each coefficient may lie outside its bin

    @cached_property
    def _nearest(self) -> Array:
        """The copy's coefficients, each clamped into its signed bin."""
        assert self.bins is not None
        return self.seen.values.clip(*self.quantiser.bounds(self.bins))

    @cached_property
    def overshoot(self) -> Array:
        """How far each coefficient lies outside its signed bin, as a multiple of its tolerance."""
        return np.abs(self.seen.values - self._nearest) / self.slack

    @property
    def holds(self) -> bool:
        """Whether the signed thumbnail was recovered, and the copy matches it within tolerance."""
        return self.bins is not None and bool(self.overshoot.max() <= 1)

    def nearest_planes(self) -> list[Array]:
        """Returns the copy's thumbnail as Y, Cb and Cr, clamped to the signed quantisation bins."""
        return self.quantiser.planes(self._nearest)

    def cells_of(self, chosen: Array) -> Array:
        """Returns a `(64, 64)` mask of the area that the chosen coefficients cover.

        A coarse coefficient is skipped if a finer chosen one lies inside it.
        """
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
    """Recovers the signed thumbnail's quantised coefficients from the copy's thumbnail `planes`.

    Error correction is tried on the planes as they are, and then under each of `GUESSES`. If all
    fail, the result's `bins` is None.

    Args:
        rim_slack: The factor by which the tolerance is widened along the picture's edges.
        clipping: Computes how clipping has moved the brightness. It is slow, so it is called only
            if the first try fails.
    """
    seen, slack, rim = quantiser.measure(planes), quantiser.slack, np.ones(1)
    if rim_slack > 1:
        at_rim = np.isin(quantiser.supports, (0, 1)).any(1)
        slack, rim = (
            np.where(at_rim, rim_slack * slack, slack),
            np.where(at_rim, RIM_NOISE_FACTOR, 1),
        )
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
    """Yields the copy's coefficients and their expected noise: as seen, then under each guess."""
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
