"""Changes that know enough of each format to get past its first checks."""

import base64
import re
import struct
import zlib
from contextlib import suppress

from crafted import chunk

EDGES = (0, 1, 2, 3, 4, 7, 8, 16, 127, 128, 255, 256, 0x7FFF, 0xFFFF, 2**31 - 1, 2**31, 2**32 - 1)
# Where a segment, chunk, box or tag starts, near enough.
LANDMARKS = re.compile(
    rb"\xff[\xc0-\xfe]|[A-Za-z][A-Za-z0-9 ]{3}|\0[\1-\x10]\0\0\0|[\1-\x10]\0.\0\0\0"
)
LIST_WORDS = [*(bytes([c]) for c in b',;\t"\r\n\0\xff{[\\/'), b"../", b"path", b"\\ud800", b"://"]
TAR_FIELDS = (0, 100, 108, 124, 124, 136, 156, 156, 157, 265, 329, 345, 386, 482)  # their offsets
TAR_TYPES = b"01234567LKSxg"


def blindly(data, random):
    """One change, most often to a number just after a landmark."""
    data = bytearray(data)
    marks = [found.start() for found in LANDMARKS.finditer(data)] or [0]
    at = max(0, random.choice(marks) + random.randint(-4, 16))
    if random.random() < 0.3:
        at = random.randrange(len(data) + 1)
    size, choice = random.choice((1, 2, 4)), random.random()
    if choice < 0.45:
        value = random.choice((*EDGES, len(data), at)) % 256**size
        data[at : at + size] = value.to_bytes(size, random.choice(("big", "little")))
    elif choice < 0.7:
        data[at : at + size] = random.randbytes(size)
    elif choice < 0.8 and at < len(data):
        data[at] ^= 1 << random.randrange(8)
    elif choice < 0.95:  # a whole block is dropped, repeated or moved
        first = random.randrange(len(marks))
        start, end = marks[first], (*marks, len(data))[first + 1]
        block, place = data[start:end], random.choice(marks)
        if random.random() < 0.6:
            del data[start:end]
        data[place:place] = block * random.choice((0, 1, 1, 50))
    else:
        del data[at:]
    return bytes(data)


def _png(data, random):
    """Within chunks, and within what they compress, with the checksums put right."""
    chunks, at = [], 8
    while at + 12 <= len(data):
        length = int.from_bytes(data[at : at + 4])
        chunks.append((data[at + 4 : at + 8], data[at + 8 : at + 8 + length]))
        at += 12 + length
    if not chunks:
        return data
    index, choice = random.randrange(len(chunks)), random.random()
    kind, body = chunks[index]
    if choice < 0.2:
        chunks.insert(random.randrange(len(chunks)), chunks.pop(index))
    elif choice < 0.3:
        chunks[index : index + 1] *= random.choice((0, 2))
    else:
        chunks[index] = kind, blindly(body, random)
        start = 0 if kind == b"IDAT" else body.find(b"\0") + 2
        with suppress(zlib.error):
            inner = blindly(zlib.decompress(body[start:]), random)
            chunks[index] = kind, body[:start] + zlib.compress(inner)
    return data[:8] + b"".join(chunk(*each) for each in chunks)


def _webp(data, random):
    data = blindly(data, random)
    return data[:4] + struct.pack("<I", max(0, len(data) - 8)) + data[8:]


def _key(data, random):
    """Within the base64, so that the structure under it is reached."""
    text = max(re.findall(rb"[A-Za-z0-9+/=\n]+", data), key=len, default=b"").strip()
    with suppress(ValueError):
        return data.replace(text, base64.b64encode(blindly(base64.b64decode(text), random)), 1)
    return data


def _list(data, random):
    """With the characters that mean something in a list."""
    at = random.randrange(len(data) + 1)
    return data[:at] + random.choice(LIST_WORDS) + data[at + random.choice((0, 0, 1, 4)) :]


def _tar(data, random):
    """Within one header's fields or the block after it, with the checksum put right."""
    starts = [at for at in range(0, len(data) - 511, 512) if data[at + 257 : at + 262] == b"ustar"]
    if not starts:
        return data
    data, start = bytearray(data), random.choice(starts)
    field = random.choice((*TAR_FIELDS, 512 + random.randrange(60)))
    number = random.choice(EDGES)
    octal, negative = b"%011o" % number, (-number).to_bytes(12, signed=True)
    value = random.choice((octal, negative, random.randbytes(2), bytes([random.choice(TAR_TYPES)])))
    data[start + field : start + field + len(value)] = value
    data[start + 148 : start + 156] = b" " * 8
    data[start + 148 : start + 155] = b"%06o\0" % sum(data[start : start + 512])
    return bytes(data)


def _parquet(data, random):
    """One byte, so that the offsets in the footer still hold."""
    at = random.randrange(len(data) + 1)
    return data[:at] + random.randbytes(1) + data[at + 1 :]


def mutated(name, data, random):
    knowing = {
        "PNG": _png,
        "WebP": _webp,
        "key": _key,
        "list": _list,
        "tar": _tar,
        "Parquet": _parquet,
    }.get(name, blindly)
    for _ in range(random.choice((1, 1, 1, 2, 3, 6))):
        data = (knowing if random.random() < 0.8 else blindly)(data, random)
    return data
