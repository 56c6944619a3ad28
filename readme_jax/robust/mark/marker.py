"""Chooses the settings of one picture's watermark, and then renders it for any bits."""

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
from readme_jax.robust.mark.choice import AIMS, best_choice, correction, only_coarse, stronger
from readme_jax.robust.mark.predictor import predict
from readme_jax.robust.mark.sealing import Nudger, finest_sealing
from readme_jax.robust.mark.strength import COARSE_SCALE, FINEST_MOST, SMALL_SIDE, scale_of
from readme_jax.robust.mark.template import template_of
from readme_jax.timing import stage

# The strength added on each retry, after a signed picture has failed the signer's own verification.
RETRY_STRENGTH_STEP = 0.6
# Each retry also keeps the thumbnail's coefficients this much further from the edges of their
# quantisation bins, in units of expected noise.
RETRY_MARGIN_STEP = 1.0
# The coarsest quantiser allowed for the signed thumbnail, as an index into `QUANTISERS`.
COARSEST_LARGE = 1  # for a camera-size picture: a 128 px thumbnail
COARSEST_SMALL = 2  # for a small picture: a 64 px thumbnail

# If the watermark is predicted to keep less information than this after a social feed or a
# high-quality JPEG, the prediction is checked by embedding a trial watermark and compressing it.
SAFE_FEED_BITS_PER_CELL = 0.4
SAFE_GOOD_BITS_PER_CELL = 0.85
MAX_SIMULATIONS = 2
# The simulation is not repeated if it changed the mean strength by less than this.
SETTLED_STRENGTH_CHANGE = 0.15
TRIAL_BITS = layout.WHITENING.reshape(CELLS, CELLS)  # any random-looking bits suit a simulation

# To detect an existing watermark quickly, only the eight patches with the most known pilot bits are
# read at first. Together they hold over a quarter of those bits.
PILOT_SIGNS = cells_to_patches(layout.PILOT_SIGNS)
PILOT_PATCHES = np.argsort(-np.abs(PILOT_SIGNS).sum(1), kind="stable")[:GRID]
# All the patches are read only if the known pilot bits in `PILOT_PATCHES` match with a z-score
# above this.
MIN_SAMPLE_PILOT_SCORE = 2.0
# An existing watermark is taken to have the coarse quantisation step only if its pilot bits score
# this much higher at that step. In smooth areas, a fine one reads almost equally well at both.
COARSE_PILOT_SCORE_LEAD = 0.5


class Marker:
    """Chooses a picture's watermark strengths and thumbnail quantiser, and renders the watermark.

    Args:
        strength: The user's setting, a key of `AIMS`.
        coded: Given a change, returns the view of the output file with that change. Pass it if the
            output's own lossy coding may harm the mark.

    Attributes:
        earlier_scale: The quantisation step of a watermark that the picture already has, or None.
        choice: The strengths, and the bits per cell predicted to survive each channel.
        clarity: How clearly the mark should read in a good copy.
        sealing: How the signed thumbnail is quantised, and how far from bin edges it is kept.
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
            self._in_colour = clipped_share(view.rgb[::8, ::8]) > OFTEN_CLIPPED
            self.earlier_scale = earlier_mark(backbone, frame)
            small = max(view.size) <= SMALL_SIDE
            self._aim = AIMS[strength][small]
            if self.earlier_scale == COARSE_SCALE:
                # A watermark with the fine quantisation step cannot overwrite an existing coarse
                # one, so only coarse strengths are allowed.
                self._aim = only_coarse(AIMS[strength][1])
            if self._in_colour:
                # `add_change` amplifies the watermark where colours clip, which would make a coarse
                # one visible. So the fallback strength is capped at the fine range.
                self._aim = replace(self._aim, last_resort=FINEST_MOST)
            self._template = np.zeros_like(self._host)
            if self._aim.template:
                self._template = template_of(self.planes.fine, len(self._host))
            self._choose()
        with stage("seal the content"):
            posted = self._posted(view, self._aim.sealed_for).astype(np.float32)
            posted = mean_levels(resize(posted, self.planes.fine.shape), 2)
            coarsest = COARSEST_SMALL if small else COARSEST_LARGE
            self.sealing = finest_sealing(self.planes, posted, self._aim.nudge, coarsest)
            self._nudger = Nudger(self.sealing, view, self.planes.fine)

    @stage("make the mark")
    def change(self, bits: Array, retry: int = 0) -> Array:
        """Returns the square change, in grey levels, that marks the picture with `(64, 64)` bits.

        It is the sum of the synchronisation template, the embedded bits, and small nudges that keep
        the signed thumbnail stable. Each `retry` strengthens the bits and the nudges.
        """
        margin = self.sealing.margin + retry * RETRY_MARGIN_STEP
        ahead = self._nudger.ahead(self._template, margin)
        mark = self._mark(ahead, bits, stronger(self.choice.strengths, retry * RETRY_STRENGTH_STEP))
        return self._nudger.change(mark, margin)

    def _mark(self, ahead: Array, bits: Array, strengths: Array) -> Array:
        """Returns the change `ahead` plus the watermark.

        `ahead` is a change that is made to the picture first, so the watermark is computed for the
        picture with `ahead` already added.
        """
        mark = cells.mark_for(self._backbone, self._host + ahead, bits, strengths)
        mark += ahead
        return mark

    def _choose(self) -> None:
        """Chooses the patches' strengths (`choice`) and sets the expected readability (`clarity`).

        A small network predicts robustness. That is checked by compressing a trial watermark if the
        prediction is marginal, or if the network was not trained for this encoder or output format.
        """
        predictions, aim = predict(self._view, self.planes.fine), self._aim
        choice, factor = best_choice(predictions, aim), 1.0
        self.clarity = Clarity(1, 1)
        as_trained = self._backbone.has_half and self._coded is None
        sure = choice.kept[Channel.FEED] > SAFE_FEED_BITS_PER_CELL
        if not (as_trained and sure and choice.kept[Channel.GOOD] > SAFE_GOOD_BITS_PER_CELL):
            for _ in range(MAX_SIMULATIONS):
                tried, marked = choice.strengths, self._trial(choice.strengths)
                kept = cells.information(self._read(marked, aim.sealed_for, tried), TRIAL_BITS)
                factor *= correction(choice.kept[aim.sealed_for], kept)
                choice = best_choice(predictions, aim, factor)
                # The simulation has moved the choice from the fine quantisation step to the coarse
                # one. Accept that choice, and redo the trial watermark so that readability is
                # measured at the coarse step.
                if scale_of(choice.strengths[0]) > scale_of(tried[0]):
                    tried, marked = choice.strengths, self._trial(choice.strengths)
                    break
                if abs(choice.strengths.mean() - tried.mean()) < SETTLED_STRENGTH_CHANGE:
                    break
            good = cells.evidence(self._read(marked, Channel.GOOD, tried), TRIAL_BITS)
            self.clarity = cells.clarity_of(cells.contrast_of(self.planes.fine), good)
        self.choice = choice

    def _trial(self, strengths: Array) -> View:
        """Returns the view as it would be written with a trial mark of these `(64,)` strengths."""
        view, change = self._view, self._mark(self._template, TRIAL_BITS, strengths)
        if self._coded:
            return self._coded(change)
        if view.alpha is not None:
            change *= resize(view.alpha, change.shape) / np.float32(255)
        return replace(view, rgb=add_change(Picture(view.rgb), change).pixels)

    def _posted(self, view: View, channel: Channel) -> Array:
        """Returns the view's brightness after the channel's resizing and JPEG compression.

        Only a picture with many saturated pixels is simulated in colour, because each decoding
        clips those again. For any other, grey gives the same result sooner.
        """
        pixels = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2BGR) if self._in_colour else view.brightness
        return after_jpeg(pixels, channel.posts(view.size), view.size)

    def _read(self, marked: View, channel: Channel, strengths: Array) -> Array:
        """Returns the `(64, 64)` log-odds of a marked view after it has been through `channel`."""
        frame = cells.frame_of(self._posted(marked, channel))
        return cells.read_cells(self._backbone, frame, scale_of(strengths[0]))


def earlier_mark(backbone: Backbone, frame: Array) -> float | None:
    """Returns the quantisation step of a watermark already in the `(1024, 1024)` frame, or None."""
    tiles = frame.reshape(GRID, PATCH, GRID, PATCH)[PILOT_PATCHES // GRID, :, PILOT_PATCHES % GRID]
    row = tiles.swapaxes(0, 1).reshape(PATCH, FRAME)
    rows = np.concatenate([row, row / np.float32(COARSE_SCALE)])
    log_odds = cells.read_patches(backbone, rows, 1.0).reshape(2, -1)
    votes = np.tanh(log_odds / 2) * PILOT_SIGNS[PILOT_PATCHES].ravel()
    if (votes.sum(1) <= MIN_SAMPLE_PILOT_SCORE * np.linalg.norm(votes, axis=1)).all():
        return None
    fine, coarse = (
        layout.pilot_score(cells.read_cells(backbone, frame, scale)) for scale in (1, COARSE_SCALE)
    )
    if max(fine, coarse) < layout.MARK_PRESENT:
        return None
    return COARSE_SCALE if coarse > fine + COARSE_PILOT_SCORE_LEAD else 1.0
