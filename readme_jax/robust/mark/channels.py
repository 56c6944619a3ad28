"""Simulates in memory the resizing and recompression that platforms apply to a picture."""

from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.mark.strength import SMALL_SIDE

# A simulated upload does not shrink a panorama's shorter side below this, since no watermark could
# survive at a smaller size.
MIN_SHORTER_SIDE_PIXELS = 420
USUAL_LONGER_SIDE_PIXELS = 1280  # the size to which platforms commonly shrink a picture
MAX_SIDE_PIXELS = 16376  # of a simulated copy; WebP cannot store more than 16,383
SIZE_MULTIPLE_PIXELS = 8  # a simulated copy's sides are rounded to a multiple of this


@dataclass(frozen=True)
class Post:
    """One upload to a platform, which shrinks the picture and compresses it again."""

    longer_side: int
    quality: int
    codec: str = "JPEG"
    share: float = 1.0  # the largest scale factor, which applies even to a small picture

    def size_for(self, size: tuple[int, int]) -> tuple[int, int]:
        """Returns the width and height that this upload gives a picture of `size`."""
        ratio = min(
            self.share, max(self.longer_side / max(size), MIN_SHORTER_SIDE_PIXELS / min(size))
        )
        width, height = (
            min(SIZE_MULTIPLE_PIXELS * round(n * ratio / SIZE_MULTIPLE_PIXELS), MAX_SIDE_PIXELS)
            for n in size
        )
        return width, height


class Channel(IntEnum):
    """The kinds of handling that a mark's strength is chosen to survive.

    Each treats a large picture more harshly than a small one, since it shrinks it more.
    """

    FEED = 0  # a social feed: the hardest JPEG that the default strength survives
    WEBP = 1  # a website's WebP copy
    SMALL = 2  # a copy for a phone's screen
    HARSH = 3  # a small, low-quality JPEG, which `strong` aims to survive
    GOOD = 4  # a high-quality JPEG, in which edits should be locatable
    PLAIN = 5  # an ordinary JPEG; a mark that does not survive it is reported as fragile

    def posts(self, size: tuple[int, int]) -> tuple[Post, ...]:
        """Returns the uploads that this channel puts a picture of `size` through, in order."""
        return POSTS[self][max(size) <= SMALL_SIDE]


# Each channel's sequence of uploads: first for a camera-size picture, then for a small one.
POSTS: dict[Channel, tuple[tuple[Post, ...], tuple[Post, ...]]] = {
    Channel.FEED: ((Post(1080, 75), Post(800, 75)), (Post(SMALL_SIDE, 50),)),
    Channel.WEBP: ((Post(1600, 75, "WEBP"),), (Post(SMALL_SIDE, 75, "WEBP"),)),
    Channel.SMALL: ((Post(1080, 75, "WEBP"),), (Post(SMALL_SIDE, 75, share=0.75),)),
    Channel.HARSH: ((Post(800, 40),), (Post(800, 40),)),
    Channel.GOOD: ((Post(1080, 85),), (Post(SMALL_SIDE, 85),)),
    Channel.PLAIN: ((Post(USUAL_LONGER_SIDE_PIXELS, 75),), (Post(SMALL_SIDE, 75),)),
}


def after_jpeg(pixels: Array, posts: tuple[Post, ...], size: tuple[int, int]) -> Array:
    """Returns the brightness of a picture after each upload in `posts` resizes and JPEG-codes it.

    Args:
        pixels: Grey or BGR bytes, which may already be reduced.
        size: The picture's full width and height, from which each upload's size is worked out.
    """
    if (first := posts[0].size_for(size)) != pixels.shape[1::-1]:
        pixels = cv2.add(resize(pixels.astype(np.float32), first), 0, dtype=cv2.CV_8U)
    for post in posts:
        if post is not posts[0]:
            pixels = cv2.resize(pixels, post.size_for(size), interpolation=cv2.INTER_CUBIC)
        data = cv2.imencode(".jpg", pixels, (cv2.IMWRITE_JPEG_QUALITY, post.quality))[1]
        pixels = np.asarray(cv2.imdecode(data, cv2.IMREAD_UNCHANGED))
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY) if pixels.ndim == 3 else pixels


def least_longer_side(size: tuple[int, int]) -> int | None:
    """Returns the longer side, in pixels, that a panorama needs for its watermark to be readable.

    Returns None for an ordinary shape, where a copy of the usual size is large enough.
    """
    needed = min(max(size), round(1.25 * MIN_SHORTER_SIDE_PIXELS * max(size) / min(size)))
    return needed if needed > USUAL_LONGER_SIDE_PIXELS else None
