"""Decodes a file's bytes into an upright `Picture`, and encodes one in any supported format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from readme_jax.errors import Refusal, StorageFailure, is_out_of_memory, reason
from readme_jax.files import inventory, labels, losses
from readme_jax.files.formats import bmp, gif, heif, jpeg, jpeg_writer, png, tiff, webp
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.metadata import (
    asks_for_a_turn,
    exif_dpi,
    freshen,
    has_makers_notes,
    orientation_of,
    with_axes_swapped,
)
from readme_jax.files.mirroring import MIRRORING_ORIENTATIONS
from readme_jax.files.names import SUPPORTED, format_of
from readme_jax.files.plain import disputed_if
from readme_jax.files.storage import HEAD_BYTES, read_file
from readme_jax.imaging.colour import disputed
from readme_jax.imaging.picture import Metadata, Picture, eight_bit, turned
from readme_jax.imaging.view import in_srgb
from readme_jax.sources import Label
from readme_jax.timing import stage

Quality: TypeAlias = int | Literal["keep"] | None

DISPUTED_PROFILE = "its colour profile is damaged or unusual, so some viewers may show it otherwise"
MOVED_NOTES = "the camera maker's notes are kept but moved, so some tools may no longer read them"
FRAIL_COLOUR_TAG = (
    "its colours depend on a PNG colour tag (gAMA, cHRM or cICP) that many tools drop, "
    "which changes how a copy looks; convert it to sRGB before signing"
)


@dataclass(frozen=True)
class Format:
    """One format's functions, and the colour modes, bit depth and alpha that it can write."""

    survey: Callable[[bytes], Survey]
    read: Callable[[bytes], Picture]
    # The encoder, if there is one. A lossy format's also takes `quality`.
    write: Callable[..., bytes] | None = None
    modes: tuple[str, ...] = ("L", "RGB")
    bits: int = 8
    alpha: bool = True
    is_lossy: Callable[[Picture], bool] = lambda _: False
    max_xmp_bytes: int | None = None


FORMATS = {
    "JPEG": Format(
        jpeg.survey,
        jpeg.read,
        jpeg_writer.write,
        ("L", "RGB", "CMYK"),
        alpha=False,
        is_lossy=lambda _: True,
        max_xmp_bytes=jpeg_writer.MAX_XMP_BYTES,
    ),
    "PNG": Format(png.survey, png.read, png.write, bits=16),
    "TIFF": Format(tiff.survey, tiff.read, tiff.write, ("L", "RGB", "CMYK", "LAB"), bits=16),
    "WebP": Format(webp.survey, webp.read, webp.write, ("RGB",), is_lossy=webp.is_lossy),
    "AVIF": Format(heif.survey, heif.read_avif, heif.write_avif, bits=12, is_lossy=heif.is_lossy),
    "HEIC": Format(heif.survey, heif.read_heic, heif.write_heic, bits=10, is_lossy=heif.is_lossy),
    "GIF": Format(gif.survey, gif.read),
    "BMP": Format(bmp.survey, bmp.read),
}


def read_picture_file(path: Path) -> bytes:
    return read_file(path, MAX_FILE_BYTES, format_of)


@stage("decode the file")
def decode(data: bytes) -> Picture:
    """Decodes every pixel at full size, and returns the picture upright, as a viewer shows it."""
    name = format_of(data[:HEAD_BYTES])
    with reading(name):
        survey = FORMATS[name].survey(data)
        return as_shown(FORMATS[name].read(data), survey)


def decode_own_output(data: bytes, side: float | None) -> Picture:
    """Decodes a file that the signer has just written, so that the signer can check it.

    A JPEG may be decoded at a reduced size, with a shorter side of at least `side` pixels. That is
    faster, but is safe only for a file that nobody else could have crafted.
    """
    if format_of(data[:HEAD_BYTES]) != "JPEG":
        return decode(data)
    with reading("JPEG"):
        return as_shown(jpeg.read(data, side), jpeg.survey(data))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns any decoder's error into a `Refusal` that calls the file damaged.

    A failed allocation is raised as a `MemoryError` instead, since the file is not at fault.
    """
    try:
        yield
    except Refusal:
        raise
    except Exception as error:  # the decoders raise many types of error for a damaged file
        if is_out_of_memory(error):
            raise MemoryError from None
        raise Refusal(f"is a {name} that is damaged or cut short: {reason(error)}") from None


def as_shown(picture: Picture, survey: Survey) -> Picture:
    """Combines decoded pixels with the metadata and other parts that were found in their file.

    The result is turned upright and has the file's metadata. It also has a note for each thing that
    a viewer may show and that verifying does not check.
    """
    picture = disputed_if(survey.not_plain, picture)
    metadata, parts = survey.metadata, survey.parts()
    orientation = orientation_of(metadata.exif)
    if orientation == 1 and asks_for_a_turn(metadata.exif):
        parts += (inventory.IGNORED_TURN,)
    notes = picture.unchecked + inventory.unchecked(parts)
    if picture.profile and disputed(picture.mode, picture.profile):
        notes += (DISPUTED_PROFILE,)
    mirror_ignored = inventory.IGNORED_TURN in parts and orientation in MIRRORING_ORIENTATIONS
    metadata = replace(metadata, dpi=metadata.dpi or exif_dpi(metadata.exif))
    source = replace(picture.source, parts=parts)
    return _upright(
        replace(
            picture,
            metadata=metadata,
            source=source,
            unchecked=notes,
            mirror_ignored=mirror_ignored,
        ),
        orientation,
    )


def _upright(picture: Picture, orientation: int) -> Picture:
    """Applies an EXIF orientation to the pixels, and to the metadata that depends on their axes."""
    if orientation == 1:
        return picture
    source, metadata = picture.source, replace(picture.metadata, geo=None)
    picture = replace(
        picture,
        pixels=turned(picture.pixels, orientation),
        alpha=None if picture.alpha is None else turned(picture.alpha, orientation),
        extra=None if picture.extra is None else turned(picture.extra, orientation),
        metadata=metadata,
    )
    if orientation < 5:
        return picture
    tables = np.reshape(source.tables, (-1, 8, 8))
    finest = np.minimum(tables, tables.swapaxes(1, 2)).reshape(-1, 64)
    exif, dpi = metadata.exif, metadata.dpi
    return replace(
        picture,
        full_size=picture.full_size and picture.full_size[::-1],
        metadata=replace(metadata, exif=exif and with_axes_swapped(exif), dpi=dpi and dpi[::-1]),
        # A quarter turn makes 4:2:2 chroma subsampling vertical, which our writer cannot express,
        # so it becomes 4:4:4. Both 4:4:4 and 4:2:0 are symmetric, and are kept.
        source=replace(
            source, tables=tuple(map(tuple, finest)), subsampling=source.subsampling & 2
        ),
    )


def _writer(name: str) -> Callable[..., bytes]:
    """Returns the format's encoder, and refuses a format that is only read."""
    if write := FORMATS[name].write:
        return write
    raise Refusal(f"is a {name}, which is read but not written; sign it as {SUPPORTED}")


def fitted_to_format(picture: Picture, name: str, strip: bool = False) -> Picture:
    """Converts a picture to the colour mode, bit depth and alpha that format `name` can hold.

    It runs before the watermark is added, so that no conversion disturbs the watermark afterwards.
    Each loss adds a notice for the user. With `strip`, the metadata is removed too.
    """
    _writer(name)
    target = FORMATS[name]
    flatten = picture.alpha is not None and not target.alpha
    if picture.mode not in target.modes or (flatten and picture.mode not in ("L", "RGB")):
        picture = in_srgb(picture)
    if picture.source.bits > target.bits:
        picture = picture.noting(f"written with {target.bits} bits a channel, {name}'s most")
    if target.bits == 8:
        alpha = None if picture.alpha is None else eight_bit(picture.alpha)
        picture = replace(picture, pixels=eight_bit(picture.pixels), alpha=alpha)
    if flatten and picture.alpha is not None:
        if picture.alpha.min() < 255:
            ink = (255 - picture.pixels).astype(np.uint16) * picture.alpha[..., None]
            picture = replace(picture, pixels=(255 - (ink + 127) // 255).astype(np.uint8))
            picture = picture.noting(f"flattened onto white: {name} has no transparency")
        picture = replace(picture, alpha=None)
    source = picture.source
    if source.implied_profile and picture.profile:
        picture = picture.noting(FRAIL_COLOUR_TAG)
    # The user asked to drop the metadata, so its loss needs no warning. Only the C2PA manifest and
    # content that a viewer may show stay in `parts`, the list that is checked for losses.
    if strip:
        parts = tuple(part for part in source.parts if part.visible or part == inventory.MANIFEST)
        return replace(picture, metadata=Metadata(), source=replace(source, parts=parts))
    if "TIFF" in (name, source.format) and has_makers_notes(picture.metadata.exif):
        picture = picture.noting(MOVED_NOTES)
    if name != source.format:
        return replace(picture, metadata=replace(picture.metadata, comments=()))
    return picture


def quality_for(picture: Picture, name: str, wanted: Quality) -> Quality:
    """Returns the quality to encode with, or None for the format's default.

    A lossless output ignores `wanted`, and `keep` applies only from JPEG to JPEG.
    """
    if wanted == jpeg_writer.KEEP and not (name == "JPEG" and picture.source.tables):
        return None
    return wanted if FORMATS[name].is_lossy(picture) else None


@stage("encode the file")
def encode(
    picture: Picture, name: str, quality: Quality = None, label: Label | None = None
) -> tuple[bytes, list[str]]:
    """Returns the encoded file, and a notice for each part of the input that it lacks.

    `picture` must have been through `fitted_to_format`. A `label` goes into the file's XMP.
    """
    write = _writer(name)
    if quality := quality_for(picture, name, quality):
        write = partial(write, quality=quality)
    try:
        metadata = freshen(picture.metadata, picture.size)
        notices: list[str] = []
        if label:
            metadata, notices = labels.labelled(metadata, label, FORMATS[name].max_xmp_bytes)
        data = write(replace(picture, metadata=metadata))
        written = FORMATS[name].survey(data)
        if written.not_plain:
            raise Refusal(f"cannot be written as a {name} that verifies: {written.not_plain}")
        if label and not labels.holds_label(written.metadata, label):
            notices.append(labels.NOT_WRITTEN)
        return data, notices + losses.between(picture.source.parts, written.parts())
    except Refusal:
        raise
    except Exception as error:  # usually caused by damaged metadata
        if is_out_of_memory(error):
            raise MemoryError from None
        # An encoder may use a scratch file. Only the system's own errors have an `errno`.
        if isinstance(error, OSError) and error.errno:
            raise StorageFailure(f"cannot write a temporary {name}: {reason(error)}") from None
        raise Refusal(f"cannot be written as {name}: {reason(error)}; try --strip") from None
