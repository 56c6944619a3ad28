"""Making the seal survive: choosing its quantiser, and nudging the picture into its bins' middles.

Only brightness is nudged. A change of colour would cost more to add, and shows more.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.change import PROBE_SIDE, RARELY_CLIPPED, clipped_share, gains_for, scaled
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.light import mean_levels
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.robust.claim.haar import doubled, doubled_then_halved, from_haar, haar
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.quantiser import QUANTISERS, Measure, Quantiser
from readme_jax.robust.claim.seal import SYNDROME_BITS
from readme_jax.robust.claim.syndrome import SPARE

MARGINS = np.arange(1, 5.1, 0.25)  # that may be chosen, in units of a coefficient's noise
USUAL_MARGIN = 2.0  # for what is not simulated, such as sharpening; given up only if it would show
SAFETY = 1.3  # on the simulation's noise, since no platform is quite the simulated one
MISSES = 1.5  # errors that may be left to the decoder's search, which finds two to four
NEAR = 12.0  # noise units: a coefficient further from an edge plays no part
COLOUR_NOISE = 0.5  # colour's noise against brightness's, as the quantisers state them
CROWDED_COLOUR = 150  # coefficients within a noise unit of an edge; more would use up the checks
FINER_SHARE = 0.3  # of the budget, for a quantiser that is finer than it need be
SOLVED = SYNDROME_BITS - SPARE

LUMA = TO_YCBCR[0].tolist()
DEEPEST = 0.4  # of a bin's width
STEPS, ROUGH_STEPS = 8, 4  # of the solver; each takes about half of what is left


@dataclass(frozen=True)
class Sealing:
    number: int  # of the quantiser
    original: Measure
    margin: float  # from the bins' edges, in units of each coefficient's noise


def finest_sealing(planes: Planes, posted: Array, budget: float, coarsest: int) -> Sealing:
    """The finest quantiser that survives as `posted` did, with nudges within that mean square."""
    for number, quantiser in enumerate(QUANTISERS[: coarsest + 1]):
        original, count = quantiser.measure(planes.thumbnail(quantiser)), quantiser.side**2
        last = number == coarsest
        if not last and np.count_nonzero(original.sureness[count:] < 1) >= CROWDED_COLOUR:
            continue
        affordable = _most_margin(quantiser, original, budget * (1 if last else FINER_SHARE))
        if margins := [margin for margin in MARGINS if USUAL_MARGIN <= margin <= affordable]:
            added = _coefficients(posted, quantiser) - original.values[:count]
            if margin := _least_margin(original, added, margins):
                return Sealing(number, original, margin)
    return Sealing(number, original, affordable)


def _coefficients(plane: Array, quantiser: Quantiser) -> Array:
    return haar(brightness_of(plane, quantiser), len(quantiser.parts[0].zones))


def _least_margin(original: Measure, added: Array, margins: list[float]) -> float | None:
    """The first margin that withstands `added`, the noise on brightness, with either sign."""
    room, count = original.sureness, len(added)
    added = SAFETY * added / original.noise[:count]
    # Colour is not simulated, so it borrows the noise of brightness's least sure coefficients.
    borrowed = added[np.argpartition(room[:count], len(room) - count)[: len(room) - count]]
    near = np.flatnonzero(room < NEAR)
    if len(near) <= SOLVED:
        return float(margins[0])
    room, added = room[near], np.concatenate([added, COLOUR_NOISE * borrowed])[near]
    nudged, added = (near < count).astype(np.float32), np.stack([added, -added])
    for margin in map(float, margins):
        left = np.maximum(room, margin * nudged) + added
        solved = np.partition(np.abs(left), SOLVED)[:, SOLVED, None]
        if np.count_nonzero(left < -solved) / 2 <= MISSES:
            return margin
    return None


def _most_margin(quantiser: Quantiser, original: Measure, budget: float) -> float:
    near = np.flatnonzero(original.sureness[: quantiser.side**2] < MARGINS[-1])
    weights = (quantiser.spans[near] * original.noise[near]) ** 2 / _gains(quantiser)[near]
    short = np.maximum(MARGINS[:, None].astype(np.float32) - original.sureness[near], 0)
    return float(MARGINS[np.square(short) @ weights <= budget].max(initial=MARGINS[0]))


def _gains(quantiser: Quantiser) -> Array:
    """At least what a push moves its own coefficient by. Smoothing takes most of the finest."""
    count = quantiser.side**2
    return np.repeat(np.array([0.45, 0.25, 0.9], np.float32), [count // 2, count // 4, count // 4])


class Nudger:
    """Adds the faintest change that keeps each coefficient a margin from its bin's edges.

    A change may be a square of 512 or 1024 pixels. It works on squares of 256.
    """

    def __init__(self, sealing: Sealing, view: View, fine: Array) -> None:
        self._quantiser, self._original = QUANTISERS[sealing.number], sealing.original
        self._count, size = self._quantiser.side**2, (PROBE_SIDE, PROBE_SIDE)
        self._host = resize(fine, size)
        self._bounds = [edge[: self._count] for edge in self._quantiser.bounds(self._original.bins)]
        self._opacity = None if view.alpha is None else resize(view.alpha, size) / np.float32(255)
        self._room, self._gains = [], None  # how far each channel can go down and up
        if clipped_share(view.rgb[::8, ::8]) > RARELY_CLIPPED / 2:
            channels = cv2.split(cv2.resize(view.rgb, size).astype(np.float32))
            self._room = [(-channel, 255 - channel) for channel in channels]
            self._gains = gains_for(Picture(view.rgb))

    def ahead(self, change: Array, margin: float) -> Array:
        """Adds what the unmarked picture needs. A nudge after marking would harm the mark."""
        nudge = self._nudge(self._original.values[: self._count], margin, ROUGH_STEPS)
        return _with(change, nudge)

    def change(self, mark: Array, margin: float) -> Array:
        """Adds what is still needed once the picture has that mark."""
        if self._room:  # clipping swallows part of a nudge, so a second makes it up
            mark = _with(mark, self._nudge(self._marked(mark), margin, ROUGH_STEPS))
        return _with(mark, self._nudge(self._marked(mark), margin, STEPS))

    def _marked(self, change: Array) -> Array:
        """The coefficients after `add_change`, whose allowance for clipping is only rough."""
        moved = mean_levels(change, len(change) // PROBE_SIDE)
        if self._room:
            moved = scaled(moved, self._gains)
            kept = [np.minimum(np.maximum(moved, low), high) for low, high in self._room]
            moved = LUMA[0] * kept[0] + LUMA[1] * kept[1] + LUMA[2] * kept[2]
        if self._opacity is not None:
            moved = moved * self._opacity
        return _coefficients(self._host + moved, self._quantiser)

    def _nudge(self, marked: Array, margin: float, steps: int) -> Array:
        (low, high), levels = self._bounds, len(self._quantiser.parts[0].zones)
        inset = np.minimum(margin * self._original.noise[: self._count], DEEPEST * (high - low))
        low, high = low + inset - marked, high - inset - marked
        # Projected steps on the dual problem: only coefficients that are too near an edge push.
        gains, free = _gains(self._quantiser), np.zeros_like(marked)
        for _ in range(steps):
            pushes = np.minimum(np.maximum(free, low), high) - free
            field = from_haar(pushes / gains, levels)
            free = haar(doubled_then_halved(field), levels) - pushes
        return doubled(field)


def _with(change: Array, nudge: Array) -> Array:
    total = cv2.resize(nudge, change.shape, interpolation=cv2.INTER_LINEAR)
    total += change
    return total
