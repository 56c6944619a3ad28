"""Which cell carries which bit: the interleaver, the whitening and the pilots."""

import numpy as np

from readme_jax.hashing import shake256
from readme_jax.imaging.frame import CELLS, Array

PILOTS = 128  # known bits, from which a verifier tells a mark from none and finds the first cell
MARK_PRESENT = 4.5  # a pilot score that chance reaches in fewer than 1 picture in 100,000


def _stream(label: bytes, length: int) -> bytes:
    """Gives pseudo-random bytes that are fixed by the format."""
    return shake256(b"readme-jax robust 1 " + label, length)


_ORDER = np.argsort(np.frombuffer(_stream(b"order", 8 * CELLS**2), ">u8"), kind="stable")
PILOT_CELLS, CODE_CELLS = _ORDER[:PILOTS], _ORDER[PILOTS:]
WHITENING = np.unpackbits(np.frombuffer(_stream(b"whitening", CELLS**2 // 8), np.uint8)) == 1

# 1 or -1 on the pilots, for a bit of 1 or 0, and 0 elsewhere.
PILOT_SIGNS = np.zeros((CELLS, CELLS), np.float32)
PILOT_SIGNS.flat[PILOT_CELLS] = np.where(WHITENING[PILOT_CELLS], 1, -1)


def spread(codeword: Array) -> Array:
    """Whitens and interleaves a codeword into the `(64, 64)` bits that the cells carry."""
    cells = WHITENING.copy()
    cells[CODE_CELLS] ^= codeword
    return cells.reshape(CELLS, CELLS)


def gather(log_odds: Array) -> Array:
    """Undoes `spread` for log-odds: it gives the codeword's, from the cells'."""
    flat = log_odds.ravel()
    return np.where(WHITENING, -flat, flat)[CODE_CELLS]


def pilot_score(log_odds: Array) -> float:
    """Measures agreement with the pilots, in deviations of chance. A whole mark gives 8 to 11."""
    votes = np.tanh(log_odds / 2) * PILOT_SIGNS
    return float(votes.sum() / np.sqrt(np.square(votes).sum() + 1e-6))
