"""Converts arrays and Pillow images to a `Picture`, and back to the type that was given."""

import io
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageFile

from readme_jax.errors import Refusal, is_out_of_memory, reason
from readme_jax.files.codec import as_shown, decode, read_picture_file, reading
from readme_jax.files.formats import jpeg, png_colour
from readme_jax.files.inventory import IGNORED_COLOUR, OTHER_IMAGES, Survey
from readme_jax.files.labels import labelled
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import EXIF_PREFIX, freshen, from_info
from readme_jax.files.names import sniff
from readme_jax.files.storage import HEAD_BYTES
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture, eight_bit, from_channels, pillow_image
from readme_jax.sources import Label

# Floats may lie this far outside [0, 1], since a resize or a network can overshoot a little.
FLOAT_SLACK = 0.01
# The entries of a Pillow image's `info` that affect the picture or its metadata.
READ_INFO = ("icc_profile", "exif", "xmp", "dpi", "gamma", "chromaticity", "srgb", "transparency")
NOT_FINITE = "has values that are not finite (NaN or infinity)"
SEVERAL_FRAMES = "has several frames; pass one of them, as `image.copy()`"


def to_picture(image: Any) -> Picture:
    """Converts a Pillow image, or an array of uint8, uint16 or floats in [0, 1], to a picture."""
    if isinstance(image, Image.Image):
        return _from_pillow(image)
    if not hasattr(image, "__array__"):
        raise Refusal(f"is a {type(image).__name__}, not an array or a Pillow image")
    array = to_numpy(image)
    if array.ndim not in (2, 3) or (array.ndim == 3 and not 1 <= array.shape[2] <= 4):
        raise Refusal(f"has shape {array.shape}; expected (H, W) or (H, W, 1 to 4 channels)")
    check_size(array.shape[1], array.shape[0])
    # The name is tested because NumPy does not count JAX's bfloat16 as a float.
    if "float" in array.dtype.name:
        array = array.astype(np.float32, copy=False)
        least, most = array.min(), array.max()
        if not np.isfinite([least, most]).all():
            raise Refusal(NOT_FINITE)
        if least < -FLOAT_SLACK or most > 1 + FLOAT_SLACK:
            raise Refusal(f"has values from {least:g} to {most:g}; floats must be in [0, 1]")
        array = nearest_levels(array)
    if array.dtype not in (np.uint8, np.uint16):
        raise Refusal(f"has type {array.dtype}; expected uint8, uint16 or float")
    return from_channels(np.ascontiguousarray(array))


def is_tensor(value: Any) -> bool:
    """Returns whether the value is a PyTorch tensor, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def to_numpy(array: Any) -> Array:
    """Returns any library's array as a NumPy array on the host.

    A PyTorch tensor loses its gradient, and a float type that NumPy lacks becomes float32.
    """
    try:
        if is_tensor(array):
            torch = sys.modules["torch"]
            in_numpy = array.dtype in (torch.float16, torch.float32, torch.float64)
            array = array.detach().cpu()
            array = array.float() if array.is_floating_point() and not in_numpy else array
        return np.asarray(array)
    except (TypeError, ValueError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise Refusal(f"cannot be made one NumPy array ({reason(error)}); pass one") from None


def nearest_levels(floats: Array, black: float = 0, white: float = 1) -> Array:
    """Maps float32 values from [`black`, `white`] to uint8, rounding and clipping in one pass.

    Values far outside that range would overflow, so the caller must check for them.
    """
    rows, scale = floats.reshape(len(floats), -1), 255 / (white - black)
    levels = cv2.addWeighted(rows, scale, rows, 0, -black * scale, dtype=cv2.CV_8U)
    return levels.reshape(floats.shape)


def _from_pillow(image: Image.Image) -> Picture:
    """Converts a Pillow image, by decoding its file again if the image is unmodified.

    Pillow ignores much that a viewer shows, such as some colour tags. Its own pixels are used only
    for a JPEG, or if the image was modified or its file is gone.
    """
    check_size(*image.size)
    if getattr(image, "is_animated", False) and image.format not in ("MPO", "TIFF"):
        raise Refusal(SEVERAL_FRAMES)
    data, untouched = _file_of(image), bool(getattr(image, "tile", None))
    if getattr(image, "is_animated", False) and image.format == "TIFF" and not data:
        raise Refusal(SEVERAL_FRAMES)
    if image.mode in ("I", "F"):
        raise Refusal(f"has mode {image.mode}, which has no fixed white; convert it first")
    name = sniff(data[:HEAD_BYTES])
    with reading(image.format or "picture"):
        # A JPEG is not decoded again: Pillow's pixels are the same as ours, and decoding is slow.
        as_stored = name not in (None, "JPEG") and _is_as_stored(image, data, untouched)
        image.load()
        if as_stored:
            return decode(data)
        picture, metadata = _as_pillow_holds_it(image), from_info(image.info)
        others = [OTHER_IMAGES] if getattr(image, "is_animated", False) else []
        not_plain = None
        if name == "JPEG":
            survey = jpeg.survey(data)
            others, not_plain = list(survey.others), survey.not_plain or jpeg.why_damaged(data)
            # Pillow reports EXIF's horizontal resolution for both axes, so the file's own is
            # used, unless the program has changed the EXIF.
            if metadata.exif == survey.metadata.exif:
                metadata = replace(metadata, dpi=survey.metadata.dpi)
            if IGNORED_COLOUR in others and not jpeg.profile_of(data):
                picture = replace(picture, profile=None)
        return as_shown(picture, Survey(metadata, others, not_plain))


def _file_of(image: Image.Image) -> bytes:
    """Returns the bytes of the file that the image was opened from.

    They are empty if the file is gone, if the image is at a later frame, or if Pillow has been told
    to accept truncated files.
    """
    if (
        not isinstance(image, ImageFile.ImageFile)
        or image.tell()
        or ImageFile.LOAD_TRUNCATED_IMAGES
    ):
        return b""
    # Pillow may have closed the file or dropped it after loading. Then it is read by name.
    with suppress(AttributeError, OSError, ValueError):
        file: Any = image.fp or getattr(image, "_fp", None)
        place = file.tell()
        file.seek(0)
        data: bytes = file.read()
        file.seek(place)
        return data
    with suppress(Refusal):
        return read_picture_file(Path(os.fsdecode(image.filename))) if image.filename else b""
    return b""


def _is_as_stored(image: Image.Image, data: bytes, untouched: bool) -> bool:
    """Returns whether the image still has the pixels and metadata of the file `data`.

    The program may have edited the image, or the file may have been replaced. `untouched` says that
    Pillow has not loaded the pixels yet, so that they cannot have been edited.
    """
    try:
        fresh = type(image)(io.BytesIO(data))  # type: ignore[call-arg]
        if (fresh.size, fresh.mode) != (image.size, image.mode) and untouched:
            return False
        check_size(*fresh.size)
        if not untouched and (fresh.tobytes(), fresh.getpalette()) != (
            image.tobytes(),
            image.getpalette(),
        ):
            return False
    except (Refusal, OSError, SyntaxError, ValueError):
        return False
    return fresh.size == image.size and all(
        fresh.info.get(k) == image.info.get(k) for k in READ_INFO
    )


def _as_pillow_holds_it(image: Image.Image) -> Picture:
    """Builds a picture from the pixels and colour information in a Pillow image, not its file."""
    info, mode = image.info, image.mode
    if mode.startswith("I;16"):
        array = np.asarray(image).astype(np.uint16)
    elif mode in ("CMYK", "LAB"):
        array = np.asarray(image)
    else:
        plain = "L" if mode in ("1", "L", "LA", "La") else "RGB"
        plain += "A" * image.has_transparency_data
        array = np.asarray(image if plain == mode else image.convert(plain))
    own: Any = mode if mode in ("CMYK", "LAB") else None
    picture = from_channels(array, own, profile=info.get("icc_profile") or None)
    if picture.profile or own or "gamma" not in info or "srgb" in info:
        return picture
    numbers = {b"gAMA": [info["gamma"]], b"cHRM": info.get("chromaticity", [])}
    tags = [
        (k, np.rint(np.multiply(v, png_colour.FIXED_POINT_ONE)).astype(">u4").tobytes())
        for k, v in numbers.items()
    ]
    return png_colour.tagged(picture, tags)


def as_input_type(
    picture: Picture, image: Any, label: Label | None = None
) -> tuple[Any, list[str]]:
    """Converts `picture` to the type of `image`, keeping an array's dtype, layout and device.

    A Pillow image gets the `label` in its `info`. The second result has a notice of any loss.
    """
    if not isinstance(image, Image.Image):
        return _to_array(picture, image), []
    metadata = freshen(picture.metadata, picture.size)
    metadata, notices = labelled(metadata, label) if label else (metadata, [])
    return _to_pillow(replace(picture, metadata=metadata)), notices


def _to_array(picture: Picture, image: Any) -> Any:
    array, given = picture.stacked(), to_numpy(image)
    if given.ndim == 2 and array.shape[2] == 1:
        array = array[..., 0]
    kind = given.dtype
    if "float" in kind.name:
        array = (array / np.float32(255)).astype(kind, copy=False)
    jax = sys.modules.get("jax")
    if jax and isinstance(image, jax.Array):
        return jax.device_put(array, image.sharding)
    return array


def _to_pillow(picture: Picture) -> Image.Image:
    if picture.pixels.dtype == np.uint16 and picture.mode == "L" and picture.alpha is None:
        image = Image.fromarray(picture.pixels[..., 0])
    else:
        mode = picture.mode + "A" * (picture.alpha is not None)
        image = pillow_image(eight_bit(picture.stacked()), mode)
    metadata = picture.metadata
    info = {"icc_profile": picture.profile, "xmp": metadata.xmp, "dpi": metadata.dpi}
    info["exif"] = metadata.exif and EXIF_PREFIX + metadata.exif
    image.info.update({name: value for name, value in info.items() if value})
    return image
