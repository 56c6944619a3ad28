"""Checks that an HDR gain map leaves the picture unchanged on an ordinary screen.

A gain map is a second image that multiplies the first. Its metadata gives the brightness headroom
of the screen that each of the two renditions is for. If the stored picture claims to be the HDR
one, a browser applies the map on every ordinary screen, and the map can draw anything.
"""

import struct

from readme_jax.files.plain import require

APPLIED = "its gain map may be applied on an ordinary screen"
# The start of ISO 21496-1's metadata: the least version that can read it, the writer's version,
# flags, and then the headroom of the stored picture and of the other rendition, as fractions.
ISO_HEADER = struct.Struct(">H2xBIIII")
KNOWN_FLAGS = 0xC0  # the map has three channels; it is applied in the picture's colour space


def check_iso_metadata(metadata: bytes) -> None:
    """Requires ISO 21496-1 metadata that gives the stored picture the smaller headroom."""
    require(len(metadata) >= ISO_HEADER.size, APPLIED)
    version, flags, stored, stored_unit, other, other_unit = ISO_HEADER.unpack_from(metadata)
    require(version == 0 and not flags & ~KNOWN_FLAGS and stored_unit and other_unit, APPLIED)
    require(stored * other_unit < other * stored_unit, APPLIED)
