"""The `paper` scheme's signed payload: 32 bytes that are recovered from the RSA signature."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import imagehash
import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, RSAPublicKey
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.hashes import SHA256
from PIL import Image

from readme_jax.explain import log
from readme_jax.imaging.frame import BITS, Array

# Starts every signed payload, so that a signature which the key made for another purpose is
# rejected. Without it, the 32 bytes recovered from any RSA signature over SHA-256 would pass.
TAG = b"readme-jax/pap/1"
LAYOUT = struct.Struct(">16s8sI4s")  # the tag, the pHash, the time and the mean colour
HASH_TOLERANCE_BITS = 4  # marking and JPEG change up to 2 bits of the pHash
COLOUR_TOLERANCE_LEVELS = (6, 6, 6, 1)  # for the mean red, green, blue and alpha
# A picture whose `hash_structure` is below this is refused. It is so flat that rounding noise would
# decide the bits of its pHash.
MIN_HASH_STRUCTURE = 0.6


@dataclass(frozen=True)
class FrameSummary:
    """What the `paper` scheme signs about a picture: its perceptual hash and its mean colour."""

    phash: bytes  # 64 bits
    colour: bytes  # the mean red, green, blue and alpha

    def matches(self, other: "FrameSummary") -> bool:
        """Returns whether both the pHashes and the mean colours agree within their tolerances."""
        distance = (int.from_bytes(self.phash) ^ int.from_bytes(other.phash)).bit_count()
        shift = np.abs(np.subtract(list(self.colour), list(other.colour)))
        log.debug("pHash: %d bits differ; the limit is %d", distance, HASH_TOLERANCE_BITS)
        log.debug("mean colour: differs by %s; the limits are %s", shift, COLOUR_TOLERANCE_LEVELS)
        return distance <= HASH_TOLERANCE_BITS and bool((shift <= COLOUR_TOLERANCE_LEVELS).all())


def summarise(frame: Array, alpha: Array | None) -> FrameSummary:
    """Returns the pHash and mean colour of `(1024, 1024, 3)` RGB. `alpha` is None if opaque."""
    phash = np.packbits(imagehash.phash(Image.fromarray(frame)).hash).tobytes()
    means = (*cv2.mean(frame)[:3], 255 if alpha is None else alpha.mean())
    return FrameSummary(phash, bytes(round(mean) for mean in means))


def hash_structure(frame: Array) -> float:
    """Returns the median magnitude of the DCT coefficients from which the pHash is made.

    It is near zero for a flat picture, whose pHash is therefore unstable.
    """
    grey = cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY).astype(np.float32)
    terms = cv2.dct(cv2.resize(grey, (32, 32), interpolation=cv2.INTER_AREA))[:8, :8]
    return float(np.median(np.abs(terms)))


def signature_bits(summary: FrameSummary, time: int, key: RSAPrivateKey) -> Array:
    """Signs the pHash, mean colour and time, and returns the RSA signature as `(32, 64)` bits."""
    signed = LAYOUT.pack(TAG, summary.phash, time, summary.colour)
    signature = key.sign(signed, PKCS1v15(), Prehashed(SHA256()))
    return np.unpackbits(np.frombuffer(signature, np.uint8)).reshape(-1, BITS) == 1


def open_signature(
    guesses: Iterable[bytes], keys: Sequence[RSAPublicKey]
) -> tuple[FrameSummary, int, RSAPublicKey, bytes] | None:
    """Finds the first of `guesses` that is a valid RSA signature of a picture by one of `keys`.

    Returns the signed pHash and mean colour, the signing time, the key and the signature. Returns
    None if no guess is valid.
    """
    padding, digest = PKCS1v15(), SHA256()
    for signature in guesses:
        for key in keys:
            try:
                signed = key.recover_data_from_signature(signature, padding, digest)
            except InvalidSignature:
                continue
            if len(signed) == LAYOUT.size and signed.startswith(TAG):
                _, phash, time, colour = LAYOUT.unpack(signed)
                return FrameSummary(phash, colour), time, key, signature
    return None
