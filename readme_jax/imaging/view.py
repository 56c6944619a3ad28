"""What a viewer sees: the picture in sRGB, flattened onto white, and only then reduced.

Converting and flattening can both clip. Averaging first would hide what the clipping makes
visible, so those steps work on every pixel.
"""

import io
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from PIL import ImageCms

from readme_jax.hashing import sha256
from readme_jax.imaging.coding import coding_step
from readme_jax.imaging.colour import to_srgb, transform
from readme_jax.imaging.frame import Array, rectified, resize
from readme_jax.imaging.geometry import Affine, Box, InFile, InView, Placement
from readme_jax.imaging.light import cell_side, mean_levels, mean_light
from readme_jax.imaging.picture import Picture, eight_bit, pillow_image
from readme_jax.timing import stage

# Pictures are reduced towards this many pixels on the shorter side, which is all that the `robust`
# scheme needs to read its watermark.
WORKING_SIDE = 700
OPAQUE = 250  # an alpha that counts as opaque, since lossy coding can lower 255 to this
NEARLY_CLEAR = 16  # below this alpha, a pixel's colour is invisible once it is flattened
PALETTE = 256  # the most colours that a palette holds
# To detect a palette, colours are counted in subsamples of the picture with at most these sides, in
# pixels. The small subsample is enough to rule out most photos.
PALETTE_SAMPLE_SIDES = (48, 400)
# Two reduced pictures count as the same if they differ by at most `SAME_VIEW_LEVELS`, after their
# difference is averaged to a square of `COMPARED_SIDE` pixels.
SAME_VIEW_LEVELS = 1
COMPARED_SIDE = 128
# Reducing a picture before converting it to sRGB gives a different result from reducing it after,
# where there is pixel-scale texture. The two results may differ by up to `PATTERN_MARGIN` times the
# brightness that the texture adds.
PATTERN_MARGIN = 1.5


class FullView:
    """The picture as a viewer shows it, at full size. It is never turned or straightened."""

    def __init__(self, picture: Picture) -> None:
        alpha = None if picture.alpha is None else eight_bit(picture.alpha)
        self.alpha = None if alpha is None or alpha.min() == 255 else alpha
        self.rgb = on_white(to_srgb(picture.pixels, picture.mode, picture.profile), self.alpha)
        self.size = picture.size
        self.cell = cell_side(self.rgb.shape[1::-1])
        self._picture, self._means = picture, {1: self.rgb}

    @cached_property
    def coding_step(self) -> float:
        return coding_step(self._picture)

    def reduced(self, side: float) -> Array:
        """Halves the picture repeatedly, stopping before its shorter side falls below `side`."""
        size = self.rgb.shape[1::-1]
        factor = reduction(size, side)
        return edge_to_edge(self._mean_levels(factor), size, factor)

    def _mean_levels(self, factor: int) -> Array:
        """Returns the means of squares of `factor` pixels, reusing the nearest finer result."""
        finer = max(known for known in self._means if known <= factor)
        return self._means.setdefault(factor, mean_levels(self._means[finer], factor // finer))

    @property
    def levels(self) -> Array:
        """`(h, w, 3)` bytes: the mean level of each square of `cell` pixels."""
        return self._mean_levels(self.cell)

    @cached_property
    def pattern(self) -> Array:
        """`(h, w, 3)`: how many levels brighter each square of `cell` pixels looks than its mean.

        The eye averages linear light and not sRGB levels, so this is above zero where there is
        pixel-scale texture, such as a halftone.
        """
        return np.asarray(mean_light(self.rgb, self.cell, self.levels) - self.levels)

    @cached_property
    def alpha_light(self) -> Array:
        """`(h, w)`: the mean alpha of each square of `cell` pixels, averaged in linear light.

        This is how bright the square would look if the picture were white, on a black page.
        """
        assert self.alpha is not None
        return mean_light(self.alpha[..., None], self.cell)[..., 0]

    @cached_property
    def hides_colour(self) -> bool:
        """Whether the colours under its transparent parts vary, and so could hold a picture."""
        if self.alpha is None:
            return False
        clear = cv2.erode((self.alpha < NEARLY_CLEAR).view(np.uint8), np.ones((5, 5))).view(bool)
        hidden = eight_bit(self._picture.pixels[clear])
        return bool(len(hidden) and np.ptp(hidden, 0).max() > NEARLY_CLEAR)

    @property
    def to_cells(self) -> Affine[InFile, Any]:
        """The map from the file's pixels to the squares of `levels` and `pattern`."""
        return Affine.scaling(*np.divide(self.rgb.shape[1::-1], self.size) / self.cell)

    def on_grid(self, cells: Array, placement: Placement, side: int) -> Array:
        """Resamples an array such as `pattern` to a square grid over the signed picture."""
        return rectified(cells, placement.then(self.to_cells), side)


@dataclass(frozen=True)
class View:
    """The reduced picture that the checks compare."""

    rgb: Array  # (h, w, 3) bytes, covering the picture edge to edge
    size: tuple[int, int]  # in the file's pixels
    full: FullView
    alpha: Array | None = None  # (h, w) bytes; None when every pixel is opaque
    # The ICC profile from which `rgb` was converted to sRGB, or None if no conversion was needed.
    profile: bytes | None = None
    paletted: bool = False  # it has so few colours that it was probably reduced to a palette
    # True if `rgb` differs from what most viewers would show. Only `averaged_first` sets it.
    disputed: bool = False
    exact_brightness: Array | None = None  # unrounded, if `rgb` was computed from floats

    @cached_property
    def brightness(self) -> Array:
        if self.exact_brightness is not None:
            return self.exact_brightness
        return cv2.cvtColor(self.rgb, cv2.COLOR_RGB2GRAY)

    @property
    def box(self) -> tuple[int, int, int, int]:
        return 0, 0, self.rgb.shape[1], self.rgb.shape[0]

    @property
    def to_file(self) -> Affine[InView, InFile]:
        """The map from this view's pixels to the file's."""
        return Affine.scaling(*np.divide(self.size, self.box[2:]))

    @property
    def from_file(self) -> Affine[InFile, InView]:
        """The map from the file's pixels to this view's."""
        return Affine.scaling(*np.divide(self.box[2:], self.size))

    def box_on_square(self, box: Box, side: int) -> Box:
        """Returns where a box of this view lies once the view is resized to a square."""
        return tuple(np.multiply(box, side) / np.tile(self.box[2:], 2))

    @property
    def alpha_digest(self) -> bytes:
        """The SHA-256 of the full-size alpha, which version 1 signs."""
        return b"" if self.full.alpha is None else sha256(self.full.alpha.tobytes())


@stage("convert and reduce")
def view_of(picture: Picture, side: float = WORKING_SIDE) -> View:
    """Returns the view of a picture. Everything that is compared or drawn goes through this."""
    full = FullView(picture)
    converted = picture.mode == "RGB" and transform(picture.mode, picture.profile)
    return View(
        full.reduced(side),
        picture.size,
        full,
        alpha=None if full.alpha is None else reduce(full.alpha[..., None], side)[..., 0],
        profile=picture.profile if converted else None,
        paletted=_paletted(picture),
    )


def averaged_first(picture: Picture, view: View) -> View | None:
    """Returns the view as versions up to 0.2 made it: reduced first, and converted to sRGB after.

    The order matters only for pixel-scale texture, so usually the result would equal `view`, and
    None is returned. The result is marked `disputed` if it differs from `view` by more than the
    texture that was measured in the picture can explain.
    """
    full, mode, profile = view.full, picture.mode, picture.profile
    plain = mode in ("L", "RGB") and transform(mode, profile) is None
    if plain or view.alpha is not None or view.rgb.shape == full.rgb.shape:
        return None
    rgb = to_srgb(reduce(picture.pixels, WORKING_SIDE), mode, profile)
    gaps, grid = cv2.absdiff(rgb, view.rgb), full.levels.shape[1::-1]
    if resize(gaps, (COMPARED_SIDE,) * 2).max() <= SAME_VIEW_LEVELS:
        return None
    allowed = cv2.dilate(full.pattern, np.ones((3, 3))) * PATTERN_MARGIN + 2 * SAME_VIEW_LEVELS
    beyond = (resize(gaps.astype(np.float32), grid) - allowed).clip(0)
    return replace(view, rgb=rgb, disputed=bool(resize(beyond, (COMPARED_SIDE,) * 2).max() >= 1))


def _paletted(picture: Picture) -> bool:
    """Whether a sample of a colour picture has at most 256 colours. Grey never counts."""
    height, width, channels = picture.pixels.shape
    for side in PALETTE_SAMPLE_SIDES:
        sample = picture.pixels[:: 1 + height // side, :: 1 + width // side].reshape(-1, channels)
        codes = sample @ (1 << 16 * np.arange(channels, dtype=np.uint64))
        if len(set(codes.tolist())) > PALETTE or not np.ptp(sample, 1).any():
            return False
    return True


def with_profile(view: View, profile: bytes) -> View:
    """Returns the view of an untagged copy as it would look if it had this colour profile.

    The full-size picture, `view.full`, is left unconverted on purpose. Converting it would clip
    some colours, which could hide a forger's pixel-scale texture from the checks.
    """
    if profile[16:20] == b"GRAY":
        # The profile's tone curve is applied to each channel. Converting the copy to grey first
        # would hide any colour that was painted on it.
        every_level = np.arange(256, dtype=np.uint8).reshape(1, -1, 1)
        rgb = to_srgb(every_level, "L", profile)[0, :, 1][view.rgb]
    else:
        rgb = to_srgb(view.rgb, "RGB", profile)
    return replace(view, rgb=rgb, profile=profile)


def without_profile(rgb: Array, profile: bytes) -> Array:
    """Converts sRGB pixels back to the stored values, as if the profile were ignored."""
    own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
    try:
        back = ImageCms.buildTransform(ImageCms.createProfile("sRGB"), own, "RGB", "RGB")
    except ImageCms.PyCMSError:
        # Some profiles, such as a camera's, cannot be the target of a conversion.
        return rgb
    return np.asarray(back.apply(pillow_image(rgb, "RGB")))


def on_white(rgb: Array, alpha: Array | None) -> Array:
    """Flattens sRGB bytes onto a white page, in levels, as browsers do."""
    if alpha is None:
        return rgb
    return cv2.bitwise_not(
        cv2.multiply(cv2.bitwise_not(rgb), cv2.cvtColor(alpha, cv2.COLOR_GRAY2RGB), scale=1 / 255)
    )


def in_srgb(picture: Picture) -> Picture:
    """Converts a picture to 8-bit sRGB, for a format or scheme that cannot hold its colours."""
    alpha = None if picture.alpha is None else eight_bit(picture.alpha)
    pixels = to_srgb(picture.pixels, picture.mode, picture.profile)
    source = replace(picture.source, bits=8, colour_chunks=(), implied_profile=False)
    converted = replace(
        picture, pixels=pixels, mode="RGB", alpha=alpha, profile=None, source=source
    )
    return converted.noting(f"converted from {picture.mode.replace('LAB', 'Lab')} to 8-bit sRGB")


def reduction(size: tuple[int, ...], side: float) -> int:
    """Returns the largest power of two that leaves the shorter side at least `side` pixels."""
    return 1 << int(math.log2(max(1, min(size) / side)))


def reduce(pixels: Array, side: float) -> Array:
    """Halves `(H, W, channels)` repeatedly, stopping before its shorter side is under `side`."""
    size = pixels.shape[1::-1]
    factor = reduction(size, side)
    return edge_to_edge(mean_levels(pixels, factor), size, factor)


def edge_to_edge(small: Array, size: tuple[int, ...], factor: int) -> Array:
    """Stretches a reduced picture very slightly, so that its edges are the original's edges.

    Reducing rounds the size up, which would otherwise shift the watermark by part of a pixel.
    """
    height, width, channels = small.shape
    across, down = size[0] / factor / width, size[1] / factor / height
    if across == down == 1:
        return small
    to_source = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2]])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    exact = cv2.warpAffine(small, to_source, (width, height), None, flags, cv2.BORDER_REPLICATE)
    return exact.reshape(height, width, channels)
