"""PNG: pixels through libvips, and the chunks around them by hand."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from readme_jax.errors import Refusal
from readme_jax.files import losses
from readme_jax.files.formats import vips
from readme_jax.files.limits import MAX_METADATA_BYTES, check_size
from readme_jax.files.metadata import EXIF_PREFIX, iptc_resource, resolution
from readme_jax.imaging.colour import PRIMARIES, coded_profile, matrix_profile
from readme_jax.imaging.picture import Metadata, Mode, Picture, Source, from_channels

SIGNATURE = b"\x89PNG\r\n\x1a\n"
PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
COLOUR_CHUNKS = (b"cICP", b"sRGB", b"gAMA", b"cHRM")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
XMP_KEY = b"XML:com.adobe.xmp"
RAW_KEY = b"Raw profile type "  # how ImageMagick and ExifTool keep EXIF and IPTC in a PNG
GAMMA_SLACK = 0.03  # writers round 1 / 2.2 to as few as two places
PALETTE, INCHES_PER_METRE = 3, 1 / 0.0254


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview, memoryview]]:
    """Each chunk's type, its body, and the whole of it."""
    at, whole = len(SIGNATURE), memoryview(data)
    while True:
        end = at + 12 + int.from_bytes(data[at : at + 4])
        if end > len(data):
            raise Refusal("is a PNG that is cut short")
        kind = data[at + 4 : at + 8]
        if zlib.crc32(whole[at + 4 : end - 4]) == int.from_bytes(data[end - 4 : end]):
            yield kind, whole[at + 8 : end - 4], whole[at:end]
        elif kind in PIXEL_CHUNKS:
            raise Refusal("is a damaged PNG: a checksum is wrong")
        if kind == b"IEND":
            return
        at = end


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _inflate(data: bytes) -> bytes:
    inflated = zlib.decompressobj().decompress(data, MAX_METADATA_BYTES)
    if len(inflated) == MAX_METADATA_BYTES:
        raise Refusal(f"has more than {MAX_METADATA_BYTES >> 20} MiB of metadata")
    return inflated


def _text(kind: bytes, body: bytes) -> bytes:
    rest = body.partition(b"\0")[2]
    if kind == b"iTXt":
        text = rest[2:].split(b"\0", 2)[-1]
        return _inflate(text) if rest[0] else text
    return _inflate(rest[1:]) if kind == b"zTXt" else rest


def _metadata(first: dict[bytes, bytes], texts: list[tuple[bytes, bytes]]) -> Metadata:
    known, comments = {}, []
    for kind, body in texts:
        key = body.partition(b"\0")[0]
        if key in (XMP_KEY, *(RAW_KEY + name for name in (b"exif", b"APP1", b"iptc", b"8bim"))):
            known[key.removeprefix(RAW_KEY)] = kind, body
        elif not key.startswith(b"Thumb::"):
            comments.append((kind, body))

    def raw(*names: bytes) -> bytes:
        for name in filter(known.__contains__, names):
            with suppress(ValueError, IndexError):
                return bytes.fromhex(_text(*known[name]).split(b"\n", 3)[3].decode())
        return b""

    photoshop, dpi = raw(b"8bim", b"iptc"), None
    if photoshop and not photoshop.startswith(b"8BIM"):
        photoshop = iptc_resource(photoshop)
    if first.get(b"pHYs", b"")[8:] == b"\1":
        dpi = resolution(*(n / INCHES_PER_METRE for n in struct.unpack(">IIx", first[b"pHYs"])))
    exif = (first.get(b"eXIf") or raw(b"exif", b"APP1")).removeprefix(EXIF_PREFIX)
    xmp = _text(*known[XMP_KEY]) if XMP_KEY in known else None
    return Metadata(exif or None, xmp, photoshop or None, dpi, tuple(comments))


def _profile(first: dict[bytes, bytes], mode: Mode) -> tuple[bytes | None, bool]:
    """In PNG's order of precedence. Also says whether it was implied, and not embedded."""
    embedded = _inflate(first[b"iCCP"].partition(b"\0")[2][1:]) if b"iCCP" in first else None
    if b"cICP" in first:
        return coded_profile(first[b"cICP"][0], first[b"cICP"][1], mode), True
    if embedded or b"sRGB" in first or not int.from_bytes(first.get(b"gAMA", b"")):
        return embedded, False
    gamma = 1e5 / int.from_bytes(first[b"gAMA"])
    corners = np.frombuffer(first[b"cHRM"], ">u4") / 1e5 if b"cHRM" in first else PRIMARIES[1]
    # Writers mean sRGB's curve by a gamma of 2.2, and browsers take it so.
    return matrix_profile(
        tuple(corners), None if abs(gamma - 2.2) < GAMMA_SLACK else gamma, mode
    ), True


def read(data: bytes, side: float | None) -> Picture:
    width, height, bits, colour_type = struct.unpack_from(">IIBB", data.ljust(26), 16)
    if data[12:16] == b"IHDR" and len(data) > 26:
        check_size(width, height)
    first: dict[bytes, bytes] = {}
    texts, plain = [], []
    for kind, body, whole in _chunks(data):
        if kind in PIXEL_CHUNKS:
            plain.append(whole)
        elif kind in TEXT_CHUNKS:
            texts.append((kind, bytes(body)))
        else:
            first.setdefault(kind, bytes(body))
    if b"acTL" in first:
        raise Refusal("is an animation (APNG); only still pictures are supported")
    picture = from_channels(vips.pixels_of(vips.load("png", b"".join([SIGNATURE, *plain]))))
    profile, implied = _profile(first, picture.mode)
    kept = (*COLOUR_CHUNKS, b"iCCP") if implied else COLOUR_CHUNKS
    chunks = tuple((kind, first[kind]) for kind in kept if kind in first)
    source = Source("PNG", max(8, bits), colour_chunks=chunks, implied_profile=implied)
    notices = [losses.C2PA] if b"caBX" in first else []
    if colour_type == PALETTE or bits < 8:
        notices.append("the palette cannot hold a mark, so the picture has 8 bits a channel")
    picture = replace(picture, profile=profile, metadata=_metadata(first, texts), source=source)
    return picture.noting(*notices)


def write(picture: Picture) -> tuple[bytes, list[str]]:
    metadata, source = picture.metadata, picture.source
    chunks = list(source.colour_chunks)
    if picture.profile and not (source.implied_profile and source.colour_chunks):
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if metadata.dpi:
        per_metre = (round(dots * INCHES_PER_METRE) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", XMP_KEY + bytes(5) + metadata.xmp))
    if metadata.photoshop:
        lines = metadata.photoshop.hex("\n", -36).encode()
        text = b"\niptc\n%8d\n%b\n" % (len(metadata.photoshop), lines)
        chunks.append((b"zTXt", RAW_KEY + b"iptc\0\0" + zlib.compress(text)))
    plain = vips.image_of(picture).pngsave_buffer(compression=4, filter="paeth", keep="none")
    header, *rest = (whole for kind, _, whole in _chunks(plain) if kind in PIXEL_CHUNKS)
    ours = (_chunk(*chunk) for chunk in (*chunks, *metadata.comments))
    return b"".join([SIGNATURE, header, *ours, *rest]), []
