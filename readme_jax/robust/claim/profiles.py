"""The common colour profiles that can be signed by name, so a verifier can restore a lost one."""

from functools import cache, lru_cache

import numpy as np

from readme_jax.imaging.colour import D65, PRIMARIES, matrix_profile, to_srgb
from readme_jax.imaging.frame import Array

# For each: the xy chromaticities of white, red, green and blue; and the gamma, or None for sRGB's
# transfer curve.
PROFILES: dict[str, tuple[tuple[float, ...], float | None]] = {
    "Display P3": (PRIMARIES[12], None),
    "Adobe RGB": ((*D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256),
    "ProPhoto RGB": ((0.3457, 0.3585, 0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001), 1.8),
}
PROFILE_NAMES = (None, *PROFILES)
# Two ICC profiles count as the same if the colours that they convert differ by less than this many
# levels on average. Vendors' versions of one profile differ slightly.
SAME_PROFILE_LEVELS = 1.0


@cache
def profile_named(name: str) -> bytes:
    """Returns an ICC profile for one of the names in `PROFILES`."""
    profile = matrix_profile(*PROFILES[name], "RGB")
    assert profile is not None, "only sRGB needs no profile"
    return profile


@lru_cache(maxsize=16)
def name_of(profile: bytes) -> str | None:
    """Returns the name in `PROFILES` that an ICC profile is equivalent to, or None.

    Profiles are compared by how they convert test colours, because each vendor labels and rounds
    its own version differently.
    """
    shown = _probe(profile)
    return next(
        (
            n
            for n in PROFILES
            if np.abs(shown - _probe(profile_named(n))).mean() < SAME_PROFILE_LEVELS
        ),
        None,
    )


def _probe(profile: bytes | None) -> Array:
    """Returns a fixed grid of test colours, converted from `profile` to sRGB."""
    levels = np.arange(30, 256, 25, dtype=np.uint8)
    colours = np.stack(np.meshgrid(levels, levels, levels), -1).reshape(1, -1, 3)
    return to_srgb(colours, "RGB", profile).astype(int)
