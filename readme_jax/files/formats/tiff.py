"""TIFF: pixels read through libvips, tags through Pillow, and a plain writer for any depth."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from PIL import ExifTags, Image, TiffTags
from PIL.TiffImagePlugin import IFDRational, ImageFileDirectory_v2, TiffImageFile

from readme_jax.errors import Refusal
from readme_jax.files import losses
from readme_jax.files.formats import vips
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import (
    EXIF_PREFIX,
    IPTC_RESOURCE,
    iptc_of,
    iptc_resource,
    resolution,
    resources,
)
from readme_jax.imaging.picture import Metadata, Mode, Picture, Source, from_channels

Tag = ExifTags.Base
PHOTOMETRIC: dict[Mode, int] = {"L": 1, "RGB": 2, "CMYK": 5, "LAB": 8}
C2PA_TAG, LAYERS_TAG = 52545, 37724
DEFLATE, DIFFERENCES, STRAIGHT_ALPHA, PER_CENTIMETRE = 8, 2, 2, 3
ROWS_PER_STRIP, MOST_DIRECTORIES = 64, 1000
# The first directory's tags that describe the photo, and not how this file stores its pixels.
DESCRIPTIVE = (
    269,
    270,
    271,
    272,
    274,
    285,
    305,
    306,
    315,
    316,
    18246,
    18249,
    33432,
    *range(40091, 40096),
)


def descriptive_tags(exif: Image.Exif) -> dict[int, Any]:
    tags = {tag: exif[tag] for tag in DESCRIPTIVE if tag in exif}
    for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
        if entries := dict(exif.get_ifd(directory)):
            entries.pop(ExifTags.IFD.Interop, None)  # an offset into the old file
            tags[int(directory)] = entries
    return tags


def _metadata(tags: Image.Exif) -> Metadata:
    def blob(tag: int) -> bytes:
        value = tags.get(tag, b"")
        if isinstance(value, tuple) and value and isinstance(value[0], int):  # Photoshop's IPTC
            return struct.pack(f"{tags.endian}{len(value)}I", *value)
        value = value[0] if isinstance(value, tuple) else value
        return value.encode("latin-1") if isinstance(value, str) else bytes(value)

    exif = Image.Exif()
    exif.update(descriptive_tags(tags))
    photoshop, iptc = blob(Tag.ImageResources), blob(Tag.IPTCNAA)
    if iptc:
        others = (block for number, _, block in resources(photoshop) if number != IPTC_RESOURCE)
        photoshop = iptc_resource(iptc) + b"".join(others)
    unit = {1: 0, PER_CENTIMETRE: 2.54}.get(tags.get(Tag.ResolutionUnit, 2), 1)
    return Metadata(
        exif=exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None,
        xmp=blob(Tag.XMLPacket) or None,
        photoshop=photoshop or None,
        dpi=resolution(*(float(tags.get(t, 0)) * unit for t in (Tag.XResolution, Tag.YResolution))),
    )


def _header(data: bytes) -> ImageFileDirectory_v2:
    return ImageFileDirectory_v2(data[: 16 if b"+" in data[2:4] else 8])


def _directories(data: bytes) -> Iterator[ImageFileDirectory_v2]:
    directory, file, seen = _header(data), io.BytesIO(data), set()
    while directory.next not in seen and 0 < directory.next < len(data):
        seen.add(directory.next)
        file.seek(directory.next)
        directory.load(file)
        yield directory


def _is_page(directory: ImageFileDirectory_v2) -> bool:
    """A preview, such as Capture One appends, calls itself a reduced copy."""
    return Tag.ImageWidth in directory and not directory.get(Tag.NewSubfileType, 0) & 1


def read(data: bytes, side: float | None) -> Picture:
    tags = Image.Exif()
    tags.endian, tags.bigtiff = "<" if data[:2] == b"II" else ">", b"+" in data[2:4]
    tags.load_from_fp(io.BytesIO(data), _header(data).next)
    if Tag.ImageWidth not in tags:
        raise Refusal("is a TIFF that is damaged or cut short")
    has_main_image = Tag.SubIFDs in tags and tags.get(Tag.NewSubfileType)
    if Tag.DNGVersion in tags or data[8:10] == b"CR" or has_main_image:
        raise Refusal("is a camera raw file; export a picture from it first")
    check_size(tags.get(Tag.ImageWidth, 1), tags.get(Tag.ImageLength, 1))
    if any(map(_is_page, islice(_directories(data), 1, MOST_DIRECTORIES))):
        raise Refusal("is a TIFF of several pages; only single pictures are supported")
    if tags.get(Tag.PhotometricInterpretation) == PHOTOMETRIC["LAB"]:
        if tags.get(Tag.BitsPerSample) != (8, 8, 8):
            raise Refusal("is a Lab TIFF with 16 bits or alpha; convert it to RGB first")
        lab = TiffImageFile(io.BytesIO(data))
        lab.load()
        picture = from_channels(np.asarray(lab), "LAB")
        tags.pop(Tag.Orientation, None)  # Pillow has turned it upright
    else:
        picture = _plain_picture(data, tags)
    notices = [losses.C2PA] if C2PA_TAG in tags else []
    if LAYERS_TAG in tags:
        notices.append("the Photoshop layers are not kept")
    source = Source("TIFF", 8 * picture.pixels.itemsize)
    profile = tags.get(Tag.InterColorProfile)
    profile = profile if isinstance(profile, bytes) else None
    picture = replace(picture, profile=profile, metadata=_metadata(tags), source=source)
    return picture.noting(*notices)


def _plain_picture(data: bytes, tags: Image.Exif) -> Picture:
    image = vips.load("tiff", data)
    bits = np.max(tags.get(Tag.BitsPerSample, 8))
    if image.format == "float" and bits in (8, 16) and np.max(tags.get(Tag.SampleFormat, 1)) == 1:
        image = image.rint().cast("uchar" if bits == 8 else "ushort")  # libvips unpremultiplied it
    return from_channels(vips.pixels_of(image), "CMYK" if image.interpretation == "cmyk" else None)


def write(picture: Picture) -> tuple[bytes, list[str]]:
    samples, metadata = picture.stacked(), picture.metadata
    height, width, channels = samples.shape
    strips = []
    for top in range(0, height, ROWS_PER_STRIP):
        rows = samples[top : top + ROWS_PER_STRIP]
        differences = np.diff(rows, axis=1, prepend=np.zeros_like(rows[:, :1]))
        strips.append(zlib.compress(differences.astype(f"<u{rows.itemsize}").tobytes(), 3))
    lengths = [len(strip) for strip in strips]
    header = b"II*\0" + struct.pack("<I", 8)
    tags = ImageFileDirectory_v2(header)
    if metadata.exif:
        exif = Image.Exif()
        exif.load(metadata.exif)
        tags.update(descriptive_tags(exif))
    tags.update(
        {
            Tag.ImageWidth: width,
            Tag.ImageLength: height,
            Tag.BitsPerSample: (8 * samples.itemsize,) * channels,
            Tag.Compression: DEFLATE,
            Tag.Predictor: DIFFERENCES,
            Tag.PhotometricInterpretation: PHOTOMETRIC[picture.mode],
            Tag.SamplesPerPixel: channels,
            Tag.RowsPerStrip: ROWS_PER_STRIP,
            Tag.StripByteCounts: tuple(lengths),
            # Pillow counts these from the end of the directory.
            Tag.StripOffsets: tuple(np.cumsum([0, *lengths[:-1]]).tolist()),
        }
    )
    if picture.alpha is not None:
        tags[Tag.ExtraSamples] = STRAIGHT_ALPHA
    if metadata.dpi:
        across, down = (IFDRational(round(dots * 1000), 1000) for dots in metadata.dpi)
        tags.update({Tag.XResolution: across, Tag.YResolution: down, Tag.ResolutionUnit: 2})
    for tag, kind, blob in (
        (Tag.InterColorProfile, TiffTags.UNDEFINED, picture.profile),
        (Tag.XMLPacket, TiffTags.BYTE, metadata.xmp),
        (Tag.IPTCNAA, TiffTags.UNDEFINED, iptc_of(metadata.photoshop)),
        (Tag.ImageResources, TiffTags.BYTE, metadata.photoshop),
    ):
        if blob:
            tags.tagtype[tag] = kind
            tags[tag] = blob
    return b"".join([header, tags.tobytes(len(header)), *strips]), []
