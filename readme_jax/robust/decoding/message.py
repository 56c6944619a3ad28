"""Decodes the claim's LDPC code, from the cells alone or together with priors."""

from collections.abc import Sequence

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.decoding.factors import Factor
from readme_jax.robust.locate.refine import fit_of
from readme_jax.robust.mark.cells import TRUSTS

MESSAGE_BITS = ldpc.message_length(ldpc.CLAIM_CODE)
# Decoding is not tried if the mean confidence in the bits, from 0 to 1, is below this. It needs
# about 0.42 to succeed.
MIN_CONFIDENCE = 0.3
MAX_ROUNDS = 40  # each round updates the priors once
ITERATIONS_PER_ROUND = 6  # of belief propagation over the parity checks
MIN_CONFIDENCE_CHANGE = 2e-4  # decoding has stalled if a round changes the mean confidence less


def decode_message(log_odds: Array) -> Array | None:
    """Returns the `(1536,)` message from `(64, 64)` log-odds, or None if the code alone fails.

    It uses no priors. The signer checks its output with this function, because every released
    verifier can decode a watermark that passes it.
    """
    if fit_of(log_odds, None).mean() < MIN_CONFIDENCE:
        return None
    for trust in TRUSTS:
        message, valid = ldpc.decode(layout.gather(log_odds) * trust)
        if valid:
            return np.asarray(message)
    return None


def decode_with_priors(log_odds: Array, priors: Sequence[Factor]) -> Array | None:
    """Returns the `(1536,)` message from `(64, 64)` log-odds and priors, or None on failure.

    It alternates between updating the priors and running belief propagation, until every parity
    check holds or progress stalls. No two priors may cover the same bit.
    """
    channel = layout.gather(log_odds).astype(np.float64)
    beliefs, expected, advice, confidence = channel, np.zeros_like(channel), None, 0.0
    for _ in range(MAX_ROUNDS):
        others = beliefs - expected
        for prior in priors:
            expected[prior.places] = prior.advice(others[prior.places])
        beliefs, advice, valid = ldpc.propagate(channel + expected, advice, ITERATIONS_PER_ROUND)
        if valid:
            return np.asarray(beliefs[:MESSAGE_BITS] > 0)
        before, confidence = confidence, float(fit_of(beliefs, None).mean())
        if abs(confidence - before) < MIN_CONFIDENCE_CHANGE:
            break
    return None
