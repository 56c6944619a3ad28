"""Reads EXIF and Photoshop resources, and updates them to describe the signed picture."""

import struct
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import islice

from readme_jax.files.limits import counted
from readme_jax.files.tags import (
    EXIF_DIRECTORY,
    MAIN,
    SHORT,
    Directory,
    Entry,
    Tags,
    number_in,
    spans,
)
from readme_jax.files.xmp import fresh_xmp
from readme_jax.imaging.picture import Metadata

EXIF_PREFIX = b"Exif\0\0"

# EXIF tags.
ORIENTATION = 0x0112
X_RESOLUTION = 0x011A
Y_RESOLUTION = 0x011B
RESOLUTION_UNIT = 0x0128
MAKERS_NOTES = 0x927C
WIDTHS = (0x0100, 0xA002)  # in the main directory, and in the EXIF directory
HEIGHTS = (0x0101, 0xA003)
# The tags for a thumbnail's offset and length: first as a JPEG, and then as TIFF strips.
THUMBNAIL_SPANS = ((0x0201, 0x0202), (0x0111, 0x0117))

# Values of the resolution unit.
INCH = 2
CENTIMETRE = 3
UNITS_PER_INCH = {INCH: 1, CENTIMETRE: 2.54}

# The numbers of Photoshop resources.
IPTC_RESOURCE = 0x0404
THUMBNAIL_RESOURCES = (0x0409, 0x040C)
# Those that signing removes: thumbnails, and Photoshop's own copies of EXIF and XMP.
STALE_RESOURCES = (*THUMBNAIL_RESOURCES, 0x0422, 0x0424)


def exif_directories(exif: bytes | None) -> dict[int, Directory]:
    """Returns an EXIF block's directories, keyed as in `Tags.tree`. A damaged block has none."""
    try:
        tags = Tags(exif or b"")
        return {} if tags.big else tags.tree()
    except ValueError:
        return {}


def _entries_of(exif: bytes, wanted: Container[int]) -> list[tuple[int, Entry]]:
    """Returns each entry for the `wanted` tags in the main and EXIF directories, with repeats."""
    directories = exif_directories(exif)
    if not directories:
        return []
    tags = Tags(exif)
    starts = filter(None, (tags.first, number_in(directories[MAIN], EXIF_DIRECTORY)))
    return [(tag, entry) for start in starts for tag, entry in tags.entries(start) if tag in wanted]


def orientation_entries(exif: bytes) -> list[Entry]:
    """Returns every entry that some reader may take for the orientation."""
    return [entry for _, entry in _entries_of(exif, {ORIENTATION})]


def orientation_of(exif: bytes | None) -> int:
    """Returns the EXIF orientation that browsers obey, from 1 (upright) to 8.

    They ignore the tag unless it is a single number of type SHORT.
    """
    directories = exif_directories(exif)
    for directory in (directories.get(MAIN, {}), directories.get(EXIF_DIRECTORY, {})):
        entry = directory.get(ORIENTATION)
        if entry and (entry.kind, entry.length) == (SHORT, 1) and 1 <= entry.number <= 8:
            return entry.number
    return 1


def asks_for_a_turn(exif: bytes | None) -> bool:
    """Returns whether EXIF asks for a rotation or mirroring, in a tag of any integer type.

    Some viewers obey such a tag even where browsers, and `orientation_of`, do not.
    """
    entry = exif_directories(exif).get(MAIN, {}).get(ORIENTATION)
    return entry is not None and 2 <= entry.number <= 8


def _with_numbers(exif: bytes, values: dict[int, int]) -> bytes:
    """Returns the EXIF block with new values for those of the given tags that it has.

    Entries are overwritten where they lie, because a camera maker's notes contain offsets that
    would break if anything moved.
    """
    edited = bytearray(exif)
    for tag, entry in _entries_of(exif, values):
        struct.pack_into(entry.order + "HIH2x", edited, entry.at + 2, SHORT, 1, values[tag])
    return bytes(edited)


def unturned(exif: bytes | None) -> bytes | None:
    """Returns the EXIF block with its orientation set to upright."""
    return exif and _with_numbers(exif, {ORIENTATION: 1})


def with_axes_swapped(exif: bytes) -> bytes:
    """Returns the EXIF block with its horizontal and vertical resolutions exchanged."""
    main, edited = exif_directories(exif).get(MAIN, {}), bytearray(exif)
    if X_RESOLUTION in main and Y_RESOLUTION in main:
        across, down = (
            slice(main[t].at + 2, main[t].at + 12) for t in (X_RESOLUTION, Y_RESOLUTION)
        )
        edited[across], edited[down] = exif[down], exif[across]
    return bytes(edited)


def exif_thumbnail(exif: bytes | None) -> list[slice]:
    """Returns the byte ranges of the thumbnail inside an EXIF block."""
    try:
        _, second = islice(Tags(exif or b"").chain(), 2)
    except ValueError:
        return []
    return [span for tags in THUMBNAIL_SPANS for span in spans(second, *tags)]


def fresh_exif(exif: bytes, size: tuple[int, int]) -> bytes | None:
    """Returns the EXIF block for an upright picture of `size`, with its thumbnail erased.

    Returns None if the block is too damaged to edit.
    """
    if not exif_directories(exif):
        return None
    tags = Tags(exif)
    values = {ORIENTATION: 1} | dict.fromkeys(WIDTHS, size[0]) | dict.fromkeys(HEIGHTS, size[1])
    edited, link = bytearray(_with_numbers(exif, values)), tags.link(tags.first)
    # Zero the link to the thumbnail's directory. Many writers end the block without that link.
    if link + 4 <= len(exif):
        edited[link : link + 4] = bytes(4)
    wiped = link + 4
    for span in sorted(exif_thumbnail(exif), key=lambda span: span.start):
        start, wiped = max(span.start, wiped), max(span.stop, wiped)
        edited[start:wiped] = bytes(wiped - start) if wiped + 1 < len(exif) else b""
    return bytes(edited)


def dpi_of(directory: Directory) -> tuple[float, float] | None:
    """Returns a directory's horizontal and vertical resolution in dots per inch, if it has one."""
    if X_RESOLUTION not in directory:
        return None
    unit = directory[RESOLUTION_UNIT].number if RESOLUTION_UNIT in directory else INCH
    across = directory[X_RESOLUTION]
    down = directory.get(Y_RESOLUTION, across)
    return resolution(*(entry.ratio * UNITS_PER_INCH.get(unit, 0) for entry in (across, down)))


def exif_dpi(exif: bytes | None) -> tuple[float, float] | None:
    return dpi_of(exif_directories(exif).get(MAIN, {}))


def has_makers_notes(exif: bytes | None) -> bool:
    return MAKERS_NOTES in exif_directories(exif).get(EXIF_DIRECTORY, {})


def resources(photoshop: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yields each Photoshop resource as its number, its content, and its whole block."""
    return counted(_resources(photoshop))


def _resources(photoshop: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    at = 0
    while photoshop[at : at + 4] == b"8BIM" and at + 12 <= len(photoshop):
        number, name_length = struct.unpack_from(">HB", photoshop, at + 4)
        start = at + 10 + (name_length + 2 & ~1)
        length = int.from_bytes(photoshop[start - 4 : start])
        end = start + length + length % 2
        yield (
            number,
            photoshop[start : start + length],
            photoshop[at:end].ljust(min(end, len(photoshop) + 1) - at, b"\0"),
        )
        at = end


def iptc_of(photoshop: bytes | None) -> bytes | None:
    """Returns the IPTC record among the Photoshop resources, if there is one."""
    return next((data for n, data, _ in resources(photoshop or b"") if n == IPTC_RESOURCE), None)


def iptc_resource(iptc: bytes) -> bytes:
    """Wraps an IPTC record as a Photoshop resource."""
    return struct.pack(">4sH2xI", b"8BIM", IPTC_RESOURCE, len(iptc)) + iptc + bytes(len(iptc) % 2)


def freshen(metadata: Metadata, size: tuple[int, int]) -> Metadata:
    """Returns the metadata for pixels that have been turned upright and are now of `size`.

    Thumbnails, and anything else that described only the input file, are removed.
    """
    blocks, orientation = resources(metadata.photoshop or b""), orientation_of(metadata.exif)
    return replace(
        metadata,
        exif=fresh_exif(metadata.exif, size) if metadata.exif else None,
        xmp=fresh_xmp(metadata.xmp, orientation, size) if metadata.xmp else None,
        photoshop=b"".join(b for n, _, b in blocks if n not in STALE_RESOURCES) or None,
    )


def from_info(info: dict) -> Metadata:
    """Returns the EXIF, XMP and resolution in a Pillow image's `info` dictionary."""
    exif, xmp, dpi = info.get("exif"), info.get("xmp"), info.get("dpi")
    return Metadata(
        exif=exif.removeprefix(EXIF_PREFIX) if isinstance(exif, bytes) else None,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp,
        dpi=resolution(*dpi) if dpi else None,
    )


def resolution(across: float, down: float) -> tuple[float, float] | None:
    """Returns a pair of dots per inch, or None if either is outside what a JPEG can store."""
    return (float(across), float(down)) if 1 <= across < 65535 and 1 <= down < 65535 else None
