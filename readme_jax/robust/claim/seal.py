"""A seal: a hash of a thumbnail's bins, and a syndrome with which to find them again in a copy.

This is a secure sketch, as in Lin, Varodayan and Girod's image authentication by distributed
source coding. Only the hash is trusted; the syndrome merely says which bins to try it on.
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
MAX_CORRECTIONS_TRIED = 8  # wrong ones are rare in an honest copy; more would only help a forger


@dataclass(frozen=True)
class Seal:
    """The salted hash of a thumbnail's bins, and parity checks that can correct a copy's bins."""

    digest: bytes
    syndrome: bytes

    @classmethod
    def over(cls, bins: Array, salt: bytes, bits: int) -> "Seal":
        """Returns the seal of a thumbnail's `bins`, with a syndrome of `bits` parity checks."""
        return cls(_digest(bins, salt), syndrome_of(bins, bits))

    def signed_bins(self, seen: Measure, salt: bytes) -> Array | None:
        """Recovers the sealed bins from a copy's, or returns None if no correction meets the hash.

        Each correction moves some of the copy's coefficients across their nearest bin edge.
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
