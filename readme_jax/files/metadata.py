"""Editing EXIF, XMP and Photoshop resources so that nothing in them is stale after signing."""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace

from readme_jax.imaging.picture import Metadata

EXIF_PREFIX = b"Exif\0\0"
ORIENTATION, EXIF_DIRECTORY = 0x0112, 0x8769
WIDTHS, HEIGHTS = (0x0100, 0xA002), (0x0101, 0xA003)
THUMBNAIL_SPANS = ((0x0201, 0x0202), (0x0111, 0x0117))  # where it starts, and its length
SHORT, LONG = 3, 4
IPTC_RESOURCE = 0x0404
STALE_RESOURCES = (0x0409, 0x040C, 0x0422, 0x0424)  # thumbnails, and old copies of EXIF and XMP
# Thumbnails, and pointers to the gain maps and videos that phones append to a JPEG.
STALE_XMP = rb"(?:xmp|xap):Thumbnails|Container:Directory|(?:hdrgm|HDRGainMap|GImage):\w+"
STALE_XMP += rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*"


class _Exif:
    """Edits in place, because a maker's notes hold offsets that a rewrite would break."""

    def __init__(self, data: bytes) -> None:
        self.data = bytearray(data)
        self.order = {b"II": "<", b"MM": ">"}[data[:2]]

    def number(self, kind: str, at: int) -> int:
        return int(struct.unpack_from(self.order + kind, self.data, at)[0])

    def entries(self, directory: int) -> dict[int, int]:
        """Where each tag's entry lies."""
        places = range(directory + 2, self.link(directory), 12)
        return {self.number("H", at): at for at in places}

    def link(self, directory: int) -> int:
        return directory + 2 + 12 * self.number("H", directory)

    def value(self, entry: int) -> int:
        return self.number("H" if self.number("H", entry + 2) == SHORT else "I", entry + 8)

    def put(self, entry: int, value: int) -> None:
        struct.pack_into(self.order + "HIH2x", self.data, entry + 2, SHORT, 1, value)


def orientation_of(exif: bytes | None) -> int:
    """EXIF's alone: browsers do not follow XMP's."""
    try:
        parsed = _Exif(exif or b"")
        value = parsed.value(parsed.entries(parsed.number("I", 4))[ORIENTATION])
    except (KeyError, struct.error):
        return 1
    return value if 1 <= value <= 8 else 1


def fresh_exif(exif: bytes, size: tuple[int, int]) -> bytes | None:
    """Upright, at `size`, and with the thumbnail wiped. None if it is too damaged to edit."""
    values = {ORIENTATION: 1} | dict.fromkeys(WIDTHS, size[0]) | dict.fromkeys(HEIGHTS, size[1])
    try:
        parsed = _Exif(exif)
        first = parsed.number("I", 4)
        entries = parsed.entries(first)
        if EXIF_DIRECTORY in entries:
            entries |= parsed.entries(parsed.value(entries[EXIF_DIRECTORY]))
        for tag in values.keys() & entries.keys():
            parsed.put(entries[tag], values[tag])
    except (KeyError, struct.error):
        return None
    try:
        second = parsed.number("I", parsed.link(first))
        struct.pack_into("I", parsed.data, parsed.link(first), 0)
        thumbnail = parsed.entries(second) if second else {}
        for start_tag, length_tag in THUMBNAIL_SPANS:
            if start_tag in thumbnail and length_tag in thumbnail:
                start, length = (parsed.value(thumbnail[tag]) for tag in (start_tag, length_tag))
                rest = len(parsed.data) - start - length
                parsed.data[start : start + length] = bytes(length) if rest > 1 else b""
    except struct.error:  # many writers end the block without a link, or leave a dangling one
        pass
    return bytes(parsed.data)


def fresh_xmp(xmp: bytes) -> bytes:
    xmp = re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", xmp)
    xmp = re.sub(rb"""\s(?:%b)=(?:"[^"<]*"|'[^'<]*')""" % STALE_XMP, b"", xmp)
    kept, at = [], 0
    for opening in re.finditer(rb"<(%b)\b[^<>]*(?<!/)>" % STALE_XMP, xmp):
        if opening.start() >= at:
            closing = b"</%b>" % opening[1]
            if (end := xmp.find(closing, opening.end())) < 0:
                break
            kept.append(xmp[at : opening.start()])
            at = end + len(closing)
    return b"".join([*kept, xmp[at:]])


def resources(photoshop: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each Photoshop resource's number, its content and its whole block."""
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
    return next((data for n, data, _ in resources(photoshop or b"") if n == IPTC_RESOURCE), None)


def iptc_resource(iptc: bytes) -> bytes:
    return struct.pack(">4sH2xI", b"8BIM", IPTC_RESOURCE, len(iptc)) + iptc + bytes(len(iptc) % 2)


def freshen(metadata: Metadata, size: tuple[int, int]) -> Metadata:
    blocks = resources(metadata.photoshop or b"")
    return replace(
        metadata,
        exif=fresh_exif(metadata.exif, size) if metadata.exif else None,
        xmp=fresh_xmp(metadata.xmp) if metadata.xmp else None,
        photoshop=b"".join(b for n, _, b in blocks if n not in STALE_RESOURCES) or None,
    )


def from_info(info: dict) -> Metadata:
    """From what Pillow or pillow-heif found in a file."""
    exif, xmp, dpi = info.get("exif"), info.get("xmp"), info.get("dpi")
    return Metadata(
        exif=exif.removeprefix(EXIF_PREFIX) if isinstance(exif, bytes) else None,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp,
        dpi=resolution(*dpi) if dpi else None,
    )


def resolution(across: float, down: float) -> tuple[float, float] | None:
    return (float(across), float(down)) if 1 <= across < 65535 and 1 <= down < 65535 else None
