"""What platforms do to a picture, as the signer rehearses it, and how much must be left."""

import io
from dataclasses import dataclass, replace

import cv2
import numpy as np
from PIL import Image

from readme_jax.imaging.frame import Array
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    COARSE_SCALE,
    FINEST_MOST,
    SMALL_SIDE,
    STRONGEST,
    WEAKEST,
)

LEAST_SHORTER_SIDE = 420  # a panorama is not rehearsed at a size that no mark could survive
USUAL_SIDE = 1280  # to which platforms commonly shrink the longer side
ALIGNED = 8  # a rehearsed size is a multiple of this, so that it can be cut into patches


@dataclass(frozen=True)
class Post:
    longer_side: int
    quality: int
    codec: str = "JPEG"

    def size_for(self, size: tuple[int, int]) -> tuple[int, int]:
        ratio = min(1, max(self.longer_side / max(size), LEAST_SHORTER_SIDE / min(size)))
        width, height = (ALIGNED * round(side * ratio / ALIGNED) for side in size)
        return width, height

    def coded(self, pixels: Array) -> Array:
        """Grey, or BGR as OpenCV takes it."""
        if self.codec == "JPEG":
            data = cv2.imencode(".jpg", pixels, (cv2.IMWRITE_JPEG_QUALITY, self.quality))[1]
            return np.asarray(cv2.imdecode(data, cv2.IMREAD_UNCHANGED))
        # The quickest method flattens calm areas much as the default does.
        Image.fromarray(pixels).save(
            stored := io.BytesIO(), self.codec, quality=self.quality, method=0
        )
        return np.asarray(
            cv2.imdecode(np.frombuffer(stored.getvalue(), np.uint8), cv2.IMREAD_GRAYSCALE)
        )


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
    web: Platform  # AVIF at its usual settings leaves more than this WebP does
    strengths: tuple[float, float, float]  # the least, the first guess and the most
    nudge: float  # the mean square that the seal's nudges may add, in grey levels
    most_visible: tuple[float, float] = (np.inf, np.inf)  # that JPEG may ask for, and that WebP may
    otherwise: "Rehearsal | None" = None  # if the most that this allows does not survive WebP


# The limits on visibility keep SSIMULACRA 2 above about 82 and 87 on camera-size photos, and above
# 75 and 78 on small ones.
FINE = Rehearsal(
    Platform((Post(1080, 75), Post(800, 75)), 0.53),
    Platform((Post(1600, 75, "WEBP"),), 0.5),
    (WEAKEST, -0.6, FINEST_MOST),
    nudge=0.2,
    most_visible=(0.16, 0.12),
)
COARSE = Rehearsal(
    Platform((Post(SMALL_SIDE, 50),), 0.53),
    Platform((Post(SMALL_SIDE, 75, "WEBP"),), 0.49),
    (COARSE_FROM, 1.2, STRONGEST),
    nudge=0.3,
    most_visible=(1.1, 0.95),
)
COARSE_WEB = Rehearsal(
    replace(COARSE.jpeg, target=0.65), replace(COARSE.web, target=0.55), (1, 1.6, STRONGEST), 0.5
)
# A crop of half the area needs nearly every cell that is left, so a fine mark is at its strongest.
FINE_WEB = Rehearsal(
    FINE.jpeg,
    Platform((Post(1200, 75, "WEBP"),), 0.33),
    (FINEST_MOST,) * 3,
    nudge=0.4,
    otherwise=Rehearsal(FINE.jpeg, Platform((Post(1200, 75, "WEBP"),), 0.36), (0.7, 1, 1.6), 0.4),
)
STRONG = Rehearsal(
    Platform((Post(800, 40),), 0.68),
    Platform((Post(1080, 75, "WEBP"),), 0.55),
    (1.0, 1.5, STRONGEST),
    nudge=0.8,
)
BY_STRENGTH = {"normal": (FINE, COARSE), "web": (FINE_WEB, COARSE_WEB), "strong": (STRONG, STRONG)}


def rehearsal_for(size: tuple[int, int], strength: str, earlier_scale: float | None) -> Rehearsal:
    # A fine mark would leave an earlier coarse one readable.
    return BY_STRENGTH[strength][max(size) <= SMALL_SIDE or earlier_scale == COARSE_SCALE]


def least_longer_side(size: tuple[int, int]) -> int | None:
    """For a shape so long that a usual copy is too small: the longer side that a copy needs."""
    needed = min(max(size), round(1.25 * LEAST_SHORTER_SIDE * max(size) / min(size)))
    return needed if needed > USUAL_SIDE else None
