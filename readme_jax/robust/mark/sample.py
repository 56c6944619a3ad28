"""Some of a picture's patches, side by side, on which marks are tried at a fraction of the cost."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from readme_jax.imaging.change import clipped_share, gains_for
from readme_jax.imaging.frame import BITS, CELL, FRAME, GRID, PATCH, Array, crop, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.layout import WHITENING
from readme_jax.robust.claim.planes import DETAIL_SIDE
from readme_jax.robust.mark.cells import (
    clarity_of,
    contrast_of,
    evidence,
    grey_patches,
    information,
)
from readme_jax.robust.mark.rehearsal import Platform
from readme_jax.robust.mark.strength import scale_of, strengths_of

ROWS = 4  # of eight patches; their mean is within about 0.02 bits a cell of the whole picture's
GOOD_QUALITY = 85
SATURATED = 0.05  # of the samples, at 0 or 255
CALM_VARIANCE = 30.0  # in grey levels squared: texture below this hides nothing
FLAT_VARIANCE = 8.0  # and below this, WebP flattens the mark with it


class Sample:
    """The patches are evenly spaced in order of texture, so that they stand for the whole."""

    def __init__(
        self, backbone: Backbone, view: View, fine: Array, frame: Array, template: Array
    ) -> None:
        self.backbone, self.view, self._fine = backbone, view, fine
        quarter = resize(fine, (256, 256))
        variance = cv2.blur(np.square(quarter - cv2.blur(quarter, (3, 3))), (3, 3))
        exposure = 1 / (1 + variance / CALM_VARIANCE)
        self.calm = crop((1 / (1 + variance / FLAT_VARIANCE))[..., None]).mean((1, 2, 3))
        ranked = np.argsort(crop(np.log(variance + 0.1)[..., None]).mean((1, 2, 3)))
        self.chosen = ranked[((np.arange(ROWS * GRID) + 0.5) * GRID / ROWS).astype(int)]
        self.exposure, self.template = self.cut(exposure), self.cut(template)
        self.patches = grey_patches(self.cut(frame) + self.template)
        self.bits = WHITENING[: len(self.chosen) * BITS].reshape(-1, BITS)  # any will do
        # Brightness is enough, but for saturated colours, which each decoding clips afresh.
        self.in_colour = clipped_share(view.rgb[::8, ::8]) > SATURATED
        self._wholes: dict[Any, Array] = {}
        self._hosts: dict[Any, tuple[Array, Any, Any]] = {}

    def cut(self, plane: Array) -> Array:
        height, width, rest = len(plane) // GRID, plane.shape[1] // GRID, plane.shape[2:]
        tiles = plane.reshape(GRID, height, GRID, width, *rest)[
            self.chosen // GRID, :, self.chosen % GRID
        ]
        return _side_by_side(tiles)

    def change_at(self, strength: float) -> Array:
        marked = self.backbone.encode(
            self.patches, self.bits, strengths_of(strength, self.calm)[self.chosen]
        )
        return (_side_by_side(marked[:, 0] - self.patches[:, 0]) + self.template) * np.float32(
            127.5
        )

    def visibility(self, change: Array) -> float:
        """The change's power, less what texture hides, at the scale where the mark shows most."""
        small = resize(change, self.exposure.shape[::-1])
        return float(np.mean(small * small * self.exposure))

    def left_after(self, platform: Platform, change: Array, strength: float) -> float:
        """Bits a cell."""
        return information(self._read(platform, change, strength), self.bits)

    def clarity(self, platform: Platform, change: Array, strength: float) -> Clarity:
        """Of a good copy, at the size of the platform's first post."""
        good = Platform((replace(platform.posts[0], quality=GOOD_QUALITY),), 0)
        log_odds = self._read(good, change, strength)
        cells = evidence(log_odds, self.bits).reshape(-1, PATCH // CELL, PATCH // CELL)
        return clarity_of(self.cut(contrast_of(self._fine)), _side_by_side(cells))

    def whole_after(self, platform: Platform) -> Array:
        """The unmarked picture's brightness after the platform, as `Planes.fine` gives it."""
        host = cv2.add(self._whole(self._size(platform)), 0, dtype=cv2.CV_8U)
        left = platform.brightness_after(host, self.view.size)
        return resize(left.astype(np.float32), (DETAIL_SIDE, DETAIL_SIDE))

    def _read(self, platform: Platform, change: Array, strength: float) -> Array:
        """The log-odds that the platform leaves."""
        if (size := self._size(platform)) not in self._hosts:
            self._hosts[size] = self._host(size)
        host, down, up = self._hosts[size]
        change = cv2.resize(change, host.shape[1::-1])
        if down is not None:
            change *= np.where(change > 0, up, down)
        marked = cv2.add(
            host, cv2.merge([change] * 3) if host.ndim == 3 else change, dtype=cv2.CV_8U
        )
        left = platform.brightness_after(marked, self.view.size)
        frame = resize(left.astype(np.float32) / 127.5 - 1, (FRAME, ROWS * PATCH))
        return self.backbone.decode(grey_patches(frame, 1 / scale_of(strength)))

    def _size(self, platform: Platform) -> tuple[int, int]:
        return platform.posts[0].size_for(self.view.size)

    def _whole(self, size: tuple[int, int]) -> Array:
        if size not in self._wholes:
            pixels = self.view.rgb[..., ::-1] if self.in_colour else self.view.brightness
            self._wholes[size] = resize(pixels.astype(np.float32), size)
        return self._wholes[size]

    def _host(self, size: tuple[int, int]) -> tuple[Array, Any, Any]:
        """The pixels to mark, and what becomes of a change of one level down, and of one up."""
        host, view, in_colour = self.cut(self._whole(size)), self.view, self.in_colour
        if not in_colour and view.alpha is None:
            return host, None, None
        gains = (gains_for(Picture(view.rgb)) if in_colour else None) or np.ones((2, 1, 1), "f")
        opacity = 1 if view.alpha is None else resize(view.alpha, size) / np.float32(255)
        down, up = (self.cut(cv2.resize(gain, size) * opacity) for gain in gains)
        return host, down, up


def _side_by_side(tiles: Array) -> Array:
    _, height, width, *rest = tiles.shape
    rows = tiles.reshape(ROWS, GRID, height, width, *rest).swapaxes(1, 2)
    return rows.reshape(ROWS * height, GRID * width, *rest)
