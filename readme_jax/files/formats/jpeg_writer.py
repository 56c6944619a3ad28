"""Writes a JPEG: chooses its quantisation tables, adds its metadata and encodes its pixels."""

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

QUALITY = 92  # the lowest default quality, since coarser quantisation erases a faint watermark
NEW_QUALITY = 95  # for a picture that was not a JPEG before
KEEP = "keep"  # a value of `quality` that reuses the input's quantisation tables
# Larger pictures get the standard Huffman codes, since optimising them takes two more copies in
# memory.
MAX_OPTIMISED_PIXELS = 1 << 25
MAX_SEGMENT_BYTES = 65533
MAX_XMP_BYTES = MAX_SEGMENT_BYTES - len(XMP_PREFIX)
# Pixels encoded at a time. A band is one restart interval, which holds at most 65,535 blocks.
BAND_PIXELS = 1 << 19
OPENCV_SUBSAMPLINGS = (
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_422,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
)


@cache
def _standard_tables(quality: int) -> list[list[int]]:
    """Returns libjpeg's luma and chroma quantisation tables for a quality."""
    stored = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stored, "JPEG", quality=quality)
    stored.seek(0)
    return list(JpegImageFile(stored).quantization.values())


def _tables(picture: Picture, quality: int | str | None) -> list[list[int]]:
    """Returns the quantisation tables to encode with.

    A number gives that quality's standard tables, and `KEEP` gives the input's. By default each
    step is the finer of the input's and the default quality's.
    """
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
    """Yields the segments for the metadata. EXIF or XMP too long for one segment is left out."""
    for prefix, body in ((EXIF_PREFIX, metadata.exif), (XMP_PREFIX, metadata.xmp)):
        if body and len(prefix + body) <= MAX_SEGMENT_BYTES:
            yield _segment(APP1, prefix + body)
    room, photoshop = MAX_SEGMENT_BYTES - len(PHOTOSHOP_PREFIX), metadata.photoshop or b""
    for start in range(0, len(photoshop), room):
        yield _segment(APP13, PHOTOSHOP_PREFIX + photoshop[start : start + room])
    yield from (_segment(marker[0], body) for marker, body in metadata.comments)


def _scratch_file() -> IO[bytes]:
    """Returns an in-memory file for Pillow to encode into.

    On Linux it has a real file descriptor, because only then does Pillow release the GIL.
    """
    with suppress(AttributeError, OSError):
        return open(os.memfd_create("jpeg"), "w+b", buffering=0)
    return io.BytesIO()


def _coded(pixels: Array, mode: str, **options: Any) -> bytes:
    """Encodes pixels as a whole JPEG with Pillow."""
    # Pillow stores RGB in four bytes a pixel, and accepts that layout without a slow copy.
    if mode == "RGB":
        pixels, mode = cv2.cvtColor(pixels, cv2.COLOR_RGB2RGBA), "RGBX"
    with _scratch_file() as file:
        pillow_image(pixels, mode).save(file, "JPEG", **options)
        file.seek(0)
        return file.read()


def _band_coder(mode: str, tables: list[list[int]], subsampling: int) -> Callable[[Array], bytes]:
    """Returns a function that encodes one band of rows as a JPEG.

    OpenCV gives the same bytes as Pillow in less time, but supports only the standard tables.
    simplejpeg is not used, because below quality 96 it always takes the less accurate DCT.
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
    """Encodes a picture as a baseline JPEG.

    By default it is encoded in bands of rows, which are joined by restart markers. That decodes to
    the same pixels, and avoids a second copy of the whole picture in memory.

    An explicit `quality` suggests that size matters, so the picture is then encoded in one piece
    with optimised Huffman codes, unless it is very large.
    """
    (width, height), metadata = picture.size, picture.metadata
    subsampling = picture.source.subsampling if picture.mode == "RGB" else 0
    tables, rows = _tables(picture, quality), max(16, BAND_PIXELS // max(width, 256) // 16 * 16)
    with_header = partial(
        _coded,
        mode=picture.mode,
        icc_profile=picture.profile,
        dpi=metadata.dpi or (0, 0),
        extra=b"".join(_metadata_segments(metadata)),
        qtables=tables,
        subsampling=subsampling,
    )
    if quality and width * height <= MAX_OPTIMISED_PIXELS:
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
