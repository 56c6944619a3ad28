"""The attempts at a mark that is too weak to decode plainly, the likeliest first."""

from collections.abc import Iterator, Sequence

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.decoding.factors import Factor
from readme_jax.robust.decoding.message import decode_with_priors
from readme_jax.robust.decoding.priors import Priors
from readme_jax.robust.decoding.second_reader import reread_cells
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.refine import belief, fit_of
from readme_jax.verdict.policy import log

HOPELESS = 0.2  # of the decoder's mean confidence; with all help, the code needs about 0.3
# Past about 3, each unit of the decoder's log-odds is worth only a quarter, by count of its errors.
TEMPERED_FROM, TEMPERED_SLOPE = 2.5, 0.25


def decode_aided(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int]
) -> Array | None:
    """Gives the message that the cells hold, if priors or the second reader can recover it.

    `log_odds` are the decoder's at that alignment, and `hints` are those of the trusted keys.
    """
    if (confidence := fit_of(log_odds, None).mean()) < HOPELESS:
        log.debug("decoding: a confidence of %.2f is too low for any help", confidence)
        return None
    for name, cells, priors in _attempts(backbone, alignment, log_odds, Priors(alignment, hints)):
        message = decode_with_priors(cells, priors)
        log.debug("decoding %s: %s", name, "failed" if message is None else "succeeded")
        if message is not None:
            return message
    return None


def _attempts(
    backbone: Backbone, alignment: Alignment, log_odds: Array, priors: Priors
) -> Iterator[tuple[str, Array, list[Factor]]]:
    """Yields each attempt's description, log-odds and priors."""
    beliefs = 1.0 if alignment.in_place else belief(alignment.place, alignment.source.box)
    most = TEMPERED_FROM * beliefs + TEMPERED_SLOPE * np.abs(log_odds)
    cells = tempered = log_odds.clip(-most, most)
    if backbone.shipped:
        view, scale = alignment.view, alignment.scale * alignment.gain
        box = Affine.scaling(*np.divide(view.size, view.box[2:])).box(alignment.box)
        cells = reread_cells(alignment.frame, log_odds, scale, box, beliefs)
    reader = "the second reader's cells" if backbone.shipped else "the decoder's cells"
    for transparent in priors.transparencies:
        kind = "a transparent" if transparent else "an opaque"
        yield f"{reader}, with priors for {kind} picture", cells, priors.whole_claim(transparent)
    # An edit makes most priors wrong, and so does a claim of version 1. The second reader was not
    # trained on edits either, so the last attempt rests on neither.
    yield "the decoder's cells, with priors on the header alone", tempered, priors.header
