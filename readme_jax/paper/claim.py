"""What the paper scheme signs, in 32 bytes that the RSA signature gives back."""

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

from readme_jax.imaging.frame import BITS, Array
from readme_jax.verdict.policy import log

# Any signature by the key gives back some 32 bytes. Only ours start with these 16.
TAG = b"readme-jax/pap/1"
LAYOUT = struct.Struct(">16s8sI4s")
HASH_TOLERANCE = 4  # bits of the pHash; marking and JPEG move it by up to 2
COLOUR_TOLERANCE = (6, 6, 6, 1)  # grey levels of mean red, green, blue and alpha
LEAST_STRUCTURE = 0.6  # below this, the pHash's bits are decided by rounding noise


@dataclass(frozen=True)
class FrameSummary:
    phash: bytes
    colour: bytes

    def matches(self, other: "FrameSummary") -> bool:
        distance = (int.from_bytes(self.phash) ^ int.from_bytes(other.phash)).bit_count()
        shift = np.abs(np.subtract(list(self.colour), list(other.colour)))
        log.debug("pHash: %d bits differ; the limit is %d", distance, HASH_TOLERANCE)
        log.debug("mean colour: differs by %s; the limits are %s", shift, COLOUR_TOLERANCE)
        return distance <= HASH_TOLERANCE and bool((shift <= COLOUR_TOLERANCE).all())


def summarise(frame: Array, alpha: Array | None) -> FrameSummary:
    phash = np.packbits(imagehash.phash(Image.fromarray(frame)).hash).tobytes()
    means = (*cv2.mean(frame)[:3], 255 if alpha is None else alpha.mean())
    return FrameSummary(phash, bytes(round(mean) for mean in means))


def hash_structure(frame: Array) -> float:
    """The median size of the cosine terms that the pHash compares."""
    grey = cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY).astype(np.float32)
    terms = cv2.dct(cv2.resize(grey, (32, 32), interpolation=cv2.INTER_AREA))[:8, :8]
    return float(np.median(np.abs(terms)))


def signature_bits(summary: FrameSummary, time: int, key: RSAPrivateKey) -> Array:
    """The signature, as `(32, 64)` bits."""
    signed = LAYOUT.pack(TAG, summary.phash, time, summary.colour)
    signature = key.sign(signed, PKCS1v15(), Prehashed(SHA256()))
    return np.unpackbits(np.frombuffer(signature, np.uint8)).reshape(-1, BITS) == 1


def open_signature(
    guesses: Iterable[bytes], keys: Sequence[RSAPublicKey]
) -> tuple[FrameSummary, int, RSAPublicKey] | None:
    """The summary, time and key of the first guess that is a true signature."""
    padding, digest = PKCS1v15(), SHA256()
    for signature in guesses:
        for key in keys:
            try:
                signed = key.recover_data_from_signature(signature, padding, digest)
            except InvalidSignature:
                continue
            if len(signed) == LAYOUT.size and signed.startswith(TAG):
                _, phash, time, colour = LAYOUT.unpack(signed)
                return FrameSummary(phash, colour), time, key
    return None
