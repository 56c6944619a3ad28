"""WebP, lossy and lossless."""

import io
from collections.abc import Iterator

import numpy as np
from PIL.WebPImagePlugin import WebPImageFile

from readme_jax.errors import Refusal
from readme_jax.files import losses
from readme_jax.files.formats import vips
from readme_jax.files.metadata import from_info
from readme_jax.imaging.picture import Picture, Source, from_channels, pillow_image

QUALITY = 97
MAX_SIDE = 16383


def _chunk_types(data: bytes) -> Iterator[bytes]:
    at = 12
    while at < len(data):
        yield data[at : at + 4]
        at += 8 + (int.from_bytes(data[at + 4 : at + 8], "little") + 1 & ~1)


def read(data: bytes, side: float | None) -> Picture:
    kinds = set(_chunk_types(data))
    if b"ANIM" in kinds:
        raise Refusal("is an animation (WebP); only still pictures are supported")
    if len(data) < 8 + int.from_bytes(data[4:8], "little"):
        raise Refusal("is a WebP that is cut short")
    vips.load("webp", data)  # checks the size; Pillow's decoder allocates as soon as it opens
    image = WebPImageFile(io.BytesIO(data))
    picture = from_channels(
        np.asarray(image),
        profile=image.info.get("icc_profile"),
        metadata=from_info(image.info),
        source=Source("WebP", lossless=b"VP8L" in kinds),
    )
    return picture.noting(losses.C2PA) if b"C2PA" in kinds else picture


def write(picture: Picture) -> tuple[bytes, list[str]]:
    if max(picture.size) > MAX_SIDE:
        raise Refusal(f"is too large for WebP, which holds {MAX_SIDE} pixels along a side")
    lossless = picture.source.lossless and picture.source.format == "WebP"
    stored = io.BytesIO()
    pillow_image(picture.stacked(), "RGB" if picture.alpha is None else "RGBA").save(
        stored,
        "WEBP",
        lossless=lossless,
        quality=25 if lossless else QUALITY,  # when lossless, this is only the effort
        exact=True,
        icc_profile=picture.profile or b"",
        exif=picture.metadata.exif or b"",
        xmp=picture.metadata.xmp or b"",
    )
    return stored.getvalue(), []
