"""Checks that an HDR gain map leaves the picture unchanged on an ordinary screen.

A gain map is a second image that multiplies the first. Its metadata gives the brightness headroom
of the screen that each of the two renditions is for. If the stored picture claims to be the HDR
one, a browser applies the map on every ordinary screen, and the map can draw anything.
"""

import re
import struct

from readme_jax.files.plain import require

APPLIED = "its gain map may be applied on an ordinary screen"
# The start of ISO 21496-1's metadata: the least version that can read it, the writer's version,
# flags, and then the headroom of the stored picture and of the other rendition, as fractions.
ISO_HEADER = struct.Struct(">H2xBIIII")
ISO_VERSION_BYTES = 4
# The two headrooms must differ by at least this much. If they are equal after rounding, Chromium
# applies the map in full on any screen.
MIN_HEADROOM_STOPS = 0.001
UNSIGNED_NUMBER = re.compile(rb"\d{1,32}(?:\.\d*)?(?:[eE][-+]?\d{1,2})?")
# The two flags that are accepted in ISO 21496-1 metadata. One says that the gain map has three
# channels, and the other that it is applied in the base picture's colour space.
KNOWN_FLAGS = 0xC0


def check_iso_metadata(metadata: bytes) -> None:
    """Raises `NotPlainError` unless ISO 21496-1 metadata applies the map only on HDR screens."""
    require(len(metadata) >= ISO_HEADER.size, APPLIED)
    version, flags, stored, stored_unit, other, other_unit = ISO_HEADER.unpack_from(metadata)
    require(version == 0 and not flags & ~KNOWN_FLAGS and stored_unit and other_unit, APPLIED)
    require(stored == 0 and other / other_unit >= MIN_HEADROOM_STOPS, APPLIED)


def check_xmp(packets: list[bytes]) -> None:
    """Raises `NotPlainError` unless Adobe's and Google's gain map XMP calls the base image SDR."""
    for packet in packets:
        # UTF-16 text or an XML entity would hide a property from the searches below.
        require(b"\0" not in packet.rstrip(b"\0") and b"<!ENTITY" not in packet, APPLIED)
    text = b" ".join(packets)
    require(set(_values(text, b"BaseRenditionIsHDR")) <= {b"False", b"false"}, APPLIED)
    least, most = (_values(text, name) for name in (b"HDRCapacityMin", b"HDRCapacityMax"))
    require(all(UNSIGNED_NUMBER.fullmatch(value) for value in (*least, *most)), APPLIED)
    starts_at = max(map(float, least), default=0)
    require(all(float(value) >= starts_at for value in most), APPLIED)


def _values(xmp: bytes, name: bytes) -> list[bytes]:
    """Returns the value at each occurrence of a property's name in XMP, ignoring closing tags.

    A value is empty unless it is a plain attribute or the whole text of a plain element.
    """
    opened = re.sub(rb"</[\w.:-]*+\s*+>", b"</>", xmp)
    value = rb"""(?:\s*+=\s*+"([^"]*+)"|\s*+=\s*+'([^']*+)'|>([^<]*+)</>)?"""
    return [b"".join(groups).strip() for groups in re.findall(name + value, opened)]
