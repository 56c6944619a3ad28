"""Wraps libvips, which codes the formats whose 16-bit samples Pillow would reduce to 8."""

import logging
import os
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from readme_jax.errors import Refusal, is_out_of_memory, reason
from readme_jax.files.limits import check_size
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture


@cache
def library() -> Any:
    """Imports pyvips on first use, configures it and returns it."""
    try:
        import pyvips
    # Report a broken installation as such, or the caller would call the user's file damaged.
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError from None
        raise Refusal(f"needs pyvips, which does not load: {reason(error)}") from None

    pyvips.cache_set_max(0)  # its cache would keep whole pictures alive
    logging.getLogger("pyvips").setLevel(logging.ERROR)
    return pyvips


@cache
def _threads_process() -> int:
    """Returns the ID of the process that first used libvips on pixels, and so owns its threads."""
    return os.getpid()


def _refuse_after_fork() -> None:
    """Refuses to use libvips in a child that was forked after its parent had used it.

    The child would wait for ever on worker threads that it did not inherit.
    """
    if os.getpid() != _threads_process():
        raise Refusal(
            "needs libvips, whose threads do not survive a fork; start workers with `spawn`, "
            "or pass a Pillow image or an array"
        )


def load(loader: str, data: bytes) -> Any:
    """Opens a file's bytes with a libvips loader such as "png", and checks the picture's size.

    No pixel is decoded until `pixels_of` is called.
    """
    open_buffer = getattr(library().Image, f"{loader}load_buffer")
    image = open_buffer(data, access="sequential", fail_on="error")
    check_size(image.width, image.height)
    return image


def pixels_of(image: Any) -> Array:
    """Decodes a libvips image into an `(H, W, channels)` array of uint8 or uint16."""
    _refuse_after_fork()
    if image.format not in ("uchar", "ushort"):
        raise Refusal("has floating-point, signed or 32-bit samples; save it with 8 or 16 bits")
    kind = np.uint8 if image.format == "uchar" else np.uint16
    return np.frombuffer(image.write_to_memory(), kind).reshape(image.height, image.width, -1)


def image_of(picture: Picture) -> Any:
    """Wraps a picture's colour and alpha as a libvips image."""
    _refuse_after_fork()
    stacked = np.ascontiguousarray(picture.stacked())
    height, width, bands = stacked.shape
    deep = stacked.dtype == np.uint16
    image = library().Image.new_from_memory(
        stacked.data, width, height, bands, "ushort" if deep else "uchar"
    )
    names = ("b-w", "grey16") if picture.mode == "L" else ("srgb", "rgb16")
    return image.copy(interpretation=names[deep])


@cache
def press_profile() -> bytes:
    """Returns the colour profile that libvips assumes for a CMYK picture that has none."""
    return bytes(library().Operation.call("profile_load", "cmyk"))


def to_srgb(picture: Picture) -> Array | None:
    """Converts a 16-bit picture to 8-bit sRGB through its profile, at full precision.

    Returns None if libvips cannot use the profile.
    """
    image = image_of(replace(picture, alpha=None))
    if picture.mode == "CMYK":
        image = image.copy(interpretation="cmyk")
    image.set_type(library().GValue.blob_type, "icc-profile-data", picture.profile)
    try:
        return pixels_of(image.icc_transform("srgb", embedded=True, intent="perceptual", depth=8))
    except library().Error as error:
        if is_out_of_memory(error):
            raise MemoryError from None
        return None
