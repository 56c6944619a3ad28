"""Nudging the thumbnail's coefficients away from their bins' edges, so that the seal opens later.

Only brightness is nudged. A change of colour would cost more to add, and shows more.
"""

import cv2
import numpy as np

from readme_jax.imaging.change import RARELY_CLIPPED, clipped_share, compensated
from readme_jax.imaging.frame import FRAME, Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.robust.claim.bins import GRIDS, Grid, Measure
from readme_jax.robust.claim.parity import SPARE
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.seal import CHECKS
from readme_jax.robust.claim.thumbnail import doubled, from_haar, haar, halved

MARGINS = np.arange(2, 6.1, 0.25)  # that may be chosen, in units of a coefficient's noise
SAFETY = 1.5  # on the rehearsal's noise, since no platform is quite the rehearsed one
MISSES = 1.5  # errors that may be left to the decoder's search, which finds two to four
NEAR = 12.0  # noise units: a coefficient further from an edge plays no part
COLOUR_NOISE = 0.5  # colour's noise against brightness's, as the rulings state them
DEEPEST = 0.4  # of a bin's width
CLIPPED_ROUNDS = 2  # clipping swallows part of a nudge, so a second makes it up
STEPS = 8  # of the solver; each takes about half of what is left
# Coefficients within a noise unit of an edge, in brightness and in colour, past which a grid
# needs nudges that would show.
CROWDED, CROWDED_COLOUR = 620, 150


def finest_grid(planes: Planes, noise: float, coarsest: int) -> tuple[int, Measure]:
    """The number of the finest grid that the picture can hold, and its coefficients."""
    for number, grid in enumerate(GRIDS[: coarsest + 1]):  # noqa: B007
        seen = grid.measure(planes.thumbnail(grid))
        unsure, split = seen.sureness < noise, grid.side**2
        if unsure[:split].sum() < CROWDED and unsure[split:].sum() < CROWDED_COLOUR:
            break
    return number, seen


class Nudger:
    def __init__(self, grid: Grid, original: Measure, view: View, fine: Array) -> None:
        self.grid, self.original, self.fine = grid, original, fine
        self.picture, self.rgb = Picture(view.rgb), None
        if clipped_share(view.rgb[::8, ::8]) > RARELY_CLIPPED / 2:
            self.rgb = cv2.resize(view.rgb, fine.shape).astype(np.float32)
        self.opacity = (
            None if view.alpha is None else resize(view.alpha, fine.shape) / np.float32(255)
        )
        self.levels, self.count = len(grid.rulings[0].zones), grid.side**2
        self.low, self.high = grid.bounds(original.bins)

    def _coefficients(self, plane: Array) -> Array:
        return haar(brightness_of(plane, self.grid), self.levels)

    def _marked(self, change: Array) -> Array:
        """The coefficients after `add_change`, whose allowance for clipping is only rough."""
        if self.rgb is None:
            moved = resize(change, self.fine.shape)
        else:
            moved = resize(compensated(change, self.picture), self.fine.shape)
            moved = cv2.add(self.rgb, cv2.merge([moved] * 3)).clip(0, 255) - self.rgb
            moved = cv2.cvtColor(moved, cv2.COLOR_RGB2GRAY)
        return self._coefficients(
            self.fine + (moved if self.opacity is None else moved * self.opacity)
        )

    def least_margin(self, change: Array, rehearsed: Array) -> float:
        """Given the mark's change to the frame, and the frame that the rehearsal left."""
        noise, count, marked = self.original.noise, self.count, self._marked(change)
        left = (brightness_of(rehearsed, self.grid) + 1) * np.float32(127.5)
        added = (haar(left, self.levels) - marked) * SAFETY
        # Colour is not rehearsed, so it borrows the noise of brightness's most doubtful bins.
        doubtful = np.argsort(self.original.sureness[:count])[: len(noise) - count]
        borrowed = (added / noise[:count])[doubtful] * noise[count:] * COLOUR_NOISE
        values, added = np.r_[marked, self.original.values[count:]], np.r_[added, borrowed]
        room = np.minimum(values - self.low, self.high - values) / noise
        near = np.flatnonzero(room < NEAR)
        room, added, nudged = room[near], (added / noise)[near], near < count
        if len(near) <= CHECKS - SPARE:
            return float(MARGINS[0])
        for margin in MARGINS:
            left = np.where(nudged, np.maximum(room, margin), room) + np.stack([added, -added])
            solved = np.partition(np.abs(left), CHECKS - SPARE)[:, CHECKS - SPARE, None]
            if (left < -solved).sum() / 2 <= MISSES:
                break
        return float(margin)

    def change(self, mark: Array, margin: float) -> Array:
        """The mark's change, with the faintest addition that leaves every bin that margin."""
        for _ in range(1 if self.rgb is None else CLIPPED_ROUNDS):
            mark = cv2.add(mark, self._nudge(self._marked(mark), margin))
        return mark

    def _nudge(self, marked: Array, margin: float) -> Array:
        low, high = self.low[: self.count], self.high[: self.count]
        inset = np.minimum(margin * self.original.noise[: self.count], DEEPEST * (high - low))
        low, high = low + inset - marked, high - inset - marked
        # Projected steps on the dual problem: only coefficients that are too near an edge push.
        pushes, moved, gains = np.zeros_like(marked), np.zeros_like(marked), self._gains()
        for _ in range(STEPS):
            free = moved - pushes * gains
            pushes = (free.clip(low, high) - free) / gains
            field = doubled(from_haar(pushes, self.levels))
            moved = haar(halved(field), self.levels)
        return cv2.resize(field, (FRAME, FRAME), interpolation=cv2.INTER_LINEAR)

    def _gains(self) -> Array:
        """At least what a push moves its own coefficient by. Smoothing takes most of the finest."""
        gains = np.full(self.count, 0.9, np.float32)
        gains[: self.count // 2], gains[self.count // 2 : 3 * self.count // 4] = 0.45, 0.25
        return gains
