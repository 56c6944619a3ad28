"""JPEG, and MPO, whose first image is an ordinary JPEG."""

import io
import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import takewhile
from typing import IO, Any, NamedTuple, cast

import cv2
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from readme_jax.errors import Refusal
from readme_jax.files import inventory
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import MAX_SCANS, check_size, counted
from readme_jax.files.metadata import EXIF_PREFIX, resolution
from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import (
    Metadata,
    Mode,
    Part,
    Picture,
    Source,
    from_channels,
    pillow_image,
)
from readme_jax.imaging.view import edge_to_edge, reduction

QUALITY = 92  # coarser tables than this erase a faint mark
NEW_QUALITY = 95  # for a picture that was not a JPEG before
SEGMENT_BYTES = 65533
STRIP = 32  # rows, copied out of Pillow at a time
BAND = 1 << 19  # pixels, written at a time; their blocks must number under 65,536
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
MORE_XMP_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"
PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
PROFILE_PREFIX = b"ICC_PROFILE\0"
BASELINE, RESTART, START, END, SCAN, INTERVAL = 0xC0, 0xD0, 0xD8, 0xD9, 0xDA, 0xDD
APP0, APP1, APP2, APP11, APP13, APP14, COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")  # those that never lie within a scan
GAIN_MAP_SIGNS = (b"hdrgm:", b"HDRGainMap", b"urn:iso:std:iso:ts:21496")
OPENCV_SUBSAMPLINGS = (
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_422,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
)
JFIF_BYTES = 14  # without a thumbnail


class Segment(NamedTuple):
    marker: int
    body: bytes
    start: int
    end: int


def _segments(data: bytes) -> Iterator[Segment]:
    """Those of the first image, found as libjpeg finds them."""
    at = 2
    while found := MARKER.search(data, at):
        start, marker = found.start(), data[found.end() - 1]
        if marker in (START, END) or marker < BASELINE:
            yield Segment(END, b"", start, start + 2 * (marker == END))
            return
        at = start + 2 + max(2, int.from_bytes(data[start + 2 : start + 4]))
        yield Segment(marker, data[start + 4 : at], start, at)


def _header(data: bytes) -> list[Segment]:
    return list(takewhile(lambda segment: segment.marker != SCAN, counted(_segments(data))))


def _profile(header: list[Segment]) -> bytes | None:
    """None unless the pieces are numbered from 1 to their count."""
    pieces = sorted(
        body.removeprefix(PROFILE_PREFIX)
        for marker, body, *_ in header
        if marker == APP2 and body.startswith(PROFILE_PREFIX)
    )
    if any(tuple(piece[:2]) != (n, len(pieces)) for n, piece in enumerate(pieces, 1)):
        return None
    return b"".join(piece[2:] for piece in pieces) or None


def profile_of(data: bytes) -> bytes | None:
    return _profile(_header(data))


def survey(data: bytes) -> Survey:
    segments = list(counted(_segments(data)))
    if sum(segment.marker == SCAN for segment in segments) > MAX_SCANS:
        raise Refusal(f"is a JPEG of more than {MAX_SCANS} scans")
    header = list(takewhile(lambda segment: segment.marker != SCAN, segments))
    exif: list[bytes] = []
    photoshop, more_xmp, comments, manifests = [], [], [], set()
    xmp, dpi, has_profile = None, None, _profile(header) is not None
    parts: list[Part] = []
    for index, (marker, body, _, end) in enumerate(segments):
        early = marker if index < len(header) else None  # viewers read no metadata after a scan
        if marker == END:
            parts += _appended(data[end:], header)
        elif marker < APP0 or (marker == APP14 and body.startswith(b"Adobe")):
            continue
        elif marker == COMMENT:
            comments.append(body)
        elif early == APP0 and body.startswith((b"JFIF\0", b"JFXX\0")):
            parts += [inventory.THUMBNAIL] * bool(body[JFIF_BYTES:].strip(b"\0"))
            if body.startswith(b"JFIF") and len(body) >= JFIF_BYTES:
                unit, *density = struct.unpack_from(">BHH", body, 7)
                parts += inventory.pixel_shape(*density)
                dpi = dpi or resolution(*(n * {1: 1, 2: 2.54}.get(unit, 0) for n in density))
        elif early == APP1 and body.startswith(EXIF_PREFIX[:-1]):
            if exif and body[6:10] in (b"II*\0", b"MM\0*"):
                parts.append(replace(inventory.SECOND_BLOCK, visible=inventory.holds_picture(body)))
            else:
                exif.append(body[6:])
        elif early == APP1 and body.startswith(XMP_PREFIX) and not xmp:
            xmp = body.removeprefix(XMP_PREFIX)
        elif early == APP1 and body.startswith(MORE_XMP_PREFIX):
            more_xmp.append(body)
        elif early == APP13 and body.startswith(PHOTOSHOP_PREFIX):
            photoshop.append(body.removeprefix(PHOTOSHOP_PREFIX))
        elif marker == APP2 and body.startswith(PROFILE_PREFIX):
            parts += [] if early and has_profile else [inventory.IGNORED_COLOUR]
        elif marker == APP2 and body.startswith((b"MPF\0", *GAIN_MAP_SIGNS)):
            continue  # they describe the images that follow the end
        elif marker == APP11 and (b"c2pa" in body[:64] or body[:4] in manifests):
            manifests.add(body[:4])  # a long one goes on in segments that start alike
            parts.append(inventory.MANIFEST)
        else:
            label = re.split(rb"[^ -~]", body[:32])[0]
            code = b"APP%d" % (marker - APP0) + b" (%b)" % label * (len(label) > 2)
            parts.append(inventory.unknown("JPEG segment", code, body))
    if any(b"GImage:Data" in body or b"xmpGImg:image" in body for body in more_xmp):
        parts.append(Part("extended XMP, with its unsigned copy of the picture,", visible=True))
        more_xmp = []
    parts += [Part("extended XMP")] * bool(more_xmp) + [inventory.COMMENTS] * bool(comments)
    kept = (*((bytes([APP1]), b) for b in more_xmp), *((bytes([COMMENT]), b) for b in comments))
    return Survey(Metadata(b"".join(exif) or None, xmp, b"".join(photoshop), dpi, kept), parts)


def _appended(trailer: bytes, header: list[Segment]) -> list[Part]:
    parts = inventory.trailing(trailer)
    blocks = (trailer, *(segment.body for segment in header))
    if inventory.OTHER_IMAGES in parts and any(s in b for s in GAIN_MAP_SIGNS for b in blocks):
        parts.remove(inventory.OTHER_IMAGES)
        parts.append(inventory.GAIN_MAP)
        parts += [inventory.OTHER_IMAGES] * (len(inventory.JPEG_START.findall(trailer)) > 1)
    elif not parts and any(segment.body.startswith(b"MPF\0") for segment in header):
        parts.append(Part("list of other images"))
    return parts


def read(data: bytes, side: float | None = None) -> Picture:
    """With `side`, an sRGB file is decoded at a reduced size that keeps that shorter side.

    That averages samples before it clamps them, so it must never be used on a stranger's file.
    """
    header = _header(data)
    # Pillow gets no metadata, since it refuses or warns of damage there that viewers pass over.
    coding = [data[s.start : s.end] for s in header if s.marker <= APP0 or s.marker == APP14]
    plain = b"".join([data[:2], *coding, memoryview(data)[header[-1].end if header else 2 :]])
    image = JpegImageFile(io.BytesIO(plain))  # `Image.open` would apply Pillow's own pixel limit
    size = image.size
    check_size(*size)
    profile, mode = _profile(header), cast(Mode, image.mode)
    plain_colours = mode != "CMYK" and transform(mode, profile) is None
    factor = min(8, reduction(size, side)) if side and plain_colours else 1
    if factor > 1:
        image.draft(None, (size[0] // factor, size[1] // factor))
    picture = from_channels(_samples(image, plain), mode)
    if image.size != size:
        small = edge_to_edge(picture.pixels, size, round(size[0] / image.width))
        picture = replace(picture, pixels=small, full_size=size)
    _, across, down, _ = image.layer[0]
    source = Source(
        "JPEG",
        lossless=False,
        tables=tuple(tuple(image.quantization[layer[3]]) for layer in image.layer),
        subsampling=(across > 1) * (1 + (down > 1)) if image.layer[-1][1:3] == (1, 1) else 0,
    )
    return replace(picture, profile=profile, source=source)


def _samples(image: Image.Image, data: bytes) -> Array:
    """simplejpeg gives Pillow's pixels in half the time, but only of a flawless, usual file."""
    if image.mode != "CMYK":
        with suppress(ImportError, ValueError, KeyError):
            import simplejpeg

            space = "GRAY" if image.mode == "L" else "RGB"
            fast: Array = simplejpeg.decode_jpeg(
                data, space, min_width=image.width, min_height=image.height, strict=True
            )
            if fast.shape[1::-1] == image.size:
                return fast
    # In strips, because Pillow's own conversion makes two more copies of the whole.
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


def write(picture: Picture) -> bytes:
    """In bands joined by restart markers: the same pixels, with no second copy of them all."""
    (width, height), metadata = picture.size, picture.metadata
    subsampling = picture.source.subsampling if picture.mode == "RGB" else 0
    tables, rows = _tables(picture), max(16, BAND // max(width, 256) // 16 * 16)
    first = _coded(
        picture.pixels[:rows],
        picture.mode,
        icc_profile=picture.profile,
        dpi=metadata.dpi or (0, 0),
        extra=b"".join(_metadata_segments(metadata)),
        qtables=tables,
        subsampling=subsampling,
    )
    if height <= rows:
        return first
    header = _header(first)
    frame = next(segment.start for segment in header if segment.marker == BASELINE)
    block_width, block_height = ((8, 8), (16, 8), (16, 16))[subsampling]
    blocks = -(-width // block_width) * (rows // block_height)
    pieces = [first[: frame + 5], struct.pack(">H", height), first[frame + 7 : header[-1].end]]
    pieces += [_segment(INTERVAL, struct.pack(">H", blocks)), first[header[-1].end : -2]]
    code = _band_coder(picture.mode, tables, subsampling)
    for index, top in enumerate(range(rows, height, rows)):
        band = code(picture.pixels[top : top + rows])
        scan = next(segment.end for segment in _segments(band) if segment.marker == SCAN)
        pieces += [bytes([0xFF, RESTART + index % 8]), band[scan:-2]]
    return b"".join([*pieces, first[-2:]])
