"""Reads JPEG, and MPO, whose first image is an ordinary JPEG."""

import io
import re
import struct
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import cast

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from readme_jax.errors import Refusal
from readme_jax.files import inventory
from readme_jax.files.formats import jpeg_plain
from readme_jax.files.formats.jpeg_segments import (
    ADOBE_PREFIX,
    APP0,
    APP1,
    APP2,
    APP11,
    APP13,
    APP14,
    COMMENT,
    END,
    IMAGE_LIST_PREFIX,
    JFIF_PREFIX,
    MORE_XMP_PREFIX,
    PHOTOSHOP_PREFIX,
    PROFILE_PREFIX,
    RESTART,
    SCAN,
    XMP_PREFIX,
    Segment,
    header_of,
    segments_of,
)
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import MAX_SCANS, check_size, counted
from readme_jax.files.metadata import EXIF_PREFIX, resolution
from readme_jax.files.plain import disputed_if, why_not_plain
from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import (
    Metadata,
    Mode,
    Part,
    Picture,
    Source,
    from_channels,
)
from readme_jax.imaging.view import edge_to_edge, reduction

STRIP_ROWS = 32  # the number of rows that are copied out of Pillow at a time
END_MARKER = bytes([0xFF, END])
# Arbitrary bytes that are appended to a JPEG to test whether its scan is truncated: if it is, they
# change the decoded pixels. They include every restart marker, as the decoder may expect any.
FILLER = b"".join(b"\xa5" * 64 + bytes([0xFF, RESTART + n]) for n in (*range(8), 0))
GAIN_MAP_SIGNS = (b"hdrgm:", b"HDRGainMap", b"urn:iso:std:iso:ts:21496")
SEQUENTIAL_SCAN = b"\0\x3f\0"  # the end of a scan's header: coefficients 0 to 63, with every bit
SPARE_BYTES_AT_END = "extraneous bytes before marker 0xd9"  # libjpeg's warning, which is harmless
JFIF_BYTES = 14  # the length of a JFIF segment's body, without a thumbnail


def _profile(header: list[Segment]) -> bytes | None:
    """Joins the pieces of the ICC profile. Returns None unless they are numbered 1 to N of N."""
    pieces = sorted(
        body.removeprefix(PROFILE_PREFIX)
        for marker, body, *_ in header
        if marker == APP2 and body.startswith(PROFILE_PREFIX)
    )
    if any(tuple(piece[:2]) != (n, len(pieces)) for n, piece in enumerate(pieces, 1)):
        return None
    return b"".join(piece[2:] for piece in pieces) or None


def profile_of(data: bytes) -> bytes | None:
    return _profile(header_of(data))


def survey(data: bytes) -> Survey:
    segments = list(counted(segments_of(data)))
    if sum(segment.marker == SCAN for segment in segments) > MAX_SCANS:
        raise Refusal(f"is a JPEG of more than {MAX_SCANS} scans")
    header = list(takewhile(lambda segment: segment.marker != SCAN, segments))
    exif: list[bytes] = []
    photoshop, more_xmp, comments, manifests = [], [], [], set()
    xmp, dpi, has_profile = None, None, _profile(header) is not None
    parts: list[Part] = []
    for index, (marker, body, _, end) in enumerate(segments):
        # `early` is None after the first scan, since viewers ignore metadata that comes so late.
        early = marker if index < len(header) else None
        if marker == END:
            parts += _appended(data[end:], header)
        elif marker < APP0 or (marker == APP14 and body.startswith(ADOBE_PREFIX)):
            continue
        elif marker == COMMENT:
            comments.append(body)
        elif early == APP0 and body.startswith((JFIF_PREFIX, b"JFXX\0")):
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
        elif marker == APP2 and body.startswith((IMAGE_LIST_PREFIX, *GAIN_MAP_SIGNS)):
            continue  # these describe appended images, which `_appended` lists
        elif marker == APP11 and (b"c2pa" in body[:64] or body[:4] in manifests):
            # A long manifest continues in further segments with the same first four bytes.
            manifests.add(body[:4])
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
    metadata = Metadata(b"".join(exif) or None, xmp, b"".join(photoshop), dpi, kept)
    return Survey(metadata, parts, why_not_plain(lambda: jpeg_plain.check(data, segments)))


def _appended(trailer: bytes, header: list[Segment]) -> list[Part]:
    """Lists what follows the JPEG's first image, such as an HDR gain map or a video."""
    parts = inventory.trailing(trailer)
    blocks = (trailer, *(segment.body for segment in header))
    if inventory.OTHER_IMAGES in parts and any(s in b for s in GAIN_MAP_SIGNS for b in blocks):
        parts.remove(inventory.OTHER_IMAGES)
        parts.append(inventory.GAIN_MAP)
        parts += [inventory.OTHER_IMAGES] * (len(inventory.JPEG_START.findall(trailer)) > 1)
    elif not parts and any(segment.body.startswith(IMAGE_LIST_PREFIX) for segment in header):
        parts.append(Part("list of other images"))
    return parts


def read(data: bytes, side: float | None = None) -> Picture:
    """Decodes a JPEG, including one that lacks only its end marker.

    With `side`, an sRGB file may be decoded at a reduced size, with a shorter side of at least that
    many pixels. Reduced decoding averages samples before it clamps them, which a crafted file can
    exploit, so use it only on our own output.
    """
    try:
        return _read(data, side)
    except OSError:
        if any(segment.marker == END for segment in segments_of(data)):
            raise
    # Viewers show a file that lacks only its end marker. But once we add the marker, libjpeg also
    # makes up any missing pixels. So decode twice, once with filler before the marker: the results
    # are equal only if no pixel was missing.
    data = data.removesuffix(b"\xff")
    picture = _read(data + END_MARKER, side)
    if not np.array_equal(picture.pixels, _read(data + FILLER + END_MARKER, side).pixels):
        raise Refusal("is a JPEG that is cut short")
    return picture


def _without_metadata(data: bytes, header: list[Segment]) -> bytes:
    """Returns the file with only the segments that are needed to decode its pixels.

    Pillow would refuse or warn of damaged metadata that viewers ignore.
    """
    coding = [data[s.start : s.end] for s in header if s.marker <= APP0 or s.marker == APP14]
    return b"".join([data[:2], *coding, memoryview(data)[header[-1].end if header else 2 :]])


def why_damaged(data: bytes) -> str | None:
    """Returns a cause if libjpeg has to recover from an error in the scans, and otherwise None.

    Decoders recover in different ways. Without simplejpeg nothing is found, since Pillow does not
    report such errors.
    """
    try:
        import simplejpeg
    except ImportError:
        return None
    bare = bytearray(_without_metadata(data.removesuffix(b"\xff"), header_of(data)) + END_MARKER)
    segments = list(segments_of(bytes(bare)))
    if any(segment.marker in jpeg_plain.SEQUENTIAL_FRAMES for segment in segments):
        # Some cameras write zeros for the coefficient range in a sequential scan's header. Decoders
        # ignore it, but libjpeg's warning would hide any later one, so the usual values are put in.
        for scan in (segment for segment in segments if segment.marker == SCAN):
            bare[scan.end - len(SEQUENTIAL_SCAN) : scan.end] = SEQUENTIAL_SCAN

    space = "CMYK" if JpegImageFile(io.BytesIO(bare)).mode == "CMYK" else "GRAY"

    def error_from(strict: bool) -> str:
        try:  # at the smallest size, which still reads every scan
            simplejpeg.decode_jpeg(bare, space, min_width=1, min_height=1, strict=strict)
        except (ValueError, KeyError) as error:
            return str(error)
        return ""

    warning = error_from(strict=True)
    # A file that fails even with `strict=False` is of a kind that simplejpeg does not support, so
    # it is not reported as damaged.
    if not warning or warning.endswith(SPARE_BYTES_AT_END) or error_from(strict=False):
        return None
    return "its coded pixels are damaged"


def _read(data: bytes, side: float | None) -> Picture:
    header = header_of(data)
    bare = _without_metadata(data, header)
    # `Image.open` is avoided, since it would apply Pillow's own limit on pixels.
    image = JpegImageFile(io.BytesIO(bare))
    size = image.size
    check_size(*size)
    profile, mode = _profile(header), cast(Mode, image.mode)
    plain_colours = mode != "CMYK" and transform(mode, profile) is None
    factor = min(8, reduction(size, side)) if side and plain_colours else 1
    if factor > 1:
        image.draft(None, (size[0] // factor, size[1] // factor))
    samples = _samples_if_flawless(image, bare)
    if samples is None:
        picture = disputed_if(why_damaged(data), from_channels(_samples(image), mode))
    else:
        picture = from_channels(samples, mode)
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


def _samples_if_flawless(image: Image.Image, data: bytes) -> Array | None:
    """Decodes with simplejpeg, which gives Pillow's pixels in half the time.

    Returns None if the file is damaged or of a kind that simplejpeg does not read.
    """
    if image.mode != "CMYK":
        with suppress(ImportError, ValueError, KeyError):
            import simplejpeg

            space = "GRAY" if image.mode == "L" else "RGB"
            fast: Array = simplejpeg.decode_jpeg(
                data, space, min_width=image.width, min_height=image.height, strict=True
            )
            if fast.shape[1::-1] == image.size:
                return fast
    return None


def _samples(image: Image.Image) -> Array:
    """Copies the pixels out of Pillow in strips, since its own conversion makes two more copies."""
    samples = np.empty((image.height, image.width, len(image.mode)), np.uint8)
    for top in range(0, image.height, STRIP_ROWS):
        strip = samples[top : top + STRIP_ROWS]
        strip[:] = np.atleast_3d(np.asarray(image.crop((0, top, image.width, top + len(strip)))))
    return samples
