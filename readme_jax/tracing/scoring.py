"""Scores the watermark bits read from a copy against those that one signature would have written.

A watermark holds a claim (key, time, thumbnail hash) and its signature. If a photo is signed twice
the claims are nearly equal, so only the bits that depend on the signature are scored. Nobody can
predict those.
"""

from functools import cache

import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.claim.fields import BODY_BYTES

# The z-score at which a watermark counts as a match. Chance reaches it about once in 10^11 tries.
PASS_SCORE = 7.0
# A signature is reported only if its score exceeds every other by `MIN_LEAD`, and by the factor
# `MIN_LEAD_RATIO`. Otherwise we could pick one of two averaged copies, which score alike, or an old
# watermark that was signed over, which keeps about half of its score.
MIN_LEAD = 4.5
MIN_LEAD_RATIO = 1.5
# A copy is taken to have some watermark if this z-score is reached on the bits that hardly depend
# on the signature: the fixed pilot bits and the signed payload.
MARK_SEEN_SCORE = 5.0

CLAIM_BITS = 8 * BODY_BYTES
# An Ed25519 signature ends with a number below 2^253, whose top bits are nearly always zero. They
# cannot tell signatures apart, so they are not scored.
PREDICTABLE_BITS = np.arange(-8, -4)


def cell_bits(message: bytes) -> Array:
    """Returns the `(64, 64)` watermark bits for a message, after LDPC coding and layout."""
    return layout.spread(ldpc.encode(np.unpackbits(np.frombuffer(message, np.uint8))))


def score(log_odds: Array, bits: Array) -> Array:
    """Returns the z-score of a copy's agreement with one signature's watermark bits.

    Args:
        log_odds: `(..., 64, 64)`, of the bits read from the copy, with 0 for each that it lacks.
        bits: `(64, 64)`, as they were written.
    """
    cells, starts = _signature_groups()
    return _standardised(np.add.reduceat(_votes(log_odds, bits)[..., cells], starts, -1))


def shared_score(log_odds: Array, bits: Array) -> Array:
    """Returns the z-score on the watermark bits that vary little between one picture's signatures.

    Those are the fixed pilot bits, and the payload that is signed.
    """
    cells = np.concatenate([layout.PILOT_CELLS, layout.CODE_CELLS[:CLAIM_BITS]])
    return _standardised(_votes(log_odds, bits)[..., cells])


def is_well_ahead(best: float, other: float) -> bool:
    """Tells whether a score leads another by enough to rule out the other signature."""
    return best - other >= MIN_LEAD and best >= MIN_LEAD_RATIO * other


def _votes(log_odds: Array, bits: Array) -> Array:
    """Returns `(..., 4096)` agreements with the written bits, from -1 (opposite) to 1 (same)."""
    votes = np.tanh(log_odds / 2) * np.where(bits, np.float32(1), np.float32(-1))
    return np.asarray(votes).reshape(*log_odds.shape[:-2], CELLS * CELLS)


def _standardised(votes: Array) -> Array:
    """Returns the z-score of per-bit agreements, `votes`, along the last axis.

    That is their sum, divided by its standard deviation if each one's sign were random.
    """
    return np.asarray(votes.sum(-1) / np.sqrt(np.square(votes).sum(-1) + 1e-6))


@cache
def _signature_groups() -> tuple[Array, Array]:
    """Returns the watermark bits that depend on the signature, in independent groups.

    Each bit of the signature is a group by itself. Each LDPC parity bit is the previous parity bit
    XOR a few message bits. It starts a new group if one of those is a signature bit, and otherwise
    joins the previous bit's group. A group is scored as one observation, because counting its bits
    separately would inflate scores that arise by chance.

    Returns:
        The bits' positions in the flattened 64×64 grid, and the index in that array at which each
        group starts.
    """
    message_bits = ldpc.message_length(ldpc.CLAIM_CODE)
    signature = np.delete(np.arange(CLAIM_BITS, message_bits), PREDICTABLE_BITS)
    is_fresh = np.isin(ldpc.message_bits_of_checks(ldpc.CLAIM_CODE), signature).sum(0) > 0
    first = int(is_fresh.argmax())
    places = np.concatenate([signature, message_bits + np.arange(first, len(is_fresh))])
    starts = np.flatnonzero(np.concatenate([np.ones(len(signature), bool), is_fresh[first:]]))
    return layout.CODE_CELLS[places], starts
