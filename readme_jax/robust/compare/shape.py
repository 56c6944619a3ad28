"""Checks on the picture's geometry: mirrored, stretched, cropped, turned or tilted."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import FRAME
from readme_jax.imaging.geometry import extent
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

ROUNDING = 1.0  # pixels by which a resize may miss each side
SEARCH_ERROR = 1.5  # frame pixels by which a side may be off, when its edges were searched for
LEAST_SHARE = 0.4  # of a side, with which a mark still reads
WORTH_NAMING = 1e-3  # of a side; a smaller cut would print as 0.0%
SIDES = ("left", "top", "right", "bottom")


def check_shape(reading: RobustReading) -> Iterator[Finding]:
    if reading.alignment.placement.mirrored:
        yield Finding(Outcome.CHANGED, "it is a mirror image of the signed picture")
    if _stretched(reading):
        note = "it was stretched from the signed shape, {}×{}".format(*reading.claim.size)
        yield Finding(Outcome.CHANGED, note)


def check_crop(reading: RobustReading) -> Iterator[Finding]:
    if reading.missing:
        cuts = zip(SIDES, reading.missing, strict=True)
        parts = (f"{share:.1%} at the {side}" for side, share in cuts if share >= WORTH_NAMING)
        lacks = "lacks up to" if reading.alignment.tilt else "lacks"
        yield Finding(Outcome.UNCONFIRMED, f"it is a crop, which {lacks} {', '.join(parts)}")


def check_turn(reading: RobustReading) -> Iterator[Finding]:
    if rotation := reading.alignment.placement.rotation:
        yield Finding(Outcome.REMARK, f"it was turned {rotation}° clockwise")
    if reading.alignment.tilt:
        angle = reading.alignment.placement.tilt
        way = f"{abs(angle):.2f}° {'clockwise' if angle > 0 else 'anticlockwise'}"
        yield Finding(Outcome.UNCONFIRMED, f"it was tilted {way}, so its edges were not inspected")


def _stretched(reading: RobustReading) -> bool:
    """Whether no one scale, with each side rounded, gives the size that was found."""
    view, box, signed = reading.alignment.view, reading.alignment.box, np.array(reading.claim.size)
    found = np.multiply(extent(box), view.size) / view.box[2:]
    slack = ROUNDING + (0 if reading.alignment.in_place else SEARCH_ERROR * found / FRAME)
    # A crop's errors grow as its edges are carried out to the whole picture's.
    slack = slack / np.divide(extent(reading.visible), extent(box)).clip(LEAST_SHARE)
    return bool(((found - slack) / signed).max() > ((found + slack) / signed).min())
