"""Choosing the faintest mark that survives a rehearsal of what platforms do."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.change import clipped_share, compensated
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    COARSE_SCALE,
    SMALL_SIDE,
    STRONGEST,
    WEAKEST,
)

CLOSE_ENOUGH = 0.25  # a step of strength no longer than this is taken without another rehearsal
MOST_REHEARSALS = 3
SPARE, SHORT = 0.15, 0.05  # a strength this much over or under is kept: too weak costs more
SATURATED = 0.08  # of the samples, at 0 or 255
LEAST_SHORTER_SIDE = 420  # a panorama is not rehearsed at a size that no mark could survive


@dataclass(frozen=True)
class Rehearsal:
    posts: tuple[tuple[int, int], ...]  # a longer side and a JPEG quality, in turn
    target: float  # bits a cell that must be left; the code needs 0.45
    strengths: tuple[float, float, float]  # the least, the first guess and the most
    slope: float  # bits a cell that one step of strength buys, near the target
    noise: float = 1.0  # that it adds to a seal's coefficients, in their rulings' units

    def notices(self, size: tuple[int, int]) -> list[str]:
        return []


FINE = Rehearsal(((1080, 75), (800, 75)), 0.51, (WEAKEST, -0.6, 0.1), 0.35)
COARSE = Rehearsal(((SMALL_SIDE, 50),), 0.62, (COARSE_FROM + 0.01, 0.75, 2.0), 0.25, 1.7)
STRONG = Rehearsal(((800, 40),), 0.68, (1.0, 1.5, STRONGEST), 0.25, 1.7)


def rehearsal_for(size: tuple[int, int], strength: str, earlier_scale: float | None) -> Rehearsal:
    if strength == "strong":
        return STRONG
    # A fine mark would leave an earlier coarse one readable.
    return COARSE if max(size) <= SMALL_SIDE or earlier_scale == COARSE_SCALE else FINE


class StandIn:
    """The picture at the rehearsal's size, on which changes are tried."""

    def __init__(self, view: View, rehearsal: Rehearsal) -> None:
        self.posts = []
        for longer_side, quality in rehearsal.posts:
            ratio = min(1, max(longer_side / max(view.size), LEAST_SHORTER_SIDE / min(view.size)))
            size = round(view.size[0] * ratio), round(view.size[1] * ratio)
            self.posts.append((size, quality))
        self.size = self.posts[0][0]
        # Brightness is enough, but for saturated colours, which each decoding clips afresh.
        self.in_colour = clipped_share(view.rgb[::8, ::8]) > SATURATED
        self.seen = Picture(view.rgb)
        own = view.rgb[..., ::-1] if self.in_colour else view.brightness  # OpenCV codes BGR
        self.host = resize(own.astype(np.float32), self.size)
        self.opacity = None if view.alpha is None else resize(view.alpha, self.size)

    def after_platform(self, change: Array) -> Array:
        """The brightness that is left."""
        change = cv2.resize(compensated(change, self.seen) if self.in_colour else change, self.size)
        if self.opacity is not None:
            change *= self.opacity / np.float32(255)
        change = cv2.merge([change] * 3) if self.in_colour else change
        copy = cv2.add(self.host, change, dtype=cv2.CV_8U)
        for size, quality in self.posts:
            copy = cv2.resize(copy, size, interpolation=cv2.INTER_CUBIC)
            coded = cv2.imencode(".jpg", copy, (cv2.IMWRITE_JPEG_QUALITY, quality))[1]
            copy = np.asarray(cv2.imdecode(coded, cv2.IMREAD_UNCHANGED))
        return cv2.cvtColor(copy, cv2.COLOR_BGR2GRAY) if self.in_colour else copy


def faintest(rehearsal: Rehearsal, left_after: Callable[[float], float]) -> float:
    least, strength, most = rehearsal.strengths
    slope, previous = rehearsal.slope, None
    for _ in range(MOST_REHEARSALS):
        left = left_after(strength)
        if previous:  # this picture's own slope, within reason
            slope = float(
                np.clip((left - previous[1]) / (strength - previous[0]), slope / 3, slope * 2)
            )
        wanted = float(np.clip(strength + (rehearsal.target - left) / slope, least, most))
        if -SPARE < wanted - strength < SHORT:
            break
        previous, strength = (strength, left), wanted
        if abs(strength - previous[0]) < CLOSE_ENOUGH:
            break
    return strength
