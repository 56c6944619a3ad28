"""Checks that a TIFF uses only structures from which every viewer decodes the same pixels."""

import struct
from itertools import islice

import numpy as np
from PIL.ExifTags import Base as Tag

from readme_jax.files import mirroring
from readme_jax.files.plain import require
from readme_jax.files.tags import BIG_SIZES, LONG, LONG8, SHORT, SIZES, Directory, Tags, number_in

UNCOMPRESSED = 1
PREDICTED_CODINGS = (5, 8, 32946)  # LZW, and Deflate under its two codes
# The accepted compressions: none, LZW, Deflate, the fax codings, JPEG, PackBits and WebP. The
# obsolete form of JPEG (6) is left out, since it can keep one picture in its strips and another
# behind its own tag.
CODINGS = (UNCOMPRESSED, *PREDICTED_CODINGS, 2, 3, 4, 7, 32773, 50001)
SEPARATE_PLANES = 2
REDUCED_COPY = 1  # a flag in `NewSubfileType`
IMAGE_DEPTH = 32997  # the number of layers in a volume
SINGLE_NUMBERS = (
    Tag.ImageWidth,
    Tag.ImageLength,
    Tag.Compression,
    Tag.PhotometricInterpretation,
    Tag.FillOrder,
    Tag.Orientation,
    Tag.SamplesPerPixel,
    Tag.RowsPerStrip,
    Tag.PlanarConfiguration,
    Tag.Predictor,
    Tag.TileWidth,
    Tag.TileLength,
)
# The tags that affect the pixels. None may be repeated, because libtiff would use the first copy
# and Pillow the last.
DECIDING_TAGS = {
    *SINGLE_NUMBERS,
    Tag.BitsPerSample,
    Tag.SampleFormat,
    Tag.ExtraSamples,
    Tag.ColorMap,
    Tag.StripOffsets,
    Tag.StripByteCounts,
    Tag.TileOffsets,
    Tag.TileByteCounts,
    Tag.JPEGTables,
    Tag.YCbCrSubSampling,
    Tag.InterColorProfile,
}
# The tags among `DECIDING_TAGS` whose values are raw bytes, and not numbers.
BLOCKS = {Tag.JPEGTables, Tag.InterColorProfile}
# The types that a numeric tag may have. libtiff accepts any integer type, but Pillow skips the
# rarer ones.
NUMBER_TYPES = (SHORT, LONG, LONG8)

ODD_TAGS = "the tags that describe its pixels are repeated, missing or malformed"
ODD_CODING = "its pixels are stored in an unusual way"
ODD_STRIPS = "its strips or tiles do not match its size"


def check(tags: Tags, main: Directory, later: list[Directory]) -> None:
    """Raises `NotPlainError` unless the first directory describes the one picture, in one way."""
    _check_entries(tags, main)
    _check_classic_reading(tags)
    xmp = bytes(main[Tag.XMLPacket].value) if Tag.XMLPacket in main else b""
    require(Tag.Orientation in main or not mirroring.xmp_mirrors(xmp), mirroring.AMBIGUOUS)
    require(all(len(main[tag].numbers) == 1 for tag in SINGLE_NUMBERS if tag in main), ODD_TAGS)
    require(Tag.PhotometricInterpretation in main, ODD_TAGS)
    for tag in main.keys() & {Tag.BitsPerSample, Tag.SampleFormat}:
        require(len(np.unique(main[tag].numbers)) == 1, ODD_TAGS)
    coding = number_in(main, Tag.Compression, UNCOMPRESSED)
    require(coding in CODINGS and number_in(main, IMAGE_DEPTH, 1) == 1, ODD_CODING)
    # A predictor is allowed only with LZW or Deflate. With any other compression, libtiff ignores
    # it and other readers apply it.
    require(number_in(main, Tag.Predictor, 1) == 1 or coding in PREDICTED_CODINGS, ODD_CODING)
    # Reversed bit order is allowed only in a black-and-white picture, since readers disagree on it
    # in any other.
    is_bilevel = number_in(main, Tag.BitsPerSample, 1) == 1
    require(number_in(main, Tag.FillOrder, 1) == 1 or is_bilevel, ODD_CODING)
    _check_strips(main, len(tags.data))
    # If there are more pages, the first must be the largest and must not be flagged as a reduced
    # copy. Some viewers choose which page to show by its size or by that flag.
    is_reduced = number_in(main, Tag.NewSubfileType) & REDUCED_COPY
    for page in filter(None, later):
        require(_area(page) < _area(main) and not is_reduced, "its preview outranks its picture")


def _check_entries(tags: Tags, main: Directory) -> None:
    """Requires each tag that affects the pixels to appear once, in a form that all readers find."""
    listed = tags.listed(tags.first)
    deciding = [tag for tag in listed if tag in DECIDING_TAGS]
    require(sorted(deciding) == sorted(main.keys() & DECIDING_TAGS), ODD_TAGS)
    require(all(main[tag].kind in NUMBER_TYPES for tag in set(deciding) - BLOCKS), ODD_TAGS)
    # Pillow stops at an entry whose value lies outside the file, and skips values once they add up
    # to more than the file. Without the later tags, it reads the strips in another way.
    needed = listed[: listed.index(deciding[-1]) + 1]
    readable = list(islice(tags.entries(tags.first), len(needed)))
    require([tag for tag, _ in readable] == needed, ODD_TAGS)
    require(sum(len(entry.value) for _, entry in readable) <= len(tags.data), ODD_TAGS)


def _check_classic_reading(tags: Tags) -> None:
    """Requires that a big-endian BigTIFF holds no second picture when read as a classic TIFF.

    Pillow mistakes such a file for a classic TIFF. It then reads bytes 4 to 7 of the header as the
    offset of the first directory, where a forger could put another picture.
    """
    if tags.big and tags.order == ">":
        start = int.from_bytes(tags.data[4:8]) + 2
        table = tags.data[start : start + 12 * int.from_bytes(tags.data[start - 2 : start])]
        entries = struct.iter_unpack(">HH8x", table[: len(table) // 12 * 12])
        found = {tag for tag, kind in entries if kind in SIZES or kind in BIG_SIZES}
        require(not found >= {Tag.ImageWidth, Tag.ImageLength}, "it has a second, hidden directory")


def _area(directory: Directory) -> int:
    return number_in(directory, Tag.ImageWidth) * number_in(directory, Tag.ImageLength)


def _check_strips(main: Directory, file_bytes: int) -> None:
    """Requires as many strips or tiles as the picture needs, each with data inside the file.

    Pillow draws any extra ones over the first, and libtiff ignores them.
    """
    width, height = number_in(main, Tag.ImageWidth), number_in(main, Tag.ImageLength)
    across = number_in(main, Tag.TileWidth, width)
    down = number_in(main, Tag.TileLength, number_in(main, Tag.RowsPerStrip, height))
    require(across and down, ODD_STRIPS)
    needed = -(-width // across) * -(-height // down)
    if number_in(main, Tag.PlanarConfiguration) == SEPARATE_PLANES:
        needed *= number_in(main, Tag.SamplesPerPixel, 1)
    is_tiled = Tag.TileWidth in main
    require(is_tiled == (Tag.TileLength in main) == (Tag.TileOffsets in main), ODD_STRIPS)
    # Pillow reads uncompressed tiles as strips if it can, and so shows their padding as picture.
    is_compressed = number_in(main, Tag.Compression, UNCOMPRESSED) != UNCOMPRESSED
    require(is_compressed or not (is_tiled and Tag.StripOffsets in main), ODD_STRIPS)
    offsets = Tag.TileOffsets if is_tiled else Tag.StripOffsets
    lengths = Tag.TileByteCounts if is_tiled else Tag.StripByteCounts
    for tag in (offsets, lengths):
        require(tag in main and len(main[tag].numbers) == needed, ODD_STRIPS)
        require(((main[tag].numbers > 0) & (main[tag].numbers < file_bytes)).all(), ODD_STRIPS)
