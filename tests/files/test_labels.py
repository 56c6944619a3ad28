"""IPTC's label for pictures that were made or changed with AI, as other programs read it."""

import io
import json
import shutil
import struct
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from pictures import photo, stored
from PIL import Image, PngImagePlugin

from readme_jax import ReadmeError, Signer
from readme_jax.files import codec, labels
from readme_jax.files.formats.jpeg_segments import MORE_XMP_PREFIX
from readme_jax.files.xmp_properties import RDF
from readme_jax.imaging.picture import Metadata
from readme_jax.sources import SOURCE_TYPES, Label

IPTC = labels.NAMESPACE
NAME = '<b>Dream</b> & "Co\'s" 🎨\nline tiff:Orientation="6" ]]> &amp;'
LABEL = Label("ai-edited", NAME, "2.1-β")
WRITTEN = {
    "DigitalSourceType": [SOURCE_TYPES["ai-edited"]],
    "AISystemUsed": [NAME],
    "AISystemVersionUsed": ["2.1-β"],
}
BARE = {"DigitalSourceType": [SOURCE_TYPES["generated"]]}
FORMATS = [name for name, each in codec.FORMATS.items() if each.write]
SMALL = photo(size=(64, 48))


def packet(attributes="", elements=""):
    """An XMP packet by Ada, with more attributes and elements in its one description."""
    return (
        f'<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
        f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:Iptc4xmpExt="{IPTC}" xmlns:i="{IPTC}">'
        f'<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" {attributes}'
        f' dc:source="Ada">{elements}</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    ).encode()


OLD = packet('i:DigitalSourceType="stale"', "<i:AISystemUsed>stale</i:AISystemUsed>")


def label_in(xmp):
    """Every value of each of IPTC's properties, as a strict XML parser reads them."""
    found = {}
    for description in ElementTree.fromstring(xmp).iter(f"{{{RDF}}}Description"):
        for name, value in (*description.items(), *((e.tag, e.text) for e in description)):
            if name.startswith(f"{{{IPTC}}}"):
                found.setdefault(name.partition("}")[2], []).append(value)
    return found


def encoded(picture, name, label=LABEL):
    return codec.encode(codec.fitted_to_format(picture, name), name, label=label)


def holding(xmp, **more):
    return replace(codec.decode(stored(SMALL, "JPEG")), metadata=Metadata(xmp=xmp, **more))


def by_exiftool(folder, files):
    """For each file, every value that ExifTool finds for each property, and any warning."""
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")
    paths = [folder / str(index) for index in range(len(files))]
    for path, data in zip(paths, files, strict=True):
        path.write_bytes(data)
    tags = [f"-XMP:{name}" for name in (*labels.PROPERTIES, "Source")]
    line = ["exiftool", "-json", "-a", "-G4", *tags, "-Warning", *paths]
    reports = []
    for said in json.loads(subprocess.run(line, capture_output=True, check=True).stdout):
        del said["SourceFile"]
        reports.append({})
        for name, value in said.items():
            reports[-1].setdefault(name.rpartition(":")[2], []).append(value)
    return reports


def test_exiftool_reads_the_label_from_every_format_that_we_write(tmp_path):
    deep = holding(OLD)
    deep = replace(
        deep, pixels=deep.pixels.astype(np.uint16) * 257, source=replace(deep.source, bits=10)
    )
    for picture, kept in ((holding(None), {}), (holding(OLD), {"Source": ["Ada"]})):
        outputs = [encoded(picture, name) for name in FORMATS]
        outputs += [encoded(deep, "AVIF")] if kept else []  # which has another encoder
        assert [notices for _, notices in outputs] == [[]] * len(outputs)
        assert by_exiftool(tmp_path, [data for data, _ in outputs]) == [WRITTEN | kept] * len(
            outputs
        )
        for data, _ in outputs:
            read = codec.decode(data)
            assert label_in(read.metadata.xmp) == WRITTEN and not read.disputed


SPELLINGS = {
    "attributes": packet('Iptc4xmpExt:DigitalSourceType="stale" Iptc4xmpExt:AISystemUsed="stale"'),
    "loose attributes": packet(
        "\ni:AISystemUsed\n=\n'stale > \"x\"'\ti:AISystemVersionUsed='stale'"
    ),
    "elements": packet(elements="<i:AISystemUsed>stale</i:AISystemUsed >" * 2),
    "resource": packet(elements='<i:DigitalSourceType rdf:resource="stale"/>'),
    "default namespace": packet(elements=f'<AISystemUsed xmlns="{IPTC}">stale</AISystemUsed>'),
    "escaped namespace": packet(f'xmlns:é="{IPTC[:-1]}&#47;" é:AISystemUsed="stale"'),
    "list": packet(
        elements="<i:AISystemUsed><rdf:Bag><rdf:li>stale</rdf:li></rdf:Bag></i:AISystemUsed>"
    ),
    "nested": packet(
        elements='<i:AISystemUsed><rdf:RDF><a i:AISystemUsed="stale"/></rdf:RDF></i:AISystemUsed>'
    ),
    "cdata": packet(elements="<i:AISystemUsed><![CDATA[</i:AISystemUsed>stale]]></i:AISystemUsed>"),
    "comment": OLD.replace(b"<rdf:Desc", b"<!-- </rdf:RDF> --><rdf:Desc"),
    "other rdf prefix": OLD.replace(b"rdf:", b"r:").replace(b"xmlns:rdf", b"xmlns:r"),
    "stray bytes": b"\xef\xbb\xbf" + OLD + b"\0\0",
    "latin-1 and an ampersand": OLD.replace(b"Ada", b"Ada \xa9 & co"),
    "utf-16": OLD.decode().encode("utf-16"),
    "utf-32": ('<?xml version="1.0" encoding="UTF-32"?>' + OLD.decode()).encode("utf-32-be"),
    "padded to a full segment": OLD.replace(b"<?xpacket end", b" " * 64900 + b"<?xpacket end"),
    "ours": labels.labelled(Metadata(xmp=packet()), Label("ai-edited", "stale", "stale"))[0].xmp,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_all_of_an_older_label_is_replaced_and_the_rest_is_kept(spelling):
    data, notices = encoded(holding(SPELLINGS[spelling]), "JPEG", Label("generated"))
    xmp = Image.open(io.BytesIO(data)).info["xmp"]
    assert label_in(xmp) == BARE and not notices
    assert b"stale" not in data and b'dc:source="Ada' in xmp


def test_any_damage_to_a_packet_leaves_one_readable_label(random):
    for xmp in SPELLINGS.values():
        for _ in range(50):
            start, source = random.integers(len(xmp), size=2)
            removed, inserted = random.integers(12, size=2)
            damaged = xmp[:start] + xmp[source : source + inserted] + xmp[start + removed :]
            found = label_in(labels.labelled(Metadata(xmp=damaged), LABEL)[0].xmp)
            assert {name: found[name] for name in WRITTEN} == WRITTEN, damaged


def test_an_ingredients_own_label_is_kept():
    inner = '<rdf:Description i:AISystemUsed="another picture\'s"/>'
    metadata = Metadata(xmp=packet(elements=f"<dc:relation>{inner}</dc:relation>"))
    assert inner.encode() in labels.labelled(metadata, LABEL)[0].xmp


def test_an_older_label_outside_the_main_packet_is_removed_too(tmp_path):
    exif = Image.Exif()
    exif[labels.XMP_TAG], exif[0x013B] = OLD, "An artist"
    header, middle = MORE_XMP_PREFIX + b"0" * 32, OLD.index(b"SystemUsed")
    pieces = ((0, OLD[:middle]), (middle, OLD[middle:]))
    more = tuple((b"\xe1", header + struct.pack(">II", len(OLD), at) + part) for at, part in pieces)
    extended = codec.decode(encoded(holding(packet(), comments=more), "JPEG", None)[0])
    raw = PngImagePlugin.PngInfo()
    raw.add_text("Raw profile type xmp", f"\nxmp\n{len(OLD):8}\n{OLD.hex()}\n", zip=True)
    outputs = [
        encoded(codec.decode(stored(SMALL, "JPEG", exif=exif)), "JPEG"),
        encoded(extended, "JPEG"),
        encoded(codec.decode(stored(SMALL, pnginfo=raw)), "PNG"),
    ]
    assert (
        by_exiftool(tmp_path, [data for data, _ in outputs]) == [WRITTEN | {"Source": ["Ada"]}] * 3
    )
    assert [notices for _, notices in outputs] == [[], ["the extended XMP is not kept"], []]
    assert Image.open(io.BytesIO(outputs[0][0])).getexif()[0x013B] == "An artist"


@pytest.mark.parametrize(
    ("xmp", "cause"),
    [
        (OLD[:-60], "damaged"),
        (b"not XML", "damaged"),
        (b'<!DOCTYPE x [<!ENTITY a "b">]>' + OLD, "DOCTYPE"),
        (packet(f'dc:format="{"x " * 32400}"'), "no room"),
    ],
    ids=["cut short", "text", "entities", "long"],
)
def test_xmp_that_cannot_take_the_label_gives_way_to_it_with_a_notice(xmp, cause):
    data, (notice,) = encoded(holding(xmp), "JPEG")
    assert cause in notice and label_in(codec.decode(data).metadata.xmp) == WRITTEN


def test_an_encoder_that_drops_the_label_gets_a_notice(monkeypatch):
    forgetful = replace(codec.FORMATS["PNG"], write=lambda picture: stored(SMALL))
    monkeypatch.setitem(codec.FORMATS, "PNG", forgetful)
    assert encoded(holding(None), "PNG")[1] == [labels.NOT_WRITTEN]


def test_a_character_that_xml_cannot_hold_is_replaced():
    metadata, _ = labels.labelled(Metadata(), Label("generated", "a\x1b[2J\0\r\uffff"))
    assert label_in(metadata.xmp)["AISystemUsed"] == ["a\ufffd[2J\ufffd\r\ufffd"]


def test_the_signer_labels_under_strip_and_only_for_ai(robust):
    image = photo(size=(400, 300))
    original = stored(image, "JPEG", xmp=OLD)
    signer = robust.signer.with_options(**LABEL._asdict())
    stripped = signer.sign_bytes(original, strip=True).data
    assert label_in(codec.decode(stripped).metadata.xmp) == WRITTEN and b"Ada" not in stripped
    result = robust.verify(stripped)
    assert (result.verdict, result.source, result.record) == ("verified", "generated", None)
    assert label_in(signer.sign(Image.open(io.BytesIO(original))).info["xmp"]) == WRITTEN
    assert any("no metadata" in each for each in signer.sign_pixels(np.asarray(image)).notices)
    assert OLD in robust.signer.with_options(source="edited").sign_bytes(original).data


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"generator": "x"}, "the generator needs --source generated or ai-edited"),
        ({"generator_version": "1", "source": "edited"}, "the generator version needs --source"),
        ({"generator_version": 1.5, "source": "generated"}, "must be text"),
        ({"generator": "\ud800", "source": "generated"}, "not valid UTF-8"),
    ],
)
def test_a_bad_generator_is_refused(robust, options, cause):
    with pytest.raises(ReadmeError, match=cause):
        Signer(robust.key, **options)
