"""Decides which of a PNG's five colour chunks a browser obeys, and builds a profile from it."""

import struct
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from readme_jax.errors import Refusal
from readme_jax.files.inventory import IGNORED_COLOUR
from readme_jax.files.limits import inflated
from readme_jax.imaging import colour
from readme_jax.imaging.picture import Mode, Part, Picture

Tags: TypeAlias = Iterable[tuple[bytes, bytes]]  # each chunk's type and body

KINDS = (b"cICP", b"iCCP", b"sRGB", b"gAMA", b"cHRM")  # in PNG's order of precedence
LENGTHS = {b"cICP": 4, b"sRGB": 1, b"gAMA": 4, b"cHRM": 32}
FIXED_POINT_ONE = 100_000  # the integer that stands for 1.0 in `gAMA` and `cHRM`
CURVES = (
    colour.SRGB_CODE,
    *colour.GAMMAS,
    *colour.VIDEO_CURVES,
    *colour.ODD_CURVES,
    *colour.HDR_CURVES,
)
# A gamma within this distance of 2.2 is read as sRGB's curve. Writers store 1 / 2.2 to mean that
# curve, and round it to as few as two decimal places.
SRGB_GAMMA_TOLERANCE = 0.03
# Browsers treat the picture as sRGB if `gAMA` has no `cHRM` and is within this share of 1 / 2.2.
LONE_GAMMA_TOLERANCE_SHARE = 0.05
MAX_GAMMA = 30_000  # an ICC profile cannot store much more, and the picture is black anyway
VIDEO_CURVE = "its tone curve is a video's, whose shadows viewers show differently; sRGB's was used"


def _usable(tags: Tags) -> dict[bytes, bytes]:
    """Returns the body of the first well-formed chunk of each type."""
    found: dict[bytes, bytes] = {}
    for kind, body in tags:
        out_of_range = (kind == b"sRGB" and body > b"\3") or (kind == b"gAMA" and not any(body))
        if len(body) == LENGTHS.get(kind, len(body)) and not out_of_range:
            found.setdefault(kind, body)
    if b"iCCP" in found and not colour.well_formed(_embedded(found[b"iCCP"])):
        del found[b"iCCP"]
    return found


def _embedded(body: bytes) -> bytes:
    """Returns the ICC profile in an `iCCP` chunk, or empty bytes if the chunk is malformed."""
    name, _, rest = body.partition(b"\0")
    return inflated(rest[1:]) if 0 < len(name) < 80 and rest[:1] == b"\0" else b""


def _codes(found: dict[bytes, bytes]) -> tuple[int, int] | None:
    """Returns the codes for the primaries and tone curve in `cICP`, if browsers obey that chunk.

    They ignore one that states a narrow range, or a code that they do not know.
    """
    if b"cICP" not in found:
        return None
    primaries, curve, matrix, full_range = found[b"cICP"]
    if matrix:
        raise Refusal("is a damaged PNG: its cICP chunk says that the pixels are not RGB")
    known = primaries in colour.CODED_PRIMARIES and curve in CURVES and full_range == 1
    return (primaries, curve) if known or curve in colour.HDR_CURVES else None


def _corners(found: dict[bytes, bytes]) -> tuple[float, ...] | None:
    """Returns the x, y chromaticities of white, red, green and blue: `cHRM`'s, or else sRGB's.

    Returns None if they define no colour space, as when all are zero.
    """
    if b"cHRM" not in found:
        return colour.PRIMARIES[1]
    corners = tuple(np.frombuffer(found[b"cHRM"], ">u4") / FIXED_POINT_ONE)
    try:
        with np.errstate(all="raise"):
            colour.matrix_profile(corners, 1.0, "RGB")
    except (ArithmeticError, ValueError, struct.error):
        return None
    return corners if corners[1] else None


def _implied(found: dict[bytes, bytes], mode: Mode) -> bytes | None:
    """Returns the profile that `gAMA` and `cHRM` describe, or None if browsers would use sRGB."""
    if not (corners := _corners(found)):
        return None
    gamma = min(FIXED_POINT_ONE / int.from_bytes(found[b"gAMA"]), MAX_GAMMA)
    if b"cHRM" not in found and abs(2.2 / gamma - 1) < LONE_GAMMA_TOLERANCE_SHARE:
        return None
    return colour.matrix_profile(
        corners, None if abs(gamma - 2.2) < SRGB_GAMMA_TOLERANCE else gamma, mode
    )


def parts(tags: list[tuple[bytes, bytes]]) -> list[Part]:
    """Returns `[IGNORED_COLOUR]` if browsers ignore a colour chunk that other viewers may obey."""
    found = _usable(tags)
    malformed = any(found.get(kind) != body for kind, body in tags)
    passed_over = (b"cICP" in found and not _codes(found)) or not _corners(found)
    return [IGNORED_COLOUR] if malformed or passed_over else []


def tagged(picture: Picture, tags: Tags) -> Picture:
    """Returns the picture with the profile that its colour chunks give it.

    The chunks that a PNG output should keep are recorded in its `source`.
    """
    found, profile, implied = _usable(tags), None, False
    if codes := _codes(found):
        profile, implied = colour.coded_profile(*codes, picture.mode), True
        if codes[1] in colour.VIDEO_CURVES:
            picture = replace(picture, unchecked=(*picture.unchecked, VIDEO_CURVE))
    elif b"iCCP" in found:
        profile = _embedded(found.pop(b"iCCP"))
    elif b"gAMA" in found and b"sRGB" not in found:
        profile, implied = _implied(found, picture.mode), True
    kept = tuple((kind, found[kind]) for kind in KINDS if kind in found)
    source = replace(picture.source, colour_chunks=kept, implied_profile=implied)
    return replace(picture, profile=profile, source=source)
