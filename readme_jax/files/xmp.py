"""Updates an XMP packet to describe the signed picture.

The packet is edited as bytes. An XML parser would refuse the many packets that are not well formed,
and writing them out again would change even those that need no edit.
"""

import re
from collections.abc import Iterator

# The properties that signing removes: thumbnails, and pointers to the gain maps and videos that
# phones append to a JPEG.
STALE = rb"(?:xmp|xap):Thumbnails|Container:Directory|(?:hdrgm|HDRGainMap|GImage):\w+"
STALE += rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*"
ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
# Each namespace, by its usual prefix. A packet may bind any other prefix to it.
NAMESPACES = {
    b"dcterms": b"purl.org/dc/terms/",
    b"mwg-rs": b"metadataworkinggroup.com/schemas/regions/",
    b"stArea": b"ns.adobe.com/xmp/sType/Area#",
    b"stDim": b"ns.adobe.com/xap/1.0/sType/Dimensions#",
    b"MP": b"ns.microsoft.com/photo/1.2/",
    b"Iptc4xmpExt": b"iptc.org/std/Iptc4xmpExt/2008-02-29/",
    b"acdsee-rs": b"ns.acdsee.com/regions/",
}
MAX_PREFIXES = 8  # the most prefixes that are searched for, for one namespace
# Matches a value that is an address. C2PA puts a manifest's address in `dcterms:provenance`, while
# museums use the same property for prose, which must be kept.
ADDRESS = re.compile(rb"""["'>]\s*+(?:https?://|self#jumbf)""", re.IGNORECASE)
# The properties that tag areas of the picture, such as faces, each as a prefix and a name. We can
# rotate the coordinates in `REGIONS` (the Metadata Working Group's), but not in `OTHER_REGIONS`.
REGIONS = (b"mwg-rs", b"Regions")
OTHER_REGIONS = (
    (b"MP", b"RegionInfo"),
    (b"Iptc4xmpExt", b"ImageRegion"),
    (b"acdsee-rs", b"Regions"),
)
NUMBER = rb"[-+]?(?:\d{1,32}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,2})?"
# For each EXIF orientation, the axes of the stored picture that are reversed when it is shown.
REVERSED_AXES = {2: b"x", 3: b"xy", 4: b"y", 6: b"y", 7: b"xy", 8: b"x"}
SWAPPED_AXES = {b"x": b"y", b"y": b"x", b"w": b"h", b"h": b"w"}
FIRST_SIDEWAYS_ORIENTATION = 5  # from this orientation on, width and height change places

# UTF-32 comes first, since little-endian text in it starts as it does in UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def fresh_xmp(xmp: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """Returns the packet for a picture that was turned upright from EXIF `orientation`.

    `size` is the upright size. The coordinates of tagged areas, such as faces, are rotated with the
    pixels. Thumbnails, and pointers to anything that signing drops, are removed.
    """
    xmp = _with_regions_upright(in_utf8(xmp), orientation, size)
    xmp = _without(xmp, _manifest_pointers(xmp))
    return _without(ORIENTATION.sub(rb"\g<1>1", xmp), _properties(xmp, STALE))


def in_utf8(xmp: bytes) -> bytes:
    """Converts a packet in UTF-16 or UTF-32 to UTF-8. Any other is returned unchanged."""
    for encoding in WIDE_ENCODINGS:
        if xmp.startswith(("<".encode(encoding), "\ufeff".encode(encoding))):
            text = xmp.decode(encoding, errors="replace").removeprefix("\ufeff")
            # An XML declaration would still name the old encoding.
            return re.sub(r"\A<\?xml\s[^>]*+>", "", text).encode()
    return xmp


def points_to_manifest(xmp: bytes) -> bool:
    """Returns whether the packet holds the address of a C2PA manifest."""
    return any(_manifest_pointers(xmp))


def kinds_of_regions(xmp: bytes) -> list[str]:
    """Returns the names of the packet's properties that mark faces or other regions."""
    held = (kind for kind in (REGIONS, *OTHER_REGIONS) if any(_named(xmp, *kind)))
    return [b":".join(kind).decode() for kind in held]


def without_regions(xmp: bytes, kinds: tuple[tuple[bytes, bytes], ...] | None = None) -> bytes:
    """Removes the XMP properties that tag areas of the picture, such as faces.

    `kinds` lists the properties to remove, each as a prefix and a name. The default is all of them.
    """
    for kind in kinds or (REGIONS, *OTHER_REGIONS):
        xmp = _without(xmp, _named(xmp, *kind))
    return xmp


def _manifest_pointers(xmp: bytes) -> Iterator[slice]:
    """Yields the byte range of each `dcterms:provenance` property whose value is an address."""
    found = _named(xmp, b"dcterms", b"provenance")
    return (span for span in found if ADDRESS.search(re.sub(rb"xmlns:\S++", b"", xmp[span])))


def _with_regions_upright(xmp: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """Rotates and mirrors the coordinates of tagged areas, such as faces, to match the pixels.

    The tags are removed if their format is unsupported, or if it is unclear whether they were
    already rotated.
    """
    if orientation != 1:
        xmp = without_regions(xmp, OTHER_REGIONS)
    # XMP asks for a rotation but EXIF does not. Another tool may have turned the pixels and not the
    # regions, so the regions are removed.
    elif ORIENTATION.search(xmp):
        return without_regions(xmp)
    if not (span := next(_named(xmp, *REGIONS), None)):
        return xmp
    regions, sideways = xmp[span], orientation >= FIRST_SIDEWAYS_ORIENTATION
    stated = {found[2]: float(found[4]) for found in _numbers(xmp, b"stDim").finditer(regions)}
    # The face tags state the size of the picture that they were made for. `agreement` is positive
    # if that size and the upright size are both landscape or both portrait.
    agreement = (stated.get(b"w", 0) - stated.get(b"h", 0)) * (size[0] - size[1])
    if not sideways and agreement < 0:
        return without_regions(xmp)
    if orientation == 1 or (sideways and agreement > 0):
        return xmp

    def turned(found: re.Match[bytes]) -> bytes:
        before, axis, between, number = found.groups()
        if axis in REVERSED_AXES.get(orientation, b""):
            number = b"%.6f" % (1 - float(number))
        return before + (SWAPPED_AXES[axis] if sideways else axis) + between + number

    for prefix in (b"stArea", b"stDim"):
        regions = _numbers(xmp, prefix).sub(turned, regions)
        if sideways:
            closing = rb"(</%b)([xywh])\b" % _name(xmp, prefix, b"")
            regions = re.sub(closing, lambda found: found[1] + SWAPPED_AXES[found[2]], regions)
    # Lightroom also records each face's angle in the stored picture. Turning makes that wrong, so
    # it is removed.
    regions = _without(regions, _properties(regions, _name(xmp, b"mwg-rs", b"Rotation")))
    return xmp[: span.start] + regions + xmp[span.stop :]


def _numbers(xmp: bytes, prefix: bytes) -> re.Pattern[bytes]:
    """Returns a pattern for the properties x, y, w and h in the namespace of `prefix`.

    Its four groups are the prefix, the letter, the punctuation that follows, and the number.
    """
    parts = _name(xmp, prefix, b""), NUMBER
    return re.compile(rb"""([<\s]%b)([xywh])(\s*+=\s*+["']\s*+|>\s*+)(%b)""" % parts)


def _name(xmp: bytes, prefix: bytes, local: bytes) -> bytes:
    """Returns a pattern for a property's name, under every prefix bound to its namespace."""
    address = re.escape(NAMESPACES[prefix])
    bound = re.findall(
        rb"""xmlns:([\w.-]{1,64})\s*+=\s*+["']https?://(?:www\.)?%b["']""" % address, xmp
    )
    prefixes = list(dict.fromkeys([prefix, *bound]))[:MAX_PREFIXES]
    return rb"(?:%b):%b" % (b"|".join(map(re.escape, prefixes)), local)


def _named(xmp: bytes, prefix: bytes, local: bytes) -> Iterator[slice]:
    """Yields the byte range of each property called `local` in the namespace of `prefix`.

    A plain search comes first, because most packets lack the name and the pattern is slower.
    """
    if b":" + local in xmp:
        yield from _properties(xmp, _name(xmp, prefix, local))


def _properties(xmp: bytes, name: bytes) -> Iterator[slice]:
    """Yields the byte range of each attribute or element whose name matches the pattern `name`."""
    attribute = rb"""\s(?:%b)\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+')""" % name
    start = re.compile(rb"%b|<(%b)(?=[\s/>])[^<>]*+>" % (attribute, name))
    at = 0
    while found := start.search(xmp, at):
        at = found.end()
        if found[1] and not found[0].endswith(b"/>"):
            closing = b"</%b>" % found[1]
            if (end := xmp.find(closing, at)) < 0:
                return
            at = end + len(closing)
        yield slice(found.start(), at)


def _without(xmp: bytes, spans: Iterator[slice]) -> bytes:
    """Returns the packet with the given byte ranges removed. They must be in order."""
    kept, at = [], 0
    for span in spans:
        kept.append(xmp[at : span.start])
        at = span.stop
    return b"".join([*kept, xmp[at:]])
