"""The encoder's strength parameter, and the two scales of mark that it selects.

The mark uses quantisation index modulation: it moves each cell's reading to the nearest multiple of
a step that stands for the cell's bit. A *fine* mark has a small step, so it is faint. In a small
photo, JPEG's noise exceeds that step. So small photos, and the `strong` setting, get a *coarse*
mark with a larger step.
"""

# The encoder was trained on strengths from WEAKEST to STRONGEST.
WEAKEST = -1.5
FINEST_MOST = 0.29  # the highest strength that gives a fine mark
COARSE_FROM = 0.3  # the lowest strength that gives a coarse mark
STRONGEST = 2.5
# A coarse mark's step over a fine one's. Dividing a picture's contrast by this lets the same
# decoder read both.
COARSE_SCALE = 2.1
SMALL_SIDE = 1200  # pixels; a photo whose longer side is at most this gets a coarse mark


def likely_scales(size: tuple[int, int]) -> tuple[float, float]:
    """Returns both scales, starting with the one that a picture of `size` would be signed with.

    The other is still possible, since the picture may have been resized after signing.
    """
    return (COARSE_SCALE, 1.0) if max(size) <= SMALL_SIDE else (1.0, COARSE_SCALE)


def scale_of(strength: float) -> float:
    """Returns the scale of the mark that a strength gives: 1 if fine, or `COARSE_SCALE`."""
    return COARSE_SCALE if strength >= COARSE_FROM else 1.0
