"""Reads TIFF, mostly through libvips, and writes it in Deflate strips of 8 or 16 bits."""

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
YCBCR = 6  # another value of PhotometricInterpretation
# The colour samples in a pixel, for each PhotometricInterpretation that is read.
# 0 is inverted grey, and 3 is a palette.
COLOUR_SAMPLES = {0: 1, 3: 1, YCBCR: 3} | {code: len(mode) for mode, code in PHOTOMETRIC.items()}

# Values of Compression.
JPEG = 7
DEFLATE = 8
UNREAD_CODINGS = {34712: "JPEG 2000", 34887: "LERC", 34925: "LZMA", 50000: "Zstandard"}

# Values of ExtraSamples.
UNSPECIFIED = 0
STRAIGHT_ALPHA = 2

HORIZONTAL_PREDICTOR = 2
ROWS_PER_STRIP = 64
MAX_DIRECTORIES = 64  # a pyramid of previews has fewer than twenty
MAX_SAMPLES_PER_PIXEL = 16
# A tile of up to this area is accepted even in a tiny picture. Decoders allocate a whole tile.
ALWAYS_ALLOWED_TILE_PIXELS = 4096 * 4096

# The main directory's tags that describe the photo, such as its camera, author and date.
# They are carried over as EXIF.
DESCRIPTIVE_TAGS = {
    *(269, 270, 271, 272, 274, 285, 305, 306, 315, 316, 18246, 18249, 33432),
    *range(40091, 40096),  # Windows' title, comment, author, keywords and subject
}
# The tags of GeoTIFF and GDAL, which place the picture on a map.
GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844}
SIZE_TAGS = (Tag.ImageWidth, Tag.ImageLength)
# The tags that say how the pixels are stored. The writer sets its own, so these are not copied.
CODING_TAGS = {
    *(262, 266, 273, 292, 293, 296, 297, 317, 320, 332, 347),
    *range(254, 260),
    *range(277, 285),
    *range(322, 326),
    *range(338, 342),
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
CHROMATICITY_TOLERANCE = 0.002  # allows for rounding in the tags
UNNAMED_ALPHA = Part("untagged last channel, which was taken for transparency,", visible=True)


def _bytes(directory: Directory, tag: int) -> bytes:
    return bytes(directory[tag].value) if tag in directory else b""


def _only(directory: Directory, tags: set[int]) -> Directory:
    """Returns the directory's entries for the given tags, except those of BigTIFF's own types."""
    return {tag: entry for tag, entry in directory.items() if tag in tags and entry.kind in SIZES}


def _is_lab(main: Directory) -> bool:
    return number_in(main, Tag.PhotometricInterpretation) == PHOTOMETRIC["LAB"]


def _is_bare_ycbcr(main: Directory) -> bool:
    """Returns whether the samples are YCbCr and not JPEG-compressed.

    JPEG-compressed YCbCr needs no special handling, because the JPEG decoder converts it to RGB.
    """
    is_ycbcr = number_in(main, Tag.PhotometricInterpretation) == YCBCR
    return is_ycbcr and number_in(main, Tag.Compression) != JPEG


def _colour_parts(main: Directory) -> list[Part]:
    """Returns `[RARE_COLOUR]` if tags that few viewers obey give colours other than sRGB.

    They do not count beside an ICC profile, since every viewer then ignores them. sRGB's own values
    are allowed because ImageMagick always writes them.
    """
    wanted = (PRIMARIES[1][:2], PRIMARIES[1][2:], ())
    for tag, usual in zip(COLOUR_TAGS, wanted, strict=True):
        if tag in main and Tag.InterColorProfile not in main:
            found = main[tag].ratios
            if (
                not usual
                or len(found) != len(usual)
                or np.abs(found - usual).max() > CHROMATICITY_TOLERANCE
            ):
                return [RARE_COLOUR]
    return []


def _extra_samples(main: Directory) -> tuple[int, bool]:
    """Returns the number of samples after a pixel's colour, and whether the first is alpha.

    A later extra sample is never treated as alpha.
    """
    colours = COLOUR_SAMPLES[number_in(main, Tag.PhotometricInterpretation, 1)]
    count = max(0, number_in(main, Tag.SamplesPerPixel, 1) - colours)
    # OpenCV writes alpha without an ExtraSamples tag, and viewers treat such a sample as alpha.
    return count, count > 0 and number_in(main, Tag.ExtraSamples, STRAIGHT_ALPHA) != UNSPECIFIED


def _check(data: bytes, main: Directory, later: list[Directory]) -> None:
    """Refuses a TIFF that is damaged, camera raw, too large, ambiguous or of several pages."""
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
    if samples > MAX_SAMPLES_PER_PIXEL or samples * width * height > 5 * limits.MAX_PIXELS:
        raise Refusal(f"has {samples} channels, too many for its size")
    if Tag.StripOffsets in main and Tag.TileOffsets in main:
        strips, tiles = (main[tag].numbers for tag in (Tag.StripOffsets, Tag.TileOffsets))
        if not np.array_equal(strips, tiles):
            raise Refusal(
                "is a TIFF with both strips and tiles, and viewers differ on which to show"
            )
    tile = number_in(main, Tag.TileWidth) * number_in(main, Tag.TileLength)
    if tile > max(ALWAYS_ALLOWED_TILE_PIXELS, 4 * width * height):
        raise Refusal("is a damaged TIFF: its tiles are far larger than its picture")
    # A later directory that is flagged as a reduced copy is a preview, not a page. Capture One
    # appends one.
    pages = [d for d in later if Tag.ImageWidth in d and not number_in(d, Tag.NewSubfileType) & 1]
    if pages or len(later) == MAX_DIRECTORIES:
        raise Refusal("is a TIFF of several pages; only single pictures are supported")


def _end(tags: Tags, tree: dict[int, Directory]) -> int:
    """Returns the offset just past the last tag, value or strip of the main picture."""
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
    tree, later = tags.tree(), list(islice(tags.chain(), 1, 1 + MAX_DIRECTORIES))
    main = tree[MAIN]
    _check(data, main, later)
    # Bound the total size of the values, since many entries can point to the same long one.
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
    # libtiff accepts an orientation of any integer type, so it is rewritten as EXIF's SHORT.
    if orientation := number_in(main, Tag.Orientation):
        # The decoders that we use for Lab and YCbCr apply the orientation themselves, so it must
        # not be applied again.
        done = _is_lab(main) or _is_bare_ycbcr(main)
        to_do = orientation if orientation <= 8 and not done else 1
        described[Tag.Orientation] = entry_of(tags.order, SHORT, [to_do])
        # XMP can tag areas of the picture, such as faces. With the orientation reset, they would
        # not be rotated along with the pixels, so they are removed.
        if to_do != orientation:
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
    """Decodes a Lab TIFF with Pillow, since libvips cannot. Pillow also turns it upright."""
    from PIL.TiffImagePlugin import TiffImageFile

    image = TiffImageFile(io.BytesIO(data))
    image.load()
    return np.atleast_3d(np.asarray(image))


def _ycbcr_samples(data: bytes) -> Array:
    """Decodes a YCbCr TIFF to upright RGB with OpenCV.

    libvips and Pillow each leave some kinds of YCbCr unconverted.
    """
    vips.load("tiff", data)  # checks the size as libtiff reads it
    if (pixels := cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)) is None:
        raise ValueError("its YCbCr pixels cannot be read")
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, pixels)


def _samples(data: bytes, main: Directory) -> tuple[Mode, Array]:
    """Returns the colour mode, and all samples as an `(H, W, channels)` array."""
    if _is_lab(main):
        return "LAB", _lab_samples(data)
    if _is_bare_ycbcr(main):
        return "RGB", _ycbcr_samples(data)
    image, bits = vips.load("tiff", data), number_in(main, Tag.BitsPerSample, 1)
    if image.format == "float" and bits in (8, 16) and number_in(main, Tag.SampleFormat, 1) == 1:
        # libvips returns floats after it has undone premultiplied alpha.
        image = image.rint().cast("uchar" if bits == 8 else "ushort")
    if image.interpretation == "cmyk":
        return "CMYK", vips.pixels_of(image)
    return "L" if image.bands - _extra_samples(main)[0] < 3 else "RGB", vips.pixels_of(image)


def _check_coding(main: Directory) -> None:
    """Refuses a depth, compression or layout that our decoders cannot read faithfully."""
    bits, samples = (number_in(main, tag, 1) for tag in (Tag.BitsPerSample, Tag.SamplesPerPixel))
    extra = _extra_samples(main)[0]
    if _is_lab(main) and (bits != 8 or extra):
        raise Refusal("is a Lab TIFF with 16 bits or alpha; convert it to RGB first")
    if bits not in (1, 2, 4, 8, 16, 32, 64) or (bits < 8 and samples > 1):
        raise Refusal(f"is a TIFF with {bits} bits a channel; save it with 8 or 16")
    if name := UNREAD_CODINGS.get(number_in(main, Tag.Compression)):
        raise Refusal(f"is a TIFF compressed with {name}; save it with LZW or Deflate")
    in_planes = (
        samples > 1 and number_in(main, Tag.PlanarConfiguration) == tiff_plain.SEPARATE_PLANES
    )
    # In separate planes, our decoders scramble Lab and grey pictures, and fail on tiled ones.
    if in_planes and (_is_lab(main) or samples - extra == 1 or Tag.TileWidth in main):
        raise Refusal("is a Lab, grey or tiled TIFF in separate planes; save it interleaved")


def _check_opens(tags: Tags, main: Directory, data: bytes) -> None:
    """Refuses a TIFF that has a damaged entry, if libtiff cannot open it.

    libtiff says "out of memory" for a value that is longer than the file. That must not be taken
    for a real shortage, or a batch would try the file again on every run.
    """
    if not _is_lab(main) and len(tags.listed(tags.first)) != len(main):
        try:
            vips.load("tiff", data)
        except vips.library().Error:
            raise Refusal("is a damaged TIFF: one of its tags cannot be read") from None


def read(data: bytes) -> Picture:
    tags = Tags(data)
    main = tags.tree()[MAIN]
    _check_coding(main)
    _check_opens(tags, main, data)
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
    """Yields each strip of rows, after the horizontal predictor and Deflate."""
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
    # Tags are copied as raw bytes, so the output must use the byte order that they came in.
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
        (Tag.Predictor, SHORT, [HORIZONTAL_PREDICTOR]),
        (Tag.PhotometricInterpretation, SHORT, [PHOTOMETRIC[picture.mode]]),
        (Tag.SamplesPerPixel, SHORT, [channels]),
        (Tag.ExtraSamples, SHORT, kinds),
        (Tag.RowsPerStrip, LONG, [ROWS_PER_STRIP]),
        (Tag.StripByteCounts, LONG, lengths),
        # A placeholder of the right length. The offsets are known once the tags are laid out.
        (Tag.StripOffsets, LONG, lengths),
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
