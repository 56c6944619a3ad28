"""Builds a picture's claim (the watermark's payload), signs it, and verifies its signature."""

import secrets
from contextlib import suppress
from dataclasses import replace

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import FullView, View
from readme_jax.keys.keyring import Keyring
from readme_jax.robust.claim import version1, version2
from readme_jax.robust.claim.bounds import (
    SIGNER_SHARE,
    UNBOUNDED,
    calm_blocks,
    classes_of,
    impurity,
    most_by_area,
    pattern_excess,
    pure_areas,
)
from readme_jax.robust.claim.fields import BODY_BYTES, VERSION_BITS, BitReader, Claim
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, QUANTISERS
from readme_jax.robust.claim.seal import ALPHA_SYNDROME_BITS, SYNDROME_BITS, Seal
from readme_jax.robust.claim.summary import Summary, planes_of

# To save time, pixel-scale texture is first measured on every fourth strip of the picture. If the
# result is below `FULL_PATTERN_CHECK_SHARE` times the threshold for strong texture, the rest of the
# picture is skipped.
PATTERN_SAMPLING_STRIDE = 4
FULL_PATTERN_CHECK_SHARE = 0.85


def summary_of(view: View, planes: Planes) -> Summary:
    """Returns the picture's mean brightness and colour on version 2's coarse grids."""
    return Summary(planes_of(planes.means, version2.SUMMARY_GRIDS[view.alpha is not None]))


def sealed(claim: Claim, view: View, planes: Planes, quantiser: int, bins: Array) -> Claim:
    """Returns the claim with a fresh nonce, its thumbnail hashes and its bounds on fine detail.

    Args:
        quantiser: The index in `QUANTISERS` of the one that quantised the thumbnail.
        bins: The quantised value of each Haar coefficient of the picture's thumbnail.
    """
    claim = replace(claim, quantiser=quantiser, nonce=secrets.randbits(32))
    salt, alpha_seal = version2.header(claim), None
    if view.alpha is not None:
        alpha_bins = ALPHA_QUANTISER.measure(planes.opacity(view.alpha)).bins
        alpha_seal = Seal.over(alpha_bins, salt, ALPHA_SYNDROME_BITS)
        claim = replace(claim, pure=pure_areas(impurity(view.alpha, view.box, alpha_bins)))
    calm = calm_blocks(QUANTISERS[quantiser], bins)
    detail = classes_of(most_by_area(planes.detail * calm))
    detail[:, _patterned_areas(view.full, planes.detail)] = UNBOUNDED
    return replace(
        claim, seal=Seal.over(bins, salt, SYNDROME_BITS), alpha_seal=alpha_seal, detail=detail
    )


def _patterned_areas(full: FullView, detail: Array) -> Array:
    """Returns a `(4, 4)` mask of the areas with strong pixel-scale texture, such as a halftone.

    The signer sets no bound on these areas, since honest copies could exceed it. `detail` is the
    picture's `(2, 32, 32)` fine detail.
    """
    whole, everywhere = Affine.scaling(*full.size), np.ones(detail.shape[1:], bool)
    # Sample strips along the shorter side only. The longer side must keep its length, because it
    # sets the size of the squares in which texture is measured.
    across = int(full.size[0] < full.size[1])
    lines = np.flatnonzero(np.arange(min(full.size)) // full.cell % PATTERN_SAMPLING_STRIDE == 0)
    sample = FullView(Picture(full.rgb.take(lines, across), full_size=full.size))
    excess = pattern_excess(sample, whole, detail, everywhere)
    if excess.max() > FULL_PATTERN_CHECK_SHARE * SIGNER_SHARE:
        excess = pattern_excess(full, whole, detail, everywhere)
    return most_by_area(excess) > SIGNER_SHARE


VERSIONS = {1: version1.unpack, 2: version2.unpack}
CONTEXT = b"readme-jax robust claim\0"  # domain separation from other uses of the same key
# The bytes of a claim that hold the start of the signing key's id. They are the same in every
# format version, so that the key can be found before the claim is parsed.
HINT_BYTES = slice(1, 5)
MARK_ID_BYTES = 16


def unpack(body: bytes) -> Claim | None:
    """Parses a claim's bytes. Returns None if its version is unknown or its size is invalid."""
    version = len(body) == BODY_BYTES and VERSIONS.get(BitReader(body).number(VERSION_BITS))
    return version(body) if version else None


def signed_message(claim: Claim, key: Ed25519PrivateKey) -> Array:
    """Returns the `(1536,)` bits of the packed claim followed by its Ed25519 signature."""
    body = version2.pack(claim)
    return np.unpackbits(np.frombuffer(body + key.sign(CONTEXT + body), np.uint8)) == 1


def open_message(bits: Array, keys: Keyring) -> tuple[bytes, Ed25519PublicKey] | None:
    """Returns the claim's bytes and the key that signed them, or None if none of `keys` did.

    `bits` is the `(1536,)` message.
    """
    message = np.packbits(bits).tobytes()
    body, signature = message[:BODY_BYTES], message[BODY_BYTES:]
    for key in keys.hinted(int.from_bytes(body[HINT_BYTES])):
        if isinstance(key, Ed25519PublicKey):
            with suppress(InvalidSignature):
                key.verify(signature, CONTEXT + body)
                return body, key
    return None


def mark_id(bits: Array) -> str:
    """Returns the id of one signing: the start of the SHA-256 of its signature, in hex."""
    return sha256(np.packbits(bits).tobytes()[BODY_BYTES:])[:MARK_ID_BYTES].hex()
