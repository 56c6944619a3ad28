"""What platforms do to a picture, as the signer rehearses it, and how much must be left."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    COARSE_SCALE,
    FINEST_MOST,
    SMALL_SIDE,
    STRONGEST,
    WEAKEST,
)
from readme_jax.robust.mark.web import AVIF_1600_PX, WEBP_1600_PX, WEBP_OWN_SIZE, WebModel

LEAST_SHORTER_SIDE = 420  # a panorama is not rehearsed at a size that no mark could survive
USUAL_SIDE = 1280  # to which platforms commonly shrink the longer side
ALIGNED = 8  # a rehearsed size is a multiple of this, so that it can be cut into patches


@dataclass(frozen=True)
class Post:
    longer_side: int
    quality: int  # of JPEG

    def size_for(self, size: tuple[int, int]) -> tuple[int, int]:
        ratio = min(1, max(self.longer_side / max(size), LEAST_SHORTER_SIDE / min(size)))
        width, height = (ALIGNED * round(side * ratio / ALIGNED) for side in size)
        return width, height

    def coded(self, pixels: Array) -> Array:
        """Grey, or BGR as OpenCV takes it."""
        data = cv2.imencode(".jpg", pixels, (cv2.IMWRITE_JPEG_QUALITY, self.quality))[1]
        return np.asarray(cv2.imdecode(data, cv2.IMREAD_UNCHANGED))


@dataclass(frozen=True)
class Platform:
    posts: tuple[Post, ...]  # in turn
    target: float  # bits a cell that must be left; the code needs 0.45

    def brightness_after(self, pixels: Array, size: tuple[int, int]) -> Array:
        """Of a picture of `size`, or of part of it, already at the first post's scale."""
        first = self.posts[0].size_for(size)
        shares = np.divide(pixels.shape[1::-1], first)
        for post in self.posts:
            width, height = np.rint(shares * post.size_for(size)).astype(int)
            pixels = post.coded(cv2.resize(pixels, (width, height), interpolation=cv2.INTER_CUBIC))
        return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY) if pixels.ndim == 3 else pixels


@dataclass(frozen=True)
class Rehearsal:
    jpeg: Platform  # which the seal is rehearsed on too
    web: tuple[WebModel, float] | None  # with the bits a cell that must be left
    strengths: tuple[float, float, float]  # the least, the first guess and the most
    nudge: float  # the mean square that the seal's nudges may add, in grey levels
    most_visible: tuple[float, float] | None = None  # that JPEG may ask for, and that WebP may


# The limits on visibility keep SSIMULACRA 2 above about 82 on camera-size photos, and 75 on small.
FINE = Rehearsal(
    Platform((Post(1080, 75), Post(800, 75)), 0.515),
    (WEBP_1600_PX, 0.5),
    (WEAKEST, -0.6, FINEST_MOST),
    nudge=0.2,
    most_visible=(0.15, 0.11),
)
COARSE = Rehearsal(
    Platform((Post(SMALL_SIDE, 50),), 0.53),
    (WEBP_OWN_SIZE, 0.49),
    (COARSE_FROM, 1.1, STRONGEST),
    nudge=0.3,
    most_visible=(0.95, 0.85),
)
# A crop of half the area needs nearly every cell that is left, so this is never faint.
FINE_WEB = Rehearsal(FINE.jpeg, (AVIF_1600_PX, 0.5), (FINEST_MOST, FINEST_MOST, 1.1), nudge=0.2)
COARSE_WEB = Rehearsal(
    replace(COARSE.jpeg, target=0.65), (WEBP_OWN_SIZE, 0.58), (1.0, 1.6, STRONGEST), nudge=0.5
)
STRONG = Rehearsal(Platform((Post(800, 40),), 0.68), None, (1.2, 1.5, STRONGEST), nudge=0.8)
BY_STRENGTH = {"normal": (FINE, COARSE), "web": (FINE_WEB, COARSE_WEB), "strong": (STRONG, STRONG)}


def rehearsal_for(size: tuple[int, int], strength: str, earlier_scale: float | None) -> Rehearsal:
    # A fine mark would leave an earlier coarse one readable.
    return BY_STRENGTH[strength][max(size) <= SMALL_SIDE or earlier_scale == COARSE_SCALE]


def least_longer_side(size: tuple[int, int]) -> int | None:
    """For a shape so long that a usual copy is too small: the longer side that a copy needs."""
    needed = min(max(size), round(1.25 * LEAST_SHORTER_SIDE * max(size) / min(size)))
    return needed if needed > USUAL_SIDE else None
