"""Scoring what a copy's cells say against the bits of one signing.

Two signings of one photo have nearly the same claim, so the claim's cells cannot tell them apart.
Only the cells that depend on the signature are scored, since nobody can predict those.
"""

from functools import cache

import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.claim.fields import BODY_BYTES

# By chance, one reading scores this much about once in 10^11.
PASS_SCORE = 7.0
# To be named, a signing must lead every other by this much, and by this factor. An average of two
# copies scores the same for each, and a mark that was signed over keeps about half of its score.
MIN_LEAD = 4.5
MIN_LEAD_RATIO = 1.5
# The claim's cells and the pilots must score this much to show that the copy has a mark at all.
MARK_SEEN_SCORE = 5.0

CLAIM_BITS = 8 * BODY_BYTES
# An Ed25519 signature ends with a number below 2^253, whose top bits are nearly always zero.
PREDICTABLE_BITS = np.arange(-8, -4)


def cell_bits(message: bytes) -> Array:
    """Gives the `(64, 64)` bits that the cells of a mark with this message carry."""
    return layout.spread(ldpc.encode(np.unpackbits(np.frombuffer(message, np.uint8))))


def score(log_odds: Array, bits: Array) -> Array:
    """Measures agreement with a signing, in standard deviations of chance.

    Args:
        log_odds: `(..., 64, 64)` readings of a copy, with 0 for each cell that it lacks.
        bits: `(64, 64)`, as they were signed.
    """
    cells, starts = _signature_groups()
    return _standardised(np.add.reduceat(_votes(log_odds, bits)[..., cells], starts, -1))


def shared_score(log_odds: Array, bits: Array) -> Array:
    """Like `score`, for the pilots and the claim, which signings of one picture mostly share."""
    cells = np.concatenate([layout.PILOT_CELLS, layout.CODE_CELLS[:CLAIM_BITS]])
    return _standardised(_votes(log_odds, bits)[..., cells])


def is_well_ahead(best: float, other: float) -> bool:
    """Tells whether a score leads another by enough to rule the other signing out."""
    return best - other >= MIN_LEAD and best >= MIN_LEAD_RATIO * other


def _votes(log_odds: Array, bits: Array) -> Array:
    """Gives each cell's vote, from -1 against the signed bit to 1 for it, as `(..., 4096)`."""
    votes = np.tanh(log_odds / 2) * np.where(bits, np.float32(1), np.float32(-1))
    return np.asarray(votes).reshape(*log_odds.shape[:-2], CELLS * CELLS)


def _standardised(votes: Array) -> Array:
    """Divides the votes' sum by the deviation that it would have if their signs were random."""
    return np.asarray(votes.sum(-1) / np.sqrt(np.square(votes).sum(-1) + 1e-6))


@cache
def _signature_groups() -> tuple[Array, Array]:
    """Lists the cells that depend on the signature, and where each group of them starts.

    Each parity bit is the one before it plus a few message bits. Where none of those is in the
    signature, two signings with like claims agree on both parity bits or on neither. Such a run of
    cells is one toss of a coin, so it casts one vote: counting each cell would inflate chance.
    """
    message_bits = ldpc.message_length(ldpc.CLAIM_CODE)
    signature = np.delete(np.arange(CLAIM_BITS, message_bits), PREDICTABLE_BITS)
    is_fresh = np.isin(ldpc.message_bits_of_checks(ldpc.CLAIM_CODE), signature).sum(0) > 0
    first = int(is_fresh.argmax())
    places = np.concatenate([signature, message_bits + np.arange(first, len(is_fresh))])
    starts = np.flatnonzero(np.concatenate([np.ones(len(signature), bool), is_fresh[first:]]))
    return layout.CODE_CELLS[places], starts
