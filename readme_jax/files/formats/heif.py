"""Reads and writes AVIF and HEIC, which share a container. HEIC needs the `heic` extra."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from readme_jax.errors import Refusal
from readme_jax.files import inventory
from readme_jax.files.formats import av1, heif_plain, hevc, vips
from readme_jax.files.formats.heif_boxes import Container, Item
from readme_jax.files.formats.heif_transforms import crop, orientation, pixels_cut
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_size
from readme_jax.files.metadata import EXIF_PREFIX, unturned, with_axes_swapped
from readme_jax.files.plain import disputed_if, why_not_plain
from readme_jax.files.xmp import without_regions
from readme_jax.imaging.colour import coded_profile
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import (
    Metadata,
    Part,
    Picture,
    Source,
    eight_bit,
    from_channels,
    pillow_image,
    turned,
    unpremultiplied,
)

AVIF_QUALITY = 92
# HEIC's encoder, x265, reaches about the fidelity of `AVIF_QUALITY` at a much lower setting.
HEIC_QUALITY = 72
C2PA_UUID = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
IMAGE_KINDS = (
    b"av01",
    b"hvc1",
    b"avc1",
    b"vvc1",
    b"jpeg",
    b"j2k1",
    b"unci",
    b"grid",
    b"iovl",
    b"iden",
)
# Properties that we apply, or that only describe the coding. They are left out of the list of what
# the file holds beside its pixels, so they never cause a warning.
CODING_PROPERTIES = (
    b"ispe",
    b"pixi",
    b"av1C",
    b"hvcC",
    b"colr",
    b"irot",
    b"imir",
    b"a1lx",
    b"a1op",
    b"lsel",
)
CROPPED_EDGE = Part("cropped edge, which some viewers show,", visible=True)
SONY_BRAND = b"SHIF"
FULL_RANGE = b"\x80"  # the last byte of an `nclx` property
WRONG_RANGE = "its header misstates its range of levels, so some viewers show it with more contrast"
NO_COLOURS = "its header names no colours, so sRGB's were assumed"
# How far libavif and libheif may differ, through rounding and their upsampling of chroma.
DECODER_TOLERANCE_LEVELS = 3
# Both AVIF encoders rewrite the EXIF that they are given. So they get this minimal block, and
# `_with_exif` then replaces it with the real one.
PLACEHOLDER_EXIF = EXIF_PREFIX + b"MM\0*\0\0\0\x08\0\1\1\x31\0\2\0\0\0\2x\0\0\0\0\0\0\0"


def _with_tiles(file: Container, numbers: set[int]) -> set[int]:
    """Returns the given item numbers, and those of all the items that they are derived from."""
    found, new = set(numbers), numbers
    while new:
        new = {tile for n in new for tile in file.items[n].references.get(b"dimg", ())} - found
        found |= new
    return found


def _picture_items(file: Container) -> set[int]:
    """Returns the numbers of the items that are decoded: the picture, its alpha and their tiles."""
    colour = _with_tiles(file, {file.primary})
    alphas = {
        number
        for number, item in file.items.items()
        if item.property(b"auxC")[4:].startswith(heif_plain.ALPHA_TYPES)
        and colour.intersection(item.references.get(b"auxl", ()))
    }
    return colour | _with_tiles(file, alphas)


def _property(file: Container, kind: bytes, *starts: bytes) -> bytes:
    """Returns a property of the primary item, or of its first tile if the item lacks it."""
    primary = file.items[file.primary]
    items = [primary, *(file.items[n] for n in primary.references.get(b"dimg", [])[:1])]
    return next(filter(None, (item.property(kind, *starts) for item in items)), b"")


def _property_parts(item: Item) -> Iterator[Part]:
    """Yields a `Part` for each property that is unknown, or that viewers may apply differently."""
    for kind, body in item.properties:
        if kind == b"pasp":
            yield from inventory.pixel_shape(*struct.unpack_from(">II", body))
        elif kind not in (*CODING_PROPERTIES, b"clap"):
            yield inventory.unknown("HEIF property", kind, body)
    # A crop is reported if it could hide something. Every HEIC viewer applies a crop, so one that
    # removes only the encoder's padding is fine. Browsers ignore most crops of an AVIF.
    if pixels_cut(item) > (hevc.MAX_PADDING_PIXELS if item.kind == b"hvc1" else 0):
        yield CROPPED_EDGE


def _box_parts(file: Container) -> Iterator[Part]:
    """Lists the top-level boxes that hold more than the picture, and data after the last box."""
    for kind, start, end in file.boxes[1:]:
        if kind == b"uuid" and file.data.startswith(C2PA_UUID, start):
            yield inventory.MANIFEST
        elif kind == b"mpvd":
            yield inventory.VIDEO
        elif kind not in (b"meta", b"mdat"):
            part = inventory.unknown("HEIF box", kind, file.data[start:end])
            if part.visible or kind not in (b"free", b"skip"):
                yield part
    yield from inventory.trailing(file.data[file.boxes[-1].end :])


def _image_parts(file: Container, others: dict[int, Item]) -> Iterator[Part]:
    """Yields a part for each gain map, thumbnail or other image among `others`.

    `others` are the image items that are not decoded as the picture. The file is refused if one of
    them is a second picture in its own right.
    """
    tiles = {tile for item in file.items.values() for tile in item.references.get(b"dimg", ())}
    pictures = 1
    for number, item in others.items():
        if item.kind == b"tmap" or b"hdrgainmap" in item.property(b"auxC"):
            yield inventory.GAIN_MAP
        elif b"thmb" in item.references:
            yield inventory.THUMBNAIL
        elif number not in tiles:
            pictures += not item.hidden and b"auxl" not in item.references
            yield inventory.OTHER_IMAGES
    if pictures > 1:
        raise Refusal(f"holds {pictures} pictures; only single pictures are supported")


def _why_not_plain(file: Container) -> str | None:
    return why_not_plain(lambda: heif_plain.check(file))


def _with_range_corrected(file: Container) -> Container:
    """Corrects a Sony camera's file whose header says limited range for a full-range stream.

    Decoding it as limited range would clip shadows and highlights that other viewers show. Any
    other file is returned as it is.
    """
    codes = _property(file, b"colr", b"nclx")
    if SONY_BRAND not in file.brands() or not codes or not _why_not_plain(file):
        return file
    corrected = Container(file.data.replace(b"colr" + codes, b"colr" + codes[:-1] + FULL_RANGE, 1))
    is_heic = _property(file, b"hvcC") and not _property(file, b"av1C")
    return corrected if is_heic and not _why_not_plain(corrected) else file


def survey(data: bytes) -> Survey:
    file = Container(data)
    primary, shown = file.items[file.primary], _picture_items(file)
    for item in file.items.values():
        if size := item.size():
            check_size(*size)
    parts, images, exif, xmp = [*_box_parts(file), *_property_parts(primary)], {}, None, None
    for number, item in file.items.items():
        its_own = file.primary in item.references.get(b"cdsc", [file.primary])
        if number in shown:
            continue
        if item.kind in (*IMAGE_KINDS, b"tmap"):
            images[number] = item
        elif item.kind == b"Exif" and its_own and exif is None:
            content = file.content(item)
            exif = content[4 + int.from_bytes(content[:4]) :].removeprefix(EXIF_PREFIX)
        elif item.description.rstrip(b"\0").endswith(b"rdf+xml") and its_own and xmp is None:
            xmp = file.content(item)
        elif its_own:
            part = inventory.unknown("HEIF item", item.kind)
            parts.append(
                replace(
                    part, visible=b"image/" in item.description or b"video/" in item.description
                )
            )
    parts += _image_parts(file, images)
    if exif and int.from_bytes(primary.property(b"irot")) % 2:
        exif = with_axes_swapped(exif)
    if xmp and (any(primary.property(b"irot")) or primary.property(b"imir")):
        parts, xmp = parts + inventory.region_parts(xmp), without_regions(xmp)
    # The `irot` and `imir` properties turn the pixels. Viewers ignore EXIF's orientation, so it is
    # reset here to keep it from being applied as well.
    metadata = Metadata(unturned(exif) or None, xmp or None)
    return Survey(metadata, parts, _why_not_plain(_with_range_corrected(file)))


def _coloured(picture: Picture, file: Container) -> Picture:
    """Returns the picture with the file's ICC profile, or one built from its `nclx` property."""
    if embedded := _property(file, b"colr", b"prof", b"rICC")[4:]:
        return replace(picture, profile=embedded)
    if codes := _property(file, b"colr", b"nclx"):
        primaries, curve = struct.unpack_from(">4xHH", codes)
        return replace(picture, profile=coded_profile(primaries, curve, picture.mode))
    # If the container states no colour space, browsers take it from the AV1 stream. We assume sRGB,
    # and say so.
    if picture.source.format == "AVIF":
        return replace(picture, unchecked=(*picture.unchecked, NO_COLOURS))
    return picture


def _stretched(samples: Array, bits: int) -> Array:
    """Scales 10-bit or 12-bit samples to the whole 16-bit range.

    libheif only shifts them left, which leaves white and opaque slightly below the maximum.
    """
    return np.ascontiguousarray(samples | samples >> bits if bits > 8 else samples)


def read_avif(data: bytes) -> Picture:
    """Decodes an AVIF with libavif, through Pillow, which matches what browsers show.

    Pillow returns only 8 bits, so a deeper file is also decoded with libheif.
    """
    from PIL.AvifImagePlugin import AvifImageFile

    file, image = Container(data), AvifImageFile(io.BytesIO(data))
    check_size(*image.size)
    primary, bits = file.items[file.primary], av1.bit_depth(_property(file, b"av1C"))
    samples = np.ascontiguousarray(np.atleast_3d(np.asarray(image))[crop(primary) or ...])
    upright = turned(samples, orientation(primary))
    picture = from_channels(upright, source=Source("AVIF", lossless=False))
    if bits > 8:
        picture = _deepened(picture, file, bits)
    if b"prem" in primary.references and picture.alpha is not None:
        as_stored = np.asarray(AvifImageFile(io.BytesIO(_without_premultiplying(file))))
        colours = np.atleast_3d(as_stored)[..., : len(picture.mode)]
        picture = disputed_if(_why_glowing(colours, np.asarray(image)[..., -1]), picture)
    return _coloured(picture, file)


def _without_premultiplying(file: Container) -> bytes:
    """Returns the file with its `prem` reference renamed, so that it decodes to its raw samples."""
    _, start, end = next(box for box in file.header if box.kind == b"iref")
    return file.data[:start] + file.data[start:end].replace(b"prem", b"free") + file.data[end:]


def _why_glowing(colours: Array, alpha: Array) -> str | None:
    """Returns a message if premultiplied colours exceed their alpha, and otherwise None."""
    colours, alpha = eight_bit(colours), eight_bit(alpha)
    return why_not_plain(lambda: heif_plain.check_premultiplied(colours, alpha))


def _deepened(picture: Picture, file: Container, bits: int) -> Picture:
    """Adds the low bits of a 10-bit or 12-bit AVIF, from libheif, to its 8-bit `picture`.

    Each sample is clamped near to the 8-bit one, so the result stays what a browser shows. If the
    two decoders disagree overall, the 8-bit picture is returned with a notice.
    """
    deep = from_channels(_stretched(vips.pixels_of(vips.load("heif", file.data)), bits))
    if b"prem" in file.items[file.primary].references:
        deep = unpremultiplied(deep)
    shown = picture.stacked()
    samples = replace(deep, pixels=deep.pixels[..., : len(picture.mode)]).stacked()
    if (
        shown.shape != samples.shape
        or cv2.absdiff(shown, eight_bit(samples)).mean() > DECODER_TOLERANCE_LEVELS
    ):
        return picture.noting(
            f"written with 8 bits a channel: its {bits} could not be read reliably"
        )
    least = (shown.clip(min=DECODER_TOLERANCE_LEVELS) - DECODER_TOLERANCE_LEVELS) * np.uint16(257)
    most = (shown.clip(max=255 - DECODER_TOLERANCE_LEVELS) + DECODER_TOLERANCE_LEVELS) * np.uint16(
        257
    )
    return from_channels(samples.clip(least, most), source=replace(picture.source, bits=bits))


def _with_exif(data: bytes, exif: bytes | None) -> bytes:
    """Returns the encoded file with its placeholder EXIF replaced by `exif`."""
    if not exif:
        return data
    file = Container(data)
    item = next(item for item in file.items.values() if item.kind == b"Exif")
    return file.with_content(item, struct.pack(">I", len(EXIF_PREFIX)) + EXIF_PREFIX + exif)


def is_lossy(picture: Picture) -> bool:
    """Returns whether the output will be lossy. With alpha it is lossless, to keep alpha exact."""
    return picture.alpha is None


def write_avif(picture: Picture, quality: int = AVIF_QUALITY) -> bytes:
    exif, xmp = picture.metadata.exif, picture.metadata.xmp
    if picture.pixels.dtype == np.uint8:
        stored = io.BytesIO()
        pillow_image(picture.stacked(), picture.mode + "A" * (picture.alpha is not None)).save(
            stored,
            "AVIF",
            quality=quality if is_lossy(picture) else 100,
            subsampling="4:0:0" if picture.mode == "L" and picture.alpha is None else "4:4:4",
            speed=8,
            icc_profile=picture.profile,
            exif=PLACEHOLDER_EXIF if exif else b"",
            xmp=xmp,
        )
        return _with_exif(stored.getvalue(), exif)
    image = vips.image_of(picture)
    blobs = {"icc-profile-data": picture.profile, "xmp-data": xmp}
    for name, blob in (blobs | {"exif-data": exif and PLACEHOLDER_EXIF}).items():
        if blob:
            image.set_type(vips.library().GValue.blob_type, name, blob)
    options = {"Q": quality} if is_lossy(picture) else {"lossless": True}
    data = image.heifsave_buffer(
        compression="av1",
        bitdepth=min(12, picture.source.bits),
        subsample_mode="off",
        effort=1,
        keep="all" if exif else "icc,xmp",
        **options,
    )
    return _with_exif(data, exif)


def _pillow_heif() -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise Refusal("needs HEIC support: pip install pillow-heif (the `heic` extra)") from None
    return pillow_heif


def read_heic(data: bytes) -> Picture:
    file = _with_range_corrected(Container(data))
    image = _pillow_heif().open_heif(io.BytesIO(file.data), convert_hdr_to_8bit=False)
    check_size(*image.size)
    bits, samples = image.info["bit_depth"], np.array(image)[: image.size[1], : image.size[0]]
    picture = from_channels(_stretched(samples, bits), source=Source("HEIC", bits, lossless=False))
    if image.premultiplied_alpha and picture.alpha is not None:
        picture = disputed_if(_why_glowing(picture.pixels, picture.alpha), unpremultiplied(picture))
    if file.data is not data:
        picture = replace(picture, unchecked=(*picture.unchecked, WRONG_RANGE))
    return _coloured(picture, file)


def write_heic(picture: Picture, quality: int = HEIC_QUALITY) -> bytes:
    samples, exif = picture.stacked(), picture.metadata.exif
    mode = picture.mode + "A" * (picture.alpha is not None) + ";16" * (samples.itemsize == 2)
    stored = io.BytesIO()
    _pillow_heif().encode(
        mode,
        picture.size,
        samples.tobytes(),
        stored,
        quality=quality if is_lossy(picture) else -1,
        chroma=444 if picture.alpha is not None else 420,
        enc_params={"preset": "fast"},
        icc_profile=picture.profile,
        exif=exif and EXIF_PREFIX + exif,
        xmp=picture.metadata.xmp,
    )
    return stored.getvalue()
