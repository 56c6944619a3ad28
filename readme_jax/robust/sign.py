"""Signs a picture with the `robust` scheme.

The watermark carries a signature of the picture's quantised thumbnail, but adding the watermark
changes that thumbnail. So the thumbnail is taken from the original, and the watermarked picture is
then adjusted slightly until its thumbnail quantises to the same values.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.imaging.change import add_change
from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, view_of
from readme_jax.interface import FAINT_WITHOUT_RECORD, FRAGILE_MARK, SIGNED_AGAIN, Attempt, Options
from readme_jax.keys.keyring import key_hint
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout, ldpc, profiles
from readme_jax.robust.claim.fields import Claim
from readme_jax.robust.claim.message import mark_id, sealed, signed_message, summary_of
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark import clipping
from readme_jax.robust.mark.channels import Channel, least_longer_side
from readme_jax.robust.mark.marker import Marker
from readme_jax.timing import stage

RETRIES = 5
# The user is warned if the watermark is predicted to keep less mutual information than this after a
# social feed's JPEG. The `faint` setting is not meant to survive a feed, so it is judged after a
# high-quality JPEG instead.
FRAGILE_BITS_PER_CELL = 0.3


def attempts(
    backbone: Backbone, picture: Picture, key: Ed25519PrivateKey, time: int, options: Options
) -> Iterator[Attempt]:
    """Yields a marked copy, and then more strongly marked ones in case it does not verify."""
    view = view_of(picture)
    coded = options.coded and partial(_coded_view, options.coded, picture)
    marker = Marker(backbone, view, options.strength, coded)
    planes, sealing = marker.planes, marker.sealing
    picture = picture.noting(*_notices(view.size, marker, options))
    with stage("seal the content"):
        claim = replace(_claim(picture, view, planes, key, time, options), clarity=marker.clarity)
        claim = sealed(claim, view, planes, sealing.number, sealing.original.bins)
    with stage("make the signature"):
        message = signed_message(claim, key)
        bits = layout.spread(ldpc.encode(message))
    for retry in range(RETRIES):
        marked = add_change(picture, marker.change(bits, retry))
        yield Attempt(picture, marked, mark_id(message), np.packbits(message).tobytes())


def _coded_view(coded: Callable[[Picture], Picture], picture: Picture, change: Array) -> View:
    """Returns the view of the picture once the change is added and the file is encoded."""
    return view_of(coded(add_change(picture, change)))


def _notices(size: tuple[int, int], marker: Marker, options: Options) -> Iterator[str]:
    if marker.earlier_scale is not None:
        yield SIGNED_AGAIN
    faint = options.strength == "faint"
    if faint and not options.record:
        yield FAINT_WITHOUT_RECORD
    if marker.choice.kept[Channel.GOOD if faint else Channel.FEED] < FRAGILE_BITS_PER_CELL:
        yield FRAGILE_MARK
    if side := least_longer_side(size):
        yield f"it is so long that a copy of under about {side} px may lose the mark"


def _claim(
    picture: Picture,
    view: View,
    planes: Planes,
    key: Ed25519PrivateKey,
    time: int,
    options: Options,
) -> Claim:
    """Builds the payload's header and its grid of mean colours.

    The function `sealed` later adds the thumbnail's hashes and the bounds on fine detail.
    """
    converted = transform(picture.mode, picture.profile) is not None
    profile = picture.profile if converted and picture.mode == "RGB" else None
    sample = np.ascontiguousarray(view.rgb[::4, ::4])
    return Claim(
        version=2,
        key_hint=key_hint(key.public_key()),
        time=time,
        size=picture.size,
        summary=summary_of(view, planes),
        clipped=converted and bool(clipping.clipped_by_profile(sample).any()),
        transparent=view.alpha is not None,
        source=options.source,
        record_made=options.record,
        profile=profiles.name_of(profile) if profile else None,
        has_black=clipping.has_area(clipping.black(sample)),
        has_white=clipping.has_area(clipping.white(sample)),
    )
