"""Signing with the robust scheme."""

from collections.abc import Iterator

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.imaging.change import add_change
from readme_jax.imaging.colour import transform
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.keys.keyring import key_hint
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.claim.message import mark_id, signed_message
from readme_jax.robust.claim.summary import summary_of
from readme_jax.robust.mark.choice import changes_for, choose_strength
from readme_jax.robust.mark.clipping import clipped_by_profile
from readme_jax.robust.mark.strength import STRONGEST
from readme_jax.scheme.interface import Attempt, Wishes

RETRY_STEP = 0.6  # of strength: a few steps span the whole range
FRAGILE = 0.35  # bits a cell after the rehearsal; drawings and very small pictures fall short


def attempts(
    backbone: Backbone, picture: Picture, key: Ed25519PrivateKey, time: int, wishes: Wishes
) -> Iterator[Attempt]:
    """The picture and its marked copy; then, for as long as they are asked for, stronger ones."""
    view = view_of(picture)
    clipped = (
        transform(picture.mode, picture.profile) is not None
        and clipped_by_profile(view.rgb[::4, ::4]).any()
    )
    claim = Claim(
        1, key_hint(key.public_key()), time, picture.size, summary_of(view), bool(clipped)
    )
    message = signed_message(claim, key)
    bits = layout.spread(ldpc.encode(message))
    change_at = changes_for(backbone, view, bits)
    strength, left = choose_strength(backbone, view, bits, change_at, wishes.strength == "strong")
    if left < FRAGILE:
        picture = picture.noting(
            "its mark is fragile: it may not survive shrinking or a low quality"
        )
    yield Attempt(picture, add_change(picture, change_at(strength)), mark_id(message))
    while strength < STRONGEST:
        strength = min(strength + RETRY_STEP, STRONGEST)
        yield Attempt(picture, add_change(picture, change_at(strength)), mark_id(message))
