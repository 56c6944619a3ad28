"""Recovers from a record the message that its watermark carries: the claim and its signature."""

from base64 import b64decode
from contextlib import suppress

import numpy as np

from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.keys.keyring import HINT_DIGITS, Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.records.boxes import Damaged
from readme_jax.records.reference import reference_pixels
from readme_jax.robust.claim.fields import BODY_BYTES
from readme_jax.robust.claim.message import mark_id, open_message, unpack
from readme_jax.robust.decoding import decode_message
from readme_jax.robust.decoding.aided import decode_aided
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.mark.cells import read_cells
from readme_jax.robust.mark.strength import likely_scales

SIGNATURE_BYTES = 64
CONTENT_BYTES = 16


def stated_message(text: str | None, its_id: str) -> bytes | None:
    """Decodes a record's base64 copy of the bytes that its watermark carries.

    Returns None if there is no such copy, or if its `mark_id` is not `its_id`.
    """
    message = b64decode(text or "")
    return message if _has_id(message, its_id) else None


def decoded_message(backbone: Backbone, reference: bytes, key_id: str, its_id: str) -> bytes | None:
    """Decodes the watermark in a record's stored picture, for a record with no `message` field."""
    try:
        view = view_of(Picture(reference_pixels(reference)))
    except Damaged:
        return None
    readings = []
    for scale in likely_scales(view.size):
        alignment = Alignment(view, view.box, scale)
        readings.append((alignment, read_cells(backbone, alignment.frame, scale)))
        if message := _packed(decode_message(readings[-1][1]), its_id):
            return message
    alignment, log_odds = better_gain(backbone, *readings[0])
    hints = [int(key_id[:HINT_DIGITS], 16)]
    return _packed(decode_message(log_odds), its_id) or _packed(
        decode_aided(backbone, alignment, log_odds, hints), its_id
    )


def is_vouched(message: bytes | None, its_id: str, keys: Keyring) -> bool:
    """Returns whether the message has this `mark_id`, and a valid signature by one of the keys."""
    return bool(message and _has_id(message, its_id) and open_message(_bits(message), keys))


def content_of(message: bytes | None) -> bytes | None:
    """Returns a digest that is the same each time one picture is signed, and differs for others.

    It hashes the error-correction syndrome of the signed thumbnail, which depends on the whole
    thumbnail and not on the key or time. A perceptual hash would not do, since it is nearly the
    same for two slides of one talk.
    """
    with suppress(ValueError):
        if message and (claim := unpack(message[:BODY_BYTES])) and claim.seal:
            size = np.array([*claim.size, claim.quantiser], ">u4").tobytes()
            return sha256(size, claim.seal.syndrome)[:CONTENT_BYTES]
    return None


def _has_id(message: bytes, its_id: str) -> bool:
    return len(message) == BODY_BYTES + SIGNATURE_BYTES and mark_id(_bits(message)) == its_id


def _bits(message: bytes) -> Array:
    return np.unpackbits(np.frombuffer(message, np.uint8))


def _packed(bits: Array | None, its_id: str) -> bytes | None:
    return np.packbits(bits).tobytes() if bits is not None and mark_id(bits) == its_id else None
