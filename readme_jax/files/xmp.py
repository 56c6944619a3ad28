"""Editing XMP so that nothing in it is stale after signing.

The packet is edited as bytes. Parsing and writing it again would refuse the many that are not
well formed, and would change those that need no change.
"""

import re
from collections.abc import Iterator

# Thumbnails, and pointers to the gain maps and videos that phones append to a JPEG.
STALE = rb"(?:xmp|xap):Thumbnails|Container:Directory|(?:hdrgm|HDRGainMap|GImage):\w+"
STALE += rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*"
ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
# A property has a usual prefix, but a packet may bind any other to its namespace.
NAMESPACES = {
    b"dcterms": b"purl.org/dc/terms/",
    b"mwg-rs": b"metadataworkinggroup.com/schemas/regions/",
    b"stArea": b"ns.adobe.com/xmp/sType/Area#",
    b"stDim": b"ns.adobe.com/xap/1.0/sType/Dimensions#",
    b"MP": b"ns.microsoft.com/photo/1.2/",
    b"Iptc4xmpExt": b"iptc.org/std/Iptc4xmpExt/2008-02-29/",
    b"acdsee-rs": b"ns.acdsee.com/regions/",
}
MOST_PREFIXES = 8  # for one namespace
# C2PA keeps the address of a manifest in `dcterms:provenance`, where a museum keeps prose.
ADDRESS = re.compile(rb"""["'>]\s*+(?:https?://|self#jumbf)""", re.IGNORECASE)
# Regions, such as faces, in the Metadata Working Group's form, and in those that are not turned.
REGIONS = (b"mwg-rs", b"Regions")
OTHER_REGIONS = (
    (b"MP", b"RegionInfo"),
    (b"Iptc4xmpExt", b"ImageRegion"),
    (b"acdsee-rs", b"Regions"),
)
NUMBER = rb"[-+]?(?:\d{1,32}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,2})?"
# For each EXIF orientation, the coordinates of the stored picture that run backwards once shown.
REVERSED = {2: b"x", 3: b"xy", 4: b"y", 6: b"y", 7: b"xy", 8: b"x"}
SWAPPED = {b"x": b"y", b"y": b"x", b"w": b"h", b"h": b"w"}
FIRST_SIDEWAYS = 5  # from this orientation on, width and height change places


def fresh_xmp(xmp: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """Gives the packet for a picture that was turned upright from `orientation`, to `size`."""
    xmp = _with_regions_upright(xmp, orientation, size)
    xmp = _without(xmp, _manifest_pointers(xmp))
    return _without(ORIENTATION.sub(rb"\g<1>1", xmp), _properties(xmp, STALE))


def points_to_manifest(xmp: bytes) -> bool:
    """Tells whether a C2PA validator would follow this packet to a manifest."""
    return any(_manifest_pointers(xmp))


def kinds_of_regions(xmp: bytes) -> list[str]:
    """Names the properties that place faces or other regions on the picture."""
    held = (kind for kind in (REGIONS, *OTHER_REGIONS) if any(_named(xmp, *kind)))
    return [b":".join(kind).decode() for kind in held]


def without_regions(xmp: bytes, kinds: tuple[tuple[bytes, bytes], ...] | None = None) -> bytes:
    """Removes the regions of the given kinds, or of all kinds."""
    for kind in kinds or (REGIONS, *OTHER_REGIONS):
        xmp = _without(xmp, _named(xmp, *kind))
    return xmp


def _manifest_pointers(xmp: bytes) -> Iterator[slice]:
    found = _named(xmp, b"dcterms", b"provenance")
    return (span for span in found if ADDRESS.search(re.sub(rb"xmlns:\S++", b"", xmp[span])))


def _with_regions_upright(xmp: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """Turns regions with the pixels. Any that cannot be placed with confidence are removed."""
    if orientation != 1:
        xmp = without_regions(xmp, OTHER_REGIONS)
    elif ORIENTATION.search(xmp):  # something else turned the pixels, and perhaps not the regions
        return without_regions(xmp)
    if not (span := next(_named(xmp, *REGIONS), None)):
        return xmp
    regions, sideways = xmp[span], orientation >= FIRST_SIDEWAYS
    stated = {found[2]: float(found[4]) for found in _numbers(xmp, b"stDim").finditer(regions)}
    # This is positive if the regions were drawn on a picture of the upright shape.
    agreement = (stated.get(b"w", 0) - stated.get(b"h", 0)) * (size[0] - size[1])
    if not sideways and agreement < 0:
        return without_regions(xmp)
    if orientation == 1 or (sideways and agreement > 0):
        return xmp

    def turned(found: re.Match[bytes]) -> bytes:
        before, axis, between, number = found.groups()
        if axis in REVERSED.get(orientation, b""):
            number = b"%.6f" % (1 - float(number))
        return before + (SWAPPED[axis] if sideways else axis) + between + number

    for prefix in (b"stArea", b"stDim"):
        regions = _numbers(xmp, prefix).sub(turned, regions)
        if sideways:
            closing = rb"(</%b)([xywh])\b" % _name(xmp, prefix, b"")
            regions = re.sub(closing, lambda found: found[1] + SWAPPED[found[2]], regions)
    # Lightroom adds each face's angle in the stored picture.
    regions = _without(regions, _properties(regions, _name(xmp, b"mwg-rs", b"Rotation")))
    return xmp[: span.start] + regions + xmp[span.stop :]


def _numbers(xmp: bytes, prefix: bytes) -> re.Pattern[bytes]:
    """Matches a coordinate or a length as four groups: prefix, letter, punctuation and number."""
    parts = _name(xmp, prefix, b""), NUMBER
    return re.compile(rb"""([<\s]%b)([xywh])(\s*+=\s*+["']\s*+|>\s*+)(%b)""" % parts)


def _name(xmp: bytes, prefix: bytes, local: bytes) -> bytes:
    """Gives a pattern for a property's name, under each prefix that the packet may give it."""
    address = re.escape(NAMESPACES[prefix])
    bound = re.findall(
        rb"""xmlns:([\w.-]{1,64})\s*+=\s*+["']https?://(?:www\.)?%b["']""" % address, xmp
    )
    prefixes = list(dict.fromkeys([prefix, *bound]))[:MOST_PREFIXES]
    return rb"(?:%b):%b" % (b"|".join(map(re.escape, prefixes)), local)


def _named(xmp: bytes, prefix: bytes, local: bytes) -> Iterator[slice]:
    """Yields where each property of one name lies. Most packets are settled at a glance."""
    if b":" + local in xmp:
        yield from _properties(xmp, _name(xmp, prefix, local))


def _properties(xmp: bytes, name: bytes) -> Iterator[slice]:
    """Yields where each property with such a name lies, be it an attribute or an element."""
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
    kept, at = [], 0
    for span in spans:
        kept.append(xmp[at : span.start])
        at = span.stop
    return b"".join([*kept, xmp[at:]])
