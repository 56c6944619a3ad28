"""What the checks on content share, worked out once for a reading."""

from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resample, resize
from readme_jax.imaging.geometry import whole_pixels
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bins import ALPHA_GRID, GRIDS, Grid
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.clipped import shift_by_clipping
from readme_jax.robust.compare.opening import Opening, tried
from readme_jax.robust.compare.recoloured import Recoloured
from readme_jax.robust.mark.cells import evidence, frame_of
from readme_jax.robust.mark.clarity import clarity_of, contrast_of
from readme_jax.robust.reading import RobustReading

# A copy is clean if its clarity is over this, or no further than this below a good copy's.
CLEAR, CLARITY_LOST = Clarity(0.88, 0.8), Clarity(0.05, 0.05)
# Shrinking in linear light, sharpening and clipping can shut a seal, and hardly dim the mark.
CLEAR_WHEN_DOUBTFUL = Clarity(0.92, 0.88)
FAIRLY_CLEAR = 0.8
GLOW = 2.0  # times the finest detail's variance over its level; about twice what is usual
SMEARED = (1.0, 2.0, 0.0)  # pixels into which a resize may have mixed the border, likeliest first


class Content:
    def __init__(self, reading: RobustReading) -> None:
        self.reading, self.claim, self.view = reading, reading.claim, reading.alignment.view
        self.in_place = reading.alignment.in_place

    @cached_property
    def planes(self) -> Planes:
        return self._planes(SMEARED[0])

    def _planes(self, smeared: float) -> Planes:
        """Where a border touches the picture, its last pixels are taken from those before."""
        view, alignment = self.view, self.reading.alignment
        if self.in_place:
            return Planes(view, alignment.frame, view.box, view.box)
        visible = np.array(self.reading.visible)
        inward = np.where(np.isclose(visible, view.box), 0, (1, 1, -1, -1)) * smeared
        left, top, right, bottom = inner = whole_pixels(tuple(visible + inward))
        box = tuple(np.subtract(alignment.box, (left, top, left, top)))
        frame = frame_of(view.brightness[top:bottom, left:right], box)
        return Planes(view, frame, alignment.box, inner)

    @property
    def opening(self) -> Opening | None:
        """None where there is no seal to try: in version 1, or in a crop."""
        if "opening" not in self.reading.memo:
            self.reading.memo["opening"] = self._open()
        opening: Opening | None = self.reading.memo["opening"]
        return opening

    def _open(self) -> Opening | None:
        if self.claim.seal is None or not self.reading.whole:
            return None
        grid = GRIDS[self.claim.grid]
        opening = self.tried(self.claim.seal, grid, self.planes.thumbnail(grid))
        for smeared in () if self.in_place else SMEARED[1:]:
            if opening.bins is None:
                opening = self.tried(self.claim.seal, grid, self._planes(smeared).thumbnail(grid))
        return opening

    @property
    def holds(self) -> bool:
        return self.opening is not None and self.opening.holds

    @property
    def filtered(self) -> Array | None:
        """The view's pixels as given, if a filter has been undone in the view."""
        return self.reading.filtered if isinstance(self.reading, Recoloured) else None

    @property
    def retagged(self) -> bool:
        """Whether the view was converted through another profile, which magnifies its noise."""
        return isinstance(self.reading, Recoloured) and self.filtered is None

    @cached_property
    def features(self) -> Array:
        reading = self.reading
        return inspector.features(
            reading.alignment, reading.readable, reading.log_odds, reading.bits
        )

    @cached_property
    def suspicion(self) -> Array:
        return inspector.suspicion(self.features)

    @cached_property
    def clarity(self) -> Clarity | None:
        """None if something else may have shut the seal, such as a palette or a border."""
        reading = self.reading
        as_signed = self.in_place and reading.alignment.gain == 1
        if not as_signed or self.view.paletted or isinstance(reading, Recoloured):
            return None
        return clarity_of(contrast_of(self.planes.fine), evidence(reading.log_odds, reading.bits))

    @cached_property
    def clean(self) -> bool:
        """Whether the mark reads so well that an unchanged copy would have opened its seal."""
        if self.clarity is None or self.claim.clarity is None:
            return False
        doubtful = self.shrunk or self.claim.clipped
        least = np.minimum(np.subtract(self.claim.clarity, CLARITY_LOST), CLEAR)
        return bool(np.greater(self.clarity, CLEAR_WHEN_DOUBTFUL if doubtful else least).all())

    @property
    def fairly_clean(self) -> bool:
        """Enough for evidence that sharpening, or resizing in linear light, would not give."""
        return self.clarity is not None and self.clarity.overall > FAIRLY_CLEAR

    @cached_property
    def shrunk(self) -> bool:
        return max(self.view.size) < max(self.claim.size)

    def glow(self, side: int) -> Array:
        """By how much a resize in linear light may have brightened each cell of a grid."""
        if not self.shrunk:
            return np.zeros((side, side))
        smooth = cv2.GaussianBlur(self.planes.fine, (3, 3), 0)
        return GLOW * resize((self.planes.fine - smooth) ** 2 / (smooth.clip(0) + 20), (side, side))

    @cached_property
    def _clipping(self) -> Array:
        """`(256, 256)`: by how much it probably moved the brightness."""
        shift = shift_by_clipping(self.view.rgb)
        return resample(shift, self.reading.alignment.box, (256, 256))

    def tried(self, seal: Seal, grid: Grid, planes: list[Array]) -> Opening:
        def clipping() -> Array:
            if grid is ALPHA_GRID:  # no colour bleeds into alpha
                return np.zeros_like(planes[0])
            return brightness_of(self._clipping, grid)

        return tried(seal, version2.header(self.claim), grid, planes, not self.in_place, clipping)
