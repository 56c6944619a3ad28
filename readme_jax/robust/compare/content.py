"""A copy with its decoded watermark, and the measurements of it that several checks share."""

from functools import cached_property, partial

import cv2
import numpy as np

from readme_jax.evidence.conditions import Condition, Conditions
from readme_jax.imaging.colour import to_srgb
from readme_jax.imaging.frame import CELLS, Array, resample, resize
from readme_jax.imaging.geometry import whole_pixels
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bounds import BLOCKS, enlarged
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, QUANTISERS, Quantiser
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.conditions import Recolouring, conditions_of, magnified_rounding
from readme_jax.robust.compare.seal_decoder import DecodedSeal, decode_seal
from readme_jax.robust.mark.cells import frame_of
from readme_jax.robust.mark.clipping import shift_by_clipping
from readme_jax.robust.reading import RobustReading

# The factor in `brightening <= factor * variance / level`. Resizing in linear light brightens fine
# texture by about `variance / level`, and the checks allow twice that.
GLOW_FACTOR = 2.0
# Clipping at black or white may shift an area's mean by up to this share of its RMS fine detail.
DRIFT_SHARE = 0.35
# An edge with less colour detail than this counts as colourless, like black print on white.
MIN_COLOUR_DETAIL_LEVELS = 2.0
# Guesses at how many of the picture's outermost pixels a resize has blended with a border around
# it. They are tried in this order, the likeliest first.
SMEARED_PIXELS = (1.0, 2.0, 0.0)
# JPEG's rounding error is about 2 levels after Display P3 or Adobe RGB is restored. ProPhoto RGB
# and Rec. 2020 can make it 4 or more, which is enough to spoil an honest copy's thumbnail.
MAGNIFIED_ROUNDING_LEVELS = 3.0


class Content:
    """The input to every content check: a copy, its decoded watermark, and cached measurements.

    Attributes:
        recolouring: A change to all of the copy's colours that has already been undone in `view`.
        untagged: The copy's RGB as it was given, if a lost colour profile has been applied to
            `view`.
    """

    def __init__(
        self,
        reading: RobustReading,
        recolouring: Recolouring | None = None,
        untagged: Array | None = None,
    ) -> None:
        self.reading = reading
        self.recolouring = recolouring
        self.untagged = untagged
        self.claim = reading.claim
        self.view = reading.alignment.view
        self.in_place = reading.alignment.in_place

    def with_reading(
        self, reading: RobustReading, recolouring: Recolouring | None = None
    ) -> "Content":
        """Returns a `Content` for the same copy, with its watermark read in another way."""
        return Content(reading, recolouring, self.untagged)

    @cached_property
    def conditions(self) -> Conditions:
        return conditions_of(self.reading, self.planes, self.recolouring)

    @cached_property
    def planes(self) -> Planes:
        return self._planes(SMEARED_PIXELS[0])

    def _planes(self, smeared: float) -> Planes:
        """Returns small brightness and colour images of the part of the copy that was signed.

        Along a border, the outermost `smeared` pixels are replaced by repeating those further in.
        """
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
        """The result of trying to recover the signed thumbnail from the copy by error correction.

        It is None for format version 1, which signs no thumbnail, and for a cropped copy.
        """
        if self.claim.seal is None or not self.reading.whole:
            return None
        quantiser = QUANTISERS[self.claim.quantiser]
        decoded = self.decode(self.claim.seal, quantiser, self.planes.thumbnail(quantiser))
        for smeared in () if self.in_place else SMEARED_PIXELS[1:]:
            if decoded.bins is None:
                thumbnail = self._planes(smeared).thumbnail(quantiser)
                decoded = self.decode(self.claim.seal, quantiser, thumbnail)
        return decoded

    @property
    def seal_holds(self) -> bool:
        return self.seal is not None and self.seal.holds

    @property
    def seal_is_shut(self) -> bool:
        """Whether error correction was tried and failed to recover the signed thumbnail."""
        return self.seal is not None and self.seal.bins is None

    @property
    def filtered(self) -> Array | None:
        """The view's RGB as it was before a filter was undone, or None if none was."""
        return self.recolouring.filtered if self.recolouring else None

    @cached_property
    def features(self) -> Array:
        """The `(12, 64, 64)` input to the network that finds edits from damage to the watermark."""
        reading = self.reading
        return inspector.features(
            reading.alignment, reading.readable, reading.log_odds, reading.bits
        )

    @cached_property
    def suspicion(self) -> Array:
        """`(64, 64)`: the log-odds that each cell was edited, judged by damage to the watermark."""
        return inspector.suspicion(self.features)

    def glow(self, side: int) -> Array:
        """Returns, on a square grid, the levels that resizing in linear light may have added."""
        if Condition.SHRUNK not in self.conditions.present:
            return np.zeros((side, side))
        smooth = cv2.GaussianBlur(self.planes.fine, (3, 3), 0)
        return GLOW_FACTOR * resize(
            (self.planes.fine - smooth) ** 2 / (smooth.clip(0) + 20), (side, side)
        )

    def drift(self, plane: int, side: int) -> Array:
        """Returns, on a square grid, how far clipping may have moved the mean of Y, Cb or Cr.

        Sharpening and compression overshoot on both sides of an edge. Near black or white one side
        is clipped, which shifts the mean.
        """
        detail = self.planes.detail
        clipped = (
            resize(inspector.clipped_share_by_cell(self.reading.alignment), (BLOCKS, BLOCKS)) > 0
        )
        return DRIFT_SHARE * resize(clipped * (detail[min(plane, 1)] + detail[1]), (side, side))

    def rounding(self, plane: int, side: int) -> Array:
        """Returns how far JPEG's rounding may have moved Y, Cb or Cr after a profile conversion.

        The result is `(side, side)`, in levels. It is zero if no colours were converted.
        """
        if self._rounding is None:
            return np.zeros((side, side))
        box = self.view.box_on_square(self.reading.alignment.box, BLOCKS)
        return resample(self._rounding[..., plane], box, (side, side))

    @property
    def noise_is_magnified(self) -> bool:
        """Whether restoring a very wide colour profile has made the JPEG errors much larger."""
        if self.untagged is None or self._rounding is None:
            return False
        return bool(np.percentile(self._rounding.max(2), 99) > MAGNIFIED_ROUNDING_LEVELS)

    @cached_property
    def _rounding(self) -> Array | None:
        """`(32, 32, 3)`: JPEG's rounding error in Y, Cb and Cr, magnified by a profile conversion.

        It is None unless the copy is compressed and the verifier converted its colours.
        """
        if not self.view.full.coding_step:
            return None
        if self.recolouring and self.recolouring.condition is Condition.PROFILE:
            return self.recolouring.rounding
        if self.untagged is None:
            return None
        convert = partial(to_srgb, mode="RGB", profile=self.view.profile)
        return magnified_rounding(convert, self.untagged)

    @cached_property
    def _clipping(self) -> Array:
        """`(256, 256)`: an estimate of how far a platform's clipping has moved the brightness."""
        shift = shift_by_clipping(self.view.rgb)
        return resample(shift, self.reading.alignment.box, (256, 256))

    @cached_property
    def clipped_cells(self) -> Array:
        """`(64, 64)`: the cells at coloured edges whose brightness clipping may have moved."""
        coloured = enlarged(self.planes.detail[1], CELLS) > MIN_COLOUR_DETAIL_LEVELS
        return np.asarray(coloured & (np.abs(resize(self._clipping, (CELLS, CELLS))) > 1))

    def decode(self, seal: Seal, quantiser: Quantiser, planes: list[Array]) -> DecodedSeal:
        """Tries to recover a signed thumbnail, of colour or of alpha, from the copy's `planes`."""

        def clipping() -> Array:
            if quantiser is ALPHA_QUANTISER:  # no colour bleeds into alpha
                return np.zeros_like(planes[0])
            return brightness_of(self._clipping, quantiser)

        salt = version2.header(self.claim)
        return decode_seal(
            seal, salt, quantiser, planes, self.conditions.tolerances.seal_rim, clipping
        )
