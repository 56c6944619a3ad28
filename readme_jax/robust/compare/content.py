"""What the checks on content share, worked out once for a reading."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import whole_pixels
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bins import GRIDS, Grid, Measure
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.recoloured import Recoloured
from readme_jax.robust.mark.cells import evidence, frame_of
from readme_jax.robust.mark.clarity import clarity_of, contrast_of
from readme_jax.robust.reading import RobustReading

# A copy is clean if its clarity is no further than this below a good copy's, or is over this.
CLARITY_LOST, CLEAR = Clarity(0.1, 0.08), Clarity(0.88, 0.75)
SMEARED = (1.0, 2.0, 0.0)  # pixels into which a resize may have mixed the border, likeliest first
RIM_NOISE, RIM_SLACK = 4.0, 3.0  # times the usual, along an edge that was bordered or trimmed


@dataclass(frozen=True)
class Opening:
    """A seal, tried on a copy."""

    grid: Grid
    seen: Measure
    bins: Array | None  # as signed; None if it stayed shut
    slack: Array

    @cached_property
    def overshoot(self) -> Array:
        """How far each coefficient lies outside its signed bin, in units of the slack."""
        assert self.bins is not None
        return np.where(self.bins == self.seen.bins, 0, np.abs(self.seen.margins) / self.slack)

    @property
    def holds(self) -> bool:
        return self.bins is not None and bool(self.overshoot.max() <= 1)

    def nearest_planes(self) -> list[Array]:
        """Of all thumbnails in the signed bins, the one nearest to the copy's."""
        assert self.bins is not None
        return self.grid.planes(self.seen.values.clip(*self.grid.bounds(self.bins)))

    def cells_of(self, chosen: Array) -> Array:
        """`(64, 64)`: where those coefficients lie. A large one yields to small ones in it."""
        cells = np.zeros((CELLS, CELLS), bool)
        boxes = (self.grid.supports[chosen] * CELLS).astype(int)
        for left, top, right, bottom in sorted(boxes.tolist(), key=lambda box: box[2] - box[0]):
            if not cells[top:bottom, left:right].any():
                cells[top:bottom, left:right] = True
        return cv2.morphologyEx(cells.view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3))) > 0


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

    @cached_property
    def opening(self) -> Opening | None:
        """None where there is no seal to try: in version 1, or in a crop."""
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
    def clean(self) -> bool:
        """Whether the mark reads so well that an unchanged copy would have opened its seal."""
        reading, expected = self.reading, self.claim.clarity
        if (
            expected is None
            or self.view.paletted
            or not self.in_place
            or reading.alignment.gain != 1
            or isinstance(reading, Recoloured)
        ):
            return False
        seen = clarity_of(contrast_of(self.planes.fine), evidence(reading.log_odds, reading.bits))
        return bool((seen > np.minimum(np.subtract(expected, CLARITY_LOST), CLEAR)).all())

    def tried(self, seal: Seal, grid: Grid, planes: list[Array]) -> Opening:
        seen = grid.measure(planes)
        slack = grid.slack
        if not self.in_place:
            at_rim = np.isin(grid.supports, (0, 1)).any(1)
            seen = replace(seen, noise=np.where(at_rim, RIM_NOISE * seen.noise, seen.noise))
            slack = np.where(at_rim, RIM_SLACK * slack, slack)
        return Opening(grid, seen, seal.signed_bins(seen, version2.header(self.claim)), slack)
