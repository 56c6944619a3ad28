"""Reads and verifies the signature in a watermark of the `paper` scheme.

Error painting (ERPA) flips the bits that were wrong after the signer's simulated JPEG, which adds
errors to a copy that was treated differently. So both the raw and the repaired bits are tried,
until one gives a valid signature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from readme_jax.evidence.findings import Reading, Unvouched
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import mark
from readme_jax.paper.claim import FrameSummary, open_signature, summarise
from readme_jax.paper.erpa import ErpaWeights
from readme_jax.paper.sign import seen_frame
from readme_jax.paper.weights import has_shipped_decoder

# The number of least certain bits that are flipped, in every combination, to find a valid
# signature. Checking those 512 candidates is quicker than decoding the half of the picture that
# holds the error corrections.
FLIPPED_BITS = 9
# A signature does not name its key, so each candidate signature is tried with every key. With more
# keys than this, a picture that looks unmarked gets only one candidate, to save time.
MANY_KEYS = 8
# A picture looks unmarked if its mean absolute log-odds are below this. The shipped decoder gives
# about 1.5 with no watermark, and 10 for a watermark after JPEG 50.
UNMARKED_LOG_ODDS = 4.0


@dataclass(frozen=True, kw_only=True)
class PaperReading(Reading):
    """A valid RSA signature, with the signed pHash and mean colour and those of the copy."""

    signed: FrameSummary
    seen: FrameSummary


def read_claim(
    backbone: Backbone, weights: ErpaWeights, view: View, keys: Sequence[RSAPublicKey]
) -> PaperReading | Unvouched:
    """Decodes the RSA signature from the copy, and verifies it against each of `keys`."""
    frame, alpha = seen_frame(view)
    signature_patches, error_patches = np.split(mark.patches_of(frame), 2)
    raw = backbone.decode(signature_patches)
    guesses = _guesses(backbone, weights, raw, error_patches, len(keys) > MANY_KEYS)
    if (opened := open_signature(guesses, keys)) is None:
        return Unvouched()
    summary, time, key, signature = opened
    right = (raw.ravel() > 0) == np.unpackbits(np.frombuffer(signature, np.uint8))
    return PaperReading(
        key=key,
        time=time,
        bit_accuracy=float(right.mean()),
        signed=summary,
        seen=summarise(frame, alpha),
    )


def _guesses(
    backbone: Backbone, weights: ErpaWeights, raw: Array, error_patches: Array, sparing: bool
) -> Iterator[bytes]:
    """Yields candidate signatures, the cheapest first.

    `raw` holds the log-odds that were read for the signature's bits. `error_patches` are the
    patches in which the signer recorded which bits it expected to be misread. They are decoded only
    if the candidates from `raw` all fail. With `sparing`, a picture that looks unmarked gets one
    candidate.
    """
    if sparing and has_shipped_decoder(backbone) and np.abs(raw).mean() < UNMARKED_LOG_ODDS:
        yield next(_with_flips(raw))
        return
    # The result is discarded. The call makes JAX compile ERPA's decoder on the first picture, so
    # that no later picture has an unexpected delay.
    mark.error_chances(raw, weights)
    yield from _with_flips(raw)
    chances = mark.error_chances(backbone.decode(error_patches), weights).clip(1e-6, 1 - 1e-6)
    yield np.packbits((raw > 0) ^ (chances > 0.5)).tobytes()
    # Combines ERPA's odds of an error with the decoder's confidence. ERPA's odds include the error
    # rate that it was trained on, so that prior is subtracted.
    wrong = _logit(chances) - _logit(np.asarray(weights.noise)) - np.abs(raw)
    yield from _with_flips(-np.sign(raw) * wrong)


def _logit(chances: Array) -> Array:
    return np.log(chances / (1 - chances))


def _with_flips(log_odds: Array) -> Iterator[bytes]:
    """Yields the likeliest bits as bytes, and then every other setting of the least certain few."""
    size = log_odds.size
    numbers = [int.from_bytes(np.packbits(log_odds > 0).tobytes())]
    yield numbers[0].to_bytes(size // 8)
    for place in np.argsort(np.abs(log_odds), axis=None)[:FLIPPED_BITS].tolist():
        flipped = [number ^ 1 << size - 1 - place for number in numbers]
        yield from (number.to_bytes(size // 8) for number in flipped)
        numbers += flipped
