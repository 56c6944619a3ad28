"""Nudging the thumbnail's coefficients away from their bins' edges, so that the seal opens later.

Only brightness is nudged. A change of colour would cost more to add, and shows more.
"""

from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.change import RARELY_CLIPPED, clipped_share, gains_for, scaled
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import FRAME, Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.robust.claim.haar import doubled, from_haar, haar, halved
from readme_jax.robust.claim.planes import brightness_of
from readme_jax.robust.claim.quantiser import Measure, Quantiser

LUMA = TO_YCBCR[0].tolist()
DEEPEST = 0.4  # of a bin's width
CLIPPED_ROUNDS = 2  # clipping swallows part of a nudge, so a second makes it up
STEPS = 8  # of the solver; each takes about half of what is left


class Nudger:
    def __init__(self, quantiser: Quantiser, original: Measure, view: View, fine: Array) -> None:
        self.quantiser, self.original, self.fine = quantiser, original, fine
        self.rgb, self.gains = None, None
        if clipped_share(view.rgb[::8, ::8]) > RARELY_CLIPPED / 2:
            self.rgb = cv2.resize(view.rgb, fine.shape)
            self.gains = gains_for(Picture(view.rgb))
        self.opacity = (
            None if view.alpha is None else resize(view.alpha, fine.shape) / np.float32(255)
        )
        self.levels, self.count = len(quantiser.parts[0].zones), quantiser.side**2
        self.low, self.high = quantiser.bounds(original.bins)

    @cached_property
    def _room(self) -> list[tuple[Array, Array]]:
        """How far each channel can go down and up."""
        assert self.rgb is not None
        channels = (channel.astype(np.float32) for channel in cv2.split(self.rgb))
        return [(-channel, 255 - channel) for channel in channels]

    def _coefficients(self, plane: Array) -> Array:
        return haar(brightness_of(plane, self.quantiser), self.levels)

    def _marked(self, change: Array) -> Array:
        """The coefficients after `add_change`, whose allowance for clipping is only rough."""
        moved = resize(change, self.fine.shape)
        if self.rgb is not None:
            moved = scaled(moved, self.gains)
            kept = [np.minimum(np.maximum(moved, low), high) for low, high in self._room]
            moved = LUMA[0] * kept[0] + LUMA[1] * kept[1] + LUMA[2] * kept[2]
        return self._coefficients(
            self.fine + (moved if self.opacity is None else moved * self.opacity)
        )

    def change(self, mark: Array, margin: float) -> Array:
        """The mark's change, with the faintest addition that leaves every bin that margin."""
        for _ in range(1 if self.rgb is None else CLIPPED_ROUNDS):
            mark = cv2.add(mark, self._nudge(self._marked(mark), margin))
        return mark

    def ahead(self, change: Array, margin: float) -> Array:
        """Adds what the unmarked picture needs. A nudge after marking would harm the mark."""
        return cv2.add(change, self._nudge(self.original.values[: self.count], margin))

    def _nudge(self, marked: Array, margin: float) -> Array:
        low, high = self.low[: self.count], self.high[: self.count]
        inset = np.minimum(margin * self.original.noise[: self.count], DEEPEST * (high - low))
        low, high = low + inset - marked, high - inset - marked
        # Projected steps on the dual problem: only coefficients that are too near an edge push.
        pushes, moved, gains = (
            np.zeros_like(marked),
            np.zeros_like(marked),
            gains_of(self.quantiser),
        )
        for _ in range(STEPS):
            free = moved - pushes * gains
            pushes = (free.clip(low, high) - free) / gains
            field = doubled(from_haar(pushes, self.levels))
            moved = haar(halved(field), self.levels)
        return cv2.resize(field, (FRAME, FRAME), interpolation=cv2.INTER_LINEAR)


def gains_of(quantiser: Quantiser) -> Array:
    """At least what a push moves its own coefficient by. Smoothing takes most of the finest."""
    count = quantiser.side**2
    return np.repeat(np.array([0.45, 0.25, 0.9], np.float32), [count // 2, count // 4, count // 4])
