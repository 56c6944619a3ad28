"""A picture in memory: its own pixels, upright, and all else that its file held."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import cv2
import numpy as np
from PIL import Image

from readme_jax.errors import Refusal
from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array

Mode: TypeAlias = Literal["L", "RGB", "CMYK", "LAB"]


@dataclass(frozen=True)
class Metadata:
    exif: bytes | None = None  # a TIFF structure, with no "Exif" prefix
    xmp: bytes | None = None
    photoshop: bytes | None = None  # image resources, which hold the IPTC record
    dpi: tuple[float, float] | None = None
    comments: tuple[tuple[bytes, bytes], ...] = ()  # JPEG segments or PNG chunks, by their type
    # GeoTIFF's tags as a TIFF structure, with the image size that their coordinates refer to.
    geo: bytes | None = None


@dataclass(frozen=True)
class Part:
    """Something that a file holds beside its pixels. `name` is how messages refer to it."""

    name: str
    # The category of a part whose name is only a code, such as "PNG chunk". Messages list the parts
    # of one category together.
    group: str = ""
    # True if some viewer displays this part, or displays the picture differently because of it.
    visible: bool = False


@dataclass(frozen=True)
class Source:
    """How the file was coded, so that the output can be coded as well or better."""

    format: str | None = None
    bits: int = 8
    lossless: bool = True
    tables: tuple[tuple[int, ...], ...] = ()  # JPEG quantisation, for each component
    subsampling: int = 0  # chroma subsampling, as in Pillow: 0 is 4:4:4, 1 is 4:2:2, 2 is 4:2:0
    # The PNG chunks that describe the colour space, such as gAMA and cHRM, as (type, body).
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()
    # True if the file held no ICC profile, and one was built from its colour tags, such as gAMA.
    implied_profile: bool = False
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Picture:
    pixels: Array  # (H, W, channels), uint8 or uint16
    mode: Mode = "RGB"
    alpha: Array | None = None  # (H, W), not premultiplied
    profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)
    source: Source = field(default_factory=Source)
    # Warnings for whoever signs the picture, about what the signed file will not keep.
    notices: tuple[str, ...] = ()
    # Notes for whoever verifies the picture, about content in the file that is not in `pixels`.
    unchecked: tuple[str, ...] = ()
    # True if different viewers may show quite different pictures for this file.
    disputed: bool = False
    # True if the pixels were mirrored as a tag in the file asks, though browsers ignore that tag.
    mirror_ignored: bool = False
    full_size: tuple[int, int] | None = None  # set when only a reduced copy was decoded
    extra: Array | None = None  # (H, W, n): a TIFF's samples that are neither colour nor alpha

    @property
    def size(self) -> tuple[int, int]:
        return self.full_size or (self.pixels.shape[1], self.pixels.shape[0])

    @property
    def extra_hash(self) -> str | None:
        """The SHA-256 of the `extra` samples in hex, or None if there are none."""
        if self.extra is None:
            return None
        return sha256(self.extra.astype(self.extra.dtype.newbyteorder("<")).tobytes()).hex()

    def noting(self, *notices: str) -> "Picture":
        return replace(self, notices=(*self.notices, *notices))

    def stacked(self) -> Array:
        """Colour and alpha in one `(H, W, channels)` array."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


def from_channels(array: Array, mode: Mode | None = None, **fields: Any) -> Picture:
    """Builds a picture from an `(H, W)` or `(H, W, channels)` array.

    If the array has one more channel than the mode needs, the last is alpha.
    """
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
    """Converts an `(H, W, channels)` array of bytes to a Pillow image."""
    size = (array.shape[1], array.shape[0])
    return Image.frombuffer(mode, size, np.ascontiguousarray(array), "raw", mode, 0, 1)


def eight_bit(array: Array) -> Array:
    if array.dtype == np.uint8:
        return array
    return ((np.minimum(array, 0xFFFF - 128) + 128) // 257).astype(np.uint8)


def unpremultiplied(picture: Picture) -> Picture:
    """Converts a picture with premultiplied alpha to straight alpha."""
    if picture.alpha is None:
        return picture
    white = np.iinfo(picture.pixels.dtype).max
    alpha = cv2.merge([picture.alpha] * picture.pixels.shape[2])
    pixels = cv2.divide(picture.pixels, alpha, scale=white)
    return replace(picture, pixels=pixels.reshape(picture.pixels.shape))


def turned(array: Array, orientation: int) -> Array:
    """Returns the array rotated or mirrored as an EXIF orientation, from 1 to 8, says."""
    result = cv2.transpose(array) if orientation >= 5 else array
    flip = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    if flip is not None:
        result = cv2.flip(result, flip, None if result is array else result)
    return result.reshape(*result.shape[:2], *array.shape[2:])
