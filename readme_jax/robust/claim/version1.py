"""Version 1's claim: a header and a summary. See docs/format.md."""

import numpy as np

from readme_jax.robust.claim.fields import VERSION_BITS, BitReader, Claim, as_bits
from readme_jax.robust.claim.summary import ALPHA_DIGEST_BYTES, ALPHA_GRID, GRIDS, Plane, Summary

HEADER_WIDTHS = (VERSION_BITS, 1, 1, 32, 36, 18, 18)  # two flags, key id, time, width, height


def pack(claim: Claim) -> bytes:
    summary = claim.summary
    header = (1, claim.clipped, summary.alpha is not None, claim.key_hint, claim.time, *claim.size)
    fields = [as_bits(value, width) for value, width in zip(header, HEADER_WIDTHS, strict=True)]
    for plane in summary.planes:
        fields += [as_bits([plane.lowest, plane.highest], 8), as_bits(plane.steps, 4)]
    if summary.alpha is not None:
        fields += [as_bits(summary.alpha, 2), as_bits(list(summary.alpha_digest), 8)]
    return np.packbits(np.concatenate(fields)).tobytes()


def unpack(body: bytes) -> Claim | None:
    bits = BitReader(body)
    _, clipped, transparent, hint, time, width, height = map(bits.number, HEADER_WIDTHS)
    if not width or not height:
        return None
    planes = tuple(
        Plane(bits.number(8), bits.number(8), bits.array(4, n, n)) for n in GRIDS[transparent == 1]
    )
    summary = Summary(planes)
    if transparent:
        alpha = bits.array(2, ALPHA_GRID, ALPHA_GRID)
        summary = Summary(planes, alpha, bytes(bits.array(8, ALPHA_DIGEST_BYTES).tolist()))
    return Claim(1, hint, time, (width, height), summary, clipped == 1)
