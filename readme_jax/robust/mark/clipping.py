"""Where converting to sRGB clips a colour, and the mark with it."""

from readme_jax.imaging.frame import Array

NEAR = 6  # grey levels from 0 or 255 that compression may leave of a clipped channel


def clipped_by_profile(rgb: Array) -> Array:
    """What conversion to sRGB may have clipped: black, and vivid colours with no green to move."""
    low, high = rgb <= NEAR, rgb >= 255 - NEAR
    return (low | high)[..., 1] & low.any(2) & high.any(2) | low.all(2)
