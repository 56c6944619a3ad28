"""What reading a `robust` mark gives, and every check takes."""

from dataclasses import dataclass, field

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box, extent, overlap
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.scheme.reading import Reading

CROP_ALLOWED = 0.01  # of a side: platforms trim a few pixels to reach a round size


@dataclass(frozen=True, kw_only=True)
class RobustReading(Reading):
    claim: Claim
    alignment: Alignment
    log_odds: Array  # (64, 64), as read
    bits: Array  # (64, 64), as signed
    refined: bool = False  # the alignment has been fitted to those bits
    windowed: bool = False  # only what lies in the alignment's window counts as the picture
    missing: tuple[float, float, float, float] | None = field(init=False)

    def __post_init__(self) -> None:
        to_given = self.alignment.to_given
        whole, seen = to_given.box(self.alignment.box), to_given.box(self.visible)
        cut = (np.abs(np.subtract(seen, whole)) / np.tile(extent(whole), 2)).round(4)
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
        """Whether all of the signed picture is there, but for the trim that is allowed."""
        return self.missing is None
