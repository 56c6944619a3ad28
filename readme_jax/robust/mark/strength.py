"""The encoder's one dial, and the two scales of mark that it spans.

The mark is quantisation index modulation: it moves each cell's reading to the nearest point of the
lattice for its bit. A fine mark's lattice is close, so it is faint. JPEG's noise in a small photo
is wider than that, so there, and for `strong`, the lattice is wider: a coarse mark.
"""

WEAKEST, STRONGEST = -1.5, 2.5  # the range that the encoder was trained on
FINEST_MOST, COARSE_FROM = 0.29, 0.3  # the strongest fine mark, and the faintest coarse one
COARSE_SCALE = 2.1  # how much wider; dividing the contrast by it lets one decoder read both
SMALL_SIDE = 1200  # up to this longer side, a photo gets a coarse mark


def likely_scales(size: tuple[int, int]) -> tuple[float, float]:
    """Both scales, the likelier first. A platform may have changed the size since signing."""
    return (COARSE_SCALE, 1.0) if max(size) <= SMALL_SIDE else (1.0, COARSE_SCALE)


def scale_of(strength: float) -> float:
    return COARSE_SCALE if strength >= COARSE_FROM else 1.0
