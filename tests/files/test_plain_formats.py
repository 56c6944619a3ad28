"""A JPEG, PNG, WebP, TIFF, GIF or BMP on which viewers can disagree is not `verified`."""

import io
import struct
import zlib

import numpy as np
import pytest
from crafted import chunk, jpeg, png, segment, tiff, turn, webp_with
from heif_files import gain_map_metadata
from pictures import DISPLAY_P3, photo, stored
from PIL import Image

import readme_jax
from readme_jax.files.codec import decode
from readme_jax.files.formats.jpeg_segments import (
    GAIN_MAP_PREFIX,
    MORE_XMP_PREFIX,
    SCAN,
    XMP_PREFIX,
    segments_of,
)
from readme_jax.files.tags import LONG, SHORT

SMALL, OTHER = photo(size=(96, 64)), photo("chelsea", (96, 64))
GREY, PALETTE = SMALL.convert("L"), SMALL.quantize(200)
GAIN_MAP_XMP = b"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" %b>%b
</rdf:Description></rdf:RDF></x:xmpmeta>"""


def with_gain_map(image, main_segment, map_segment):
    """A JPEG whose list of images (MPF) points to a gain map after its end."""
    gain_map = jpeg(OTHER.convert("L"), map_segment)

    def main(length):
        tags = struct.pack(">HHI4s", 0xB000, 7, 4, b"0100") + struct.pack(">HHII", 0xB001, 4, 1, 2)
        tags += struct.pack(">HHII", 0xB002, 7, 32, 50)
        offset = max(0, length - 28)  # from the list's own header, which follows JFIF's segment
        images = struct.pack(">III4xIII4x", 0x030000, length, 0, 0, len(gain_map), offset)
        return jpeg(
            image, (0xE2, b"MPF\0MM\0*\0\0\0\x08\0\3" + tags + bytes(4) + images), main_segment
        )

    return main(len(main(0))) + gain_map


def with_iso_gain_map(stored_headroom, other_headroom, image=SMALL):
    metadata = gain_map_metadata(stored_headroom, other_headroom)
    return with_gain_map(
        image, (0xE2, GAIN_MAP_PREFIX + bytes(4)), (0xE2, GAIN_MAP_PREFIX + metadata)
    )


def with_xmp_gain_map(attributes, elements=b"", encoding="utf-8"):
    main = XMP_PREFIX + GAIN_MAP_XMP % (b"", b"")
    packet = GAIN_MAP_XMP % (
        b'hdrgm:GainMapMax="4" hdrgm:HDRCapacityMax="4" ' + attributes,
        elements,
    )
    return with_gain_map(SMALL, (0xE1, main), (0xE1, XMP_PREFIX + packet.decode().encode(encoding)))


def with_extended_xmp(*pieces):
    """A JPEG that is followed by another, whose XMP is in pieces of `(offset, text)`."""
    start = MORE_XMP_PREFIX + b"A" * 32 + (99).to_bytes(4)
    return jpeg(SMALL) + jpeg(GREY, *((0xE1, start + at.to_bytes(4) + text) for at, text in pieces))


def scan_starts(data):
    return [each.start for each in segments_of(data) if each.marker == SCAN]


def jpeg_with_late_table():
    data = jpeg(SMALL, progressive=True)
    at = scan_starts(data)[-1]
    return data[:at] + segment(0xDB, b"\0" + b"\x40" * 64) + data[at:]


def jpeg_of_two_pictures():
    first, second = jpeg(OTHER, progressive=True), jpeg(SMALL, progressive=True)
    return first[:-2] + second[second.index(b"\xff\xc4") :]


def jpeg_with_zeroed_scan_header(data):
    end = next(each.end for each in segments_of(data) if each.marker == SCAN)
    return data[: end - 3] + bytes(3) + data[end:]


WRONG_RESTART = jpeg(SMALL, restart_marker_rows=1).replace(b"\xff\xd1", b"\xff\xd2", 1)


def png_in_bands(second_band_at):
    """A PNG with Apple's table of two bands, in which the second starts at the given `IDAT`."""
    rows = [b"\0" + row.tobytes() for row in np.asarray(GREY)]
    deflater = zlib.compressobj()
    pieces = [
        deflater.compress(b"".join(rows[start:end])) + deflater.flush(mode)
        for start, end, mode in (
            (0, 32, zlib.Z_FULL_FLUSH),
            (32, 48, zlib.Z_FULL_FLUSH),
            (48, 64, zlib.Z_FINISH),
        )
    ]
    pixels = [chunk(b"IDAT", piece) for piece in pieces]
    offset = 40 + sum(map(len, pixels[:second_band_at]))
    table = chunk(b"iDOT", struct.pack(">7I", 2, 0, 32, 40, 32, 32, offset))
    return stored(GREY)[:33] + table + b"".join(pixels) + chunk(b"IEND", b"")


def png_with_short_palette():
    data = stored(PALETTE)
    start = data.index(b"PLTE") + 4
    end = start + int.from_bytes(data[start - 8 : start - 4]) + 4
    return data[: start - 8] + chunk(b"PLTE", data[start : start + 300]) + data[end:]


def tiff_of(*entries):
    """An uncompressed grey TIFF with more entries. `GREY` is at offset 8, and another after it."""
    pixels = GREY.tobytes() + OTHER.convert("L").tobytes()
    usual = [(256, LONG, 1, 96), (257, LONG, 1, 64), (258, SHORT, 1, 8), (262, SHORT, 1, 1)]
    usual += [(273, LONG, 1, 8), (279, LONG, 1, 96 * 64)]
    listed = sorted([*usual, *entries], key=lambda entry: entry[0])
    table = b"".join(struct.pack("<HHII", *entry) for entry in listed)
    header = b"II*\0" + struct.pack("<I", 8 + len(pixels))
    return header + pixels + struct.pack("<H", len(listed)) + table + bytes(4)


def tiff_with_extra_strip():
    data = tiff_of()
    data = data.replace(
        struct.pack("<HHII", 273, LONG, 1, 8), struct.pack("<HHII", 273, LONG, 2, len(data))
    )
    return data + struct.pack("<II", 8, 8 + 96 * 64)


GIF = stored(PALETTE, "GIF", interlace=False)
GIF_IMAGE_AT = GIF.index(b",\0\0\0\0")
CLEAR_FIRST_COLOUR, NO_CLEAR_COLOUR = b"!\xf9\4\1\0\0\0\0", b"!\xf9\4\0\0\0\0\0"


def bmp_with(at, value, data=None):
    data = data or stored(SMALL, "BMP")
    return data[:at] + struct.pack("<I", value) + data[at + 4 :]


def bmp_with_skipped_rows():
    data = stored(SMALL.quantize(256), "BMP")
    pixels_at = int.from_bytes(data[10:14], "little")
    return bmp_with(30, 1, data)[:pixels_at] + b"\0\2\0\x3f" + b"\x60\5\0\0\0\1"


# Each case gives a file, and words from the cause that must be named.
NOT_PLAIN = {
    "JPEG: ISO gain map for ordinary screens": (with_iso_gain_map(4, 0), "gain map"),
    "JPEG: headrooms that round to one number": (with_iso_gain_map(2**30, 2**30 + 1), "gain map"),
    "JPEG: XMP calls the picture HDR": (
        with_xmp_gain_map(b'hdrgm:BaseRenditionIsHDR="True"'),
        "gain map",
    ),
    "JPEG: the same, escaped": (
        with_xmp_gain_map(b'hdrgm:BaseRenditionIsHDR="&#84;rue"'),
        "gain map",
    ),
    "JPEG: the same, as an element": (
        with_xmp_gain_map(b"", b"<hdrgm:BaseRenditionIsHDR>True</hdrgm:BaseRenditionIsHDR>"),
        "gain map",
    ),
    "JPEG: the same, in UTF-16": (
        with_xmp_gain_map(b'hdrgm:BaseRenditionIsHDR="True"', encoding="utf-16"),
        "gain map",
    ),
    "JPEG: a negative headroom": (with_xmp_gain_map(b'hdrgm:HDRCapacityMin="-9"'), "gain map"),
    "JPEG: a property split around a decoy": (
        with_extended_xmp((0, b"BaseRendition"), (5, b"decoy"), (13, b'IsHDR="True"')),
        "gain map",
    ),
    "JPEG: a table after a scan": (jpeg_with_late_table(), "misplaced segment"),
    "JPEG: two pictures' scans": (jpeg_of_two_pictures(), "more than once"),
    "JPEG: both RGB and YCbCr": (jpeg(SMALL, (0xEE, b"Adobe\0\x64" + bytes(5))), "RGB or YCbCr"),
    "JPEG: a wrong restart marker": (WRONG_RESTART, "damaged"),
    "JPEG: the same, behind a harmless warning": (
        jpeg_with_zeroed_scan_header(WRONG_RESTART),
        "damaged",
    ),
    "PNG: late transparency": (png(GREY, late=[(b"tRNS", b"\0\x50")]), "tRNS"),
    "PNG: transparency twice": (png(GREY, (b"tRNS", b"\0\1"), (b"tRNS", b"\0\x50")), "tRNS"),
    "PNG: a transparent colour out of range": (png(GREY, (b"tRNS", b"\1\x50")), "tRNS"),
    "PNG: an unknown critical chunk": (png(SMALL, (b"CgBI", bytes(4))), "unknown or misplaced"),
    "PNG: bands that skip rows": (png_in_bands(2), "iDOT"),
    "PNG: a short palette": (png_with_short_palette(), "palette"),
    "WebP: two images": (
        webp_with(stored(SMALL, "WEBP"), b"VP8 ", stored(OTHER, "WEBP")[20:]),
        "repeated or misplaced",
    ),
    "WebP: alpha after the image": (
        webp_with(stored(SMALL, "WEBP"), b"ALPH", b"\0" + GREY.tobytes()),
        "repeated or misplaced",
    ),
    "TIFF: two lists of strips": (tiff_of((273, LONG, 1, 8 + 96 * 64)), "repeated"),
    "TIFF: a strip too many": (tiff_with_extra_strip(), "strips"),
    "TIFF: a predictor with no compression": (tiff_of((317, SHORT, 1, 2)), "unusual"),
    "TIFF: reversed bits": (tiff_of((266, SHORT, 1, 2)), "unusual"),
    "TIFF: a larger preview": (
        tiff((SMALL, {}), (OTHER.resize((192, 128)), {"subfiletype": 1})),
        "preview",
    ),
    "GIF: a larger canvas": (GIF[:6] + struct.pack("<HH", 192, 128) + GIF[10:], "canvas"),
    "GIF: two transparent colours": (
        GIF[:GIF_IMAGE_AT] + CLEAR_FIRST_COLOUR + NO_CLEAR_COLOUR + GIF[GIF_IMAGE_AT:],
        "repeated or misplaced",
    ),
    "GIF: a frame behind a stray byte": (GIF[:-1] + b"\0" + GIF[GIF_IMAGE_AT:], "misplaced"),
    "GIF: missing rows": (GIF.replace(b"\x60\0\x40\0", b"\x60\0\x80\0", 2), "damaged"),
    "BMP: pixels at another offset": (
        bmp_with(10, 54 + 96 * 64 * 3, stored(OTHER, "BMP") + stored(SMALL, "BMP")[54:]),
        "misplaced",
    ),
    "BMP: skipped rows": (bmp_with_skipped_rows(), "unusual"),
}
PLAIN = {
    "JPEG: ISO gain map": with_iso_gain_map(0, 2),
    "JPEG: XMP gain map": with_xmp_gain_map(
        b'hdrgm:BaseRenditionIsHDR="False" hdrgm:HDRCapacityMin="0"'
    ),
    "JPEG: XMP gain map in elements": with_xmp_gain_map(
        b"", b"<hdrgm:HDRCapacityMin>0.5</hdrgm:HDRCapacityMin>"
    ),
    "JPEG: extended XMP": with_extended_xmp((13, b'IsHDR="False"'), (0, b"BaseRendition")),
    "JPEG: progressive": jpeg(SMALL, progressive=True),
    "JPEG: RGB": jpeg(SMALL, keep_rgb=True),
    "JPEG: CMYK": jpeg(SMALL.convert("CMYK")),
    "JPEG: a camera's zeroed scan header": jpeg_with_zeroed_scan_header(jpeg(SMALL)),
    "JPEG: spare bytes before the end": jpeg(SMALL)[:-2] + bytes(40) + b"\xff\xd9",
    "JPEG: no end marker": jpeg(SMALL)[:-2],
    "PNG: Apple's bands": png_in_bands(1),
    "PNG: a palette with transparency": stored(PALETTE, transparency=3),
    "PNG: a transparent colour": stored(SMALL, transparency=(1, 2, 3)),
    "WebP: alpha": stored(Image.merge("RGBA", (*SMALL.split(), GREY)), "WEBP"),
    "TIFF: one strip": tiff_of(),
    "TIFF: tiles and a preview": tiff(
        (SMALL, {"tile": (32, 48)}), (OTHER.reduce(2), {"subfiletype": 1})
    ),
    **{
        f"TIFF: {name}": stored(SMALL, "TIFF", compression=name)
        for name in ("tiff_lzw", "jpeg", "packbits")
    },
    "GIF: a palette": GIF,
    "GIF: grey": stored(GREY, "GIF"),
    "GIF: transparency": stored(PALETTE, "GIF", transparency=3),
    **{f"BMP: {mode}": stored(SMALL.convert(mode), "BMP") for mode in ("1", "L", "P", "RGB")},
}


@pytest.mark.parametrize("case", NOT_PLAIN)
def test_an_unknown_structure_is_named(case):
    data, cause = NOT_PLAIN[case]
    picture = decode(data)
    assert picture.disputed and any(
        cause in note and "because" in note for note in picture.unchecked
    )


@pytest.mark.parametrize("case", PLAIN)
def test_a_known_structure_is_plain(case):
    picture = decode(PLAIN[case])
    assert not picture.disputed, picture.unchecked


def test_real_files_are_plain(shared):
    paths = [p for p in (shared / "formats").iterdir() if p.name not in ("anim.webp", "ball.png")]
    assert len(paths) > 20
    assert [path.name for path in paths if decode(path.read_bytes()).disputed] == []


def test_a_gain_map_for_ordinary_screens_is_partial_as_bytes_and_in_pillow(robust, signed_small):
    assert robust.verify(with_iso_gain_map(0, 2, signed_small)).verdict == "verified"
    data = with_iso_gain_map(4, 0, signed_small)
    for given in (data, Image.open(io.BytesIO(data))):
        result = robust.verify(given)
        assert result.verdict == "partial" and "viewers_differ" in result.note_codes


@pytest.mark.parametrize("name", ["JPEG", "PNG", "WebP", "TIFF", "AVIF", "HEIC"])
def test_our_file_stays_plain_with_a_record_inside(robust, name):
    signer = readme_jax.Signer(robust.key, c2pa=True, threads=1)
    source = stored(photo(size=(401, 301)), exif=turn(6), icc_profile=DISPLAY_P3)
    signed = signer.sign_bytes(source, format=name).data
    assert not decode(signed).disputed and robust.verify(signed).verdict == "verified"
