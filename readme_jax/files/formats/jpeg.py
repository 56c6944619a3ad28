"""JPEG, and MPO, whose first image is an ordinary JPEG."""

import io
import struct
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from readme_jax.files import losses
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import EXIF_PREFIX, from_info
from readme_jax.imaging.picture import Picture, Source, from_channels, pillow_image
from readme_jax.imaging.view import edge_to_edge, reduction

QUALITY = 92  # coarser tables than this erase a faint mark
NEW_QUALITY = 95  # for a picture that was not a JPEG before
SEGMENT_BYTES = 65533
STRIP = 32  # rows
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
MORE_XMP_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"
PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
APP1, APP13, COMMENT = b"\xe1", b"\xed", b"\xfe"
GAIN_MAP_SIGNS = (b"hdrgm:", b"HDRGainMap", b"urn:iso:std:iso:ts:21496")


def read(data: bytes, side: float | None) -> Picture:
    """With `side`, decodes at a half, a quarter or an eighth if that leaves enough pixels."""
    image = JpegImageFile(io.BytesIO(data))  # `Image.open` would apply Pillow's own pixel limit
    size = image.size
    check_size(*size)
    if side and (wanted := min(8, reduction(size, side))) > 1:
        image.draft(None, (size[0] // wanted, size[1] // wanted))
    picture = from_channels(_samples(image), image.mode)  # type: ignore[arg-type]
    if image.size != size:
        small = edge_to_edge(picture.pixels, size, round(size[0] / image.width))
        picture = replace(picture, pixels=small, full_size=size)

    def segments(name: str, prefix: bytes = b"") -> list[bytes]:
        return [body for kind, body in image.applist if kind == name and body.startswith(prefix)]

    more_xmp = segments("APP1", MORE_XMP_PREFIX)
    notices = [losses.C2PA] if any(b"c2pa" in body for body in segments("APP11")) else []
    if segments("APP2", b"MPF\0"):
        notices.append(
            losses.GAIN_MAP if any(s in data for s in GAIN_MAP_SIGNS) else losses.OTHER_IMAGES
        )
    if any(b"GImage:Data" in body or b"xmpGImg:image" in body for body in more_xmp):
        notices.append("the extended XMP is not kept: it holds an unsigned copy of the picture")
        more_xmp = []
    if any(sign in image.info.get("xmp", b"") for sign in (b'MotionPhoto="1', b'MicroVideo="1')):
        notices.append(losses.VIDEO)
    metadata = replace(
        from_info(image.info),
        photoshop=b"".join(s[len(PHOTOSHOP_PREFIX) :] for s in segments("APP13", PHOTOSHOP_PREFIX)),
        comments=(*((APP1, s) for s in more_xmp), *((COMMENT, s) for s in segments("COM"))),
    )
    if image.info.get("jfif_unit") not in (1, 2) and 0x011A not in image.getexif():
        metadata = replace(metadata, dpi=None)  # Pillow makes up 72
    _, across, down, _ = image.layer[0]
    source = Source(
        "JPEG",
        lossless=False,
        tables=tuple(tuple(image.quantization[layer[3]]) for layer in image.layer),
        subsampling=(across > 1) * (1 + (down > 1)) if image.layer[-1][1:3] == (1, 1) else 0,
    )
    profile = image.info.get("icc_profile")
    return replace(picture, profile=profile, metadata=metadata, source=source).noting(*notices)


def _samples(image: Image.Image) -> np.ndarray:
    """In strips, because Pillow's own conversion makes two more copies of the whole."""
    samples = np.empty((image.height, image.width, len(image.mode)), np.uint8)
    for top in range(0, image.height, STRIP):
        strip = samples[top : top + STRIP]
        strip[:] = np.atleast_3d(np.asarray(image.crop((0, top, image.width, top + len(strip)))))
    return samples


@cache
def _standard_tables(quality: int) -> list[list[int]]:
    stored = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stored, "JPEG", quality=quality)
    stored.seek(0)
    return list(JpegImageFile(stored).quantization.values())


def _tables(picture: Picture) -> list[list[int]]:
    """No step is coarser than the source's."""
    own = picture.source.tables
    brightness, colour = _standard_tables(QUALITY if own else NEW_QUALITY)
    tables = (
        [brightness, colour, colour] if picture.mode == "RGB" else [brightness] * len(picture.mode)
    )
    if len(own) != len(tables):
        own = (np.min(own, axis=0),) * len(tables) if own else tables  # type: ignore[assignment]
    finest: list[list[int]] = np.minimum(tables, own).clip(1).tolist()
    return finest[:2] if len(finest) == 3 and finest[1] == finest[2] else finest


def write(picture: Picture) -> tuple[bytes, list[str]]:
    metadata, notices = picture.metadata, []
    segments = []
    for name, prefix, body in (
        ("EXIF", EXIF_PREFIX, metadata.exif),
        ("XMP", XMP_PREFIX, metadata.xmp),
    ):
        if body and len(prefix + body) > SEGMENT_BYTES:
            notices.append(f"the {name} is not kept: it is too large for JPEG")
        elif body:
            segments.append((APP1, prefix + body))
    room, photoshop = SEGMENT_BYTES - len(PHOTOSHOP_PREFIX), metadata.photoshop or b""
    for start in range(0, len(photoshop), room):
        segments.append((APP13, PHOTOSHOP_PREFIX + photoshop[start : start + room]))
    segments += metadata.comments
    stored = io.BytesIO()
    pixels, mode = picture.pixels, str(picture.mode)
    if mode == "RGB":  # Pillow's own layout, which it takes without a slower copy
        pixels, mode = cv2.cvtColor(pixels, cv2.COLOR_RGB2RGBA), "RGBX"
    pillow_image(pixels, mode).save(
        stored,
        "JPEG",
        qtables=_tables(picture),
        subsampling=picture.source.subsampling if picture.mode == "RGB" else 0,
        icc_profile=picture.profile,
        dpi=metadata.dpi or (0, 0),
        extra=b"".join(b"\xff" + kind + struct.pack(">H", len(b) + 2) + b for kind, b in segments),
    )
    return stored.getvalue(), notices
