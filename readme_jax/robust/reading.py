"""What reading a `robust` mark gives, and every check takes."""

from dataclasses import dataclass, field

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import INVERSES, UNIT_BOX, Affine, Box, overlap, turned_box
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.locate.alignment import Alignment, overhang
from readme_jax.verdict.findings import Reading

CROP_ALLOWED = 0.01  # of a side: platforms trim a few pixels to reach a round size
CARRIER_REACH = 1.45  # cells from a cell's centre, so the cells along a cut edge read badly
CUT_DEEPLY = 1 / 8  # of a cell; a thinner cut leaves its reading sound


@dataclass(frozen=True, kw_only=True)
class RobustReading(Reading):
    """A claim whose signature holds, with where and how clearly its mark was read."""

    claim: Claim
    alignment: Alignment
    log_odds: Array  # (64, 64), from the decoder itself, whatever helped to decode them
    bits: Array  # (64, 64), as signed
    refined: bool = False  # the alignment has been fitted to those bits
    windowed: bool = False  # only what lies in the alignment's window counts as the picture
    missing: tuple[float, float, float, float] | None = field(init=False)

    def __post_init__(self) -> None:
        shares = Affine.onto(self.alignment.box).inverse.box(self.visible)
        back = INVERSES.get(self.alignment.orientation, self.alignment.orientation)
        cut = np.abs(np.subtract(turned_box(shares, (1, 1), back), UNIT_BOX)).round(4)
        cropped = max(cut[:2] + cut[2:]) > CROP_ALLOWED
        object.__setattr__(self, "missing", tuple(cut.tolist()) if cropped else None)
        object.__setattr__(self, "placement", self.alignment.placement)

    @property
    def visible(self) -> Box:
        """The part of the signed picture that is there, in the alignment's pixels."""
        window = self.alignment.window if self.windowed else None
        return overlap(self.alignment.visible, window or self.alignment.visible)

    @property
    def whole(self) -> bool:
        """Whether all of the signed picture is there, but for the trim that is allowed.

        A tilt cuts the picture's edges, or blends them with the corners' fill.
        """
        return self.missing is None and not self.alignment.tilt

    @property
    def readable(self) -> Array:
        """A `(64, 64)` mask of the cells that read as they were signed unless they were edited.

        After a tilt these reach further than `visible`, which has to be upright.
        """
        alignment = self.alignment
        cut = overhang(alignment.place, alignment.source.box, CARRIER_REACH)
        if self.windowed and alignment.window:
            upright = overhang(Affine.onto(alignment.box), alignment.window, CARRIER_REACH)
            cut = np.maximum(cut, upright)
        if alignment.tilt:
            cut[[0, -1]] = cut[:, [0, -1]] = np.inf
        return cut < CUT_DEEPLY
