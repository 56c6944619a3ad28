"""All that the signer settles about one picture's mark before it knows the bits."""

import cv2

from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.quantiser import QUANTISERS
from readme_jax.robust.mark.cells import frame_of, grey_patches, write_cells
from readme_jax.robust.mark.choice import earlier_mark, faintest
from readme_jax.robust.mark.margin import finest_sealing
from readme_jax.robust.mark.nudge import Nudger
from readme_jax.robust.mark.rehearsal import rehearsal_for
from readme_jax.robust.mark.sample import Sample
from readme_jax.robust.mark.strength import SMALL_SIDE, STRONGEST, strengths_of
from readme_jax.robust.mark.template import template_for

RETRY_STEP, RETRY_MARGIN = 0.6, 1.0  # more strength and more margin, when a copy does not verify
COARSEST_LARGE, COARSEST_SMALL = 1, 2  # the seal's quantiser: 128 px and 64 px


class Marker:
    def __init__(self, backbone: Backbone, view: View, strength: str) -> None:
        self._backbone, self._frame = backbone, frame_of(view.brightness)
        self.planes = Planes(view, self._frame, view.box, view.box)
        self._template = template_for(self._frame)
        self.earlier_scale = earlier_mark(backbone, self._frame)

        rehearsal = rehearsal_for(view.size, strength, self.earlier_scale)
        sample = Sample(backbone, view, self.planes.fine, self._frame, self._template)
        self.choice, self._calm = faintest(sample, rehearsal), sample.calm
        posted = sample.whole_after(rehearsal.jpeg)
        coarsest = COARSEST_SMALL if max(view.size) <= SMALL_SIDE else COARSEST_LARGE
        self.sealing = finest_sealing(self.planes, posted, rehearsal.nudge, coarsest)
        quantiser = QUANTISERS[self.sealing.number]
        self._nudger = Nudger(quantiser, self.sealing.original, view, self.planes.fine)

    def change(self, bits: Array, retry: int = 0) -> Array:
        """`(1024, 1024)` in grey levels: the template, the cells' bits and the seal's nudges."""
        strength = min(self.choice.strength + retry * RETRY_STEP, STRONGEST)
        margin = self.sealing.margin + retry * RETRY_MARGIN
        ahead = self._nudger.ahead(127.5 * self._template, margin)
        patches = grey_patches(cv2.scaleAdd(ahead, 1 / 127.5, self._frame))
        cells = write_cells(self._backbone, patches, bits, strengths_of(strength, self._calm))
        return self._nudger.change(cv2.add(ahead, cells), margin)
