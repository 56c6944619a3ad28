"""Reads and writes PNG. libvips codes the pixels, and this module handles the other chunks.

Where decoders differ on a chunk, it follows browsers.
"""

import struct
import zlib
from contextlib import suppress
from dataclasses import replace

from readme_jax.errors import Refusal
from readme_jax.files import inventory, mirroring
from readme_jax.files.formats import png_colour, png_plain, vips
from readme_jax.files.formats.png_chunks import (
    GREY,
    PALETTE,
    PIXEL_CHUNKS,
    RGB,
    SIGNATURE,
    Chunk,
    chunk_bytes,
    chunks_of,
)
from readme_jax.files.inventory import Survey
from readme_jax.files.limits import check_metadata_size, check_size, counted, inflated
from readme_jax.files.metadata import (
    EXIF_PREFIX,
    asks_for_a_turn,
    iptc_resource,
    resolution,
    unturned,
)
from readme_jax.files.plain import disputed_if, why_not_plain
from readme_jax.imaging.picture import Metadata, Picture, Source, from_channels

# Any of these marks an animation, since some viewers show a frame even without `acTL`.
ANIMATION_CHUNKS = (b"acTL", b"fcTL", b"fdAT")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# These describe how the input's pixels were coded, so they are dropped without a notice.
CODING_CHUNKS = (b"iDOT", b"sBIT", b"hIST")
XMP_KEY = b"XML:com.adobe.xmp"
# ImageMagick and ExifTool keep EXIF, XMP and IPTC in text chunks whose keys start with this.
RAW_KEY = b"Raw profile type "
RAW_EXIF_KEYS = (RAW_KEY + b"exif", RAW_KEY + b"APP1")
XMP_KEYS = (XMP_KEY, RAW_KEY + b"xmp")
METADATA_KEYS = (*XMP_KEYS, *RAW_EXIF_KEYS, RAW_KEY + b"iptc", RAW_KEY + b"8bim")
# Pillow takes text under these keys for EXIF and for XMP, so it is not kept as a comment.
PILLOW_EXIF_KEY = b"exif"
PILLOW_XMP_KEY = b"xmp"
INCHES_PER_METRE = 1 / 0.0254


def _text(chunk: Chunk) -> bytes:
    """Returns a text chunk's text, decompressed if need be, or empty bytes if it is damaged."""
    rest = chunk.body.partition(b"\0")[2]
    if chunk.kind == b"iTXt":
        text = rest[2:].split(b"\0", 2)[-1]
        return inflated(text) if any(rest[:1]) else text
    return inflated(rest[1:]) if chunk.kind == b"zTXt" else rest


def _value(key: bytes, chunk: Chunk) -> bytes:
    """Returns the metadata in a text chunk: XMP as it is, or a raw profile decoded from hex."""
    return _text(chunk) if key == XMP_KEY else _from_hex(_text(chunk))


def _from_hex(text: bytes) -> bytes:
    """Returns the bytes in a raw profile's text, or empty bytes if it is malformed."""
    with suppress(ValueError, IndexError):
        return bytes.fromhex(text.split(b"\n", 3)[3].decode())
    return b""


def _colour_tags(chunks: list[Chunk]) -> list[tuple[bytes, bytes]]:
    """Returns the type and body of each colour chunk that is intact and early enough to count."""
    return [(c.kind, c.body) for c in chunks if c.kind in png_colour.KINDS and c.early and c.intact]


def _transparency(chunks: list[Chunk]) -> bytes:
    """Returns the body of the `tRNS` chunk that browsers obey, or empty bytes."""
    colour_type, palette = chunks[0].body[9], 0
    for chunk in chunks:
        if chunk.kind == b"PLTE":
            palette = len(chunk.body) // 3
        elif chunk.kind == b"tRNS" and chunk.early and chunk.intact:
            body, needed = chunk.body, {GREY: 2, RGB: 6}.get(colour_type)
            if needed and len(body) >= needed:
                return body[:needed]
            if colour_type == PALETTE and len(body) <= palette:
                return body
    return b""


def survey(data: bytes) -> Survey:
    if data[12:16] == b"IHDR" and len(data) > 24:
        check_size(*struct.unpack_from(">II", data, 16))
    chunks = list(counted(chunks_of(data)))
    parts = inventory.trailing(data[len(SIGNATURE) + sum(len(c.whole) for c in chunks) :])
    parts += png_colour.parts(_colour_tags(chunks))
    found: dict[bytes, bytes] = {}
    comments, dpi, turns = [], None, False
    for chunk in chunks:
        kind = chunk.kind
        if kind in (*PIXEL_CHUNKS, *CODING_CHUNKS, b"tRNS"):
            continue
        body, intact = chunk.body, chunk.intact
        key = body[:80].partition(b"\0")[0]
        if kind in ANIMATION_CHUNKS:
            raise Refusal("is an animation (APNG); only still pictures are supported")
        if kind in png_colour.KINDS:
            parts += [] if chunk.early and intact else [inventory.IGNORED_COLOUR]
        elif not intact:
            parts.append(inventory.unknown("damaged PNG chunk", kind, body))
        elif kind == b"caBX":
            parts.append(inventory.MANIFEST)
        elif kind == b"pHYs" and len(body) == 9 and not dpi:
            *density, in_metres = struct.unpack(">IIB", body)
            parts += inventory.pixel_shape(*density)
            dpi = resolution(*(n / INCHES_PER_METRE * (in_metres == 1) for n in density))
        elif kind == b"eXIf" and kind not in found:
            found[kind], turns = body, chunk.early and not body.startswith(EXIF_PREFIX)
        elif kind not in TEXT_CHUNKS:
            parts.append(inventory.unknown("PNG chunk", kind, body))
        elif key in METADATA_KEYS and key not in found:
            found[key] = _value(key, chunk)
            parts += [] if found[key] else [inventory.unknown("PNG text", key)]
        elif key in (*METADATA_KEYS, PILLOW_EXIF_KEY, PILLOW_XMP_KEY) or key.startswith(b"Thumb::"):
            parts.append(inventory.unknown("PNG text", key))
        else:
            comments.append((kind, body))
    exifs = [found.get(key, b"") for key in (b"eXIf", *RAW_EXIF_KEYS)]
    exifs = list(dict.fromkeys(exif.removeprefix(EXIF_PREFIX) for exif in exifs if exif))
    parts += [inventory.SECOND_BLOCK] * (len(exifs) > 1) + [inventory.COMMENTS] * bool(comments)
    parts += [inventory.IGNORED_TURN] * any(map(asks_for_a_turn, exifs[turns:]))
    exif = next(iter(exifs), None)
    photoshop = found.get(RAW_KEY + b"8bim") or found.get(RAW_KEY + b"iptc")
    if photoshop and not photoshop.startswith(b"8BIM"):
        photoshop = iptc_resource(photoshop)
    xmps = list(dict.fromkeys(found[key] for key in XMP_KEYS if found.get(key)))
    parts += [inventory.SECOND_BLOCK] * (len(xmps) > 1)
    exif, xmp = exif if turns else unturned(exif), next(iter(xmps), None)
    metadata = Metadata(exif, xmp, photoshop or None, dpi, tuple(comments))
    return Survey(metadata, parts, why_not_plain(lambda: _check_plain(chunks, exif, turns)))


def _check_plain(chunks: list[Chunk], exif: bytes | None, is_obeyed: bool) -> None:
    """Checks the PNG's structure, and that no orientation tag flips it in only some viewers."""
    png_plain.check(chunks)
    exifs, xmps, total = [], [], 0
    for chunk in chunks:
        key = bytes(chunk.whole[8:88]).partition(b"\0")[0] if chunk.kind in TEXT_CHUNKS else b""
        if chunk.kind == b"eXIf":
            exifs.append(chunk.body)
        elif key in (XMP_KEY, PILLOW_XMP_KEY, PILLOW_EXIF_KEY, *RAW_EXIF_KEYS):
            text = _text(chunk)
            total += len(text)
            check_metadata_size(total)  # each of many chunks could inflate to the limit
            if key in (XMP_KEY, PILLOW_XMP_KEY):
                xmps.append(text)
            else:
                exifs.append(_from_hex(text) if key in RAW_EXIF_KEYS else text)
    exifs = [block.removeprefix(EXIF_PREFIX) for block in exifs]
    mirroring.check(exifs, xmps, obeyed=exif if is_obeyed else None)


def read(data: bytes) -> Picture:
    chunks = list(counted(chunks_of(data)))
    plain = [chunk for chunk in chunks if chunk.kind in PIXEL_CHUNKS]
    if not all(chunk.intact for chunk in plain):
        raise Refusal("is a damaged PNG: a checksum is wrong")
    places = [index for index, chunk in enumerate(chunks) if chunk.kind == b"IDAT"]
    if chunks[0].kind != b"IHDR" or not places or places[-1] - places[0] >= len(places):
        raise Refusal("is a damaged PNG: its chunks are missing or out of order")
    pieces: list[bytes | memoryview] = [SIGNATURE, *(chunk.whole for chunk in plain if chunk.early)]
    if transparency := _transparency(chunks):
        pieces.append(chunk_bytes(b"tRNS", transparency))
    pieces += [chunk.whole for chunk in plain if not chunk.early]
    picture = from_channels(vips.pixels_of(vips.load("png", b"".join(pieces))))
    bits, colour_type = chunks[0].body[8:10]
    picture = replace(picture, source=Source("PNG", max(8, bits)))
    if colour_type == PALETTE or bits < 8:
        picture = picture.noting(
            "the palette cannot hold a mark, so the picture has 8 bits a channel"
        )
    picture = disputed_if(why_not_plain(lambda: png_plain.check_indices(chunks)), picture)
    return png_colour.tagged(picture, _colour_tags(chunks))


def write(picture: Picture) -> bytes:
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
    header, *rest = (chunk.whole for chunk in chunks_of(plain) if chunk.kind in PIXEL_CHUNKS)
    ours = (chunk_bytes(*chunk) for chunk in (*chunks, *metadata.comments))
    return b"".join([SIGNATURE, header, *ours, *rest])
