"""Which of the watermark's 64×64 cells carries which bit: interleaving, whitening and pilots."""

import numpy as np

from readme_jax.hashing import shake256
from readme_jax.imaging.frame import CELLS, Array

# The number of cells that carry fixed, known bits (pilots). Matching them detects a watermark and
# shows how it is shifted.
PILOTS = 128
# A `pilot_score` above this means that a watermark is present. Fewer than 1 unmarked picture in
# 100,000 reaches it by chance.
MARK_PRESENT = 4.5


def _stream(label: bytes, length: int) -> bytes:
    """Returns `length` pseudo-random bytes, which the format fixes for each label."""
    return shake256(b"readme-jax robust 1 " + label, length)


_ORDER = np.argsort(np.frombuffer(_stream(b"order", 8 * CELLS**2), ">u8"), kind="stable")
PILOT_CELLS = _ORDER[:PILOTS]  # flat indices of the cells that hold pilots
CODE_CELLS = _ORDER[PILOTS:]  # flat indices of the cells that hold the codeword's bits, in order
WHITENING = np.unpackbits(np.frombuffer(_stream(b"whitening", CELLS**2 // 8), np.uint8)) == 1

# (64, 64): +1 for a pilot whose bit is 1, -1 for a pilot whose bit is 0, and 0 for other cells.
PILOT_SIGNS = np.zeros((CELLS, CELLS), np.float32)
PILOT_SIGNS.flat[PILOT_CELLS] = np.where(WHITENING[PILOT_CELLS], 1, -1)


def spread(codeword: Array) -> Array:
    """Returns the `(64, 64)` bits that the cells carry for a `(3968,)` codeword.

    The codeword is interleaved among the pilots, and XORed with a fixed pseudo-random sequence.
    """
    cells = WHITENING.copy()
    cells[CODE_CELLS] ^= codeword
    return cells.reshape(CELLS, CELLS)


def gather(log_odds: Array) -> Array:
    """Returns the codeword's `(3968,)` log-odds from the cells' `(64, 64)`, undoing `spread`."""
    flat = log_odds.ravel()
    return np.where(WHITENING, -flat, flat)[CODE_CELLS]


def pilot_score(log_odds: Array) -> float:
    """Returns how well `(64, 64)` log-odds agree with the watermark's known bits, as a z-score.

    An unmarked picture scores about 0, and a whole mark from 8 to 11.
    """
    votes = np.tanh(log_odds / 2) * PILOT_SIGNS
    return float(votes.sum() / np.sqrt(np.square(votes).sum() + 1e-6))
