"""Writes IPTC's label for a picture that was made or changed with AI into its XMP.

Platforms read this label, and not the mark. Nothing signs it, so the verifier never reads it.
"""

from dataclasses import replace

from readme_jax.files import xmp_properties
from readme_jax.files.formats.jpeg_segments import MORE_XMP_PREFIX
from readme_jax.files.metadata import exif_directories
from readme_jax.files.tags import MAIN
from readme_jax.files.xmp import in_utf8
from readme_jax.files.xmp_properties import EMPTY_PACKET, NotWellFormed
from readme_jax.imaging.picture import Metadata
from readme_jax.sources import SOURCE_TYPES, Label

PREFIX = "Iptc4xmpExt"
NAMESPACE = "http://iptc.org/std/Iptc4xmpExt/2008-02-29/"
PROPERTIES = ("DigitalSourceType", "AISystemUsed", "AISystemVersionUsed")
XMP_TAG = 700  # TIFF's tag for XMP, which some converters copy into a JPEG's EXIF
# A segment of a JPEG's extended XMP starts with a prefix, a digest, a length and an offset.
EXTENDED_HEADER_BYTES = len(MORE_XMP_PREFIX) + 32 + 4 + 4

XMP_DAMAGED = "the XMP is not kept: it is damaged ({}), so programs could not read a label in it"
XMP_TOO_LONG = "the XMP is not kept: this format has no room for it beside the AI label"
NOT_WRITTEN = "the file has no AI label, since its encoder did not write the XMP"


def labelled(
    metadata: Metadata, label: Label, max_xmp_bytes: int | None = None
) -> tuple[Metadata, list[str]]:
    """Returns the metadata with this AI label in place of any older one, and notices of losses.

    Every property of an older label is removed, so that the AI tool which it names is not credited
    with this picture. If the existing XMP is damaged or would grow too long, it is replaced by a
    packet that holds only the label.
    """
    new, notices = _description(label), []
    packet = alone = xmp_properties.replaced(EMPTY_PACKET, _is_of_label, new)
    if metadata.xmp:
        try:
            packet = xmp_properties.replaced(metadata.xmp, _is_of_label, new)
        except NotWellFormed as error:
            notices.append(XMP_DAMAGED.format(error))
    if max_xmp_bytes and len(packet) > max_xmp_bytes:
        packet = alone
        notices.append(XMP_TOO_LONG)
    comments = metadata.comments
    if notices or _mentions_label(_extended_xmp(metadata)):
        comments = tuple(each for each in comments if not each[1].startswith(MORE_XMP_PREFIX))
    exif = metadata.exif and _without_label_in_exif(metadata.exif)
    return replace(metadata, xmp=packet, exif=exif, comments=comments), notices


def holds_label(metadata: Metadata, label: Label) -> bool:
    """Returns whether the metadata has this label, exactly as `labelled` writes it."""
    return _description(label) in (metadata.xmp or b"")


def _description(label: Label) -> bytes:
    values = (SOURCE_TYPES[label.source], label.generator, label.generator_version)
    return xmp_properties.description(PREFIX, NAMESPACE, dict(zip(PROPERTIES, values, strict=True)))


def _is_of_label(namespace: str, name: str) -> bool:
    """Returns whether a property is part of a label. ExifTool accepts a misspelled namespace."""
    return name in PROPERTIES and "iptc.org/std/iptc4xmpext" in namespace.lower()


def _mentions_label(xmp: bytes) -> bool:
    return any(name.encode() in xmp for name in PROPERTIES)


def _extended_xmp(metadata: Metadata) -> bytes:
    """Returns the part of a JPEG's XMP that did not fit in one segment."""
    segments = (body for _, body in metadata.comments if body.startswith(MORE_XMP_PREFIX))
    return b"".join(body[EXTENDED_HEADER_BYTES:] for body in segments)


def _without_label_in_exif(exif: bytes) -> bytes:
    """Removes an older label from any XMP inside the EXIF block, without moving anything else."""
    entry = exif_directories(exif).get(MAIN, {}).get(XMP_TAG)
    if not entry or not _mentions_label(packet := in_utf8(bytes(entry.value))):
        return exif
    try:
        rest = xmp_properties.replaced(packet, _is_of_label)
    except NotWellFormed:
        rest = b""
    room = len(entry.value)
    padded = (rest if len(rest) <= room else b"").ljust(room)
    return exif[: entry.end - room] + padded + exif[entry.end :]
