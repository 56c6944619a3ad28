"""TIFF: pixels read through libvips, and a plain writer for any depth."""

import io
import zlib
from collections.abc import Iterator
from itertools import islice

import cv2
import numpy as np
from PIL.ExifTags import Base as Tag

from readme_jax.errors import Refusal
from readme_jax.files import inventory, limits
from readme_jax.files.formats import tiff_plain, vips
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_metadata_size, check_size
from readme_jax.files.metadata import (
    INCH,
    IPTC_RESOURCE,
    dpi_of,
    exif_directories,
    iptc_of,
    iptc_resource,
    resources,
)
from readme_jax.files.plain import why_not_plain
from readme_jax.files.tags import (
    BYTE,
    LONG,
    MAIN,
    PARENTS,
    RATIONAL,
    SHORT,
    SIZES,
    UNDEFINED,
    Directory,
    Entry,
    Tags,
    entry_of,
    number_in,
    structure,
)
from readme_jax.files.xmp import without_regions
from readme_jax.imaging.colour import PRIMARIES
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Metadata, Mode, Part, Picture, Source, eight_bit

PHOTOMETRIC: dict[Mode, int] = {"L": 1, "RGB": 2, "CMYK": 5, "LAB": 8}
YCBCR, PLANES = 6, 2
# For each colour model that is read: those, inverted grey (0) and a palette (3).
COLOUR_SAMPLES = {0: 1, 3: 1, YCBCR: 3} | {code: len(mode) for mode, code in PHOTOMETRIC.items()}
JPEG, DEFLATE, DIFFERENCES = 7, 8, 2
UNSPECIFIED, PREMULTIPLIED, STRAIGHT_ALPHA = 0, 1, 2  # what an extra sample is
UNREAD_CODINGS = {34712: "JPEG 2000", 34887: "LERC", 34925: "LZMA", 50000: "Zstandard"}
ROWS_PER_STRIP = 64
MOST_DIRECTORIES = 64  # a pyramid of previews has under twenty
MOST_SAMPLES = 16  # to a pixel
SMALL_TILE = 4096 * 4096  # pixels; a tile may be larger than its picture, but not by any amount
# The first directory's tags that describe the photo, and not how this file stores its pixels.
DESCRIPTIVE = (269, 270, 271, 272, 274, 285, 305, 306, 315, 316, 18246, 18249, 33432)
DESCRIPTIVE_TAGS = {*DESCRIPTIVE, *range(40091, 40096)}
GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844}  # and GDAL's
SIZE_TAGS = (Tag.ImageWidth, Tag.ImageLength)
# Those that say how the pixels are stored, which the writer says anew.
CODING = (*range(254, 260), 262, 266, 273, *range(277, 285), 292, 293, 296, 297, 317, 320)
CODING_TAGS = {
    *CODING,
    *range(322, 326),
    332,
    *range(338, 342),
    347,
    *range(512, 522),
    *range(529, 533),
}
COLOUR_TAGS = (Tag.WhitePoint, Tag.PrimaryChromaticities, Tag.TransferFunction)
BLOCK_TAGS = {Tag.XMLPacket, Tag.IPTCNAA, Tag.ImageResources, Tag.InterColorProfile}
NAMED_TAGS = {
    52545: inventory.MANIFEST,
    37724: Part("stack of Photoshop layers", visible=True),
    Tag.SubIFDs: inventory.OTHER_IMAGES,
}
EXTRA_CHANNEL = Part("extra channel, which is neither colour nor transparency,", visible=True)
RARE_COLOUR = Part("colour tag that only some viewers obey", visible=True)
SAME_CORNER = 0.002  # of chromaticity: rounding
UNNAMED_ALPHA = Part("untagged last channel, which was taken for transparency,", visible=True)


def _bytes(directory: Directory, tag: int) -> bytes:
    return bytes(directory[tag].value) if tag in directory else b""


def _only(directory: Directory, tags: set[int]) -> Directory:
    return {tag: entry for tag, entry in directory.items() if tag in tags and entry.kind in SIZES}


def _is_lab(main: Directory) -> bool:
    return number_in(main, Tag.PhotometricInterpretation) == PHOTOMETRIC["LAB"]


def _is_bare_ycbcr(main: Directory) -> bool:
    """Not coded as a JPEG, whose decoder would convert it."""
    is_ycbcr = number_in(main, Tag.PhotometricInterpretation) == YCBCR
    return is_ycbcr and number_in(main, Tag.Compression) != JPEG


def _colour_parts(main: Directory) -> list[Part]:
    """Few viewers obey these tags, and none beside a profile. ImageMagick always writes sRGB's."""
    wanted = (PRIMARIES[1][:2], PRIMARIES[1][2:], ())
    for tag, usual in zip(COLOUR_TAGS, wanted, strict=True):
        if tag in main and Tag.InterColorProfile not in main:
            found = main[tag].ratios
            if not usual or len(found) != len(usual) or np.abs(found - usual).max() > SAME_CORNER:
                return [RARE_COLOUR]
    return []


def _extra_samples(main: Directory) -> tuple[int, bool]:
    """How many samples follow the colour, and whether the first is alpha. No later one is."""
    colours = COLOUR_SAMPLES[number_in(main, Tag.PhotometricInterpretation, 1)]
    count = max(0, number_in(main, Tag.SamplesPerPixel, 1) - colours)
    # OpenCV writes alpha with no tag to say so, and viewers take it for that.
    return count, count > 0 and number_in(main, Tag.ExtraSamples, STRAIGHT_ALPHA) != UNSPECIFIED


def _check(data: bytes, main: Directory, later: list[Directory]) -> None:
    if Tag.ImageWidth not in main:
        raise Refusal("is a TIFF that is damaged or cut short")
    has_main_image = Tag.SubIFDs in main and number_in(main, Tag.NewSubfileType)
    if Tag.DNGVersion in main or data[8:10] == b"CR" or has_main_image:
        raise Refusal("is a camera raw file; export a picture from it first")
    if (model := number_in(main, Tag.PhotometricInterpretation, 1)) not in COLOUR_SAMPLES:
        raise Refusal(f"is a TIFF of colour model {model}, which is not read; convert it to RGB")
    width, height = (number_in(main, tag, 1) for tag in SIZE_TAGS)
    check_size(width, height)
    samples = number_in(main, Tag.SamplesPerPixel, 1)
    if samples < COLOUR_SAMPLES[model]:
        raise Refusal(f"is a TIFF whose {samples} channels do not match its tags")
    if samples > MOST_SAMPLES or samples * width * height > 5 * limits.MAX_PIXELS:
        raise Refusal(f"has {samples} channels, too many for its size")
    if Tag.StripOffsets in main and Tag.TileOffsets in main:
        strips, tiles = (main[tag].numbers for tag in (Tag.StripOffsets, Tag.TileOffsets))
        if not np.array_equal(strips, tiles):
            raise Refusal(
                "is a TIFF with both strips and tiles, and viewers differ on which to show"
            )
    tile = number_in(main, Tag.TileWidth) * number_in(main, Tag.TileLength)
    if tile > max(SMALL_TILE, 4 * width * height):
        raise Refusal("is a damaged TIFF: its tiles are far larger than its picture")
    # A preview, such as Capture One appends, calls itself a reduced copy.
    pages = [d for d in later if Tag.ImageWidth in d and not number_in(d, Tag.NewSubfileType) & 1]
    if pages or len(later) == MOST_DIRECTORIES:
        raise Refusal("is a TIFF of several pages; only single pictures are supported")


def _end(tags: Tags, tree: dict[int, Directory]) -> int:
    """Where the last thing lies that the first directory accounts for."""
    entries = [entry for directory in tree.values() for entry in directory.values()]
    ends = [max(entry.end, entry.at + (28 if tags.big else 16)) for entry in entries]
    for pair in ((Tag.StripOffsets, Tag.StripByteCounts), (Tag.TileOffsets, Tag.TileByteCounts)):
        if pair[0] in tree[MAIN]:
            starts, lengths = (tree[MAIN].get(tag, tree[MAIN][pair[0]]).numbers for tag in pair)
            count = min(len(starts), len(lengths))
            ends.append(int((starts[:count].astype(float) + lengths[:count]).max(initial=0)))
    return max(ends)


def survey(data: bytes) -> Survey:
    tags = Tags(data)
    tree, later = tags.tree(), list(islice(tags.chain(), 1, 1 + MOST_DIRECTORIES))
    main = tree[MAIN]
    _check(data, main, later)
    # Many entries can point to one long value.
    values = [e.value for d in tree.values() for tag, e in d.items() if tag not in NAMED_TAGS]
    check_metadata_size(sum(map(len, values)) - len(data))
    if any(later) or Tag.SubIFDs in main:
        parts = [inventory.OTHER_IMAGES]
    else:
        parts = inventory.trailing(data[_end(tags, tree) :])
    count, has_alpha = _extra_samples(main)
    parts += [EXTRA_CHANNEL] * (count > has_alpha)
    parts += [UNNAMED_ALPHA] * (has_alpha and Tag.ExtraSamples not in main)
    described, geo = _only(main, DESCRIPTIVE_TAGS), _only(main, GEO_TAGS)
    parts += _colour_parts(main)
    known = {*described, *geo, *CODING_TAGS, *COLOUR_TAGS, *BLOCK_TAGS, *PARENTS}
    for tag in sorted(main.keys() - known):
        parts.append(NAMED_TAGS.get(tag) or inventory.tag_part("TIFF tag", tag, main[tag].value))
    xmp = _bytes(main, Tag.XMLPacket)
    if orientation := number_in(main, Tag.Orientation):  # libtiff reads any type of number
        done = _is_lab(main) or _is_bare_ycbcr(main)  # by their decoders
        to_do = orientation if orientation <= 8 and not done else 1
        described[Tag.Orientation] = entry_of(tags.order, SHORT, [to_do])
        if to_do != orientation:  # no later step will know of the turn
            parts, xmp = parts + inventory.region_parts(xmp), without_regions(xmp)
    photoshop = _bytes(main, Tag.ImageResources)
    if iptc := _bytes(main, Tag.IPTCNAA):
        others = (block for number, _, block in resources(photoshop) if number != IPTC_RESOURCE)
        photoshop = iptc_resource(iptc) + b"".join(others)
    size = {tag: entry_of(tags.order, LONG, [number_in(main, tag)]) for tag in SIZE_TAGS}
    has_exif = len(tree) > 1 or described
    metadata = Metadata(
        exif=structure(tags.order, tree | {MAIN: described}) if has_exif else None,
        xmp=xmp or None,
        photoshop=photoshop or None,
        dpi=dpi_of(main),
        geo=structure(tags.order, {MAIN: geo | size}) if geo else None,
    )
    return Survey(metadata, parts, why_not_plain(lambda: tiff_plain.check(tags, main, later)))


def _lab_samples(data: bytes) -> Array:
    """Through Pillow, which also turns them upright; libvips does not read them."""
    from PIL.TiffImagePlugin import TiffImageFile

    image = TiffImageFile(io.BytesIO(data))
    image.load()
    return np.atleast_3d(np.asarray(image))


def _ycbcr_samples(data: bytes) -> Array:
    """As upright RGB, through OpenCV; libvips and Pillow would each leave some unconverted."""
    vips.load("tiff", data)  # checks the size as libtiff reads it
    if (pixels := cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)) is None:
        raise ValueError("its YCbCr pixels cannot be read")
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, pixels)


def _samples(data: bytes, main: Directory) -> tuple[Mode, Array]:
    if _is_lab(main):
        return "LAB", _lab_samples(data)
    if _is_bare_ycbcr(main):
        return "RGB", _ycbcr_samples(data)
    image, bits = vips.load("tiff", data), number_in(main, Tag.BitsPerSample, 1)
    if image.format == "float" and bits in (8, 16) and number_in(main, Tag.SampleFormat, 1) == 1:
        image = image.rint().cast("uchar" if bits == 8 else "ushort")  # libvips unpremultiplied it
    if image.interpretation == "cmyk":
        return "CMYK", vips.pixels_of(image)
    return "L" if image.bands - _extra_samples(main)[0] < 3 else "RGB", vips.pixels_of(image)


def _check_coding(main: Directory) -> None:
    bits, samples = (number_in(main, tag, 1) for tag in (Tag.BitsPerSample, Tag.SamplesPerPixel))
    extra = _extra_samples(main)[0]
    if _is_lab(main) and (bits != 8 or extra):
        raise Refusal("is a Lab TIFF with 16 bits or alpha; convert it to RGB first")
    if bits not in (1, 2, 4, 8, 16, 32, 64) or (bits < 8 and samples > 1):
        raise Refusal(f"is a TIFF with {bits} bits a channel; save it with 8 or 16")
    if name := UNREAD_CODINGS.get(number_in(main, Tag.Compression)):
        raise Refusal(f"is a TIFF compressed with {name}; save it with LZW or Deflate")
    in_planes = samples > 1 and number_in(main, Tag.PlanarConfiguration) == PLANES
    # The decoders scramble the first two, and fail on the third.
    if in_planes and (_is_lab(main) or samples - extra == 1 or Tag.TileWidth in main):
        raise Refusal("is a Lab, grey or tiled TIFF in separate planes; save it interleaved")


def read(data: bytes) -> Picture:
    main = Tags(data).tree()[MAIN]
    _check_coding(main)
    count, has_alpha = _extra_samples(main)
    mode, samples = _samples(data, main)
    pixels, rest = np.split(samples, [len(mode)], axis=2)
    if pixels.shape[2] != len(mode) or rest.shape[2] != count:
        raise Refusal(f"is a TIFF whose {samples.shape[2]} channels do not match its tags")
    return Picture(
        np.ascontiguousarray(pixels),
        mode,
        alpha=np.ascontiguousarray(rest[..., 0]) if has_alpha else None,
        extra=np.ascontiguousarray(rest[..., int(has_alpha) :]) if count > has_alpha else None,
        profile=_bytes(main, Tag.InterColorProfile) or None,
        source=Source("TIFF", 8 * samples.itemsize),
    )


def _strips(samples: Array, order: str) -> Iterator[bytes]:
    for top in range(0, len(samples), ROWS_PER_STRIP):
        rows = samples[top : top + ROWS_PER_STRIP]
        differences = np.diff(rows, axis=1, prepend=np.zeros_like(rows[:, :1]))
        yield zlib.compress(differences.astype(f"{order}u{rows.itemsize}").tobytes(), 3)


def write(picture: Picture) -> bytes:
    samples, metadata, extra = picture.stacked(), picture.metadata, picture.extra
    kinds = [STRAIGHT_ALPHA] * (picture.alpha is not None)
    if extra is not None and extra.shape[:2] == samples.shape[:2]:
        samples = np.dstack([samples, eight_bit(extra) if samples.itemsize == 1 else extra])
        kinds += [UNSPECIFIED] * extra.shape[2]
    height, width, channels = samples.shape
    # Values are copied as bytes, so the file takes the byte order that they have.
    order = ">" if (metadata.exif or metadata.geo or b"").startswith(b"MM") else "<"
    tree = exif_directories(metadata.exif)
    main = tree[MAIN] = _only(tree.get(MAIN, {}), DESCRIPTIVE_TAGS)
    geo = exif_directories(metadata.geo).get(MAIN, {})
    if tuple(number_in(geo, tag) for tag in SIZE_TAGS) == picture.size:
        main |= geo
    strips = list(_strips(samples, order))
    lengths = [len(strip) for strip in strips]
    across, down = (
        ([round(dots * 1000), 1000] for dots in metadata.dpi) if metadata.dpi else ([], [])
    )
    for tag, kind, numbers in (
        (Tag.ImageWidth, LONG, [width]),
        (Tag.ImageLength, LONG, [height]),
        (Tag.BitsPerSample, SHORT, [8 * samples.itemsize] * channels),
        (Tag.Compression, SHORT, [DEFLATE]),
        (Tag.Predictor, SHORT, [DIFFERENCES]),
        (Tag.PhotometricInterpretation, SHORT, [PHOTOMETRIC[picture.mode]]),
        (Tag.SamplesPerPixel, SHORT, [channels]),
        (Tag.ExtraSamples, SHORT, kinds),
        (Tag.RowsPerStrip, LONG, [ROWS_PER_STRIP]),
        (Tag.StripByteCounts, LONG, lengths),
        (Tag.StripOffsets, LONG, lengths),  # holds their place until the tags' length is known
        (Tag.XResolution, RATIONAL, across),
        (Tag.YResolution, RATIONAL, down),
        (Tag.ResolutionUnit, SHORT, [INCH] if metadata.dpi else []),
    ):
        if numbers:
            main[tag] = entry_of(order, kind, numbers)
    for tag, kind, block in (
        (Tag.InterColorProfile, UNDEFINED, picture.profile),
        (Tag.XMLPacket, BYTE, metadata.xmp),
        (Tag.IPTCNAA, UNDEFINED, iptc_of(metadata.photoshop)),
        (Tag.ImageResources, BYTE, metadata.photoshop),
    ):
        if block:
            main[tag] = Entry(order, kind, block)
    offsets = np.cumsum([len(structure(order, tree)), *lengths[:-1]])
    main[Tag.StripOffsets] = entry_of(order, LONG, offsets.tolist())
    return b"".join([structure(order, tree), *strips])
