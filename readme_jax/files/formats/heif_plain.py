"""The structures of AVIF and HEIC that every viewer shows alike.

Chromium, libavif and libheif each have their own parser, and can pick different pixels from one
file. So a file is plain only if its boxes, items, references, properties and coded streams are all
listed here. The lists cover what cameras, phones and the common encoders write.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.files import gain_maps, mirroring
from readme_jax.files.formats import av1, hevc
from readme_jax.files.formats.bitstream import (
    CONTRADICTS_BOXES,
    DAMAGED,
    UNSPECIFIED,
    Coding,
    Colour,
)
from readme_jax.files.formats.heif_boxes import Container, Item
from readme_jax.files.formats.heif_transforms import TRANSFORMS, crop, orientation, pixels_cut
from readme_jax.files.limits import check_metadata_size
from readme_jax.files.plain import require
from readme_jax.imaging.colour import GAMMAS, SRGB_CODE, VIDEO_CURVES
from readme_jax.imaging.frame import Array


class Codec(NamedTuple):
    config: bytes  # the property that configures its decoder
    codings: Callable[[bytes, Iterable[bytes]], set[Coding]]
    max_crop_pixels: int  # the padding that `clap` may remove from the width or the height


# Every HEIC viewer applies a crop. Chromium ignores most crops of an AVIF and shows the cropped
# strip, so an AVIF's crop is limited to a strip too narrow for a line of text.
CODECS = {
    b"av01": Codec(b"av1C", av1.codings, max_crop_pixels=7),
    b"hvc1": Codec(b"hvcC", hevc.codings, max_crop_pixels=hevc.MAX_PADDING_PIXELS),
}

SEQUENCE_BRANDS = {b"avis", b"msf1", b"hevc", b"hevx", b"hevm", b"hevs"}
SPARE_BOXES = {b"free", b"skip", b"uuid"}  # padding and vendors' data, which may be repeated
# Phones keep a motion photo's video in `mpvd`, and Samsung keeps its own data in `sefd`.
FILE_BOXES = {b"ftyp", b"meta", b"mdat", b"mpvd", b"sefd"}
HEADER_BOXES = {b"hdlr", b"dinf", b"pitm", b"iinf", b"iloc", b"iprp", b"iref", b"idat", b"grpl"}

# Properties that every viewer understands.
COMMON_PROPERTIES = {b"ispe", b"pixi", b"av1C", b"hvcC", b"colr", b"pasp", b"auxC", *TRANSFORMS}
# Properties that change nothing in an SDR picture: light levels, camera geometry, dates and
# descriptions. The file must not mark them as essential, because a viewer skips any image that has
# an essential property which it does not know.
DESCRIPTIVE_PROPERTIES = {
    *(b"clli", b"mdcv", b"cclv", b"amve", b"reve", b"ndwt"),
    *(b"cmin", b"cmex"),
    *(b"crtt", b"mdft", b"taic", b"itai"),
    *(b"udes", b"altt", b"uuid"),
}
PROFILE_TYPES = (b"prof", b"rICC")
NCLX = struct.Struct(">4xHHHB")

ALPHA_TYPES = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0", b"urn:mpeg:hevc:2015:auxid:1\0")
# Auxiliary images that no viewer draws on an ordinary screen: depth maps, and vendors' mattes
# and gain maps.
UNDRAWN_AUXILIARY_TYPES = (
    b"urn:mpeg:mpegB:cicp:systems:auxiliary:depth\0",
    b"urn:mpeg:hevc:2015:auxid:2\0",
    b"urn:com:",
    b"tag:",
)
# The accepted types of reference from one item to another. In order, they mean "thumbnail of",
# "auxiliary image of", "metadata of", "derived from" and "premultiplied by".
REFERENCES = {b"thmb", b"auxl", b"cdsc", b"dimg", b"prem"}

# The numbers by which ITU-T H.273 identifies colour primaries and YCbCr matrices.
SRGB_PRIMARIES = 1
# Primaries that are treated as sRGB's. 5 and 6 are BT.601's, which Android's encoders write for
# sRGB pictures.
NEARLY_SRGB_PRIMARIES = (UNSPECIFIED, 5, 6)
BT601_MATRIX = 6
MATRICES = (0, 1, BT601_MATRIX, 9)  # none (RGB), BT.709, BT.601 and BT.2020
BT601_SYNONYMS = (UNSPECIFIED, 5)

# Lossy coding lets premultiplied colours exceed their alpha near its edges. So the alpha is dilated
# by `SPILL_REACH_PIXELS`, and the remaining excess is averaged over squares of
# `SPILL_SQUARE_PIXELS`. That mean may be up to `MAX_SPILL_LEVELS`; quality 20 gives up to 13.
SPILL_REACH_PIXELS = 4
SPILL_SQUARE_PIXELS = 5
MAX_SPILL_LEVELS = 16

UNKNOWN_BOX = "it has a box that is unknown or repeated"
UNKNOWN_REFERENCE = "its items refer to each other in an unusual way"
ODD_GRID = "its tiles do not form a uniform grid"
ODD_ALPHA = "its transparency is not one plane that fits the picture"
TWO_COLOURS = "it describes its colours in ways that disagree"


def check(file: Container) -> None:
    """Raises `NotPlainError` unless the file uses only known structures."""
    _check_boxes(file)
    _check_references(file)
    _check_groups(file)
    primary = file.items[file.primary]
    require(not primary.hidden, "its main picture is hidden")
    require(primary.references.keys() <= {b"dimg", b"prem"}, UNKNOWN_REFERENCE)
    require(not primary.property(b"auxC"), UNKNOWN_REFERENCE)
    coding = _checked_coding(file, primary)
    _check_colour([primary, *_coded_items(file, primary)[:1]], coding.colour)
    _check_alpha(file)
    _check_mirroring(file)


def check_premultiplied(colours: Array, alpha: Array) -> None:
    """Requires premultiplied 8-bit colours to be no brighter than their alpha allows.

    We clip any excess, but Chromium adds it to the page. So on a dark page, a clear area could show
    a whole picture.
    """
    nearby = np.ones((2 * SPILL_REACH_PIXELS + 1,) * 2, np.uint8)
    excess = cv2.subtract(colours.max(axis=2), cv2.dilate(np.ascontiguousarray(alpha), nearby))
    spill = cv2.blur(excess, (SPILL_SQUARE_PIXELS, SPILL_SQUARE_PIXELS))
    require(spill.max() <= MAX_SPILL_LEVELS, "its transparent areas glow on a dark background")


def _check_mirroring(file: Container) -> None:
    """Rejects an AVIF that is mirrored by its XMP but has no `imir` (mirror) property.

    Pillow obeys XMP's orientation, so it would show such a file differently from other viewers.
    """
    primary = file.items[file.primary]
    if _coded_items(file, primary)[0].kind == b"av01" and not primary.property(b"imir"):
        packets = [item for item in file.items.values() if b"rdf+xml" in item.description]
        check_metadata_size(sum(extent.length for item in packets for extent in item.extents))
        mirrors = any(mirroring.xmp_mirrors(file.stream(item)) for item in packets)
        require(not mirrors, mirroring.AMBIGUOUS)


def _check_boxes(file: Container) -> None:
    require(file.well_formed, "its header is malformed")
    require(not file.data[file.boxes[-1].end :].strip(b"\0"), "it has data after its last box")
    require(not file.brands() & SEQUENCE_BRANDS, "it calls itself an animation")
    for boxes, known in ((file.boxes, FILE_BOXES), (file.header, HEADER_BOXES)):
        for kind, count in Counter(box.kind for box in boxes).items():
            is_known = kind in known and (count == 1 or kind == b"mdat")
            require(is_known or kind in SPARE_BOXES, UNKNOWN_BOX)


def _check_references(file: Container) -> None:
    """Requires each derived image to be a grid or a gain-mapped image, with no input used twice."""
    tiles: list[int] = []
    for item in file.items.values():
        require(item.references.keys() <= REFERENCES, UNKNOWN_REFERENCE)
        for targets in item.references.values():
            require(all(target in file.items for target in targets), UNKNOWN_REFERENCE)
        inputs = item.references.get(b"dimg", [])
        if item.kind == b"tmap":
            require(len(inputs) == 2 and inputs[0] == file.primary != inputs[1], UNKNOWN_REFERENCE)
            require(not item.references.keys() - {b"dimg"}, UNKNOWN_REFERENCE)
            content = file.content(item)
            require(content.startswith(b"\0"), gain_maps.APPLIED)  # the item's version
            gain_maps.check_iso_metadata(content[1:])
            tiles.append(inputs[1])
        elif inputs:
            require(item.kind == b"grid", "it has a picture that is composed from others")
            require(not any(file.items[tile].references for tile in inputs), ODD_GRID)
            tiles += inputs
    require(len(set(tiles)) == len(tiles) and file.primary not in tiles, UNKNOWN_REFERENCE)
    require(sum(item.kind == b"tmap" for item in file.items.values()) <= 1, gain_maps.APPLIED)


def _check_groups(file: Container) -> None:
    """Requires each entity group to be a stereo pair, or the picture with and without HDR gain."""
    with_gain_map = [number for number, item in file.items.items() if item.kind == b"tmap"]
    for kind, members in file.groups:
        offers_gain_map = kind == b"altr" and members == [*with_gain_map, file.primary]
        require(offers_gain_map or kind == b"ster", "it offers a viewer a choice of pictures")


def _check_properties(item: Item) -> None:
    kinds = [kind for kind, _ in item.properties]
    is_known = set(kinds) <= COMMON_PROPERTIES | DESCRIPTIVE_PROPERTIES
    require(is_known and item.essential <= COMMON_PROPERTIES, "it has an unknown property")
    # No property may be repeated, except that an item may have two `colr` properties: one with an
    # ICC profile, and one with H.273 colour numbers (`nclx`).
    names = [
        b"profile" if kind == b"colr" and body.startswith(PROFILE_TYPES) else kind
        for kind, body in item.properties
        if kind in COMMON_PROPERTIES
    ]
    require(len(set(names)) == len(names), "it has a property twice")
    transforms = [kind for kind in kinds if kind in TRANSFORMS]
    in_order = transforms == sorted(transforms, key=TRANSFORMS.index)
    require(in_order, "its crop, rotation and mirroring are out of order")


def _coded_items(file: Container, image: Item) -> list[Item]:
    """Returns the items that hold an image's coded pixels: its tiles, or else the image itself."""
    return [file.items[tile] for tile in image.references.get(b"dimg", [])] or [image]


def _checked_coding(file: Container, image: Item) -> Coding:
    """Checks the picture or its alpha plane, and returns its stream's size, depth and colour."""
    items = _coded_items(file, image)
    first = items[0]
    require(first.kind in CODECS, "its picture is not coded in AV1 or HEVC")
    codec = CODECS[first.kind]
    for item in (image, *items):
        _check_properties(item)
    if image is not first:
        _check_grid(file, image, items)
        require(image.property(codec.config) in (b"", first.property(codec.config)), ODD_GRID)
    require(pixels_cut(image) <= codec.max_crop_pixels, "its crop hides part of the picture")
    coded_bytes = sum(extent.length for item in items for extent in item.extents)
    require(coded_bytes <= len(file.data), DAMAGED)
    coding, *others = codec.codings(first.property(codec.config), map(file.stream, items))
    require(not others, ODD_GRID)
    require(coding.size == first.size(), CONTRADICTS_BOXES)
    return coding


def _check_grid(file: Container, grid: Item, tiles: list[Item]) -> None:
    """Requires tiles that are coded alike, listed in ascending order, and just cover the grid."""
    first, numbers = tiles[0], grid.references[b"dimg"]
    require(numbers == sorted(numbers), ODD_GRID)  # older libavif ignores the listed order
    for tile in tiles:
        require(tile.kind == first.kind and set(tile.properties) == set(first.properties), ODD_GRID)
    require(orientation(first) == 1 and not crop(first), "its tiles have transforms of their own")
    content = file.content(grid)
    layout = struct.Struct(">2xBBII" if content.startswith(b"\0\1") else ">2xBBHH")
    require(len(content) == layout.size and content.startswith((b"\0\0", b"\0\1")), ODD_GRID)
    last_row, last_column, width, height = layout.unpack(content)
    require(len(tiles) == (last_row + 1) * (last_column + 1), ODD_GRID)
    require((width, height) == grid.size(), ODD_GRID)
    tile_width, tile_height = first.size() or (0, 0)
    require(last_column * tile_width < width <= (last_column + 1) * tile_width, ODD_GRID)
    require(last_row * tile_height < height <= (last_row + 1) * tile_height, ODD_GRID)


def _check_alpha(file: Container) -> None:
    """Requires at most one alpha plane, which has the picture's size and transforms."""
    primary = file.items[file.primary]
    planes = []
    for number, item in file.items.items():
        targets, name = item.references.get(b"auxl"), item.property(b"auxC")[4:]
        if not targets or all(b"thmb" in file.items[target].references for target in targets):
            continue
        require(sum(kind == b"auxC" for kind, _ in item.properties) == 1, ODD_ALPHA)
        if not name.startswith(UNDRAWN_AUXILIARY_TYPES):
            require(name.startswith(ALPHA_TYPES) and targets == [file.primary], ODD_ALPHA)
            planes.append(number)
    require(len(planes) <= 1 and primary.references.get(b"prem", planes) == planes, ODD_ALPHA)
    for alpha in (file.items[number] for number in planes):
        require(alpha.references.keys() <= {b"auxl", b"dimg"}, ODD_ALPHA)
        kinds = {_coded_items(file, image)[0].kind for image in (alpha, primary)}
        require(len(kinds) == 1 and alpha.size() == primary.size(), ODD_ALPHA)
        # libheif rotates and crops the alpha by its own properties, and libavif by the picture's,
        # so the two must agree.
        require(orientation(alpha) == orientation(primary), ODD_ALPHA)
        require(crop(alpha) == crop(primary), ODD_ALPHA)
        # Limited-range alpha is rejected, because libavif expands it to the full range and libheif
        # does not.
        require(_checked_coding(file, alpha).colour.full_range is not False, ODD_ALPHA)


def _check_colour(items: list[Item], in_stream: Colour) -> None:
    """Requires one description of the colours, whether a viewer reads the boxes or the stream."""
    bodies = {body for item in items for kind, body in item.properties if kind == b"colr"}
    profiles = {body for body in bodies if body.startswith(PROFILE_TYPES)}
    coded = bodies - profiles
    require(len(profiles) <= 1 and len(coded) <= 1, TWO_COLOURS)
    used = _with_defaults(in_stream)
    for body in coded:
        require(body.startswith(b"nclx") and len(body) == NCLX.size, TWO_COLOURS)
        primaries, curve, matrix, flags = NCLX.unpack(body)
        in_box = _with_defaults(Colour(primaries, curve, matrix, full_range=flags >= 0x80))
        require(in_stream.full_range in (None, in_box.full_range), TWO_COLOURS)
        require(in_stream.matrix == UNSPECIFIED or used.matrix == in_box.matrix, TWO_COLOURS)
        require(in_stream.curve == UNSPECIFIED or used.curve == in_box.curve, TWO_COLOURS)
        same_primaries = in_stream.primaries == UNSPECIFIED or used.primaries == in_box.primaries
        require(same_primaries or profiles, TWO_COLOURS)
        used = in_box
    require(used.matrix in MATRICES, "its colours are coded with an unusual matrix")
    if profiles:
        # Even with an ICC profile, the file's H.273 tone curve must be sRGB's or a simple gamma.
        # Some viewers ignore the profile, and would apply an HDR or logarithmic curve.
        require(used.curve in (SRGB_CODE, *GAMMAS), TWO_COLOURS)
    elif not coded:
        # If the container states no colour space, we assume sRGB while browsers obey the stream. So
        # the stream must say sRGB too.
        is_srgb = (used.primaries, used.curve) == (SRGB_PRIMARIES, SRGB_CODE)
        require(is_srgb, "its colours are named only in its coded picture")


def _with_defaults(colour: Colour) -> Colour:
    """Normalises H.273 primaries, curve and matrix, so that equivalent values compare equal.

    An unspecified value becomes the default that viewers assume.
    """
    primaries, curve, matrix, full_range = colour
    return Colour(
        SRGB_PRIMARIES if primaries in NEARLY_SRGB_PRIMARIES else primaries,
        SRGB_CODE if curve in (UNSPECIFIED, *VIDEO_CURVES) else curve,
        BT601_MATRIX if matrix in BT601_SYNONYMS else matrix,
        full_range,
    )
