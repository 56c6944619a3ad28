"""Decoding the claim's code, from the cells alone or together with priors."""

from collections.abc import Sequence

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.decoding.factors import Factor
from readme_jax.robust.locate.refine import fit_of
from readme_jax.robust.mark.cells import TRUSTS

MESSAGE_BITS = ldpc.message_length(ldpc.CLAIM_CODE)
HOPELESS = 0.3  # of the decoder's mean confidence; the code alone needs about 0.42
ROUNDS, ITERATIONS = 40, 6  # the priors are consulted once a round, and the checks so many times
STALLED = 2e-4  # a round that moves the bits' mean confidence by less has reached a dead end


def decode_message(log_odds: Array) -> Array | None:
    """Gives the message that `(64, 64)` cells hold, if the code can correct them with no help.

    Every release reads whatever this does, so the signer checks its own work with it.
    """
    if fit_of(log_odds, None).mean() < HOPELESS:
        return None
    for trust in TRUSTS:
        message, valid = ldpc.decode(layout.gather(log_odds) * trust)
        if valid:
            return np.asarray(message)
    return None


def decode_with_priors(log_odds: Array, priors: Sequence[Factor]) -> Array | None:
    """Passes beliefs between the code's checks and the priors, until they agree or stall.

    No two priors may share a bit.
    """
    channel = layout.gather(log_odds).astype(np.float64)
    beliefs, expected, advice, confidence = channel, np.zeros_like(channel), None, 0.0
    for _ in range(ROUNDS):
        others = beliefs - expected
        for prior in priors:
            expected[prior.places] = prior.advice(others[prior.places])
        beliefs, advice, valid = ldpc.propagate(channel + expected, advice, ITERATIONS)
        if valid:
            return np.asarray(beliefs[:MESSAGE_BITS] > 0)
        before, confidence = confidence, float(fit_of(beliefs, None).mean())
        if abs(confidence - before) < STALLED:
            break
    return None
