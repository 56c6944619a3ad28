"""Verifying: read the mark where it should be, search for it if need be, then judge."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from operator import itemgetter

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from readme_jax.backbone import Backbone
from readme_jax.frame import Array
from readme_jax.keys import key_id
from readme_jax.results import Verdict, Verification
from readme_jax.robust import layout
from readme_jax.robust.align import better_gain, better_scale, read_placed, refine
from readme_jax.robust.claim import unseal
from readme_jax.robust.judge import judge
from readme_jax.robust.layout import MARK_PRESENT
from readme_jax.robust.mark import read_cells
from readme_jax.robust.placement import Placement
from readme_jax.robust.strength import likely_scales
from readme_jax.view import View

MARK_CLEAR = 9.5  # a pilot score so high that the other scale is not worth reading
IMPROVEMENTS = (better_scale, refine, better_gain)
MOST_CANDIDATES = 4
TRUST = (1.0, 0.6)  # the decoder cannot always tell how noisy a copy is


def check(
    backbone: Backbone, view: View, keys: Sequence[Ed25519PublicKey], quick: bool
) -> Verification:
    readings = []
    for scale in likely_scales(view.size):
        placement = Placement(view, view.box, scale)
        log_odds = read_cells(backbone, placement.frame, scale)
        readings.append((layout.pilot_score(log_odds), placement, log_odds))
        if readings[-1][0] > MARK_CLEAR:
            break
    score, placement, log_odds = max(readings, key=itemgetter(0))
    if score > MARK_PRESENT and (result := _read(backbone, placement, log_odds, keys)) is not None:
        return result
    if not quick:
        from readme_jax.robust.search import candidates  # SciPy is slow to import

        found = candidates(backbone, view, {p.scale: reading for _, p, reading in readings})
        for placement in islice(found, MOST_CANDIDATES):
            result = _read(backbone, placement, read_placed(backbone, placement), keys)
            if result is not None:
                return result
    notes = ("there are traces of a mark, too damaged to read",) if score > MARK_PRESENT else ()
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
    backbone: Backbone, placement: Placement, log_odds: Array, keys: Sequence[Ed25519PublicKey]
) -> Verification | None:
    """None if no codeword is there."""
    decoded = _decode(log_odds)
    for improve in IMPROVEMENTS:
        if decoded is None:
            improved, log_odds = improve(backbone, placement, log_odds)
            decoded = None if improved is placement else _decode(log_odds)
            placement = improved
    if decoded is None:
        return None
    message, bits = decoded
    opened = unseal(message, keys)
    if opened is None:
        return Verification(verdict=Verdict.UNKNOWN_KEY, scheme="robust")
    claim, key = opened
    whole = placement.box == placement.view.box
    result = judge(claim, placement, log_odds, bits) if whole else None
    if not result:  # what looks like damage may come from reading the mark a little wrongly
        first = placement
        for improve in IMPROVEMENTS:
            placement, log_odds = improve(backbone, placement, log_odds, bits)
        if result is None or placement is not first:
            result = judge(claim, placement, log_odds, bits)
    signed_at = datetime.fromtimestamp(claim.time, UTC)
    return replace(result, scheme="robust", key_id=key_id(key), signed_at=signed_at)
