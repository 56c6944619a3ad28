"""Verifying: read the mark where it should be, search for it if need be, then judge."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from readme_jax.backbone import Backbone
from readme_jax.frame import Array
from readme_jax.keys import key_id
from readme_jax.results import Verdict, Verification
from readme_jax.robust import layout
from readme_jax.robust.align import read_placed, refine
from readme_jax.robust.claim import unseal
from readme_jax.robust.judge import judge
from readme_jax.robust.mark import frame_of, read_cells
from readme_jax.robust.placement import Placement
from readme_jax.robust.search import candidates
from readme_jax.view import View

MARK_PRESENT = 4.5  # pilot score; chance reaches it in fewer than 1 picture in 100,000
MOST_CANDIDATES = 4
TRUST = (1.0, 0.6, 1.5)  # the decoder cannot always tell how noisy a copy is


def check(backbone: Backbone, view: View, keys: Sequence[Ed25519PublicKey], quick: bool) -> Verification:
    frame = frame_of(view.brightness)
    log_odds = read_cells(backbone, frame)
    present = layout.pilot_score(log_odds) > MARK_PRESENT
    if present and (result := _read(backbone, Placement(view, view.box), keys, log_odds, frame)) is not None:
        return result
    if not quick:
        for _, placement in zip(range(MOST_CANDIDATES), candidates(backbone, view, log_odds), strict=False):
            result = _read(backbone, placement, keys, read_placed(backbone, placement))
            if result is not None:
                return result
    notes = ("there are traces of a mark, too damaged to read",) if present else ()
    return Verification(verdict=Verdict.NO_SIGNATURE, notes=notes)


def _decode(log_odds: Array) -> tuple[Array, Array] | None:
    """The message, and the bits that the cells should carry."""
    from readme_jax.robust import ldpc  # JAX is slow to import, and an unmarked picture needs none

    for trust in TRUST:
        message, valid = ldpc.decode(layout.gather(log_odds) * np.float32(trust))
        if valid:
            return np.asarray(message), layout.spread(np.asarray(ldpc.encode(message)))
    return None


def _read(
    backbone: Backbone,
    placement: Placement,
    keys: Sequence[Ed25519PublicKey],
    log_odds: Array,
    frame: Array | None = None,
) -> Verification | None:
    """None if no codeword is there. `frame` is given for the direct read."""
    decoded = _decode(log_odds)
    if decoded is None:
        placement, log_odds = refine(backbone, placement, log_odds)
        frame, decoded = None, _decode(log_odds)
    if decoded is None:
        return None
    message, bits = decoded
    opened = unseal(message, keys)
    if opened is None:
        return Verification(verdict=Verdict.UNKNOWN_KEY, scheme="robust")
    claim, key = opened
    result = None if frame is None else judge(claim, placement, frame, log_odds, bits)
    if not result:  # what looks like damage may be a misalignment of part of a pixel
        aligned, log_odds = refine(backbone, placement, log_odds, bits)
        if result is None or aligned is not placement:
            frame = frame_of(aligned.view.brightness, aligned.box)
            result = judge(claim, aligned, frame, log_odds, bits)
    signed_at = datetime.fromtimestamp(claim.time, UTC)
    return replace(result, scheme="robust", key_id=key_id(key), signed_at=signed_at)
