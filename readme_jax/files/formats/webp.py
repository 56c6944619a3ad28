"""Reads and writes WebP, both lossy and lossless."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from readme_jax.errors import Refusal
from readme_jax.files import inventory, mirroring
from readme_jax.files.formats import vips
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import counted
from readme_jax.files.metadata import EXIF_PREFIX, orientation_of
from readme_jax.files.plain import require, why_not_plain
from readme_jax.imaging.picture import Metadata, Picture, Source, from_channels, pillow_image

QUALITY = 97
MAX_SIDE = 16383
IMAGE_CHUNKS = (b"VP8 ", b"VP8L")
# The orders in which the extended header, the alpha plane and the image may come.
LAYOUTS = (
    (b"VP8 ",),
    (b"VP8L",),
    (b"VP8X", b"VP8 "),
    (b"VP8X", b"VP8L"),
    (b"VP8X", b"ALPH", b"VP8 "),
)

# Flags in the first byte of `VP8X`.
IS_ANIMATED = 0x02
HAS_ALPHA = 0x10  # `VP8L` has the same flag
HAS_PROFILE = 0x20
ALPHA_FLAG_OFFSETS = {b"VP8X": 0, b"VP8L": 4}  # where in each chunk's body that flag's byte lies


def _end(data: bytes) -> int:
    """Returns the file's length according to its RIFF header."""
    return 8 + int.from_bytes(data[4:8], "little")


class Chunk(NamedTuple):
    kind: bytes
    body: memoryview
    start: int
    end: int  # after the byte that pads it to an even length


def chunks_of(data: bytes) -> Iterator[Chunk]:
    at = 12
    while at < _end(data):
        length = int.from_bytes(data[at + 4 : at + 8], "little")
        end = at + 8 + length + length % 2
        yield Chunk(data[at : at + 4], memoryview(data)[at + 8 : at + 8 + length], at, end)
        at = end


def _check_plain(data: bytes) -> None:
    """Raises `NotPlainError` unless the chunks that hold pixels are in a known order."""
    chunks = list(chunks_of(data))
    layout = tuple(c.kind for c in chunks if c.kind in (b"VP8X", b"ALPH", *IMAGE_CHUNKS))
    require(
        layout in LAYOUTS and chunks[0].kind == layout[0], "it has a repeated or misplaced chunk"
    )
    is_animated = layout[0] == b"VP8X" and int.from_bytes(chunks[0].body[:1]) & IS_ANIMATED
    require(not is_animated, "it calls itself an animation")
    exifs = [bytes(c.body).removeprefix(EXIF_PREFIX) for c in chunks if c.kind == b"EXIF"]
    xmps = (bytes(c.body) for c in chunks if c.kind == b"XMP ")
    mirroring.check(exifs, xmps, obeyed=next(iter(exifs), None))


def survey(data: bytes) -> Survey:
    if len(data) < _end(data):
        raise Refusal("is a WebP that is cut short")
    parts, found = inventory.trailing(data[_end(data) :]), dict[bytes, memoryview]()
    for kind, body, *_ in counted(chunks_of(data)):
        if kind in (b"ANIM", b"ANMF"):
            raise Refusal("is an animation (WebP); only still pictures are supported")
        if kind == b"C2PA":
            parts.append(inventory.MANIFEST)
        elif kind in IMAGE_CHUNKS and found.keys() & IMAGE_CHUNKS:
            parts.append(inventory.OTHER_IMAGES)
        elif (
            kind in (*IMAGE_CHUNKS, b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ")
            and kind not in found
        ):
            found[kind] = body
        else:
            parts.append(inventory.unknown("WebP chunk", kind, body))
    if b"ICCP" in found and not int.from_bytes(found.get(b"VP8X", b"")[:1]) & HAS_PROFILE:
        parts.append(inventory.IGNORED_COLOUR)
    exif = bytes(found.get(b"EXIF", b"")).removeprefix(EXIF_PREFIX)
    # We apply the orientation, as photo editors do. Browsers ignore it, so the user is told.
    if orientation_of(exif) != 1:
        parts.append(inventory.IGNORED_TURN)
    metadata = Metadata(exif or None, bytes(found.get(b"XMP ", b"")) or None)
    return Survey(metadata, parts, why_not_plain(lambda: _check_plain(data)))


def read(data: bytes) -> Picture:
    from PIL.WebPImagePlugin import WebPImageFile

    # Check the size first, since Pillow's decoder allocates the picture as soon as it opens.
    vips.load("webp", data)
    data, declared = _with_alpha_declared(data)
    image = WebPImageFile(io.BytesIO(data))
    source = Source("WebP", lossless=any(kind == b"VP8L" for kind, *_ in chunks_of(data)))
    picture = from_channels(np.asarray(image), profile=image.info.get("icc_profile"), source=source)
    if declared or picture.alpha is None:
        return picture
    if picture.alpha.min() < 255:
        raise Refusal("is a WebP whose header denies its transparency, so viewers differ on it")
    return replace(picture, alpha=None)


def _with_alpha_declared(data: bytes) -> tuple[bytes, bool]:
    """Returns the file with its "has alpha" flags set, and whether they were all set already.

    Some viewers show alpha data whatever the flags say. Setting them makes Pillow decode it too.
    """
    chunks = {chunk.kind: chunk.start + 8 for chunk in reversed(list(chunks_of(data)))}
    if not chunks.keys() & {b"VP8L", b"ALPH"}:
        return data, True
    flags = [chunks[kind] + offset for kind, offset in ALPHA_FLAG_OFFSETS.items() if kind in chunks]
    edited = bytearray(data)
    for at in flags:
        edited[at] |= HAS_ALPHA
    return bytes(edited), edited == data


def is_lossy(picture: Picture) -> bool:
    """Returns whether the output will be lossy, which it is unless the input is a lossless WebP."""
    return not (picture.source.lossless and picture.source.format == "WebP")


def write(picture: Picture, quality: int = QUALITY) -> bytes:
    if max(picture.size) > MAX_SIDE:
        raise Refusal(f"is too large for WebP, which holds {MAX_SIDE} pixels along a side")
    lossless = not is_lossy(picture)
    stored = io.BytesIO()
    pillow_image(picture.stacked(), "RGB" if picture.alpha is None else "RGBA").save(
        stored,
        "WEBP",
        lossless=lossless,
        quality=25 if lossless else quality,  # in lossless mode, `quality` sets only the effort
        exact=True,
        icc_profile=picture.profile or b"",
        exif=picture.metadata.exif or b"",
        xmp=picture.metadata.xmp or b"",
    )
    return stored.getvalue()
