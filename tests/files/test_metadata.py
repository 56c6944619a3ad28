import io
import struct
from xml.etree import ElementTree

import numpy as np
import pytest
from pictures import DISPLAY_P3, photo, stored
from PIL import ExifTags, Image, IptcImagePlugin, PngImagePlugin

from readme_jax.files import losses
from readme_jax.files.codec import decode, encode, fitted_to_format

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


def packet(attributes="", elements=""):
    return f"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
xmlns:dcterms="http://purl.org/dc/terms/" xmlns:t="http://purl.org/dc/terms/"
xmlns:mwg-rs="http://www.metadataworkinggroup.com/schemas/regions/"
xmlns:stArea="http://ns.adobe.com/xmp/sType/Area#" xmlns:a="http://ns.adobe.com/xmp/sType/Area#"
xmlns:stDim="http://ns.adobe.com/xap/1.0/sType/Dimensions#"
xmlns:MP="http://ns.microsoft.com/photo/1.2/" t:title="kept" {attributes}>{elements}
</rdf:Description></rdf:RDF></x:xmpmeta>""".encode()


def written_again(xmp, orientation=1, name="JPEG", image=None):
    """The pixels, the XMP and the notices after the signer's reading and writing."""
    exif, image = Image.Exif(), image or photo(size=(300, 200))
    exif[274] = orientation
    options = (
        {"tiffinfo": {274: orientation, 700: xmp}} if name == "TIFF" else {"xmp": xmp, "exif": exif}
    )
    picture = decode(stored(image, name, **options))
    data, notices = encode(fitted_to_format(picture, "PNG"), "PNG")
    after = Image.open(io.BytesIO(data))
    ElementTree.fromstring(after.info["xmp"])
    return after, after.info["xmp"], notices


@pytest.mark.parametrize(
    "pointer",
    [
        packet('dcterms:provenance="https://example.org/a.c2pa"'),
        packet("t:provenance = 'self#jumbf=/c2pa/urn:c2pa:1'"),
        packet("", "<dcterms:provenance>\n http://example.org/a</dcterms:provenance>"),
        packet("", '<dcterms:provenance rdf:resource="https://example.org/a"/>'),
    ],
    ids=range(4),
)
def test_a_pointer_to_a_manifest_goes_with_a_notice(pointer):
    _, xmp, notices = written_again(pointer)
    assert b"provenance" not in xmp and b"kept" in xmp and notices == [losses.C2PA]


def test_provenance_in_prose_is_kept():
    prose = packet('dcterms:provenance="Given by the Lima family in 1931"')
    assert written_again(prose)[1:] == (prose, [])


def faces(area, width=300, height=200):
    return f"""<mwg-rs:Regions rdf:parseType="Resource">
<mwg-rs:AppliedToDimensions stDim:w="{width}" stDim:h="{height}" stDim:unit="pixel"/>
<mwg-rs:RegionList><rdf:Bag><rdf:li rdf:parseType="Resource"><mwg-rs:Name>Ana</mwg-rs:Name>
{area}</rdf:li></rdf:Bag></mwg-rs:RegionList></mwg-rs:Regions>"""


AREA = '<mwg-rs:Area stArea:x="0.2" stArea:y=".35" stArea:w="0.2" stArea:h="0.1"/>'
AREA_IN_ELEMENTS = """<mwg-rs:Area rdf:parseType="Resource">
<a:x>0.2</a:x><a:y>3.5e-1</a:y><a:w>0.2</a:w><a:h>0.1</a:h></mwg-rs:Area>"""


@pytest.mark.parametrize("area", [AREA, AREA_IN_ELEMENTS], ids=["attributes", "elements"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_faces_region_is_turned_with_its_pixels(orientation, area):
    image = Image.new("RGB", (300, 200))
    image.paste("white", (30, 60, 90, 80))
    after, xmp, notices = written_again(packet("", faces(area)), orientation, "TIFF", image)
    said = {}
    for element in ElementTree.fromstring(xmp).iter():
        for name, value in (*element.attrib.items(), (element.tag, element.text)):
            said[name.rpartition("/")[2]] = value
    centre, extent = (np.array([float(said[f"Area#}}{n}"]) for n in ns]) for ns in ("xy", "wh"))
    box = np.r_[centre - extent / 2, centre + extent / 2] * (after.size * 2)
    assert tuple(np.rint(box)) == after.getbbox() and not notices
    assert (int(said["Dimensions#}w"]), int(said["Dimensions#}h"])) == after.size


def test_regions_that_were_drawn_upright_stay_as_they_are():
    upright = packet("", faces(AREA, 200, 300))
    assert written_again(upright, 6)[1:] == (upright, [])


@pytest.mark.parametrize(
    ("regions", "orientation", "name", "mode"),
    [
        ("<MP:RegionInfo>Ana</MP:RegionInfo>", 3, "JPEG", "RGB"),
        (faces(AREA), 6, "AVIF", "RGB"),
        (faces(AREA), 3, "TIFF", "LAB"),
    ],
    ids=["Microsoft's", "AVIF", "Lab"],
)
def test_regions_that_cannot_be_turned_go_with_a_notice(regions, orientation, name, mode):
    image = photo(size=(300, 200)).convert(mode)
    assert b"Ana" in written_again(packet("", regions), 1, name, image)[1]
    _, xmp, notices = written_again(packet("", regions), orientation, name, image)
    assert b"Ana" not in xmp and any("faces or regions" in notice for notice in notices)
