"""Signing with the robust scheme."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import cv2
import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.backbone import Backbone
from readme_jax.colour import transform
from readme_jax.frame import Array
from readme_jax.marking import add_change
from readme_jax.picture import Picture
from readme_jax.robust import layout, ldpc
from readme_jax.robust.beacon import beacon_for
from readme_jax.robust.claim import Claim, key_hint, seal
from readme_jax.robust.fingerprint import fingerprint_of
from readme_jax.robust.gaps import clipped_by_profile
from readme_jax.robust.mark import frame_of, grey_patches, information, read_cells, write_cells
from readme_jax.robust.rehearsal import COARSE, FINE, Stage, faintest, rehearsal_for
from readme_jax.robust.strength import COARSE_SCALE, STRONGEST, scale_of
from readme_jax.view import View, view_of

RETRY_STEP = 0.6
FRAGILE = 0.35  # bits a cell after the rehearsal; drawings and very small pictures fall short


def attempts(
    backbone: Backbone, picture: Picture, key: Ed25519PrivateKey, time: int, strong: bool
) -> Iterator[tuple[Picture, Picture]]:
    """The picture and its marked copy; then, for as long as they are asked for, stronger ones."""
    view = view_of(picture)
    clipped = (
        transform(picture.mode, picture.profile) is not None
        and clipped_by_profile(view.rgb[::4, ::4]).any()
    )
    claim = Claim(
        key_hint(key.public_key()), time, picture.size, fingerprint_of(view), bool(clipped)
    )
    bits = layout.spread(np.asarray(ldpc.encode(seal(claim, key))))
    change_at = changes_for(backbone, view, bits)
    strength, left = choose_strength(backbone, view, bits, change_at, strong)
    if left < FRAGILE:
        picture = picture.noting(
            "its mark is fragile: it may not survive shrinking or a low quality"
        )
    yield picture, add_change(picture, change_at(strength))
    while strength < STRONGEST:
        strength = min(strength + RETRY_STEP, STRONGEST)
        yield picture, add_change(picture, change_at(strength))


def changes_for(backbone: Backbone, view: View, bits: Array) -> Callable[[float], Array]:
    """From a strength to the change on the frame. The encoder allows for the beacon."""
    frame = frame_of(view.brightness)
    beacon = beacon_for(frame)
    patches = grey_patches(frame + beacon)

    @lru_cache(1)
    def change_at(strength: float) -> Array:
        return cv2.scaleAdd(beacon, 127.5, write_cells(backbone, patches, bits, strength))

    return change_at


def choose_strength(
    backbone: Backbone, view: View, bits: Array, change_at: Callable[[float], Array], strong: bool
) -> tuple[float, float]:
    """The strength, and the bits a cell that its last rehearsal left."""

    def left_after(stage: Stage, strength: float) -> float:
        frame = frame_of(stage.posted(change_at(strength)))
        return information(read_cells(backbone, frame, scale_of(strength)), bits)

    rehearsal = rehearsal_for(view.size, strong)
    if rehearsal is FINE and _has_coarse_mark(backbone, view):
        rehearsal = COARSE  # a fine mark would leave the earlier signature readable
    return faintest(rehearsal, partial(left_after, Stage(view, rehearsal)))


def _has_coarse_mark(backbone: Backbone, view: View) -> bool:
    frame = frame_of(view.brightness)
    coarse = layout.pilot_score(read_cells(backbone, frame, COARSE_SCALE))
    return coarse > layout.MARK_PRESENT and coarse > 1 + layout.pilot_score(
        read_cells(backbone, frame, 1.0)
    )
