"""Telling an ordinary colour profile from one that could turn one picture into another."""

from functools import lru_cache

import numpy as np

from readme_jax.imaging.colour import has_tables, tags_of, to_srgb, transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Mode

# Shown levels for each stored one. Linear light has 1.6 just above the shadows, and ProPhoto's
# matrix has 2.7 near grey.
STEEPEST_CURVE, STEEPEST_MATRIX = 2.5, 4.5
SHADOWS, FALL = 26, 2  # levels: every curve may be steep below the first, and waver by the second
GREY, NUDGE = 128, 6


@lru_cache(maxsize=16)
def wild(mode: Mode, profile: bytes | None) -> bool:
    """Whether it falls or leaps, so that a viewer that ignores it may show something else."""
    if not profile or mode not in ("L", "RGB"):
        return False
    places = (at for name, at in tags_of(profile).items() if name[1:] == b"TRC")
    if any(_uneven(_table(profile[at:])) for at in places):
        return True
    if transform(mode, profile) is None:
        return False
    ramp = np.arange(256, dtype=np.uint8)[None, :, None].repeat(len(mode), 2)
    if _uneven(to_srgb(ramp, mode, profile)[0, :, 1].astype(float)):
        return True
    tints = (GREY + NUDGE * np.eye(len(mode) + 1, len(mode), -1)).astype(np.uint8)
    shown = to_srgb(tints[None], mode, profile)[0].astype(int)
    return bool(np.abs(shown - shown[0]).max() > STEEPEST_MATRIX * NUDGE)


def reducible(mode: Mode, profile: bytes | None) -> bool:
    """Whether averaging pixels before converting them gives much what it would give after."""
    return not profile or not (has_tables(profile) or wild(mode, profile))


def _table(tag: bytes) -> Array:
    """A curve's entries as shown levels. One that is a formula has none."""
    count = min(int.from_bytes(tag[8:12]), (len(tag) - 12) // 2)
    if not tag.startswith(b"curv") or count < 2:
        return np.zeros(2)
    return 255 * (np.frombuffer(tag, ">u2", count, 12) / 65535) ** (1 / 2.2)


def _uneven(shown: Array) -> bool:
    levels = np.interp(np.arange(SHADOWS, 256, 4), np.linspace(0, 255, len(shown)), shown)
    falls = (np.maximum.accumulate(shown) - shown).max() > FALL
    return bool(falls or np.diff(levels).max() > 4 * STEEPEST_CURVE)
