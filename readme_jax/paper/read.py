"""Reading a claim of the paper scheme.

ERPA repairs only the distortion that the signer rehearsed, and harms any other copy. So the bits
are tried raw and repaired, with the least certain flipped; the signature says which is right.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import mark
from readme_jax.paper.claim import Summary, open_signature, summarise
from readme_jax.paper.sign import seen_frame
from readme_jax.verdict.findings import Reading, Unvouched

FLIPPED_BITS = 9  # 512 tries, which cost less than reading the B patches
# A signature names no key, so each guess is tried with all. With many, guesses are spared where
# the shipped decoder's mean log-odds is low: about 1.5 with no mark, and 10 after JPEG 50.
MANY_KEYS, UNMARKED = 8, 4.0
ERPA_PRIOR = -2.6  # the log-odds of 0.07, which the decoder's own output already holds


@dataclass(frozen=True, kw_only=True)
class PaperReading(Reading):
    signed: Summary
    seen: Summary


def read_claim(
    backbone: Backbone, view: View, keys: Sequence[RSAPublicKey]
) -> PaperReading | Unvouched:
    frame, alpha = seen_frame(view)
    if (opened := open_signature(_guesses(backbone, frame, len(keys) > MANY_KEYS), keys)) is None:
        return Unvouched()
    summary, time, key = opened
    return PaperReading(key=key, time=time, signed=summary, seen=summarise(frame, alpha))


def _guesses(backbone: Backbone, frame: Array, sparing: bool) -> Iterator[bytes]:
    """Cheapest first: the B patches are read only when the A patches are not enough."""
    signature_patches, error_patches = np.split(mark.patches_of(frame), 2)
    raw = backbone.decode(signature_patches)
    if sparing and backbone.shipped and np.abs(raw).mean() < UNMARKED:
        yield next(_with_flips(raw))
        return
    mark.error_chances(raw)  # the first picture compiles it, so no later one has to wait
    yield from _with_flips(raw)
    chances = mark.error_chances(backbone.decode(error_patches)).clip(1e-6, 1 - 1e-6)
    yield np.packbits((raw > 0) ^ (chances > 0.5)).tobytes()
    wrong = np.log(chances / (1 - chances)) - ERPA_PRIOR - np.abs(raw)
    yield from _with_flips(-np.sign(raw) * wrong)


def _with_flips(log_odds: Array) -> Iterator[bytes]:
    """The likeliest bits, then every other setting of the least certain few."""
    size = log_odds.size
    numbers = [int.from_bytes(np.packbits(log_odds > 0).tobytes())]
    yield numbers[0].to_bytes(size // 8)
    for place in np.argsort(np.abs(log_odds), axis=None)[:FLIPPED_BITS].tolist():
        flipped = [number ^ 1 << size - 1 - place for number in numbers]
        yield from (number.to_bytes(size // 8) for number in flipped)
        numbers += flipped
