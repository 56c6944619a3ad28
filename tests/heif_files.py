"""Takes AVIF and HEIC files apart and builds new ones, in structures that no encoder writes."""

import io
import struct
from dataclasses import dataclass, field, replace

import pillow_heif
from crafted import box
from PIL import Image

from readme_jax.files.formats.heif_boxes import Container

ALPHA = (b"auxC", bytes(4) + b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0")
BRANDS = {b"av01": b"avif", b"hvc1": b"heic"}
ESSENTIAL = {b"av1C", b"hvcC", b"clap", b"irot", b"imir"}


@dataclass(frozen=True)
class Entry:
    """One item. In a file, items are numbered from 1, and the first is the picture."""

    kind: bytes
    content: bytes
    properties: tuple = ()
    references: dict = field(default_factory=dict)
    hidden: bool = False

    def having(self, *properties):
        return replace(self, properties=(*self.properties, *properties))

    def lacking(self, kind):
        return replace(self, properties=tuple(p for p in self.properties if p[0] != kind))

    def referring(self, **targets):
        return replace(self, references={name.encode(): to for name, to in targets.items()})


def first_entry(data):
    file = Container(data)
    item = file.items[file.primary]
    return Entry(item.kind, file.stream(item), tuple(item.properties))


def av1_entry(image, **options):
    grey = image.mode == "L"
    options = {"quality": 95, "speed": 10, "subsampling": "4:0:0" if grey else "4:4:4"} | options
    Image.frombytes(image.mode, image.size, image.tobytes()).save(
        stored := io.BytesIO(), "AVIF", **options
    )
    return first_entry(stored.getvalue())


def hevc_entry(image, **x265):
    settings = {"preset": "ultrafast"} | {f"x265:{name}": value for name, value in x265.items()}
    stored = io.BytesIO()
    pillow_heif.encode(
        image.mode, image.size, image.tobytes(), stored, quality=80, enc_params=settings
    )
    return first_entry(stored.getvalue())


def size(width, height):
    return b"ispe", struct.pack(">4xII", width, height)


def crop(width, height, right=0, down=0):
    """The offsets are those of the crop's centre from the picture's."""
    return b"clap", struct.pack(">4IiIiI", width, 1, height, 1, int(2 * right), 2, int(2 * down), 2)


def nclx(primaries=1, curve=13, matrix=6, full_range=True):
    return b"colr", struct.pack(">4sHHHB", b"nclx", primaries, curve, matrix, full_range << 7)


def grid(rows, columns, width, height, tiles):
    content = struct.pack(">2xBBHH", rows - 1, columns - 1, width, height)
    return Entry(b"grid", content, (size(width, height),)).referring(dimg=tiles)


def gain_map_metadata(stored_headroom, other_headroom):
    """ISO 21496-1, for a map that scales brightness by between 1/16 and 1."""
    headrooms = struct.pack(">4xB4I", 0x40, stored_headroom, 1, other_headroom, 1)
    return headrooms + struct.pack(">10i", -4, 1, 0, 1, 1, 1, 0, 1, 0, 1)


def group(kind, *members):
    numbers = struct.pack(f">4xII{len(members)}I", 99, len(members), *members)
    return box(b"grpl", box(kind, numbers))


def heif(*entries, header=b"", brands=b""):
    """A file of `entries`. `header` is added to the boxes inside `meta`."""
    brand = next(BRANDS[entry.kind] for entry in entries if entry.kind in BRANDS)
    start = box(b"ftyp", brand, bytes(4), brand, b"mif1miaf", brands)
    count, offset = len(entries).to_bytes(2), len(start) + 8
    infos = locations = references = associations = b""
    properties = []
    for number, entry in enumerate(entries, 1):
        infos += box(b"infe", b"\2\0\0", struct.pack(">?H2x4sx", entry.hidden, number, entry.kind))
        locations += struct.pack(">H2xHII", number, 1, offset, len(entry.content))
        offset += len(entry.content)
        for kind, targets in entry.references.items():
            references += box(kind, *(n.to_bytes(2) for n in (number, len(targets), *targets)))
        associations += struct.pack(">HB", number, len(entry.properties))
        for kind, body in entry.properties:
            properties.append(box(kind, body))
            associations += bytes([len(properties) + 128 * (kind in ESSENTIAL)])
    meta = [
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", bytes(5), b"\1"),
        box(b"iinf", bytes(4), count, infos),
        box(b"iloc", bytes(4), b"\x44\0", count, locations),
        box(b"iprp", box(b"ipco", *properties), box(b"ipma", bytes(6), count, associations)),
        box(b"iref", bytes(4), references) if references else b"",
    ]
    contents = box(b"mdat", *(entry.content for entry in entries))
    return start + contents + box(b"meta", bytes(4), *meta, header)
