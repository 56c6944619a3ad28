"""Lists what a file holds beside its pixels, as `Part`s.

Each format's `survey` accounts for every block in a file, and lists an unknown block by its type
code. A verifier warns of each part that a viewer could show, since no signature covers it. A signer
warns of each part of the input that the output lacks.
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
EXIF = Part("EXIF")
COMMENTS = Part("text of the comments")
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
# The signatures of PNG and WebP, and those of JPEG and PNG in base64, as XMP embeds them.
PICTURE_STARTS = (b"\x89PNG\r\n", b"WEBPVP8", b"/9j/4AA", b"/9j/2w", b"iVBORw0KGgo")
VIDEO_START = re.compile(rb"ftyp(?:mp4|iso|qt  |avc1|3gp|M4V)")
# Pixels count as square if the horizontal and vertical densities differ by less than this share.
SQUARE_PIXEL_TOLERANCE = 0.01
# A message names at most this many parts of one group, such as PNG chunks, and counts the rest.
MAX_NAMED_PARTS = 12


@dataclass(frozen=True)
class Survey:
    """What a file holds beside its pixels, found without decoding them."""

    metadata: Metadata = field(default_factory=Metadata)
    others: Iterable[Part] = ()  # the parts that are not in `metadata`
    not_plain: str | None = None  # the reason, if viewers may decode different pixels from it

    def parts(self) -> tuple[Part, ...]:
        """Lists everything beside the pixels once, starting with what a viewer may display."""
        found = dict.fromkeys([*self.others, *_metadata_parts(self.metadata)])
        return tuple(sorted(found, key=lambda part: not part.visible))


def holds_picture(data: bytes) -> bool:
    """Returns whether the bytes contain the start of an embedded picture or video."""
    starts = JPEG_START.search(data) or VIDEO_START.search(data)
    return bool(starts) or any(start in data for start in PICTURE_STARTS)


def unknown(group: str, code: bytes, body: bytes | memoryview = b"") -> Part:
    """Returns a `Part` for an unrecognised block, named by a printable form of its type code.

    If `body` contains a picture, the `Part` is flagged as something that a viewer may display.
    """
    name = re.sub(rb"[^\w .:/()-]", b"?", code).decode().strip() or "?"
    return Part(name, group, holds_picture(bytes(body)))


def tag_part(group: str, tag: int, value: bytes | memoryview = b"") -> Part:
    """Returns a part for a TIFF or EXIF tag, named by its number and any standard name."""
    names = ExifTags.GPSTAGS if group == "GPS tag" else TiffTags.TAGS | ExifTags.TAGS
    return unknown(group, (f"{tag} ({names[tag]})" if tag in names else str(tag)).encode(), value)


def trailing(data: bytes) -> list[Part]:
    """Lists what the bytes after a picture's end hold: a video, more images or unknown data.

    The list is empty if the bytes are only padding.
    """
    if not data.strip(b"\0\xff\r\n"):
        return []
    found = [VIDEO] if VIDEO_START.search(data) else []
    return found + [OTHER_IMAGES] * bool(JPEG_START.search(data)) or [TRAILER]


def pixel_shape(across: float, down: float) -> list[Part]:
    """Returns `[OBLONG_PIXELS]` if the horizontal and vertical densities differ, or else `[]`."""
    return (
        [OBLONG_PIXELS]
        if across and down and abs(across / down - 1) > SQUARE_PIXEL_TOLERANCE
        else []
    )


def region_parts(xmp: bytes) -> list[Part]:
    """Returns a `Part` for each XMP property that tags areas of the picture, such as faces.

    Signing removes such tags if it cannot rotate them with the pixels. They are listed here so that
    the user can be told of that loss.
    """
    return [Part(f"list of faces or regions ({kind})") for kind in kinds_of_regions(xmp)]


def _metadata_parts(metadata: Metadata) -> Iterator[Part]:
    """Yields a part for each metadata block, EXIF tag, Photoshop resource and thumbnail."""
    if metadata.exif:
        yield EXIF
    for name, directory in exif_directories(metadata.exif).items():
        group = "GPS tag" if name == GPS_DIRECTORY else "EXIF tag"
        # The interoperability directory only names the standard that the input followed, so losing
        # it needs no notice.
        if name != INTEROP_DIRECTORY:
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
    """Yields a subject and verb for each part, for the caller to complete into a sentence.

    Parts of one group share a subject, such as "PNG chunks bKGD, tIME are".
    """
    groups: dict[str, list[str]] = {}
    for part in parts:
        if part.group:
            groups.setdefault(part.group, []).append(part.name)
        else:
            yield f"{part.name} is"
    for group, names in groups.items():
        more = f" and {len(names) - MAX_NAMED_PARTS} more" if len(names) > MAX_NAMED_PARTS else ""
        listed = ", ".join(names[:MAX_NAMED_PARTS]) + more
        yield f"{group}s {listed} are" if len(names) > 1 else f"{group} {listed} is"


def unchecked(parts: Iterable[Part]) -> tuple[str, ...]:
    """Returns a note for each part that a viewer could show, saying that it is not verified."""
    visible = (part for part in parts if part.visible)
    return tuple(f"its {subject} not vouched for" for subject in subjects(visible))
