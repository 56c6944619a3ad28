"""A seal: a hash of a thumbnail's bins, and enough parity checks to find them again in a copy.

This is a secure sketch, as in Lin, Varodayan and Girod's image authentication by distributed
source coding. Only the hash is trusted; the checks merely say which bins to try it on.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.bins import Measure
from readme_jax.robust.claim.parity import checks_of, corrections

CHECKS, ALPHA_CHECKS = 384, 64
DIGEST_BYTES = 12  # a forger can search for a second thumbnail offline
MOST_TRIES = 8  # a wrong solution is rare, so more would only help someone who crafts them


@dataclass(frozen=True)
class Seal:
    digest: bytes
    checks: bytes

    @classmethod
    def over(cls, bins: Array, salt: bytes, checks: int) -> "Seal":
        return cls(_digest(bins, salt), checks_of(bins, checks))

    def signed_bins(self, seen: Measure, salt: bytes) -> Array | None:
        """The bins that were sealed, or None if the seal stays shut."""
        for wrong in islice(corrections(seen.bins, self.checks, seen.sureness), MOST_TRIES):
            bins = seen.bins.copy()
            bins[wrong] += np.where(seen.margins[wrong] >= 0, -1, 1).astype(np.int8)
            if _digest(bins, salt) == self.digest:
                return bins
        return None


def _digest(bins: Array, salt: bytes) -> bytes:
    return sha256(b"readme-jax robust 2 seal\0", salt, bins.astype(np.int8).tobytes())[
        :DIGEST_BYTES
    ]
