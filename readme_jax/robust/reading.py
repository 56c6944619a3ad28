"""The result of decoding a `robust` watermark, which is the input to every check on content."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from readme_jax.evidence.findings import Reading
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import INVERSES, UNIT_BOX, Affine, Box, overlap, turned_box
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.locate.alignment import Alignment, overhang

# Losing up to this share of the width or height does not count as a crop, because platforms trim
# pictures to reach a round size.
MAX_TRIM_SHARE = 0.01
# Decoding one cell of the watermark uses the pixels within this many cell widths of its centre.
CARRIER_REACH = 1.45
# A cell still decodes properly if a crop cuts less than this many cell widths into those pixels.
MAX_CUT_CELLS = 1 / 8


@dataclass(frozen=True, kw_only=True)
class RobustReading(Reading):
    """A decoded payload with a valid signature, and where and how well its watermark was read."""

    claim: Claim
    alignment: Alignment
    log_odds: Array  # (64, 64): the decoder network's output for each embedded bit
    bits: Array  # (64, 64): the bits that the signer embedded
    refined: bool = False  # whether `alignment` has been fine-tuned against those known bits
    # If true, only what lies inside `alignment.window` counts as the picture, and the rest as a
    # page or border around it.
    windowed: bool = False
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
        """The part of the signed picture that the copy shows, in the pixels of `alignment.view`."""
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
        """A `(64, 64)` mask of the watermark's cells that should decode unless they were edited.

        It leaves out the cells that a crop has removed or cut into. In a tilted copy it covers more
        than `visible`, which is only an upright box inside the picture.
        """
        alignment = self.alignment
        cut = overhang(alignment.place, alignment.source.box, CARRIER_REACH)
        if self.windowed and alignment.window:
            upright = overhang(Affine.onto(alignment.box), alignment.window, CARRIER_REACH)
            cut = np.maximum(cut, upright)
        if alignment.tilt:
            cut[[0, -1]] = cut[:, [0, -1]] = np.inf
        return cut < MAX_CUT_CELLS
