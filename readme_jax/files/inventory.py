"""What a file holds beside its pixels, as a list of `Part`s.

A format's `survey` accounts for every block of the file: what it does not know, it lists by its
code. A verifier is told of the visible parts, and a signer of those that the output lacks.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from PIL import ExifTags, TiffTags

from readme_jax.files.metadata import (
    IPTC_RESOURCE,
    STALE_RESOURCES,
    THUMBNAIL_RESOURCES,
    exif_directories,
    exif_dpi,
    exif_thumbnail,
    resources,
)
from readme_jax.files.tags import GPS_DIRECTORY, INTEROP_DIRECTORY, PARENTS
from readme_jax.files.xmp import kinds_of_regions, points_to_manifest
from readme_jax.imaging.picture import Metadata, Part

MANIFEST = Part("C2PA manifest")
EXIF, COMMENTS = Part("EXIF"), Part("text of the comments")
SECOND_BLOCK = Part("second block of EXIF or XMP")
GAIN_MAP = Part("HDR gain map", visible=True)
OTHER_IMAGES = Part("other image (a preview, a depth map or a second view)", visible=True)
VIDEO = Part("motion photo's video", visible=True)
THUMBNAIL = Part("thumbnail or preview", visible=True)
TRAILER = Part("data after the picture's end", visible=True)
IGNORED_TURN = Part("orientation tag that browsers ignore", visible=True)
IGNORED_COLOUR = Part("colour tag that browsers ignore", visible=True)
OBLONG_PIXELS = Part("oblong shape of the pixels", visible=True)

JPEG_START = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0-\xef\xfe]")
PICTURE_STARTS = (b"\x89PNG\r\n", b"WEBPVP8", b"/9j/4AA", b"/9j/2w", b"iVBORw0KGgo")  # base64 too
VIDEO_START = re.compile(rb"ftyp(?:mp4|iso|qt  |avc1|3gp|M4V)")
SQUARE = 0.01  # resolutions across and down that differ by less are rounding
MOST_NAMED = 12  # of one group, in one line


@dataclass(frozen=True)
class Survey:
    metadata: Metadata = field(default_factory=Metadata)
    others: Iterable[Part] = ()  # all that is not in `metadata`
    not_plain: str | None = None  # why viewers may choose different pixels, if they may

    def parts(self) -> tuple[Part, ...]:
        found = dict.fromkeys([*self.others, *_metadata_parts(self.metadata)])
        return tuple(sorted(found, key=lambda part: not part.visible))


def holds_picture(data: bytes) -> bool:
    starts = JPEG_START.search(data) or VIDEO_START.search(data)
    return bool(starts) or any(start in data for start in PICTURE_STARTS)


def unknown(group: str, code: bytes, body: bytes | memoryview = b"") -> Part:
    """A block that is known only by its code, which is made safe to print."""
    name = re.sub(rb"[^\w .:/()-]", b"?", code).decode().strip() or "?"
    return Part(name, group, holds_picture(bytes(body)))


def tag_part(group: str, tag: int, value: bytes | memoryview = b"") -> Part:
    names = ExifTags.GPSTAGS if group == "GPS tag" else TiffTags.TAGS | ExifTags.TAGS
    return unknown(group, (f"{tag} ({names[tag]})" if tag in names else str(tag)).encode(), value)


def trailing(data: bytes) -> list[Part]:
    """What follows a picture's end, unless it is only padding."""
    if not data.strip(b"\0\xff\r\n"):
        return []
    found = [VIDEO] if VIDEO_START.search(data) else []
    return found + [OTHER_IMAGES] * bool(JPEG_START.search(data)) or [TRAILER]


def pixel_shape(across: float, down: float) -> list[Part]:
    return [OBLONG_PIXELS] if across and down and abs(across / down - 1) > SQUARE else []


def region_parts(xmp: bytes) -> list[Part]:
    """Lists the XMP's regions, so that a notice names any that could not be turned."""
    return [Part(f"list of faces or regions ({kind})") for kind in kinds_of_regions(xmp)]


def _metadata_parts(metadata: Metadata) -> Iterator[Part]:
    if metadata.exif:
        yield EXIF
    for name, directory in exif_directories(metadata.exif).items():
        group = "GPS tag" if name == GPS_DIRECTORY else "EXIF tag"
        if name != INTEROP_DIRECTORY:  # it says only which rules the old file followed
            yield from (tag_part(group, tag) for tag in directory if tag not in PARENTS)
    if metadata.xmp:
        yield Part("XMP")
        yield from region_parts(metadata.xmp)
        if points_to_manifest(metadata.xmp):
            yield MANIFEST
    if metadata.geo:
        yield Part("GeoTIFF position")
    for dpi in filter(None, (metadata.dpi, exif_dpi(metadata.exif))):
        yield from (Part("resolution"), *pixel_shape(*dpi))
    rest = len(metadata.photoshop or b"")
    for number, _, block in resources(metadata.photoshop or b""):
        rest -= len(block)
        if number == IPTC_RESOURCE:
            yield Part("IPTC record")
        elif number in THUMBNAIL_RESOURCES:
            yield THUMBNAIL
        elif number not in STALE_RESOURCES:
            yield Part(str(number), "Photoshop resource")
    if rest > 0 and (metadata.photoshop or b"")[-rest:].strip(b"\0"):
        yield Part("damaged end of the Photoshop resources")
    blocks = (metadata.exif, metadata.xmp, metadata.photoshop, *(b for _, b in metadata.comments))
    if exif_thumbnail(metadata.exif) or any(map(holds_picture, filter(None, blocks))):
        yield THUMBNAIL


def subjects(parts: Iterable[Part]) -> Iterator[str]:
    """The start of a sentence for each part, or for each group: "PNG chunks bKGD, tIME are"."""
    groups: dict[str, list[str]] = {}
    for part in parts:
        if part.group:
            groups.setdefault(part.group, []).append(part.name)
        else:
            yield f"{part.name} is"
    for group, names in groups.items():
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        listed = ", ".join(names[:MOST_NAMED]) + more
        yield f"{group}s {listed} are" if len(names) > 1 else f"{group} {listed} is"


def unchecked(parts: Iterable[Part]) -> tuple[str, ...]:
    """A verifier's notes."""
    visible = (part for part in parts if part.visible)
    return tuple(f"its {subject} not vouched for" for subject in subjects(visible))
