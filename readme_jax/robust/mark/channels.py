"""Channel simulation: what platforms do to a picture, done to it in memory."""

from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.mark.strength import SMALL_SIDE

LEAST_SHORTER_SIDE = 420  # a panorama is not simulated at a size that no mark could survive
USUAL_SIDE = 1280  # to which platforms commonly shrink the longer side
LONGEST_SIDE = 16376  # that is simulated; WebP holds 16,383 pixels, and JPEG 65,500
ALIGNED = 8  # a simulated size is a multiple of this


@dataclass(frozen=True)
class Post:
    """One upload, which shrinks a picture and codes it again."""

    longer_side: int
    quality: int
    codec: str = "JPEG"
    share: float = 1.0  # the most that it keeps of each side

    def size_for(self, size: tuple[int, int]) -> tuple[int, int]:
        ratio = min(self.share, max(self.longer_side / max(size), LEAST_SHORTER_SIDE / min(size)))
        width, height = (min(ALIGNED * round(n * ratio / ALIGNED), LONGEST_SIDE) for n in size)
        return width, height


class Channel(IntEnum):
    """The channels for which a mark's strength is chosen. Each is harder on a large picture."""

    FEED = 0  # the hardest JPEG that the default strength survives
    WEBP = 1
    SMALL = 2  # a copy for a phone's screen
    HARSH = 3
    GOOD = 4
    PLAIN = 5  # a mark that does not survive this is called fragile

    def posts(self, size: tuple[int, int]) -> tuple[Post, ...]:
        return POSTS[self][max(size) <= SMALL_SIDE]


# For a camera-size picture, and for a small one.
POSTS: dict[Channel, tuple[tuple[Post, ...], tuple[Post, ...]]] = {
    Channel.FEED: ((Post(1080, 75), Post(800, 75)), (Post(SMALL_SIDE, 50),)),
    Channel.WEBP: ((Post(1600, 75, "WEBP"),), (Post(SMALL_SIDE, 75, "WEBP"),)),
    Channel.SMALL: ((Post(1080, 75, "WEBP"),), (Post(SMALL_SIDE, 75, share=0.75),)),
    Channel.HARSH: ((Post(800, 40),), (Post(800, 40),)),
    Channel.GOOD: ((Post(1080, 85),), (Post(SMALL_SIDE, 85),)),
    Channel.PLAIN: ((Post(USUAL_SIDE, 75),), (Post(SMALL_SIDE, 75),)),
}


def after_jpeg(pixels: Array, posts: tuple[Post, ...], size: tuple[int, int]) -> Array:
    """The brightness that the posts leave of grey or BGR bytes, from a picture of `size`."""
    if (first := posts[0].size_for(size)) != pixels.shape[1::-1]:
        pixels = cv2.add(resize(pixels.astype(np.float32), first), 0, dtype=cv2.CV_8U)
    for post in posts:
        if post is not posts[0]:
            pixels = cv2.resize(pixels, post.size_for(size), interpolation=cv2.INTER_CUBIC)
        data = cv2.imencode(".jpg", pixels, (cv2.IMWRITE_JPEG_QUALITY, post.quality))[1]
        pixels = np.asarray(cv2.imdecode(data, cv2.IMREAD_UNCHANGED))
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY) if pixels.ndim == 3 else pixels


def least_longer_side(size: tuple[int, int]) -> int | None:
    """For a shape so long that a usual copy is too small: the longer side that a copy needs."""
    needed = min(max(size), round(1.25 * LEAST_SHORTER_SIDE * max(size) / min(size)))
    return needed if needed > USUAL_SIDE else None
