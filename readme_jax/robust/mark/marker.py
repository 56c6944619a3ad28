"""All that the signer settles about one picture's mark before it knows the bits."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from readme_jax.imaging.change import OFTEN_CLIPPED, add_change, clipped_share
from readme_jax.imaging.frame import CELLS, FRAME, GRID, PATCH, Array, cells_to_patches, resize
from readme_jax.imaging.light import mean_levels
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark import cells
from readme_jax.robust.mark.channels import Channel, after_jpeg
from readme_jax.robust.mark.choice import AIMS, best_choice, correction, stronger
from readme_jax.robust.mark.predictor import predict
from readme_jax.robust.mark.sealing import Nudger, finest_sealing
from readme_jax.robust.mark.strength import COARSE_SCALE, FINEST_MOST, SMALL_SIDE, scale_of
from readme_jax.robust.mark.template import template_of
from readme_jax.timing import stage

RETRY_STEP, RETRY_MARGIN = 0.6, 1.0  # more strength and more margin, when a copy does not verify
COARSEST_LARGE, COARSEST_SMALL = 1, 2  # the seal's quantiser: 128 px and 64 px
# With fewer bits a cell than these predicted, a mark is tried for real.
SURE_AFTER_FEED, CLEAR_WHEN_GOOD = 0.4, 0.85
MOST_SIMULATIONS, CLOSE_ENOUGH = 2, 0.15  # a smaller change of strength needs no second one
TRIAL_BITS = layout.WHITENING.reshape(CELLS, CELLS)  # any will do

# The patches with most pilots, over a quarter of them, are searched first for an earlier mark.
PILOT_SIGNS = cells_to_patches(layout.PILOT_SIGNS)
PILOT_PATCHES = np.argsort(-np.abs(PILOT_SIGNS).sum(1), kind="stable")[:GRID]
PERHAPS_MARKED = 2.0  # a pilot score
COARSER_BY = 0.5  # a pilot score; in calm areas a fine mark reads almost as well at either scale


class Marker:
    """Chooses the strengths and the seal's quantiser, and then makes the change for any bits.

    Args:
        coded: gives the view of the output for a change, if its own coding may harm a mark.

    Attributes:
        earlier_scale: that of a mark which the picture carries already.
        choice: the strengths, and what each channel should leave of them.
        clarity: that a good copy should have.
    """

    def __init__(
        self,
        backbone: Backbone,
        view: View,
        strength: str,
        coded: Callable[[Array], View] | None = None,
    ) -> None:
        self._backbone, self._view, self._coded = backbone, view, coded
        with stage("choose the strength"):
            frame = cells.frame_of(view.brightness)
            self.planes = Planes(view, frame, view.box, view.box)
            self._host = self.planes.fine if backbone.has_half else (frame + 1) * np.float32(127.5)
            self._template = template_of(self.planes.fine, len(self._host))
            self._in_colour = clipped_share(view.rgb[::8, ::8]) > OFTEN_CLIPPED
            self.earlier_scale = earlier_mark(backbone, frame)
            # A fine mark would leave an earlier coarse one readable.
            small = max(view.size) <= SMALL_SIDE
            self._aim = AIMS[strength][small or self.earlier_scale == COARSE_SCALE]
            if self._in_colour:  # a change is doubled where half of it clips, so it would show
                self._aim = replace(self._aim, last_resort=FINEST_MOST)
            self._choose()
        with stage("seal the content"):
            posted = self._posted(view, self._aim.sealed_for).astype(np.float32)
            posted = mean_levels(resize(posted, self.planes.fine.shape), 2)
            coarsest = COARSEST_SMALL if small else COARSEST_LARGE
            self.sealing = finest_sealing(self.planes, posted, self._aim.nudge, coarsest)
            self._nudger = Nudger(self.sealing, view, self.planes.fine)

    @stage("make the mark")
    def change(self, bits: Array, retry: int = 0) -> Array:
        """A square of grey levels: the template, the cells' bits and the seal's nudges."""
        margin = self.sealing.margin + retry * RETRY_MARGIN
        ahead = self._nudger.ahead(self._template, margin)
        mark = self._mark(ahead, bits, stronger(self.choice.strengths, retry * RETRY_STEP))
        return self._nudger.change(mark, margin)

    def _mark(self, ahead: Array, bits: Array, strengths: Array) -> Array:
        mark = cells.mark_for(self._backbone, self._host + ahead, bits, strengths)
        mark += ahead
        return mark

    def _choose(self) -> None:
        """Goes by the predictor. Where that may not hold, it is corrected by simulation."""
        predictions, aim = predict(self._view, self.planes.fine), self._aim
        choice, factor = best_choice(predictions, aim), 1.0
        self.clarity = Clarity(1, 1)
        as_trained = self._backbone.has_half and self._coded is None
        sure = choice.kept[Channel.FEED] > SURE_AFTER_FEED
        if not (as_trained and sure and choice.kept[Channel.GOOD] > CLEAR_WHEN_GOOD):
            for _ in range(MOST_SIMULATIONS):
                tried, marked = choice.strengths, self._trial(choice.strengths)
                kept = cells.information(self._read(marked, aim.sealed_for, tried), TRIAL_BITS)
                factor *= correction(choice.kept[aim.sealed_for], kept)
                choice = best_choice(predictions, aim, factor)
                if scale_of(choice.strengths[0]) > scale_of(tried[0]):  # and it stays coarse
                    tried, marked = choice.strengths, self._trial(choice.strengths)
                    break
                if abs(choice.strengths.mean() - tried.mean()) < CLOSE_ENOUGH:
                    break
            good = cells.evidence(self._read(marked, Channel.GOOD, tried), TRIAL_BITS)
            self.clarity = cells.clarity_of(cells.contrast_of(self.planes.fine), good)
        self.choice = choice

    def _trial(self, strengths: Array) -> View:
        """The view with a mark of those strengths, as it would be written."""
        view, change = self._view, self._mark(self._template, TRIAL_BITS, strengths)
        if self._coded:
            return self._coded(change)
        if view.alpha is not None:
            change *= resize(view.alpha, change.shape) / np.float32(255)
        return replace(view, rgb=add_change(Picture(view.rgb), change).pixels)

    def _posted(self, view: View, channel: Channel) -> Array:
        """Brightness is enough, but for saturated colours, which each decoding clips afresh."""
        pixels = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2BGR) if self._in_colour else view.brightness
        return after_jpeg(pixels, channel.posts(view.size), view.size)

    def _read(self, marked: View, channel: Channel, strengths: Array) -> Array:
        frame = cells.frame_of(self._posted(marked, channel))
        return cells.read_cells(self._backbone, frame, scale_of(strengths[0]))


def earlier_mark(backbone: Backbone, frame: Array) -> float | None:
    """The scale of a mark that the picture carries already."""
    tiles = frame.reshape(GRID, PATCH, GRID, PATCH)[PILOT_PATCHES // GRID, :, PILOT_PATCHES % GRID]
    row = tiles.swapaxes(0, 1).reshape(PATCH, FRAME)
    rows = np.concatenate([row, row / np.float32(COARSE_SCALE)])
    log_odds = cells.read_patches(backbone, rows, 1.0).reshape(2, -1)
    votes = np.tanh(log_odds / 2) * PILOT_SIGNS[PILOT_PATCHES].ravel()
    if (votes.sum(1) <= PERHAPS_MARKED * np.linalg.norm(votes, axis=1)).all():
        return None
    fine, coarse = (
        layout.pilot_score(cells.read_cells(backbone, frame, scale)) for scale in (1, COARSE_SCALE)
    )
    if max(fine, coarse) < layout.MARK_PRESENT:
        return None
    return COARSE_SCALE if coarse > fine + COARSER_BY else 1.0
