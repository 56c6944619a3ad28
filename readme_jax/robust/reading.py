"""The result of decoding a `robust` mark, which every check takes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from readme_jax.evidence.findings import Reading
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import INVERSES, UNIT_BOX, Affine, Box, overlap, turned_box
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.locate.alignment import Alignment, overhang

MAX_TRIM_SHARE = 0.01  # of a side: less is no crop, as platforms trim to reach a round size
CARRIER_REACH = 1.45  # reading a cell uses the pixels within this many cells of its centre
MAX_CUT_CELLS = 1 / 8  # a cell still reads properly if less than this of that reach is cut off


@dataclass(frozen=True, kw_only=True)
class RobustReading(Reading):
    """A claim whose signature holds, with where and how clearly its mark was read."""

    claim: Claim
    alignment: Alignment
    log_odds: Array  # (64, 64), as the decoder read them, without priors
    bits: Array  # (64, 64), as signed
    refined: bool = False  # the alignment has been fitted to those bits
    windowed: bool = False  # only what lies in the alignment's window counts as the picture
    missing: tuple[float, float, float, float] | None = field(init=False)
    bit_accuracy: float | None = field(init=False)

    def __post_init__(self) -> None:
        shares = Affine.onto(self.alignment.box).inverse.box(self.visible)
        back = INVERSES.get(self.alignment.orientation, self.alignment.orientation)
        cut = np.abs(np.subtract(turned_box(shares, (1, 1), back), UNIT_BOX)).round(4)
        cropped = max(cut[:2] + cut[2:]) > MAX_TRIM_SHARE
        object.__setattr__(self, "missing", tuple(cut.tolist()) if cropped else None)
        object.__setattr__(self, "placement", self.alignment.placement)
        right = ((self.log_odds > 0) == self.bits)[self.readable]
        object.__setattr__(self, "bit_accuracy", float(right.mean()) if right.size else None)

    @property
    def visible(self) -> Box:
        """The part of the signed picture that is there, in the alignment's pixels."""
        window = self.alignment.window if self.windowed else None
        return overlap(self.alignment.visible, window or self.alignment.visible)

    @property
    def whole(self) -> bool:
        """Whether the copy shows all of the signed picture, apart from a tiny trim.

        A tilted copy never counts, since tilting cuts its edges or blends them with the fill.
        """
        return self.missing is None and not self.alignment.tilt

    @cached_property
    def readable(self) -> Array:
        """A `(64, 64)` mask of the cells that should read correctly unless they were edited.

        It leaves out cells at a cut edge. In a tilted copy it covers more than `visible` does.
        """
        alignment = self.alignment
        cut = overhang(alignment.place, alignment.source.box, CARRIER_REACH)
        if self.windowed and alignment.window:
            upright = overhang(Affine.onto(alignment.box), alignment.window, CARRIER_REACH)
            cut = np.maximum(cut, upright)
        if alignment.tilt:
            cut[[0, -1]] = cut[:, [0, -1]] = np.inf
        return cut < MAX_CUT_CELLS
