"""The geometric checks on a piece of a signed picture that was found inside a copy."""

from collections.abc import Iterator

import numpy as np

from readme_jax.evidence.findings import Finding, Piece
from readme_jax.evidence.observations import Observation
from readme_jax.evidence.positions import cropped, tilted
from readme_jax.imaging.geometry import polygon_area

# A crop of less than this share of a side is not reported, because the piece's outline is not that
# accurate.
MIN_CUT_SHARE = 0.01
FILLS_COPY_SHARE = 0.98  # a piece that covers less of the copy has something else around it
# A smaller change of aspect ratio is not reported, since aligning a small piece can cause it.
MAX_STRETCH_SHARE = 0.03
UPRIGHT_DEGREES = 0.05


def check_piece(
    piece: Piece, copy_size: tuple[int, int], signed_size: tuple[int, int]
) -> Iterator[Finding]:
    """Yields findings on the geometry of the part of a copy that comes from a signed picture.

    They give its share of the copy and of the signed picture, and any crop, rotation or distortion.
    """
    placement = piece.placement
    of_copy = polygon_area(piece.outline) / np.prod(copy_size)
    of_signed = polygon_area(placement.inverse.points(piece.outline))
    shares = {"of_copy": _percent(of_copy), "of_signed": _percent(of_signed)}
    yield Finding(Observation.PIECE, details=shares)
    if placement.mirrored:
        yield Finding(Observation.MIRRORED)
    if _is_stretched(piece, signed_size):
        width, height = signed_size
        yield Finding(Observation.STRETCHED, details={"width": width, "height": height})
    if max(piece.missing) >= MIN_CUT_SHARE:
        yield cropped(piece.missing, MIN_CUT_SHARE)
    if of_copy < FILLS_COPY_SHARE:
        yield Finding(Observation.HOLDS_MORE)
    if placement.rotation:
        yield Finding(Observation.TURNED, details={"degrees": placement.rotation})
    if placement.in_perspective:
        yield Finding(Observation.IN_PERSPECTIVE)
    elif abs(placement.tilt) > UPRIGHT_DEGREES:
        yield tilted(placement.tilt)


def _percent(share: float) -> str:
    return "under 1%" if share < 0.005 else f"{min(share, 1):.0%}"


def _is_stretched(piece: Piece, signed_size: tuple[int, int]) -> bool:
    """Whether an upright piece has another aspect ratio than was signed.

    A tilted piece is never reported as stretched. It may have been photographed at an angle, which
    changes the aspect ratio too.
    """
    placement = piece.placement
    if placement.in_perspective or abs(placement.tilt) > UPRIGHT_DEGREES:
        return False
    across, down = np.hypot(*placement.matrix[:2, :2]) / signed_size
    return bool(abs(np.log(across / down)) > MAX_STRETCH_SHARE)
