"""From a file's bytes to an upright `Picture`, and back in any supported format."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from readme_jax.errors import Refusal, reason
from readme_jax.files import losses
from readme_jax.files.formats import heif, jpeg, png, tiff, webp
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.metadata import freshen, iptc_of, orientation_of
from readme_jax.files.names import format_of
from readme_jax.files.storage import read_file
from readme_jax.imaging.picture import Metadata, Picture, eight_bit, turned
from readme_jax.imaging.view import in_srgb


@dataclass(frozen=True)
class Format:
    read: Callable[[bytes, float | None], Picture]
    write: Callable[[Picture], tuple[bytes, list[str]]]
    modes: tuple[str, ...]
    bits: int
    alpha: bool = True
    iptc_and_dpi: bool = True


FORMATS = {
    "JPEG": Format(jpeg.read, jpeg.write, ("L", "RGB", "CMYK"), 8, alpha=False),
    "PNG": Format(png.read, png.write, ("L", "RGB"), 16),
    "TIFF": Format(tiff.read, tiff.write, ("L", "RGB", "CMYK", "LAB"), 16),
    "WebP": Format(webp.read, webp.write, ("RGB",), 8, iptc_and_dpi=False),
    "AVIF": Format(heif.read_avif, heif.write_avif, ("L", "RGB"), 12, iptc_and_dpi=False),
    "HEIC": Format(heif.read_heic, heif.write_heic, ("L", "RGB"), 16, iptc_and_dpi=False),
}


def read_picture_file(path: Path) -> bytes:
    return read_file(path, MAX_FILE_BYTES, format_of)


def decode(data: bytes, side: float | None = None) -> Picture:
    """With `side`, a format that can may decode a smaller copy whose shorter side keeps that."""
    name = format_of(data[:64])
    try:
        picture = upright(FORMATS[name].read(data, side))
        if losses.GAIN_MAP in picture.notices:
            return replace(picture, unchecked=("its HDR gain map is not vouched for",))
        return picture
    except Refusal:
        raise
    except MemoryError:
        raise Refusal("needs more memory than there is") from None
    except Exception as error:  # six decoders, each with many ways to fail on a damaged file
        raise Refusal(f"is a {name} that is damaged or cut short: {reason(error)}") from None


def upright(picture: Picture) -> Picture:
    orientation = orientation_of(picture.metadata.exif)
    if orientation == 1:
        return picture
    alpha = None if picture.alpha is None else turned(picture.alpha, orientation)
    picture = replace(picture, pixels=turned(picture.pixels, orientation), alpha=alpha)
    if orientation < 5:
        return picture
    source, dpi = picture.source, picture.metadata.dpi
    tables = np.reshape(source.tables, (-1, 8, 8))
    finest = np.minimum(tables, tables.swapaxes(1, 2)).reshape(-1, 64)
    return replace(
        picture,
        full_size=picture.full_size and picture.full_size[::-1],
        metadata=replace(picture.metadata, dpi=dpi and dpi[::-1]),
        # Colour that was halved across is now halved down, which 4:2:2 cannot say.
        source=replace(
            source, tables=tuple(map(tuple, finest)), subsampling=source.subsampling & 2
        ),
    )


def fitted_to_format(picture: Picture, name: str, strip: bool = False) -> Picture:
    """Gives up what the format cannot hold, with a notice for each, before the mark is made."""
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
    if strip:
        return replace(picture, metadata=Metadata())
    metadata = picture.metadata
    if metadata.comments and name != picture.source.format:
        metadata = replace(metadata, comments=())
        picture = picture.noting(f"the file's comments are not kept in {name}")
    if not target.iptc_and_dpi:
        for what, had in (
            ("IPTC record", iptc_of(metadata.photoshop)),
            ("resolution", metadata.dpi),
        ):
            if had:
                picture = picture.noting(f"the {what} is not kept: {name} has no place for it")
    return replace(picture, metadata=metadata)


def encode(picture: Picture, name: str) -> tuple[bytes, list[str]]:
    """The file's bytes, and notices. `picture` must have been through `fitted_to_format`."""
    metadata = freshen(picture.metadata, picture.size)
    lost = (
        ["the EXIF is not kept: it is damaged"]
        if picture.metadata.exif and not metadata.exif
        else []
    )
    try:
        data, notices = FORMATS[name].write(replace(picture, metadata=metadata))
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # as in `decode`; damaged metadata is the usual cause
        raise Refusal(f"cannot be written as {name}: {reason(error)}; try --strip") from None
    return data, lost + notices
