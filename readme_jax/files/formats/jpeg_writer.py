"""Writing a JPEG: its tables, its metadata, and its pixels in bands."""

import io
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import IO, Any

import cv2
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from readme_jax.files.formats.jpeg_segments import (
    APP1,
    APP13,
    BASELINE,
    INTERVAL,
    PHOTOSHOP_PREFIX,
    RESTART,
    SCAN,
    XMP_PREFIX,
    header_of,
    segments_of,
)
from readme_jax.files.metadata import EXIF_PREFIX
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import (
    Metadata,
    Picture,
    pillow_image,
)

QUALITY = 92  # coarser tables than this erase a faint mark
NEW_QUALITY = 95  # for a picture that was not a JPEG before
KEEP = "keep"  # as a quality: the source's own tables
MOST_OPTIMISED = 1 << 25  # pixels; fitting the Huffman codes holds them all twice more
SEGMENT_BYTES = 65533
BAND = 1 << 19  # pixels, written at a time; their blocks must number under 65,536
OPENCV_SUBSAMPLINGS = (
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_422,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
)


@cache
def _standard_tables(quality: int) -> list[list[int]]:
    stored = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stored, "JPEG", quality=quality)
    stored.seek(0)
    return list(JpegImageFile(stored).quantization.values())


def _tables(picture: Picture, quality: int | str | None) -> list[list[int]]:
    """Unless a quality is asked for, no step is coarser than the source's."""
    own = picture.source.tables
    usual = QUALITY if own else NEW_QUALITY
    brightness, colour = _standard_tables(quality if isinstance(quality, int) else usual)
    tables = (
        [brightness, colour, colour] if picture.mode == "RGB" else [brightness] * len(picture.mode)
    )
    if len(own) != len(tables):
        own = (np.min(own, axis=0),) * len(tables) if own else tables  # type: ignore[assignment]
    steps = own if quality == KEEP else tables if quality else np.minimum(tables, own)
    chosen: list[list[int]] = np.clip(steps, 1, 255).tolist()
    return chosen[:2] if len(chosen) == 3 and chosen[1] == chosen[2] else chosen


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _metadata_segments(metadata: Metadata) -> Iterator[bytes]:
    for prefix, body in ((EXIF_PREFIX, metadata.exif), (XMP_PREFIX, metadata.xmp)):
        if body and len(prefix + body) <= SEGMENT_BYTES:
            yield _segment(APP1, prefix + body)
    room, photoshop = SEGMENT_BYTES - len(PHOTOSHOP_PREFIX), metadata.photoshop or b""
    for start in range(0, len(photoshop), room):
        yield _segment(APP13, PHOTOSHOP_PREFIX + photoshop[start : start + room])
    yield from (_segment(marker[0], body) for marker, body in metadata.comments)


def _scratch_file() -> IO[bytes]:
    """Pillow lets other threads run only while it writes to a real file. Linux has one in RAM."""
    with suppress(AttributeError, OSError):
        return open(os.memfd_create("jpeg"), "w+b", buffering=0)
    return io.BytesIO()


def _coded(pixels: Array, mode: str, **options: Any) -> bytes:
    if mode == "RGB":  # Pillow's own layout, which it takes without a slower copy
        pixels, mode = cv2.cvtColor(pixels, cv2.COLOR_RGB2RGBA), "RGBX"
    with _scratch_file() as file:
        pillow_image(pixels, mode).save(file, "JPEG", **options)
        file.seek(0)
        return file.read()


def _band_coder(mode: str, tables: list[list[int]], subsampling: int) -> Callable[[Array], bytes]:
    """OpenCV codes Pillow's very bytes in less time, but only with the standard tables.

    simplejpeg is no use here: below quality 96 it always takes the inexact transform.
    """
    quality = next((q for q in range(QUALITY, 101) if tables == _standard_tables(q)), None)
    if mode != "RGB" or not quality:
        return partial(_coded, mode=mode, qtables=tables, subsampling=subsampling)
    options = [cv2.IMWRITE_JPEG_QUALITY, quality]
    options += [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, OPENCV_SUBSAMPLINGS[subsampling]]

    def code(band: Array) -> bytes:
        return cv2.imencode(".jpg", cv2.cvtColor(band, cv2.COLOR_RGB2BGR), options)[1].tobytes()

    return code


def write(picture: Picture, quality: int | str | None = None) -> bytes:
    """In bands joined by restart markers: the same pixels, with no second copy of them all.

    Whoever asks for a `quality` wants a small file, so it then gets its own Huffman codes.
    """
    (width, height), metadata = picture.size, picture.metadata
    subsampling = picture.source.subsampling if picture.mode == "RGB" else 0
    tables, rows = _tables(picture, quality), max(16, BAND // max(width, 256) // 16 * 16)
    with_header = partial(
        _coded,
        mode=picture.mode,
        icc_profile=picture.profile,
        dpi=metadata.dpi or (0, 0),
        extra=b"".join(_metadata_segments(metadata)),
        qtables=tables,
        subsampling=subsampling,
    )
    if quality and width * height <= MOST_OPTIMISED:
        with suppress(OSError):  # noise at a high quality overflows Pillow's buffer
            return with_header(picture.pixels, optimize=True)
    first = with_header(picture.pixels[:rows])
    if height <= rows:
        return first
    header = header_of(first)
    frame = next(segment.start for segment in header if segment.marker == BASELINE)
    block_width, block_height = ((8, 8), (16, 8), (16, 16))[subsampling]
    blocks = -(-width // block_width) * (rows // block_height)
    pieces = [first[: frame + 5], struct.pack(">H", height), first[frame + 7 : header[-1].end]]
    pieces += [_segment(INTERVAL, struct.pack(">H", blocks)), first[header[-1].end : -2]]
    code = _band_coder(picture.mode, tables, subsampling)
    for index, top in enumerate(range(rows, height, rows)):
        band = code(picture.pixels[top : top + rows])
        scan = next(segment.end for segment in segments_of(band) if segment.marker == SCAN)
        pieces += [bytes([0xFF, RESTART + index % 8]), band[scan:-2]]
    return b"".join([*pieces, first[-2:]])
