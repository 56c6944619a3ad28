"""Tiny sound files, which between them reach every parser."""

import base64
import io
import json
import struct
import tarfile
from dataclasses import replace
from pathlib import Path

import crafted
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from crafted import (
    VIDEO,
    box,
    chrm,
    cicp,
    gama,
    heif_with,
    iccp,
    jpeg,
    png,
    raw_text,
    tiff,
    webp_with,
)
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from heif_files import ALPHA, Entry, av1_entry, gain_map_metadata, grid, group, heif, hevc_entry
from pictures import DISPLAY_P3, photo, stored
from PIL import Image

from readme_jax.files.codec import decode, encode, fitted_to_format
from readme_jax.files.formats.jpeg_segments import GAIN_MAP_PREFIX
from readme_jax.files.metadata import iptc_resource
from readme_jax.hashing import sha256
from readme_jax.imaging.colour import PRIMARIES
from readme_jax.imaging.picture import Picture, Source
from readme_jax.keys.identity import key_id
from readme_jax.records import record
from readme_jax.records.embedded import STORE_TYPE

VECTORS = Path(__file__).parents[1] / "vectors"
KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
XMP = b'<x tiff:Orientation="6" hdrgm:Version="1"><xmp:Thumbnails>/9j/4AA</xmp:Thumbnails></x>'


def _exif(thumbnail):
    exif = Image.Exif()
    exif.update({274: 6, 282: 300.0, 283: 150.0, 315: "Name", 0x8825: {1: "N"}})
    exif[0x8769] = {36867: "2020:01:02 03:04:05", 37500: b"maker", 40962: 16}
    data = bytearray(exif.tobytes()[6:])
    struct.pack_into(">I", data, 10 + 12 * struct.unpack_from(">H", data, 8)[0], len(data))
    second = (2, 0x201, 4, 1, len(data) + 30, 0x202, 4, 1, len(thumbnail))
    return bytes(data) + struct.pack(">HHHIIHHII4x", *second) + thumbnail


def _tiled(code, rgb):
    """A grid with alpha and a gain map, in the codec of `code`."""
    tile, plane = code(rgb.resize((64, 64))), code(rgb.resize((128, 64)).convert("L"))
    mapped = Entry(b"tmap", b"\0" + gain_map_metadata(0, 2), plane.properties)
    return heif(
        grid(1, 2, 128, 64, [2, 3]),
        tile,
        tile,
        plane.having(ALPHA).referring(auxl=[1]),
        replace(plane, hidden=True),
        mapped.referring(dimg=[1, 5]),
        header=group(b"altr", 6, 1),
    )


def _gain_map(rgb):
    xmp = b'<x hdrgm:HDRCapacityMin="0"><hdrgm:HDRCapacityMax>2</hdrgm:HDRCapacityMax></x>'
    return jpeg(rgb, (0xE2, GAIN_MAP_PREFIX + gain_map_metadata(0, 2)), xmp=xmp, optimize=True)


def pictures():
    """Lists of files, by format."""
    rgb = photo("astronaut", (16, 16))
    rgba, deep = rgb.convert("RGBA"), np.asarray(rgb, np.uint16) * 257
    rgba.putpixel((0, 0), (0, 0, 0, 0))
    exif, iptc = _exif(b"\xff\xd8\xff\xdb\0\0\xff\xd9"), iptc_resource(b"\x1c\2\x78\0\1a")
    rich = jpeg(
        rgb,
        (0xE1, b"Exif\0\0" + exif),
        (0xED, b"Photoshop 3.0\0" + iptc),
        (0xEB, b"JP\0\1jumbc2pa"),
        xmp=XMP,
        icc_profile=DISPLAY_P3,
        comment="words",
        optimize=True,
    )

    def written(name, picture=None):
        return encode(fitted_to_format(picture or decode(rich), name), name)[0]

    ten_bits = replace(Picture(deep), source=Source(bits=10))
    avif = stored(rgb, "AVIF", speed=10)
    crop = (b"clap", struct.pack(">8I", 8, 1, 8, 1, 0, 1, 0, 1))
    geo = [(33550, "d", 3, (1, 1, 0)), (34735, "H", 4, (1, 1, 0, 0))]
    return {
        "JPEG": [
            rich,
            jpeg(rgb, optimize=True) + _gain_map(rgb),
            jpeg(rgb.convert("L"), progressive=True) + VIDEO,
            jpeg(rgb.convert("CMYK"), optimize=True),
            stored(rgb, "MPO", save_all=True, append_images=[rgb], optimize=True),
        ],
        "PNG": [
            written("PNG"),
            png(rgb, (b"iDOT", struct.pack(">4I", 1, 0, 16, 28))),
            written("PNG", Picture(deep)),
            png(rgba, gama(50000), chrm(PRIMARIES[9]), raw_text(b"exif", exif)),
            png(rgb.quantize(4), (b"tRNS", b"\0"), iccp(DISPLAY_P3), (b"sRGB", b"\0")),
            png(
                rgb.convert("L"), cicp(12, 4), (b"tRNS", b"\0\0"), late=[(b"eXIf", crafted.turn(3))]
            ),
        ],
        "TIFF": [
            written("TIFF"),
            tiff((deep, {"extratags": geo, "tile": (16, 16)}), bigtiff=True, byteorder=">"),
            tiff((rgba, {"extrasamples": [0], "subifds": 1}), (rgb, {"subfiletype": 1})),
            tiff((rgba, {"extrasamples": [1]})),
            tiff((rgb, {"photometric": "cielab"})),
            stored(rgb.convert("CMYK"), "TIFF", compression="tiff_lzw"),
            stored(rgb.convert("YCbCr"), "TIFF"),
            stored(rgb, "TIFF", compression="jpeg", tiffinfo={318: (0.3, 0.3)}),
            stored(rgb.convert("1"), "TIFF", compression="group4"),
        ],
        "WebP": [written("WebP"), webp_with(stored(rgba, "WEBP", lossless=True), b"C2PA", b"x")],
        "AVIF": [
            written("AVIF"),
            _tiled(av1_entry, rgb),
            written("AVIF", ten_bits),
            stored(rgba, "AVIF", alpha_premultiplied=True, exif=exif, speed=10),
            heif_with(avif, properties=[crop, (b"irot", b"\1")], second=(False, b"thmb", [])),
        ],
        "HEIC": [written("HEIC"), written("HEIC", ten_bits), _tiled(hevc_entry, rgb)],
        "GIF": [stored(rgba.quantize(4), "GIF", comment="words")],
        "BMP": [stored(rgb, "BMP"), stored(rgb.quantize(4), "BMP")],
    }


def _superbox(label, *contents):
    return box(b"jumb", box(STORE_TYPE[:4], STORE_TYPE[4:], b"\3%b\0" % label.encode()), *contents)


def records():
    """Files that hold a record. It is made by hand, since the C2PA library's differ each time."""
    rgb = photo("astronaut", (16, 16))
    numbers = {"time": 0, "format_version": 2, "width": 16, "height": 16}
    statement = record.Statement(
        key_id=key_id(KEY.public_key()),
        reference_hash=sha256(b"reference").hex(),
        creator="Name",
        mark_id="00" * 16,
        **dict.fromkeys(("fingerprint", "file_hash"), "00" * 32),
        **numbers,
    )
    said = {
        record.LABEL: record.assertion_of(statement, KEY),
        record.WORDS: record.words_of(statement),
    }
    assertions = [_superbox(k, box(b"json", json.dumps(v).encode())) for k, v in said.items()]
    assertions.append(_superbox(record.THUMBNAIL, box(b"bidb", b"reference")))
    store = _superbox("c2pa", _superbox("urn:one", _superbox(record.ASSERTIONS, *assertions)))
    pieces = (b"JP\0\1\0\0\0\1" + store[:99], b"JP\0\1\0\0\0\2" + store[:8] + store[99:])
    return [
        jpeg(rgb, *((0xEB, piece) for piece in pieces), optimize=True),
        png(rgb, (b"caBX", store)),
        webp_with(stored(rgb, "WEBP"), b"C2PA", store),
        tiff((rgb, {"extratags": [(52545, "B", len(store), store)]})),
    ]


def _without_chance(openssh):
    """An OpenSSH private key holds a random number twice, which would make runs differ."""
    first, *lines, last = openssh.splitlines()
    body = bytearray(base64.b64decode(b"".join(lines)))
    assert body[98:102] == body[102:106]
    body[98:106] = bytes(8)
    return b"\n".join([first, base64.b64encode(body), last, b""])


def keys():
    encoding, plain = serialization.Encoding, serialization.NoEncryption()
    line = KEY.public_key().public_bytes(encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return [
        KEY.private_bytes(encoding.PEM, serialization.PrivateFormat.PKCS8, plain),
        _without_chance(
            KEY.private_bytes(encoding.PEM, serialization.PrivateFormat.OpenSSH, plain)
        ),
        line + b" a comment\n",
        b'desk@example.org valid-after="20200101",valid-before="20400101Z" ' + line + b"\n",
        *((VECTORS / name).read_bytes() for name in ("robust.pub", "paper.pub", "locked.key")),
    ]


def lists():
    table = 'Title\npath,output,caption,source\na.jpg,x/a.png,"Café, ""noir""",capture\nb.jpg,,,\n'
    objects = '{"path": "a.jpg", "output": "x/a.png", "creator": "Ada"}\n{"path": "b.jpg"}\n'
    return [
        table.encode(),
        table.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        table.replace(",", "\t").encode("utf-16"),
        objects.encode(),
    ]


def tars():
    def archive(kind):
        buffer, picture = io.BytesIO(), b"\xff\xd8\xff picture"
        with tarfile.open(fileobj=buffer, mode="w", format=kind, pax_headers={"a": "b"}) as file:
            for name in ("0.jpg", "0.txt", "long/" * 25 + "é.jpg", "link.jpg"):
                header = tarfile.TarInfo(name)
                if name == "link.jpg":
                    header.type, header.linkname = tarfile.SYMTYPE, "0.jpg"
                else:
                    header.size = len(picture)
                file.addfile(header, io.BytesIO(picture))
        return buffer.getvalue().rstrip(b"\0").ljust(file.offset, b"\0")

    return [
        archive(kind) for kind in (tarfile.PAX_FORMAT, tarfile.GNU_FORMAT, tarfile.USTAR_FORMAT)
    ]


def parquet_files():
    def written(column, **options):
        table = pa.table({"image": column, "tags": [["a"], [], None], "text": ["a", "b", None]})
        pq.write_table(table, buffer := io.BytesIO(), row_group_size=2, **options)
        return buffer.getvalue()

    structs = [{"bytes": b"one", "path": "a"}, None, {"bytes": None, "path": "c"}]
    return [
        written([b"one", None, b"three"]),
        written(structs, compression="none"),
        written([structs, None, structs[:1]], write_page_index=True),
    ]
