"""The seal: a hash of a quantised thumbnail, and parity checks to recover it from a noisy copy.

This is a secure sketch, as in Lin, Varodayan and Girod's image authentication by distributed source
coding. The parity checks (the syndrome) only propose corrections to the copy's thumbnail. A
correction is accepted only if the result has the signed hash.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.quantiser import Measure
from readme_jax.robust.claim.syndrome import corrections, syndrome_of

SYNDROME_BITS = 384
ALPHA_SYNDROME_BITS = 64
DIGEST_BYTES = 12  # must resist an offline search for another thumbnail with the same hash
# The most candidate corrections that are checked against the hash. An honest copy seldom gives a
# wrong candidate, so trying more would only help a forger.
MAX_CORRECTIONS_TRIED = 8


@dataclass(frozen=True)
class Seal:
    """The salted hash of a quantised thumbnail, and parity checks that correct a copy's errors."""

    digest: bytes
    syndrome: bytes

    @classmethod
    def over(cls, bins: Array, salt: bytes, bits: int) -> "Seal":
        """Hashes a thumbnail's quantised coefficients, `bins`, and adds `bits` parity checks."""
        return cls(_digest(bins, salt), syndrome_of(bins, bits))

    def signed_bins(self, seen: Measure, salt: bytes) -> Array | None:
        """Recovers the signed thumbnail's quantised coefficients from a copy's, or returns None.

        Each candidate correction moves some of the copy's coefficients into the nearest other
        quantisation bin. The first one whose result has the signed hash is returned.
        """
        for wrong in islice(
            corrections(seen.bins, self.syndrome, seen.sureness), MAX_CORRECTIONS_TRIED
        ):
            bins = seen.bins.copy()
            bins[wrong] += np.where(seen.margins[wrong] >= 0, -1, 1).astype(np.int8)
            if _digest(bins, salt) == self.digest:
                return bins
        return None


def _digest(bins: Array, salt: bytes) -> bytes:
    digest = sha256(b"readme-jax robust 2 seal\0", salt, bins.astype(np.int8).tobytes())
    return digest[:DIGEST_BYTES]
