"""Decodes a mark that is too weak for the code alone, using priors and the second reader."""

from collections.abc import Iterator, Sequence

import numpy as np

from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.decoding.factors import Factor
from readme_jax.robust.decoding.message import decode_with_priors
from readme_jax.robust.decoding.priors import Priors
from readme_jax.robust.decoding.second_reader import reread_cells
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.refine import belief, fit_of

# Decoding is not tried below this mean confidence. Even with help, it needs about 0.3.
MIN_CONFIDENCE = 0.2
# The decoder's error rate shows that it is overconfident above log-odds of about 3. So their size
# is capped at the base plus the slope times their own size.
TEMPERED_BASE_LOG_ODDS = 2.5
TEMPERED_SLOPE = 0.25


def decode_aided(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int]
) -> Array | None:
    """Returns the `(1536,)` message if priors or the second reader can recover it, or else None.

    Args:
        log_odds: `(64, 64)`, as the decoder read them at `alignment`.
        hints: The first four bytes of each trusted key's id, as integers.
    """
    if (confidence := fit_of(log_odds, None).mean()) < MIN_CONFIDENCE:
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
    """Yields the attempts to make, likeliest first: a name for the log, log-odds, and priors."""
    beliefs = 1.0 if alignment.in_place else belief(alignment.place, alignment.source.box)
    most = TEMPERED_BASE_LOG_ODDS * beliefs + TEMPERED_SLOPE * np.abs(log_odds)
    cells = tempered = log_odds.clip(-most, most)
    if backbone.has_second_reader:
        view, scale = alignment.view, alignment.scale * alignment.gain
        box = view.to_file.box(alignment.box)
        cells = reread_cells(alignment.frame, log_odds, scale, box, beliefs)
    reader = "the second reader's cells" if backbone.has_second_reader else "the decoder's cells"
    for transparent in priors.transparencies:
        kind = "a transparent" if transparent else "an opaque"
        yield f"{reader}, with priors for {kind} picture", cells, priors.whole_claim(transparent)
    # The last attempt suits an edited picture or a version 1 claim. Both make most priors wrong,
    # and the second reader was not trained on edits, so it uses only the header's priors.
    yield "the decoder's cells, with priors on the header alone", tempered, priors.header
