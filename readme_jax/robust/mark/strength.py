"""The encoder's strength parameter, and the two quantisation steps (scales) that it selects.

The watermark uses quantisation index modulation: it moves each cell's response to a linear filter
to the nearest value that stands for the cell's bit. A *fine* watermark has a small step between
those values, so it is faint. In a small photo, JPEG's noise exceeds that step. So small photos, and
the `strong` setting, get a *coarse* watermark with a larger step.
"""

# The encoder was trained on strengths from WEAKEST to STRONGEST.
WEAKEST = -1.5
FINEST_MOST = 0.29  # the highest strength that gives a fine mark
COARSE_FROM = 0.3  # the lowest strength that gives a coarse mark
STRONGEST = 2.5
# The ratio of a coarse watermark's quantisation step to a fine one's. Dividing a picture's contrast
# by this ratio lets the same decoder read both.
COARSE_SCALE = 2.1
SMALL_SIDE = 1200  # pixels; a photo whose longer side is at most this gets a coarse mark


def likely_scales(size: tuple[int, int]) -> tuple[float, float]:
    """Returns the watermark's two possible step sizes, the likelier for a picture of `size` first.

    The other is still possible, since the picture may have been resized after signing.
    """
    return (COARSE_SCALE, 1.0) if max(size) <= SMALL_SIDE else (1.0, COARSE_SCALE)


def scale_of(strength: float) -> float:
    """Returns the watermark's relative quantisation step at `strength`: 1 or `COARSE_SCALE`."""
    return COARSE_SCALE if strength >= COARSE_FROM else 1.0
