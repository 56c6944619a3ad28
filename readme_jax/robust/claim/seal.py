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

SYNDROME_BITS, ALPHA_SYNDROME_BITS = 384, 64
DIGEST_BYTES = 12  # a forger can search for a second thumbnail offline
MOST_TRIES = 8  # a wrong solution is rare, so more would only help someone who crafts them


@dataclass(frozen=True)
class Seal:
    digest: bytes
    syndrome: bytes

    @classmethod
    def over(cls, bins: Array, salt: bytes, bits: int) -> "Seal":
        return cls(_digest(bins, salt), syndrome_of(bins, bits))

    def signed_bins(self, seen: Measure, salt: bytes) -> Array | None:
        """The bins that were sealed, or None if the seal stays shut."""
        for wrong in islice(corrections(seen.bins, self.syndrome, seen.sureness), MOST_TRIES):
            bins = seen.bins.copy()
            bins[wrong] += np.where(seen.margins[wrong] >= 0, -1, 1).astype(np.int8)
            if _digest(bins, salt) == self.digest:
                return bins
        return None


def _digest(bins: Array, salt: bytes) -> bytes:
    return sha256(b"readme-jax robust 2 seal\0", salt, bins.astype(np.int8).tobytes())[
        :DIGEST_BYTES
    ]
