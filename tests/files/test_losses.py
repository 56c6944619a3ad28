"""What an input held is in its output, or is named in a notice."""

import io
import struct

import numpy as np
import pillow_heif
import pytest
import tifffile
from crafted import VIDEO, box, chrm, exif, gama, jpeg, png, tiff, turn, webp_with
from pictures import DISPLAY_P3, difference, photo, stored
from PIL import Image

from readme_jax import ReadmeError
from readme_jax.files import losses
from readme_jax.files.codec import decode, encode, fitted_to_format
from readme_jax.files.formats.heif import C2PA_UUID
from readme_jax.imaging.picture import Metadata, Picture, Source

pillow_heif.register_heif_opener()
SMALL = photo(size=(96, 64))
WRITTEN = ("JPEG", "PNG", "WebP", "TIFF", "AVIF", "HEIC")
GEO = [(33550, "d", 3, (0.5, 0.5, 0.0)), (33922, "d", 6, (0, 0, 0, 4e5, 5e6, 0))]
GEO += [(34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633))]
CREDIT, NAME = "© Müller\0".encode(), "写真家\0".encode()
WORDS = exif((274, 3, 1, b"\0\1"), (315, 129, len(NAME), NAME), (33432, 2, len(CREDIT), CREDIT))


def copied(data, name=None, strip=False):
    """The signer's path through this package."""
    picture = decode(data)
    name = name or picture.source.format
    picture = fitted_to_format(picture, name, strip)
    output, notices = encode(picture, name)
    return output, [*picture.notices, *notices]


@pytest.mark.parametrize("name", WRITTEN)
def test_a_plain_file_loses_nothing(name):
    assert copied(stored(SMALL, name.replace("HEIC", "HEIF")))[1] == []
    assert copied(jpeg(SMALL, icc_profile=DISPLAY_P3, xmp=b"<x/>"), name)[1] == []


LOST = {
    "video": jpeg(SMALL) + VIDEO,
    "data after": stored(SMALL) + b"anything at all",
    "APP12 (Ducky)": jpeg(SMALL, (0xEC, b"Ducky\0\1")),
    "APP11": jpeg(SMALL, (0xEB, b"JP\0\2 not a manifest")),
    "second block": jpeg(SMALL, (0xE1, b"Exif\0\0" + WORDS), (0xE1, b"Exif\0\0" + turn(1))),
    "the EXIF is": jpeg(SMALL, (0xE1, b"Exif\0\0damaged")),
    "chunks oFFs, tIME": png(SMALL, (b"oFFs", bytes(9)), late=[(b"tIME", bytes(7))]),
    "chunk ?? is": png(SMALL, (b"{\x1b  ", b"")),
    "colour tag": png(SMALL, (b"iCCP", b"name\0\0junk")),
    "WebP chunk PSAI": webp_with(stored(SMALL, "WEBP"), b"PSAI", b"layers"),
    "TIFF tag 65000": tiff((SMALL, {"extratags": [(65000, "s", 0, "private")]})),
    "Photoshop layers": tiff((SMALL, {"extratags": [(37724, "B", 9, bytes(9))]})),
    "HEIF box sefd": stored(SMALL, "AVIF") + box(b"sefd", b"data"),
}


@pytest.mark.parametrize("words", LOST)
def test_whatever_is_dropped_is_named(words):
    (notice,) = copied(LOST[words])[1]
    assert words in notice


def test_a_manifest_has_one_notice_in_every_format():
    for data in (
        jpeg(SMALL, (0xEB, b"JP\0\1\0\0\0\1jumbjumdc2pa"), (0xEB, b"JP\0\1\0\0\0\2more")),
        png(SMALL, (b"caBX", stored(SMALL, "JPEG"))),
        webp_with(stored(SMALL, "WEBP"), b"C2PA", b"manifest"),
        tiff((SMALL, {"extratags": [(52545, "B", 9, bytes(9))]})),
        stored(SMALL, "AVIF") + box(b"uuid", C2PA_UUID),
    ):
        assert copied(data)[1] == copied(data, strip=True)[1] == [losses.C2PA]
        assert decode(data).unchecked == ()


def test_strip_names_no_metadata_but_still_a_video():
    (notice,) = copied(jpeg(SMALL, (0xEC, b"Ducky"), exif=b"Exif\0\0" + WORDS) + VIDEO, strip=True)[
        1
    ]
    assert "video" in notice


def test_what_the_other_format_has_no_place_for_is_named():
    odd = jpeg(SMALL, (0xE1, b"Exif\0\0" + exif((315, 2, 2, b"a"), (50341, 7, 8, b"PrintIM\0"))))
    assert copied(odd)[1] == [] and "EXIF tag 50341" in copied(odd, "TIFF")[1][0]
    assert "comments" in copied(jpeg(SMALL, comment="hello"), "PNG")[1][0]
    assert (
        "XMP"
        in copied(png(SMALL, (b"iTXt", b"XML:com.adobe.xmp" + bytes(5) + b"x" * 70000)), "JPEG")[1][
            0
        ]
    )
    four = np.asarray(SMALL.convert("RGBA"))
    assert "extra channel" in copied(tiff((four, {"extrasamples": [0]})), "PNG")[1][0]


def test_srgbs_own_corners_in_a_tiff_are_no_loss():
    assert copied(tiff((SMALL, {"extratags": [(318, 5, 2, (3127, 10000, 329, 1000))]})))[1] == []


def test_a_makers_notes_are_moved_only_in_a_tiff_and_a_notice_says_so():
    tags = Image.Exif()
    tags[0x8769] = {37500: b"a maker's notes"}
    data = jpeg(SMALL, exif=tags)
    output, (notice,) = copied(data, "TIFF")
    assert b"a maker's notes" in output and "moved" in notice and copied(data)[1] == []


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_geotiff_keeps_its_place_depth_and_resolution(bigtiff, byteorder):
    deep = np.asarray(SMALL, np.uint16) * 251
    options = {"extratags": GEO, "resolution": (300, 150), "resolutionunit": "INCH"}
    data = tiff((deep, options), bigtiff=bigtiff, byteorder=byteorder)
    output, notices = copied(data)
    with tifffile.TiffFile(io.BytesIO(output)) as file:
        page = file.pages[0]
        assert [page.tags[tag].value for tag, *_ in GEO] == [value for *_, value in GEO]
        assert np.array_equal(page.asarray(), deep) and page.resolution == (300, 150)
    assert notices == [] and copied(data, "PNG")[1] == ["the GeoTIFF position is not kept"]


def test_a_place_is_not_kept_for_pixels_that_were_turned():
    data = tiff((SMALL, {"extratags": [*GEO, (274, "H", 1, 3)]}))
    assert copied(data)[1] == ["the GeoTIFF position is not kept"]


@pytest.mark.parametrize("name", WRITTEN)
def test_words_are_kept_byte_for_byte_there_and_back(name):
    first, notices = copied(jpeg(SMALL, (0xE1, b"Exif\0\0" + WORDS)), "TIFF")
    there, more = copied(first, name)
    back, yet_more = copied(there, "TIFF")
    assert CREDIT in back and NAME in back and notices + more + yet_more == []
    assert struct.pack(">HHI", 315, 129, len(NAME)) in back


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("name", ["JPEG", "PNG", "WebP", "AVIF", "HEIC"])
def test_exif_is_not_rewritten_so_a_makers_offsets_hold(name, bits):
    block = WORDS + b"a maker's notes, which nothing points to"
    pixels = np.asarray(SMALL) if bits == 8 else np.asarray(SMALL, np.uint16) * 257
    picture = Picture(pixels, metadata=Metadata(block), source=Source(bits=bits))
    output = encode(fitted_to_format(picture, name), name)[0]
    assert decode(output).metadata.exif == block
    assert Image.open(io.BytesIO(output)).getexif()[33432].encode("latin-1") == CREDIT[:-1]


@pytest.mark.parametrize("name", ["JPEG", "PNG", "TIFF"])
def test_two_resolutions_in_exif_are_kept_and_turn_with_the_picture(name):
    across, down = (struct.pack(">II", dots, 1) for dots in (300, 150))
    block = exif((274, 3, 1, b"\0\6"), (282, 5, 1, across), (283, 5, 1, down), (296, 3, 1, b"\0\2"))
    after = Image.open(io.BytesIO(copied(jpeg(SMALL, (0xE1, b"Exif\0\0" + block)), name)[0]))
    assert np.allclose(np.array(after.info["dpi"], float), (150, 300), atol=0.02)
    assert (after.getexif()[282], after.getexif()[283]) == (150, 300)


def test_premultiplied_colours_are_kept():
    veiled = Image.new("RGBA", (96, 64), (99, 99, 99, 183))
    multiplied = Image.frombytes("RGBa", veiled.size, veiled.convert("RGBa").tobytes())
    pillow_heif.encode("RGBa", veiled.size, multiplied.tobytes(), heic := io.BytesIO(), quality=-1)
    for data in (
        stored(veiled, "AVIF", quality=100, alpha_premultiplied=True),
        heic.getvalue(),
        tiff(
            (
                np.frombuffer(multiplied.tobytes(), np.uint8).reshape(64, 96, 4),
                {"extrasamples": ["assocalpha"]},
            )
        ),
    ):
        assert difference(Image.open(io.BytesIO(copied(data)[0])), veiled) < 1.5


def test_a_colour_tag_that_tools_drop_gets_a_warning():
    (notice,) = copied(png(SMALL, gama(50994)))[1]
    assert "many tools drop" in notice
    assert copied(png(SMALL, gama(45455)))[1] == []


def test_chunks_that_browsers_pass_over_do_not_stop_signing(robust):
    data = png(photo(), (b"iCCP", b"name\0\0junk"), chrm([0] * 8), gama(45455))
    assert robust.verify(robust.signer.sign_bytes(data).data)


@pytest.mark.parametrize("kind", ["GIF", "BMP"])
def test_a_gif_or_bmp_is_read_and_signed_as_another_format(robust, kind):
    assert robust.verify(stored(robust.sign(photo().convert("L")), kind))
    with pytest.raises(
        ReadmeError, match=f"is a {kind}, which is read but not written; sign it as"
    ):
        robust.signer.sign_bytes(stored(photo(), kind))
    with pytest.raises(ReadmeError, match="read but not written"):
        robust.signer.sign_bytes(stored(photo()), format=kind)
    assert robust.verify(robust.signer.sign_bytes(stored(photo(), kind), format="png").data)
