"""A picture in memory: its own pixels, upright, and all else that its file held."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import cv2
import numpy as np
from PIL import Image

from readme_jax.errors import Refusal
from readme_jax.imaging.frame import Array

Mode: TypeAlias = Literal["L", "RGB", "CMYK", "LAB"]


@dataclass(frozen=True)
class Metadata:
    exif: bytes | None = None  # a TIFF structure, with no "Exif" prefix
    xmp: bytes | None = None
    photoshop: bytes | None = None  # image resources, which hold the IPTC record
    dpi: tuple[float, float] | None = None
    comments: tuple[tuple[bytes, bytes], ...] = ()  # JPEG segments or PNG chunks, by their type
    geo: bytes | None = None  # a TIFF structure of GeoTIFF's tags, and the size that they place


@dataclass(frozen=True)
class Part:
    """Something that a file holds beside its pixels, named as a notice would name it."""

    name: str
    group: str = ""  # such as "PNG chunk", for parts that are known only by a code
    visible: bool = False  # some viewer can show it, or shows the picture differently for it


@dataclass(frozen=True)
class Source:
    """How the file was coded, so that the output can be coded as well or better."""

    format: str | None = None
    bits: int = 8
    lossless: bool = True
    tables: tuple[tuple[int, ...], ...] = ()  # JPEG quantisation, for each component
    subsampling: int = 0  # as Pillow counts: 4:4:4, 4:2:2, 4:2:0
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()  # a PNG's own words for its colours
    implied_profile: bool = False  # the profile was built from such words, not read
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Picture:
    pixels: Array  # (H, W, channels), uint8 or uint16
    mode: Mode = "RGB"
    alpha: Array | None = None  # (H, W), not premultiplied
    profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)
    source: Source = field(default_factory=Source)
    notices: tuple[str, ...] = ()  # for a signer: what the output will not keep
    unchecked: tuple[str, ...] = ()  # for a verifier: what the file holds beside these pixels
    disputed: bool = False  # its format lets viewers show quite different pictures
    mirror_ignored: bool = False  # it was mirrored by a tag that browsers do not obey
    full_size: tuple[int, int] | None = None  # set when only a reduced copy was decoded
    extra: Array | None = None  # (H, W, n): a TIFF's samples that are neither colour nor alpha

    @property
    def size(self) -> tuple[int, int]:
        return self.full_size or (self.pixels.shape[1], self.pixels.shape[0])

    def noting(self, *notices: str) -> "Picture":
        return replace(self, notices=(*self.notices, *notices))

    def stacked(self) -> Array:
        """Colour and alpha in one `(H, W, channels)` array."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


def from_channels(array: Array, mode: Mode | None = None, **fields: Any) -> Picture:
    """From `(H, W)` or `(H, W, channels)`, where one channel more than the mode's is alpha."""
    if array.ndim == 2:
        array = array[..., None]
    mode = mode or ("L" if array.shape[2] < 3 else "RGB")
    if array.shape[2] == len(mode):
        return Picture(array, mode, **fields)
    if array.shape[2] != len(mode) + 1:
        raise Refusal(f"has {array.shape[2]} channels; only {mode} and one alpha can be kept")
    colour, alpha = map(np.ascontiguousarray, (array[..., :-1], array[..., -1]))
    return Picture(colour, mode, alpha, **fields)


def pillow_image(array: Array, mode: str) -> Image.Image:
    """From `(H, W, channels)` bytes."""
    size = (array.shape[1], array.shape[0])
    return Image.frombuffer(mode, size, np.ascontiguousarray(array), "raw", mode, 0, 1)


def eight_bit(array: Array) -> Array:
    if array.dtype == np.uint8:
        return array
    return ((np.minimum(array, 0xFFFF - 128) + 128) // 257).astype(np.uint8)


def unpremultiplied(picture: Picture) -> Picture:
    """From colours that were stored multiplied by their alpha."""
    if picture.alpha is None:
        return picture
    white = np.iinfo(picture.pixels.dtype).max
    alpha = cv2.merge([picture.alpha] * picture.pixels.shape[2])
    pixels = cv2.divide(picture.pixels, alpha, scale=white)
    return replace(picture, pixels=pixels.reshape(picture.pixels.shape))


def turned(array: Array, orientation: int) -> Array:
    """A contiguous copy, shown as an EXIF orientation says."""
    result = cv2.transpose(array) if orientation >= 5 else array
    flip = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    if flip is not None:
        result = cv2.flip(result, flip, None if result is array else result)
    return result.reshape(*result.shape[:2], *array.shape[2:])
