"""libvips, for the formats in which Pillow would lose depth. It is imported on first use."""

import logging
import os
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from readme_jax.errors import Refusal, reason
from readme_jax.files.limits import check_size
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture


@cache
def library() -> Any:
    try:
        import pyvips
    except Exception as error:  # or a broken install would be blamed on the user's file
        raise Refusal(f"needs pyvips, which does not load: {reason(error)}") from None

    pyvips.cache_set_max(0)  # its cache would keep whole pictures alive
    logging.getLogger("pyvips").setLevel(logging.ERROR)
    return pyvips


@cache
def _threads_process() -> int:
    """The one in which libvips first worked on pixels."""
    return os.getpid()


def _refuse_after_fork() -> None:
    """A child would hand its work to threads that it did not inherit, and wait for ever."""
    if os.getpid() != _threads_process():
        raise Refusal(
            "needs libvips, whose threads do not survive a fork; start workers with `spawn`, "
            "or pass a Pillow image or an array"
        )


def load(loader: str, data: bytes, **options: Any) -> Any:
    """Reads the header only."""
    open_buffer = getattr(library().Image, f"{loader}load_buffer")
    image = open_buffer(data, access="sequential", fail_on="error", **options)
    check_size(image.width, image.height)
    return image


def pixels_of(image: Any) -> Array:
    _refuse_after_fork()
    if image.format not in ("uchar", "ushort"):
        raise Refusal("has floating-point, signed or 32-bit samples; save it with 8 or 16 bits")
    kind = np.uint8 if image.format == "uchar" else np.uint16
    return np.frombuffer(image.write_to_memory(), kind).reshape(image.height, image.width, -1)


def image_of(picture: Picture) -> Any:
    _refuse_after_fork()
    stacked = np.ascontiguousarray(picture.stacked())
    height, width, bands = stacked.shape
    deep = stacked.dtype == np.uint16
    image = library().Image.new_from_memory(
        stacked.data, width, height, bands, "ushort" if deep else "uchar"
    )
    names = ("b-w", "grey16") if picture.mode == "L" else ("srgb", "rgb16")
    return image.copy(interpretation=names[deep])


def to_srgb(picture: Picture) -> Array | None:
    """Converts all 16 bits through the picture's profile, or gives None if libvips cannot."""
    image = image_of(replace(picture, alpha=None))
    if picture.mode == "CMYK":
        image = image.copy(interpretation="cmyk")
    image.set_type(library().GValue.blob_type, "icc-profile-data", picture.profile)
    try:
        return pixels_of(image.icc_transform("srgb", embedded=True, intent="perceptual", depth=8))
    except library().Error:
        return None
