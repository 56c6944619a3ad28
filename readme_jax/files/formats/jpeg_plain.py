"""Checks that a JPEG uses only structures from which every viewer decodes the same pixels."""

import re
from collections.abc import Iterator

from readme_jax.files import gain_maps, mirroring
from readme_jax.files.formats.jpeg_segments import (
    ADOBE_PREFIX,
    APP0,
    APP1,
    APP2,
    APP14,
    APP15,
    COMMENT,
    END,
    GAIN_MAP_PREFIX,
    IMAGE_LIST_PREFIX,
    INTERVAL,
    JFIF_PREFIX,
    MORE_XMP_PREFIX,
    SCAN,
    XMP_PREFIX,
    Segment,
)
from readme_jax.files.limits import check_metadata_size, counted
from readme_jax.files.metadata import EXIF_PREFIX
from readme_jax.files.plain import require

# The markers that start a frame: Huffman coding, and then arithmetic coding.
SEQUENTIAL_FRAMES = (0xC0, 0xC1, 0xC9)
PROGRESSIVE_FRAMES = (0xC2, 0xCA)
FRAMES = (*SEQUENTIAL_FRAMES, *PROGRESSIVE_FRAMES)
ENTROPY_TABLES = (0xC4, 0xCC)
QUANTISATION = 0xDB
# The segments that may follow the first scan. A quantisation table may not, because libjpeg keeps
# the table that a component started with, and other decoders take the last.
ANYWHERE = {*ENTROPY_TABLES, INTERVAL, SCAN, END, COMMENT, *range(APP0, APP15 + 1)}
COEFFICIENTS = 64  # in a block
START_OF_IMAGE = b"\xff\xd8"
XMP_DIGEST = slice(0, 32)  # in a piece of extended XMP; it identifies the packet
XMP_OFFSET = slice(36, 40)  # the field that gives the piece's offset in its packet
RGB_TRANSFORM = b"\0"  # in Adobe's segment; otherwise the samples are YCbCr

REPEATED_SCAN = "its scans code the same pixels more than once"


def check(data: bytes, segments: list[Segment]) -> None:
    """Raises `NotPlainError` unless the file is one frame that all decoders read the same way."""
    markers = [segment.marker for segment in segments]
    first_scan = markers.index(SCAN) if SCAN in markers else len(markers)
    frames = [segment for segment in segments if segment.marker in FRAMES]
    is_known = set(markers) <= {*ANYWHERE, *FRAMES, QUANTISATION}
    in_order = set(markers[first_scan:]) <= ANYWHERE
    require(is_known and in_order and len(frames) == 1, "it has an unknown or misplaced segment")
    _check_scans(frames[0], [segment.body for segment in segments if segment.marker == SCAN])
    _check_colour_model(frames[0], segments)
    _check_mirroring(segments[:first_scan])
    lists_images = any(s.marker == APP2 and s.body.startswith(IMAGE_LIST_PREFIX) for s in segments)
    if lists_images or data.find(START_OF_IMAGE, segments[-1].end) >= 0:
        _check_gain_maps(data)


def _check_scans(frame: Segment, scans: list[bytes]) -> None:
    """Requires each bit of each coefficient to be coded at most once.

    A later scan could otherwise replace the picture that a decoder shows if it stops early.
    """
    components = frame.body[6::3]
    require(len(set(components)) == len(components), REPEATED_SCAN)
    lowest_bits: dict[tuple[int, int], int] = {}  # coded so far, by component and coefficient
    for scan in scans:
        require(len(scan) > 3 and set(scan[1:-3:2]) <= set(components), REPEATED_SCAN)
        first, last, bits = scan[-3:] if frame.marker in PROGRESSIVE_FRAMES else (0, 0, 0)
        previous_bit, lowest_bit = divmod(bits, 16)
        for component in scan[1:-3:2]:
            for coefficient in range(first, min(last + 1, COEFFICIENTS)):
                # A coefficient's first scan must have `previous_bit` 0. Each later scan must
                # continue from the bit at which the one before it stopped.
                so_far = lowest_bits.get((component, coefficient))
                require(so_far == (previous_bit or None), REPEATED_SCAN)
                lowest_bits[component, coefficient] = lowest_bit


def _check_colour_model(frame: Segment, segments: list[Segment]) -> None:
    """Requires the JFIF segment, Adobe's segment and the components' names to agree on RGB."""
    components = frame.body[6::3]
    transforms = {
        s.body[11:12] for s in segments if s.marker == APP14 and s.body.startswith(ADOBE_PREFIX)
    }
    says_rgb = {transform == RGB_TRANSFORM for transform in transforms}
    if len(components) == 3 and components == b"RGB":
        says_rgb.add(True)
    if len(components) == 3 and any(s.body.startswith(JFIF_PREFIX) for s in segments):
        says_rgb.add(False)
    require(len(says_rgb) <= 1, "its segments disagree on whether it holds RGB or YCbCr")


def _check_mirroring(header: list[Segment]) -> None:
    """Checks each EXIF segment by itself, as browsers read one, and all joined, as Pillow does."""
    bodies = [segment.body for segment in header if segment.marker == APP1]
    segments = [body for body in bodies if body.startswith(EXIF_PREFIX[:-1])]
    exifs = [body[len(EXIF_PREFIX) :] for body in segments]
    obeyed = exifs[0] if segments and segments[0].startswith(EXIF_PREFIX) else None
    joined = [b"".join(exifs)] if len(set(exifs)) > 1 else []
    mirroring.check(
        exifs + joined, (body for body in bodies if body.startswith(XMP_PREFIX)), obeyed
    )


def _check_gain_maps(data: bytes) -> None:
    """Checks all gain map metadata, wherever it lies in the file.

    The whole file is searched, because an MPF index can place a gain map at any offset.
    """
    for metadata in _bodies_after(GAIN_MAP_PREFIX, data):
        # The main image's segment holds only a version number, so it has nothing to check.
        if len(metadata) > gain_maps.ISO_VERSION_BYTES:
            gain_maps.check_iso_metadata(metadata)
    gain_maps.check_xmp([*_bodies_after(XMP_PREFIX, data), _extended_xmp(data)])


def _extended_xmp(data: bytes) -> bytes:
    """Joins the pieces of every XMP packet that is split over several segments.

    Overlapping pieces are rejected. A forger could use one to insert text into a property's name in
    our joined copy, and so hide that property from the gain map checks.
    """
    pieces = {
        (body[XMP_DIGEST], int.from_bytes(body[XMP_OFFSET]), body[XMP_OFFSET.stop :])
        for body in _bodies_after(MORE_XMP_PREFIX, data)
    }
    ends: dict[bytes, int] = {}
    texts = []
    for digest, offset, text in sorted(pieces):
        require(offset >= ends.get(digest, 0), gain_maps.APPLIED)
        ends[digest] = offset + len(text)
        texts.append(text)
    return b"".join(texts)


def _bodies_after(prefix: bytes, data: bytes) -> Iterator[bytes]:
    """Yields the rest of every segment that starts with `prefix`, in any image in the file."""
    total = 0
    for found in counted(re.finditer(re.escape(prefix), data)):
        length_at = found.start() - 2
        body = data[found.end() : length_at + int.from_bytes(data[length_at : found.start()])]
        total += len(body)
        # Crafted segments can overlap, so their total length may far exceed the file's.
        check_metadata_size(total)
        yield body
