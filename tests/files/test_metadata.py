import io
import struct

import pytest
from pictures import DISPLAY_P3, photo, stored
from PIL import ExifTags, Image, IptcImagePlugin, PngImagePlugin

THUMBNAIL = stored(photo(size=(60, 40)), "JPEG")
IPTC = b"\x1c\x02\x78\x00\x09A caption"
XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6" dc:rights="mine"'
    b' hdrgm:Version="1.0"><xmp:Thumbnails>AAAA</xmp:Thumbnails></rdf:Description></x:xmpmeta>'
)


def segment(kind, body):
    return b"\xff" + kind + struct.pack(">H", len(body) + 2) + body


def resource(number, body):
    return struct.pack(">4sH2xI", b"8BIM", number, len(body)) + body + bytes(len(body) % 2)


def exif_with_thumbnail():
    exif = Image.Exif()
    exif.update(
        {274: 6, 315: "An artist", 0x8769: {36867: "2020:01:02 03:04:05"}, 0x8825: {1: "N"}}
    )
    data = bytearray(exif.tobytes()[6:])
    link = 10 + 12 * struct.unpack_from(">H", data, 8)[0]
    struct.pack_into(">I", data, link, len(data))
    second = struct.pack(
        ">HHHIIHHII4x", 2, 0x201, 4, 1, len(data) + 30, 0x202, 4, 1, len(THUMBNAIL)
    )
    return b"Exif\0\0" + data + second + THUMBNAIL


@pytest.fixture
def source(tmp_path):
    extra = segment(
        b"\xed", b"Photoshop 3.0\0" + resource(0x404, IPTC) + resource(0x40C, THUMBNAIL)
    )
    extra += segment(b"\xeb", b"JP\0\1\0\0\0\1jumbjumdc2pa")
    options = {"xmp": XMP, "icc_profile": DISPLAY_P3, "dpi": (300, 240), "comment": "hello"}
    photo().save(tmp_path / "in.jpg", exif=bytes(exif_with_thumbnail()), extra=extra, **options)
    assert (tmp_path / "in.jpg").read_bytes().count(THUMBNAIL) == 2
    return tmp_path / "in.jpg"


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".avif", ".heic"])
def test_metadata_survives_there_and_back_or_is_named(robust, source, tmp_path, suffix):
    there = robust.sign_file(source, tmp_path / f"there{suffix}")
    assert THUMBNAIL not in there.output.read_bytes()
    assert any("C2PA" in notice for notice in there.notices)
    back = Image.open(robust.sign_file(there.output, tmp_path / "back.jpg").output)
    exif, xmp = back.getexif(), back.info["xmp"]
    assert (exif[315], exif.get(274, 1), exif.get_ifd(ExifTags.IFD.GPSInfo)[1]) == (
        "An artist",
        1,
        "N",
    )
    assert exif.get_ifd(ExifTags.IFD.Exif)[36867] == "2020:01:02 03:04:05"
    assert b'dc:rights="mine"' in xmp
    assert not any(stale in xmp for stale in (b"Thumbnails", b"hdrgm", b'Orientation="6"'))
    assert back.info["icc_profile"] == DISPLAY_P3
    if suffix in (".jpg", ".png", ".tif"):
        assert IptcImagePlugin.getiptcinfo(back)[2, 120] == b"A caption"
        assert back.info["dpi"] == (240, 300)  # turned with the picture
    else:
        assert sum("IPTC" in notice or "resolution" in notice for notice in there.notices) == 2


def test_strip_leaves_only_the_profile(robust, source, tmp_path):
    after = Image.open(robust.sign_file(source, tmp_path / "out.jpg", strip=True).output)
    assert [name for name, _ in after.applist] == ["APP0", "APP2"]
    assert after.info["icc_profile"] == DISPLAY_P3 and after.size == (400, 600)


def test_comments_are_kept_in_their_own_format(robust, source, tmp_path):
    assert (
        Image.open(robust.sign_file(source, tmp_path / "a.jpg").output).info["comment"] == b"hello"
    )
    text = PngImagePlugin.PngInfo()
    text.add_text("parameters", "a prompt", zip=True)
    photo().save(tmp_path / "in.png", pnginfo=text)
    after = Image.open(robust.sign_file(tmp_path / "in.png", tmp_path / "b.png").output)
    assert after.text == {"parameters": "a prompt"}


def test_a_gain_map_is_named(robust, tmp_path):
    photo().save(buffer := io.BytesIO(), "MPO", save_all=True, append_images=[photo()], xmp=XMP)
    (tmp_path / "in.jpg").write_bytes(buffer.getvalue())
    assert "gain map" in robust.sign_file(tmp_path / "in.jpg", tmp_path / "out.jpg").notices[0]
