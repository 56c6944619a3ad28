"""The structures of TIFF that every viewer shows alike."""

import numpy as np
from PIL.ExifTags import Base as Tag

from readme_jax.files.plain import require
from readme_jax.files.tags import Directory, Tags, number_in

UNCOMPRESSED = 1
PREDICTED_CODINGS = (5, 8, 32946)  # LZW, and Deflate under its two codes
# Those, and the fax codings, JPEG, PackBits and WebP. The obsolete form of JPEG (6) is left out,
# since it can keep one picture in its strips and another behind its own tag.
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
    Tag.SamplesPerPixel,
    Tag.RowsPerStrip,
    Tag.PlanarConfiguration,
    Tag.Predictor,
    Tag.TileWidth,
    Tag.TileLength,
)
# The tags that decide the pixels. Of two copies, libtiff takes the first, and Pillow the last.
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
    Tag.Orientation,
    Tag.InterColorProfile,
}

ODD_TAGS = "the tags that describe its pixels are repeated, missing or malformed"
ODD_CODING = "its pixels are stored in an unusual way"
ODD_STRIPS = "its strips or tiles do not match its size"


def check(tags: Tags, main: Directory, later: list[Directory]) -> None:
    """Raises `NotPlainError` unless the first directory describes the one picture, in one way."""
    listed = [tag for tag in tags.listed(tags.first) if tag in DECIDING_TAGS]
    require(sorted(listed) == sorted(main.keys() & DECIDING_TAGS), ODD_TAGS)
    require(all(len(main[tag].numbers) == 1 for tag in SINGLE_NUMBERS if tag in main), ODD_TAGS)
    require(Tag.PhotometricInterpretation in main, ODD_TAGS)
    for tag in main.keys() & {Tag.BitsPerSample, Tag.SampleFormat}:
        require(len(np.unique(main[tag].numbers)) == 1, ODD_TAGS)
    coding = number_in(main, Tag.Compression, UNCOMPRESSED)
    require(coding in CODINGS and number_in(main, IMAGE_DEPTH, 1) == 1, ODD_CODING)
    # libtiff ignores a predictor beside any other coding, and other readers apply it.
    require(number_in(main, Tag.Predictor, 1) == 1 or coding in PREDICTED_CODINGS, ODD_CODING)
    # Readers disagree on reversing the bits of each byte, except in a black-and-white picture.
    is_bilevel = number_in(main, Tag.BitsPerSample, 1) == 1
    require(number_in(main, Tag.FillOrder, 1) == 1 or is_bilevel, ODD_CODING)
    _check_strips(main, len(tags.data))
    # Some viewers show the largest page, or the first that does not call itself a reduced copy.
    is_reduced = number_in(main, Tag.NewSubfileType) & REDUCED_COPY
    for page in filter(None, later):
        require(_area(page) < _area(main) and not is_reduced, "its preview outranks its picture")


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
    offsets = Tag.TileOffsets if is_tiled else Tag.StripOffsets
    lengths = Tag.TileByteCounts if is_tiled else Tag.StripByteCounts
    for tag in (offsets, lengths):
        require(tag in main and len(main[tag].numbers) == needed, ODD_STRIPS)
        require(((main[tag].numbers > 0) & (main[tag].numbers < file_bytes)).all(), ODD_STRIPS)
