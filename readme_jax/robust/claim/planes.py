"""Computes the small brightness, colour and alpha images that are signed or compared."""

from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Box, whole_pixels
from readme_jax.imaging.view import View
from readme_jax.robust.claim.bounds import DETAIL_SIDE, detail_of
from readme_jax.robust.claim.haar import smoothed_and_halved
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, Quantiser
from readme_jax.robust.claim.summary import Means


class Planes:
    """Small brightness, colour and alpha images of one picture, each computed when first needed.

    Args:
        view: The picture, or a copy of it.
        frame: `(1024, 1024)` in [-1, 1], the brightness of `box`.
        box: Where the whole signed picture lies in the view.
        visible: The part of `box` that the view shows.
    """

    def __init__(self, view: View, frame: Array, box: Box, visible: Box) -> None:
        self._view, self._frame, self._boxes = view, frame, (box, visible)

    @cached_property
    def means(self) -> Means:
        """The mean colours of the signed picture, on any grid."""
        return Means(self._view.rgb, *self._boxes)

    @cached_property
    def fine(self) -> Array:
        """`(512, 512)`: the brightness, in grey levels from 0 to 255."""
        half = resize(self._frame, (DETAIL_SIDE, DETAIL_SIDE))
        return cv2.addWeighted(half, 127.5, half, 0, 127.5)

    @cached_property
    def _colour(self) -> list[Array]:
        """The thumbnail's Cb and Cr planes, each `(32, 32)`."""
        means = self.means.on_grid(64)[0]
        planes = cv2.transform(np.ascontiguousarray(means, np.float32), TO_YCBCR)
        return [smoothed_and_halved(plane) for plane in cv2.split(planes)[1:]]

    @cached_property
    def fine_colour(self) -> Array:
        """`(256, 256, 2)`: Cb and Cr of the visible part.

        Its box is rounded to whole pixels, which is accurate enough for measuring detail.
        """
        left, top, right, bottom = whole_pixels(self._boxes[1])
        rgb = self._view.rgb[top:bottom, left:right]
        while min(rgb.shape[:2]) >= DETAIL_SIDE:  # much quicker than one large resize
            rgb = cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        rgb = resize(rgb.astype(np.float32), (DETAIL_SIDE // 2,) * 2)
        return cv2.merge(cv2.split(cv2.transform(rgb, TO_YCBCR))[1:])

    @cached_property
    def detail(self) -> Array:
        """`(2, 32, 32)`: the fine detail of each block, in brightness and in colour."""
        return detail_of(self.fine, self.fine_colour)

    def thumbnail(self, quantiser: Quantiser) -> list[Array]:
        """Returns the thumbnail's Y, Cb and Cr planes for `quantiser`. Cb and Cr are 0 for grey."""
        return [brightness_of(self._quarter, quantiser), *self._colour]

    @cached_property
    def _quarter(self) -> Array:
        return resize(self.fine, (DETAIL_SIDE // 2,) * 2)

    def opacity(self, alpha: Array) -> list[Array]:
        """Returns the `(64, 64)` thumbnail of the `alpha` channel, as a list of one plane."""
        means = Means(alpha, *self._boxes).on_grid(2 * ALPHA_QUANTISER.side)[0]
        return [smoothed_and_halved(means[..., 0].astype(np.float32))]


def brightness_of(plane: Array, quantiser: Quantiser) -> Array:
    """Reduces a larger square of grey levels to the thumbnail's Y plane for `quantiser`."""
    while len(plane) > 2 * quantiser.side:
        plane = resize(plane, (len(plane) // 2,) * 2)
    return smoothed_and_halved(plane)


def as_rgb(thumbnail: list[Array]) -> Array:
    """Converts a thumbnail's Y, Cb and Cr planes to `(side, side, 3)` RGB bytes."""
    size = thumbnail[0].shape
    planes = np.dstack([cv2.resize(plane, size) for plane in thumbnail])
    return (planes @ np.linalg.inv(TO_YCBCR).T).round().clip(0, 255).astype(np.uint8)
