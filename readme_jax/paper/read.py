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
from readme_jax.paper.claim import FrameSummary, open_signature, summarise
from readme_jax.paper.erpa import ErpaWeights
from readme_jax.paper.sign import seen_frame
from readme_jax.paper.weights import has_shipped_decoder
from readme_jax.verdict.findings import Reading, Unvouched

FLIPPED_BITS = 9  # 512 tries, which cost less than reading the B patches
# A signature names no key, so each guess is tried with all. With many, guesses are spared where
# the shipped decoder's mean log-odds is low: about 1.5 with no mark, and 10 after JPEG 50.
MANY_KEYS, UNMARKED = 8, 4.0


@dataclass(frozen=True, kw_only=True)
class PaperReading(Reading):
    signed: FrameSummary
    seen: FrameSummary


def read_claim(
    backbone: Backbone, weights: ErpaWeights, view: View, keys: Sequence[RSAPublicKey]
) -> PaperReading | Unvouched:
    frame, alpha = seen_frame(view)
    guesses = _guesses(backbone, weights, frame, len(keys) > MANY_KEYS)
    if (opened := open_signature(guesses, keys)) is None:
        return Unvouched()
    summary, time, key = opened
    return PaperReading(key=key, time=time, signed=summary, seen=summarise(frame, alpha))


def _guesses(
    backbone: Backbone, weights: ErpaWeights, frame: Array, sparing: bool
) -> Iterator[bytes]:
    """Cheapest first: the B patches are read only when the A patches are not enough."""
    signature_patches, error_patches = np.split(mark.patches_of(frame), 2)
    raw = backbone.decode(signature_patches)
    if sparing and has_shipped_decoder(backbone) and np.abs(raw).mean() < UNMARKED:
        yield next(_with_flips(raw))
        return
    mark.error_chances(raw, weights)  # the first picture compiles it, so no later one has to wait
    yield from _with_flips(raw)
    chances = mark.error_chances(backbone.decode(error_patches), weights).clip(1e-6, 1 - 1e-6)
    yield np.packbits((raw > 0) ^ (chances > 0.5)).tobytes()
    # ERPA's chances already hold the share of errors that it was trained on, so that is taken out.
    wrong = _logit(chances) - _logit(np.asarray(weights.noise)) - np.abs(raw)
    yield from _with_flips(-np.sign(raw) * wrong)


def _logit(chances: Array) -> Array:
    return np.log(chances / (1 - chances))


def _with_flips(log_odds: Array) -> Iterator[bytes]:
    """The likeliest bits, then every other setting of the least certain few."""
    size = log_odds.size
    numbers = [int.from_bytes(np.packbits(log_odds > 0).tobytes())]
    yield numbers[0].to_bytes(size // 8)
    for place in np.argsort(np.abs(log_odds), axis=None)[:FLIPPED_BITS].tolist():
        flipped = [number ^ 1 << size - 1 - place for number in numbers]
        yield from (number.to_bytes(size // 8) for number in flipped)
        numbers += flipped
