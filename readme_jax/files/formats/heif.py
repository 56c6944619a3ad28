"""AVIF and HEIC, which share a container. HEIC needs the `heic` extra."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from readme_jax.errors import Refusal
from readme_jax.files import losses
from readme_jax.files.formats import vips
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import EXIF_PREFIX, fresh_exif, from_info
from readme_jax.imaging.colour import coded_profile
from readme_jax.imaging.picture import Picture, Source, from_channels, pillow_image

QUALITY = 92
CONTAINERS = {b"meta": 4, b"iprp": 0, b"ipco": 0}  # and the bytes before their children
C2PA_UUID = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
HIGH_DEPTH, TWELVE_BITS = 0x40, 0x20  # flags in AV1's configuration


def _boxes(data: memoryview, depth: int = 0) -> Iterator[tuple[bytes, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        start = at + 8
        if length == 1:
            length, start = int.from_bytes(data[start : start + 8]), start + 8
        end = at + length if length else len(data)
        if end > len(data) and kind in (b"meta", b"mdat"):
            raise Refusal("is cut short")
        yield kind, data[start:end]
        if kind in CONTAINERS and depth < len(CONTAINERS):
            yield from _boxes(data[start + CONTAINERS[kind] : end], depth + 1)
        at = max(end, start)


def _header(data: bytes) -> list[tuple[bytes, memoryview]]:
    boxes = list(_boxes(memoryview(data)))
    for kind, body in boxes:
        if kind == b"moov":
            raise Refusal("is an animation; only still pictures are supported")
        if kind == b"ispe":
            check_size(*struct.unpack_from(">4xII", body))
    return boxes


def _finish(picture: Picture, boxes: list[tuple[bytes, memoryview]]) -> Picture:
    """Both decoders have already turned the pixels, so EXIF must not turn them again."""
    if exif := picture.metadata.exif:
        metadata = replace(picture.metadata, exif=fresh_exif(exif, picture.size))
        picture = replace(picture, metadata=metadata)
    codes = [body for kind, body in boxes if kind == b"colr" and body[:4] == b"nclx"]
    if codes and not picture.profile:
        primaries, curve = struct.unpack_from(">4xHH", codes[0])
        picture = replace(picture, profile=coded_profile(primaries, curve, picture.mode))
    if any(kind == b"uuid" and body[:16] == C2PA_UUID for kind, body in boxes):
        picture = picture.noting(losses.C2PA)
    names = b"".join(body for kind, body in boxes if kind in (b"iinf", b"auxC"))
    if b"tmap" in names or b"hdrgainmap" in names:
        picture = picture.noting(losses.GAIN_MAP)
    return picture


def read_avif(data: bytes, side: float | None) -> Picture:
    boxes = _header(data)
    flags = next((body[2] for kind, body in boxes if kind == b"av1C"), 0)
    bits = 12 if flags & TWELVE_BITS else 10 if flags & HIGH_DEPTH else 8
    image = vips.load("heif", data)
    if (pages := image.get("n-pages")) > 1:
        raise Refusal(f"holds {pages} pictures; only single pictures are supported")
    header = AvifImageFile(io.BytesIO(data))
    samples = vips.pixels_of(image)
    if bits > 8:  # libvips shifts the samples up, which would leave opaque just short of it
        samples = samples | samples >> bits
    picture = from_channels(
        samples[..., :1].copy() if header.mode == "L" else samples,
        profile=header.info.get("icc_profile"),
        metadata=from_info(header.info),
        source=Source("AVIF", bits, lossless=False),
    )
    return _finish(picture, boxes)


def write_avif(picture: Picture) -> tuple[bytes, list[str]]:
    exif, xmp = picture.metadata.exif, picture.metadata.xmp
    if picture.pixels.dtype == np.uint8:
        stored = io.BytesIO()
        pillow_image(picture.stacked(), picture.mode + "A" * (picture.alpha is not None)).save(
            stored,
            "AVIF",
            quality=QUALITY if picture.alpha is None else 100,  # only then is alpha exact
            subsampling="4:0:0" if picture.mode == "L" and picture.alpha is None else "4:4:4",
            speed=8,
            icc_profile=picture.profile,
            exif=exif and EXIF_PREFIX + exif,
            xmp=xmp,
        )
        return stored.getvalue(), []
    image = vips.image_of(picture)
    blobs = {"icc-profile-data": picture.profile, "xmp-data": xmp}
    for name, blob in (blobs | {"exif-data": exif and EXIF_PREFIX + exif}).items():
        if blob:
            image.set_type(vips.library().GValue.blob_type, name, blob)
    options = {"Q": QUALITY} if picture.alpha is None else {"lossless": True}
    data = image.heifsave_buffer(
        compression="av1",
        bitdepth=min(12, picture.source.bits),
        subsample_mode="off",
        effort=1,
        keep="all" if exif else "icc,xmp",
        **options,
    )
    return data, []


def _pillow_heif() -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise Refusal("needs HEIC support: pip install pillow-heif (the `heic` extra)") from None
    return pillow_heif


def read_heic(data: bytes, side: float | None) -> Picture:
    boxes = _header(data)
    file = _pillow_heif().open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    if len(file) > 1:
        raise Refusal(f"holds {len(file)} pictures; only single pictures are supported")
    check_size(*file.size)
    bits, samples = file.info["bit_depth"], np.array(file)[: file.size[1], : file.size[0]]
    picture = from_channels(
        np.ascontiguousarray(samples | samples >> bits if bits > 8 else samples),
        profile=file.info.get("icc_profile"),
        metadata=from_info(file.info),
        source=Source("HEIC", bits, lossless=False),
    )
    if file.premultiplied_alpha:
        raise Refusal("is a HEIC with premultiplied alpha; convert it to PNG first")
    if file.info.get("depth_images"):
        picture = picture.noting(losses.OTHER_IMAGES)
    return _finish(picture, boxes)


def write_heic(picture: Picture) -> tuple[bytes, list[str]]:
    samples, exif = picture.stacked(), picture.metadata.exif
    mode = picture.mode + "A" * (picture.alpha is not None) + ";16" * (samples.itemsize == 2)
    stored = io.BytesIO()
    _pillow_heif().encode(
        mode,
        picture.size,
        samples.tobytes(),
        stored,
        quality=QUALITY - 20 if picture.alpha is None else -1,  # x265's scale is far steeper
        chroma=444 if picture.alpha is not None else 420,
        enc_params={"preset": "fast"},
        icc_profile=picture.profile,
        exif=exif and EXIF_PREFIX + exif,
        xmp=picture.metadata.xmp,
    )
    notices = ["written with 10 bits a channel"] if picture.source.bits > 10 else []
    return stored.getvalue(), notices
