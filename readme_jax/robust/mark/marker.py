"""Plans one picture's mark (strengths, template and seal), and then renders it for any bits."""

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

# What each retry adds, after a signed picture has failed the signer's own verification.
RETRY_STRENGTH_STEP = 0.6
RETRY_MARGIN_STEP = 1.0  # to the seal's margin from bin edges, in units of noise
# The coarsest quantiser that the seal may use, as an index into `QUANTISERS`.
COARSEST_LARGE = 1  # for a camera-size picture: a 128 px thumbnail
COARSEST_SMALL = 2  # for a small picture: a 64 px thumbnail

# If the prediction for either channel is below these, it is checked by simulating the channel.
SAFE_FEED_BITS_PER_CELL = 0.4
SAFE_GOOD_BITS_PER_CELL = 0.85
MAX_SIMULATIONS = 2
SETTLED_STRENGTH_CHANGE = 0.15  # a smaller correction is not simulated again
TRIAL_BITS = layout.WHITENING.reshape(CELLS, CELLS)  # any random-looking bits suit a simulation

# An earlier mark is first looked for in the eight patches with the most pilots, which together
# hold over a quarter of them.
PILOT_SIGNS = cells_to_patches(layout.PILOT_SIGNS)
PILOT_PATCHES = np.argsort(-np.abs(PILOT_SIGNS).sum(1), kind="stable")[:GRID]
MIN_SAMPLE_PILOT_SCORE = 2.0  # above this in those patches, the whole frame is read
# An earlier mark counts as coarse only if it scores this much more at the coarse scale. In smooth
# areas, a fine mark reads almost equally well at both scales.
COARSE_PILOT_SCORE_LEAD = 0.5


class Marker:
    """Chooses a picture's strengths and its seal's quantiser, and makes the change for any bits.

    Args:
        strength: The user's setting, a key of `AIMS`.
        coded: Given a change, returns the view of the output file with that change. Pass it if the
            output's own lossy coding may harm the mark.

    Attributes:
        earlier_scale: The scale of a mark that the picture already carries, or None.
        choice: The strengths, and the bits per cell predicted to survive each channel.
        clarity: How clearly the mark should read in a good copy.
        sealing: The seal's quantiser, the picture's bins, and their margin.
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
                # An earlier coarse mark needs a coarse one to overwrite it. A fine one would not.
                self._aim = only_coarse(AIMS[strength][1])
            if self._in_colour:
                # `add_change` amplifies the mark where channels clip, so a coarse one would show.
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

        It is the sum of the template, the cells' mark and the seal's nudges. Each `retry` makes the
        mark stronger and the nudges larger.
        """
        margin = self.sealing.margin + retry * RETRY_MARGIN_STEP
        ahead = self._nudger.ahead(self._template, margin)
        mark = self._mark(ahead, bits, stronger(self.choice.strengths, retry * RETRY_STRENGTH_STEP))
        return self._nudger.change(mark, margin)

    def _mark(self, ahead: Array, bits: Array, strengths: Array) -> Array:
        """Returns `ahead`, a change that is made first, plus the mark that is embedded on top."""
        mark = cells.mark_for(self._backbone, self._host + ahead, bits, strengths)
        mark += ahead
        return mark

    def _choose(self) -> None:
        """Sets `choice` and `clarity`, from the predictor and if necessary from simulation.

        It simulates when the prediction is marginal, or when the model or the output's coding is
        not what the predictor was trained on.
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
                if scale_of(choice.strengths[0]) > scale_of(tried[0]):  # it became coarse: keep it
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
    """Returns the scale of a mark that the `(1024, 1024)` frame already carries, or None."""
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
