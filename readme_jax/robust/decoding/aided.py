"""Decodes a watermark that is too weak for the LDPC code alone.

Two things help: priors, which predict the payload's bits from the copy, and the *second reader*, a
network that corrects the decoder's log-odds.
"""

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

# Decoding is not tried if the mean confidence in the bits, from 0 to 1, is below this. Even with
# priors, decoding needs about 0.3 to succeed.
MIN_CONFIDENCE = 0.2
# The decoder network is overconfident above log-odds of about 3. So the magnitude of each log-odds
# `x` is capped at `base + slope * abs(x)`.
TEMPERED_BASE_LOG_ODDS = 2.5
TEMPERED_SLOPE = 0.25


def decode_aided(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int]
) -> Array | None:
    """Returns the `(1536,)` message of a weak watermark, or None if it cannot be recovered.

    It uses priors on the message's bits, and a second network that corrects the log-odds.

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
    # The last attempt is for an edited picture or format version 1, where most priors are wrong. It
    # uses only the priors on the header. It also skips the second reader network, which was not
    # trained on edits.
    yield "the decoder's cells, with priors on the header alone", tempered, priors.header
