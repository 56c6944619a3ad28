"""What a viewer sees: sRGB, flattened onto white, and no larger than the schemes need."""

import io
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from PIL import ImageCms

from readme_jax.hashing import sha256
from readme_jax.imaging.colour import to_srgb, transform
from readme_jax.imaging.curves import reducible
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture, eight_bit, pillow_image

WORKING_SIDE = 700  # the robust mark needs no more pixels than this along the shorter side
OPAQUE = 250  # what lossy coding may leave of an alpha of 255
PALETTE = 256  # colours
SAMPLED = (48, 400)  # pixels along a side in which to count them; the first settles most photos


@dataclass(frozen=True)
class View:
    rgb: Array  # (h, w, 3) bytes, covering the picture edge to edge
    size: tuple[int, int]  # the picture's own
    alpha: Array | None = None  # (h, w) bytes; None when every pixel is opaque
    alpha_digest: bytes = b""  # of the full-size alpha
    profile: bytes | None = None  # the one that it was converted from, if that changed anything
    paletted: bool = False  # it has so few colours that it was probably reduced to a palette
    exact_brightness: Array | None = None  # floats, where `rgb` is a rounded copy

    @cached_property
    def brightness(self) -> Array:
        if self.exact_brightness is not None:
            return self.exact_brightness
        return cv2.cvtColor(self.rgb, cv2.COLOR_RGB2GRAY)

    @property
    def box(self) -> tuple[int, int, int, int]:
        return 0, 0, self.rgb.shape[1], self.rgb.shape[0]


def view_of(picture: Picture, side: float = WORKING_SIDE) -> View:
    """Halves the picture for as long as its shorter side keeps `side` pixels."""
    converted = picture.mode == "RGB" and transform(picture.mode, picture.profile)
    origin: dict[str, Any] = {"paletted": _paletted(picture)}
    origin["profile"] = picture.profile if converted else None
    if picture.alpha is None or (alpha := eight_bit(picture.alpha)).min() == 255:
        first = reducible(picture.mode, picture.profile)
        pixels = reduce(picture.pixels, side) if first else picture.pixels
        pixels = to_srgb(pixels, picture.mode, picture.profile)
        return View(pixels if first else reduce(pixels, side), picture.size, **origin)
    flat = on_white(to_srgb(picture.pixels, picture.mode, picture.profile), alpha)
    small_alpha = reduce(alpha[..., None], side)[..., 0]
    return View(reduce(flat, side), picture.size, small_alpha, sha256(alpha.tobytes()), **origin)


def _paletted(picture: Picture) -> bool:
    """Grey has 256 levels anyway, so only colour counts."""
    height, width, channels = picture.pixels.shape
    for side in SAMPLED:
        sample = picture.pixels[:: 1 + height // side, :: 1 + width // side].reshape(-1, channels)
        codes = sample @ (1 << 16 * np.arange(channels, dtype=np.uint64))
        if len(set(codes.tolist())) > PALETTE or not np.ptp(sample, 1).any():
            return False
    return True


def without_profile(view: View) -> Array:
    """The pixels as they would be seen had the picture no profile."""
    own = ImageCms.ImageCmsProfile(io.BytesIO(view.profile or b""))
    try:
        back = ImageCms.buildTransform(ImageCms.createProfile("sRGB"), own, "RGB", "RGB")
    except ImageCms.PyCMSError:  # a camera's profile converts one way only
        return view.rgb
    return np.asarray(back.apply(pillow_image(view.rgb, "RGB")))


def on_white(rgb: Array, alpha: Array) -> Array:
    return cv2.bitwise_not(
        cv2.multiply(cv2.bitwise_not(rgb), cv2.cvtColor(alpha, cv2.COLOR_GRAY2RGB), scale=1 / 255)
    )


def in_srgb(picture: Picture) -> Picture:
    """The same picture in 8-bit sRGB, for a format or scheme that cannot hold its colours."""
    alpha = None if picture.alpha is None else eight_bit(picture.alpha)
    pixels = to_srgb(picture.pixels, picture.mode, picture.profile)
    source = replace(picture.source, bits=8, colour_chunks=(), implied_profile=False)
    converted = replace(
        picture, pixels=pixels, mode="RGB", alpha=alpha, profile=None, source=source
    )
    return converted.noting(f"converted from {picture.mode.replace('LAB', 'Lab')} to 8-bit sRGB")


def reduction(size: tuple[int, int], side: float) -> int:
    return 1 << int(math.log2(max(1, min(size) / side)))


def reduce(pixels: Array, side: float) -> Array:
    height, width, channels = pixels.shape
    factor = reduction((width, height), side)
    if factor == 1:
        return pixels
    for _ in range(factor.bit_length() - 1):
        if pixels.shape[0] % 2 or pixels.shape[1] % 2:
            pixels = cv2.copyMakeBorder(
                pixels, 0, pixels.shape[0] % 2, 0, pixels.shape[1] % 2, cv2.BORDER_REPLICATE
            )
        pixels = cv2.resize(pixels, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return edge_to_edge(pixels.reshape(*pixels.shape[:2], channels), (width, height), factor)


def edge_to_edge(small: Array, size: tuple[int, int], factor: int) -> Array:
    """Reducing rounds the size up, which would shift the mark's cells by part of a pixel."""
    height, width, channels = small.shape
    across, down = size[0] / factor / width, size[1] / factor / height
    if across == down == 1:
        return small
    to_source = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2]])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    exact = cv2.warpAffine(small, to_source, (width, height), None, flags, cv2.BORDER_REPLICATE)
    return exact.reshape(height, width, channels)
