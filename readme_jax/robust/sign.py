"""Signing with the robust scheme.

The mark moves the seal's bins, the bins fix the signature, and the signature fixes the mark. So
the bins are chosen first, from the unmarked picture, and the marked one is nudged back into them.
"""

from collections.abc import Iterator
from dataclasses import replace

import cv2
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.imaging.change import add_change
from readme_jax.imaging.colour import transform
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, view_of
from readme_jax.keys.keyring import key_hint
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout, ldpc, profiles
from readme_jax.robust.claim.bins import GRIDS
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.claim.making import sealed, summary_of
from readme_jax.robust.claim.message import mark_id, signed_message
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark import clipping
from readme_jax.robust.mark.beacon import beacon_for
from readme_jax.robust.mark.cells import frame_of, grey_patches, write_cells
from readme_jax.robust.mark.choice import Choice, earlier_mark, faintest
from readme_jax.robust.mark.margin import finest_sealing
from readme_jax.robust.mark.nudge import Nudger
from readme_jax.robust.mark.rehearsal import least_longer_side, rehearsal_for
from readme_jax.robust.mark.sample import Sample
from readme_jax.robust.mark.strength import SMALL_SIDE, STRONGEST, strengths_of
from readme_jax.scheme.interface import Attempt, Wishes

RETRIES = 5
RETRY_STEP, RETRY_MARGIN = 0.6, 1.0  # more strength and more margin, when a copy does not verify
FRAGILE = 0.35  # bits a cell after the rehearsal; drawings and very small pictures fall short
COARSEST_LARGE, COARSEST_SMALL = 1, 2  # grids, at the first attempt: 128 px and 64 px


def attempts(
    backbone: Backbone, picture: Picture, key: Ed25519PrivateKey, time: int, wishes: Wishes
) -> Iterator[Attempt]:
    """The picture and its marked copy; then, for as long as they are asked for, sturdier ones."""
    view = view_of(picture)
    frame = frame_of(view.brightness)
    planes, beacon = Planes(view, frame, view.box, view.box), beacon_for(frame)
    earlier = earlier_mark(backbone, frame)

    rehearsal = rehearsal_for(view.size, wishes.strength, earlier)
    sample = Sample(backbone, view, planes.fine, frame, beacon)
    choice = faintest(sample, rehearsal)
    posted = sample.whole_after(rehearsal.jpeg)
    coarsest = COARSEST_SMALL if max(view.size) <= SMALL_SIDE else COARSEST_LARGE
    sealing = finest_sealing(planes, posted, rehearsal.nudge, coarsest)
    picture = picture.noting(*_notices(view.size, choice, earlier is not None))

    claim = replace(_claim(picture, view, planes, key, time, wishes), clarity=choice.clarity)
    message = signed_message(
        sealed(claim, view, planes, sealing.number, sealing.original.bins), key
    )
    bits, patches = layout.spread(ldpc.encode(message)), grey_patches(frame + beacon)
    nudger = Nudger(GRIDS[sealing.number], sealing.original, view, planes.fine)
    for retry in range(RETRIES):
        strength = min(choice.strength + retry * RETRY_STEP, STRONGEST)
        cells = write_cells(backbone, patches, bits, strengths_of(strength, sample.calm))
        mark = cv2.scaleAdd(beacon, 127.5, cells)
        change = nudger.change(mark, sealing.margin + retry * RETRY_MARGIN)
        yield Attempt(picture, add_change(picture, change), mark_id(message))


def _notices(size: tuple[int, int], choice: Choice, was_signed: bool) -> Iterator[str]:
    if was_signed:
        yield "it already carried a signature, which this one replaces"
    if choice.after_jpeg < FRAGILE:
        yield "its mark is fragile: it may not survive shrinking or a low quality"
    if side := least_longer_side(size):
        yield f"it is so long that a copy of under about {side} px may lose the mark"


def _claim(
    picture: Picture, view: View, planes: Planes, key: Ed25519PrivateKey, time: int, wishes: Wishes
) -> Claim:
    converted = transform(picture.mode, picture.profile) is not None
    profile = picture.profile if converted and picture.mode == "RGB" else None
    sample = view.rgb[::4, ::4]
    return Claim(
        version=2,
        key_hint=key_hint(key.public_key()),
        time=time,
        size=picture.size,
        summary=summary_of(view, planes),
        clipped=converted and bool(clipping.clipped_by_profile(sample).any()),
        transparent=view.alpha is not None,
        source=wishes.source,
        record_made=wishes.record,
        profile=profiles.name_of(profile) if profile else None,
        has_black=clipping.has_area(clipping.black(sample)),
        has_white=clipping.has_area(clipping.white(sample)),
    )
