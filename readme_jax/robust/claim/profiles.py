"""The common colour profiles that a claim can name, so that a dropped one can be put back."""

from functools import cache, lru_cache

import numpy as np

from readme_jax.imaging.colour import D65, PRIMARIES, matrix_profile, to_srgb
from readme_jax.imaging.frame import Array

# White, red, green and blue, and a gamma or sRGB's curve.
PROFILES: dict[str, tuple[tuple[float, ...], float | None]] = {
    "Display P3": (PRIMARIES[12], None),
    "Adobe RGB": ((*D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256),
    "ProPhoto RGB": ((0.3457, 0.3585, 0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001), 1.8),
}
PROFILE_NAMES = (None, *PROFILES)
SAME = 1.0  # mean levels by which makers' versions of one profile differ


@cache
def profile_named(name: str) -> bytes | None:
    return matrix_profile(*PROFILES[name], "RGB")


@lru_cache(maxsize=16)
def name_of(profile: bytes) -> str | None:
    """By what it does to colours, since every maker words and rounds its profile differently."""
    shown = _probe(profile)
    return next(
        (n for n in PROFILES if np.abs(shown - _probe(profile_named(n))).mean() < SAME), None
    )


def _probe(profile: bytes | None) -> Array:
    levels = np.arange(30, 256, 25, dtype=np.uint8)
    colours = np.stack(np.meshgrid(levels, levels, levels), -1).reshape(1, -1, 3)
    return to_srgb(colours, "RGB", profile).astype(int)
