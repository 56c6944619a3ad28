"""A reading with its planes, conditions and decoded seal, each worked out once for all checks."""

from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resample, resize
from readme_jax.imaging.geometry import whole_pixels
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bounds import BLOCKS, enlarged
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, QUANTISERS, Quantiser
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.conditions import Recolouring, conditions_of
from readme_jax.robust.compare.seal_decoder import DecodedSeal, decode_seal
from readme_jax.robust.mark.cells import frame_of
from readme_jax.robust.mark.clipping import shift_by_clipping
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.policy import Condition, Conditions

GLOW = 2.0  # times the finest detail's variance over its level; about twice what is usual
DRIFT = 0.35  # times the fine detail there
COLOURED = 2.0  # levels of detail in colour; black print on white has none
SMEARED = (1.0, 2.0, 0.0)  # pixels into which a resize may have mixed the border, likeliest first


class Content:
    def __init__(self, reading: RobustReading, recolouring: Recolouring | None = None) -> None:
        self.reading, self.claim, self.view = reading, reading.claim, reading.alignment.view
        self.recolouring, self.in_place = recolouring, reading.alignment.in_place

    @cached_property
    def conditions(self) -> Conditions:
        return conditions_of(self.reading, self.planes, self.recolouring)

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

    @cached_property
    def seal(self) -> DecodedSeal | None:
        """None where there is no seal to try: in version 1, or in a crop."""
        if self.claim.seal is None or not self.reading.whole:
            return None
        quantiser = QUANTISERS[self.claim.quantiser]
        decoded = self.decode(self.claim.seal, quantiser, self.planes.thumbnail(quantiser))
        for smeared in () if self.in_place else SMEARED[1:]:
            if decoded.bins is None:
                thumbnail = self._planes(smeared).thumbnail(quantiser)
                decoded = self.decode(self.claim.seal, quantiser, thumbnail)
        return decoded

    @property
    def seal_holds(self) -> bool:
        return self.seal is not None and self.seal.holds

    @property
    def seal_is_shut(self) -> bool:
        return self.seal is not None and self.seal.bins is None

    @property
    def filtered(self) -> Array | None:
        """The view's pixels as given, if a filter has been undone in the view."""
        return self.recolouring.filtered if self.recolouring else None

    @cached_property
    def features(self) -> Array:
        reading = self.reading
        return inspector.features(
            reading.alignment, reading.readable, reading.log_odds, reading.bits
        )

    @cached_property
    def suspicion(self) -> Array:
        return inspector.suspicion(self.features)

    def glow(self, side: int) -> Array:
        """By how much a resize in linear light may have brightened each cell of a grid."""
        if Condition.SHRUNK not in self.conditions.present:
            return np.zeros((side, side))
        smooth = cv2.GaussianBlur(self.planes.fine, (3, 3), 0)
        return GLOW * resize((self.planes.fine - smooth) ** 2 / (smooth.clip(0) + 20), (side, side))

    def drift(self, plane: int, side: int) -> Array:
        """By how much clipping may have moved each cell's mean of Y, Cb or Cr, either way.

        Sharpening and compression overshoot at edges, and black or white cuts off one side of that.
        """
        detail = self.planes.detail
        clipped = (
            resize(inspector.clipped_share_by_cell(self.reading.alignment), (BLOCKS, BLOCKS)) > 0
        )
        return DRIFT * resize(clipped * (detail[min(plane, 1)] + detail[1]), (side, side))

    def rounding(self, plane: int, side: int) -> Array:
        """By how much compression may have moved each cell's mean, once a profile is put back."""
        if self.recolouring is None or self.recolouring.rounding is None:
            return np.zeros((side, side))
        box = BLOCKS * np.divide(self.reading.alignment.box, np.tile(self.view.box[2:], 2))
        return resample(self.recolouring.rounding[..., plane], tuple(box), (side, side))

    @cached_property
    def _clipping(self) -> Array:
        """`(256, 256)`: by how much a platform's clipping probably moved the brightness."""
        shift = shift_by_clipping(self.view.rgb)
        return resample(shift, self.reading.alignment.box, (256, 256))

    @cached_property
    def clipped_cells(self) -> Array:
        """`(64, 64)`: where clipping at edges of colour may have moved brightness by a level."""
        coloured = enlarged(self.planes.detail[1], CELLS) > COLOURED
        return np.asarray(coloured & (np.abs(resize(self._clipping, (CELLS, CELLS))) > 1))

    def decode(self, seal: Seal, quantiser: Quantiser, planes: list[Array]) -> DecodedSeal:
        """Tries one of the claim's seals on the copy's planes."""

        def clipping() -> Array:
            if quantiser is ALPHA_QUANTISER:  # no colour bleeds into alpha
                return np.zeros_like(planes[0])
            return brightness_of(self._clipping, quantiser)

        salt = version2.header(self.claim)
        return decode_seal(seal, salt, quantiser, planes, self.conditions.seal_rim, clipping)
