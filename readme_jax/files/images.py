"""Arrays and Pillow images, to a `Picture` and back to the kind that was given."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from readme_jax.errors import Refusal, reason
from readme_jax.files.codec import upright
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import EXIF_PREFIX, freshen, from_info
from readme_jax.imaging.picture import Picture, from_channels, pillow_image

FLOAT_SLACK = 0.01  # a resize or a network may overshoot [0, 1] a little


def to_picture(image: Any) -> Picture:
    if isinstance(image, Image.Image):
        return _from_pillow(image)
    if not hasattr(image, "__array__"):
        raise Refusal(f"is a {type(image).__name__}, not an array or a Pillow image")
    array = np.asarray(image)
    if array.ndim not in (2, 3) or (array.ndim == 3 and not 1 <= array.shape[2] <= 4):
        raise Refusal(f"has shape {array.shape}; expected (H, W) or (H, W, 1 to 4 channels)")
    check_size(array.shape[1], array.shape[0])
    if "float" in array.dtype.name:  # by name, since JAX's bfloat16 is no NumPy float
        array = array.astype(np.float32)
        if not -FLOAT_SLACK <= array.min() <= array.max() <= 1 + FLOAT_SLACK:
            raise Refusal(
                f"has values from {array.min():g} to {array.max():g}; floats must be in [0, 1]"
            )
        array = (array.clip(0, 1) * 255).round().astype(np.uint8)
    if array.dtype not in (np.uint8, np.uint16):
        raise Refusal(f"has type {array.dtype}; expected uint8, uint16 or float")
    return from_channels(np.ascontiguousarray(array))


def _from_pillow(image: Image.Image) -> Picture:
    check_size(*image.size)
    if getattr(image, "is_animated", False) and image.format != "MPO":
        raise Refusal("has several frames; pass one of them, as `image.copy()`")
    if image.mode in ("I", "F"):
        raise Refusal(f"has mode {image.mode}, which has no fixed white; convert it first")
    try:
        image.load()
    except (OSError, SyntaxError, ValueError) as error:
        raise Refusal(f"is damaged or cut short: {reason(error)}") from None
    info, mode = image.info, image.mode
    if mode.startswith("I;16"):
        array = np.asarray(image).astype(np.uint16)
    elif mode in ("CMYK", "LAB"):
        array = np.asarray(image)
    else:
        plain = (
            "L" if mode in ("1", "L", "LA", "La") else "RGB"
        ) + "A" * image.has_transparency_data
        array = np.asarray(image if plain == mode else image.convert(plain))
    own: Any = mode if mode in ("CMYK", "LAB") else None
    return upright(
        from_channels(array, own, profile=info.get("icc_profile"), metadata=from_info(info))
    )


def as_input_type(picture: Picture, image: Any) -> Any:
    """`picture` as the kind of thing that `image` is, with its type, layout and device."""
    array = picture.stacked()
    if isinstance(image, Image.Image):
        return _to_pillow(replace(picture, metadata=freshen(picture.metadata, picture.size)))
    if np.ndim(image) == 2 and array.shape[2] == 1:
        array = array[..., 0]
    kind = np.asarray(image).dtype
    if "float" in kind.name:
        array = (array / np.float32(255)).astype(kind)
    jax = sys.modules.get("jax")
    if jax and isinstance(image, jax.Array):
        return jax.device_put(array, image.sharding)
    return array


def _to_pillow(picture: Picture) -> Image.Image:
    if picture.pixels.dtype == np.uint16:
        image = Image.fromarray(picture.pixels[..., 0])
    else:
        image = pillow_image(picture.stacked(), picture.mode + "A" * (picture.alpha is not None))
    metadata = picture.metadata
    info = {"icc_profile": picture.profile, "xmp": metadata.xmp, "dpi": metadata.dpi}
    info["exif"] = metadata.exif and EXIF_PREFIX + metadata.exif
    image.info.update({name: value for name, value in info.items() if value})
    return image
