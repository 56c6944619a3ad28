"""Files made byte by byte, with what ordinary writers never put in them."""

import io
import struct
import zlib

import numpy as np
import tifffile
from pictures import stored

from readme_jax.files.formats.heif_boxes import Container

VIDEO = b"\0\0\0\x18ftypmp42\0\0\0\0mp42isom\0\0\0\x10mdat12345678"


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png(image, *early, late=()):
    """With `(type, body)` chunks just before the pixels, and just after them."""
    data = stored(image, compress_level=1)
    at = data.index(b"IDAT") - 4
    before, after = (b"".join(chunk(*each) for each in chunks) for chunks in (early, late))
    return data[:at] + before + data[at:-12] + after + data[-12:]


def gama(value):
    return b"gAMA", struct.pack(">I", value)


def chrm(corners):
    return b"cHRM", struct.pack(">8I", *(round(value * 1e5) for value in corners))


def cicp(primaries, curve=13, full_range=1):
    return b"cICP", bytes([primaries, curve, 0, full_range])


def iccp(profile):
    return b"iCCP", b"name\0\0" + zlib.compress(profile)


def raw_text(name, data):
    """As ImageMagick keeps EXIF in a PNG."""
    return b"tEXt", b"Raw profile type %b\0\n%b\n%8d\n%b\n" % (
        name,
        name,
        len(data),
        data.hex().encode(),
    )


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def jpeg(image, *segments, **options):
    return stored(
        image, "JPEG", quality=95, extra=b"".join(segment(*s) for s in segments), **options
    )


def exif(*entries):
    """One big-endian directory, of `(tag, type, count, value)`."""
    table, values, start = b"", b"", 14 + 12 * len(entries)
    for tag, kind, count, value in entries:
        field = value if len(value) <= 4 else struct.pack(">I", start + len(values))
        table += struct.pack(">HHI4s", tag, kind, count, field)
        values += value * (len(value) > 4)
    return b"MM\0*\0\0\0\x08" + struct.pack(">H", len(entries)) + table + bytes(4) + values


def turn(orientation):
    return exif((274, 3, 1, struct.pack(">H", orientation)))


def tiff(*pages, bigtiff=False, byteorder="<"):
    """Each page is an array and tifffile's options for it."""
    with tifffile.TiffWriter(file := io.BytesIO(), bigtiff=bigtiff, byteorder=byteorder) as writer:
        for array, options in pages:
            writer.write(np.asarray(array), metadata=None, software=False, **options)
    return file.getvalue()


def webp_with(data, kind, body):
    rest = data[8:] + kind + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)
    return b"RIFF" + struct.pack("<I", len(rest)) + rest


def box(kind, *bodies):
    return struct.pack(">I", 8 + sum(map(len, bodies))) + kind + b"".join(bodies)


def avif_coded(image, primaries, curve):
    data = stored(image, "AVIF", quality=90, subsampling="4:4:4", speed=10)
    at = data.index(b"nclx") + 4
    return data[:at] + struct.pack(">HH", primaries, curve) + data[at + 4 :]


def heif_with(data, *, properties=(), second=None):
    """A one-item file, with more properties, or with a copy of that item as a second one.

    `second` gives whether it is hidden, its reference to the first, and its own properties.
    """
    file = Container(data)
    (item,) = file.items.values()
    content, own = file.content(item), [*item.properties, *properties]
    items = [(False, own)]
    references = b""
    if second:
        hidden, reference, its_properties = second
        items.append((hidden, [*item.properties, *its_properties]))
        references = box(b"iref", bytes(4), box(reference, b"\0\2\0\1\0\1")) if reference else b""
    head = data[: file.boxes[0].end] + box(b"mdat", content)
    kinds, places, links, table = [], [], [], []
    for number, (hidden, listed) in enumerate(items, 1):
        kinds.append(box(b"infe", struct.pack(">B2xBHH4sx", 2, hidden, number, 0, item.kind)))
        places.append(struct.pack(">HHHII", number, 0, 1, len(head) - len(content), len(content)))
        links.append(struct.pack(">HB", number, len(listed)))
        for kind, body in listed:
            table.append(box(kind, body))
            links.append(
                bytes([len(table) | 0x80 * (kind in (b"av1C", b"hvcC", b"clap", b"irot"))])
            )
    count = struct.pack(">H", len(items))
    return head + box(
        b"meta",
        bytes(4),
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", bytes(4), b"\0\1"),
        box(b"iloc", bytes(4), b"\x44\0", count, *places),
        box(b"iinf", bytes(4), count, *kinds),
        references,
        box(b"iprp", box(b"ipco", *table), box(b"ipma", bytes(6), count, *links)),
    )
