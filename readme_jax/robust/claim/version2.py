"""Packs and parses the signed payload of format version 2. See docs/format.md.

It holds a header, a thumbnail's hash and parity checks, bounds on fine detail, and a grid of mean
colours.
"""

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.bounds import AREAS
from readme_jax.robust.claim.fields import (
    BODY_BYTES,
    VERSION_BITS,
    BitReader,
    Claim,
    Clarity,
    as_bits,
    plane_bits,
)
from readme_jax.robust.claim.profiles import PROFILE_NAMES
from readme_jax.robust.claim.seal import ALPHA_SYNDROME_BITS, DIGEST_BYTES, SYNDROME_BITS, Seal
from readme_jax.robust.claim.summary import Summary

# The width in bits of each header field, in order. The first seven fields are those of version 1.
# The rest store `Claim`'s `source`, `record_made`, `profile`, `quantiser`, `has_black`,
# `has_white`, `clarity.overall`, `clarity.busy` and `nonce`.
HEADER_WIDTHS = (VERSION_BITS, 1, 1, 32, 36, 18, 18, 2, 1, 2, 2, 1, 1, 3, 4, 32)
# The watermark's expected readability (`Clarity`) is at most 1 bit per cell. The header stores how
# far it is below 1, as a whole number of these steps.
OVERALL_STEP = 0.07
BUSY_STEP = 0.05
SOURCES = (None, "capture", "generated", "edited")
# The cells along a side of the grids of mean Y, Cb and Cr, keyed by whether the picture is
# transparent. A transparent picture's grids are smaller, to leave room for the hash and parity
# checks of its alpha channel.
SUMMARY_GRIDS = {False: (6, 4, 4), True: (4, 2, 2)}


def header(claim: Claim) -> bytes:
    """Returns the packed claim's first 20 bytes, which also salt the hashes of its thumbnails."""
    values = (
        *(2, claim.clipped, claim.transparent, claim.key_hint, claim.time, *claim.size),
        *(SOURCES.index(claim.source), claim.record_made, PROFILE_NAMES.index(claim.profile)),
        *(
            claim.quantiser,
            claim.has_black,
            claim.has_white,
            *_clarity_steps(claim.clarity),
            claim.nonce,
        ),
    )
    return np.packbits(np.concatenate(list(map(as_bits, values, HEADER_WIDTHS)))).tobytes()


def _clarity_steps(clarity: Clarity | None) -> tuple[int, int]:
    """Quantises the watermark's expected readability to the header's 3-bit and 4-bit fields.

    The first is for the whole picture, and the second for its most textured parts.
    """
    overall, busy = clarity or (1, 1)
    return min(7, round((1 - overall) / OVERALL_STEP)), min(15, round((1 - busy) / BUSY_STEP))


def pack(claim: Claim) -> bytes:
    """Returns the claim's 128 bytes, ready to be signed."""
    seals = (seal.digest + seal.syndrome for seal in (claim.seal, claim.alpha_seal) if seal)
    fields: list[Array] = [as_bits(np.asarray(claim.detail), 2)]
    fields += map(plane_bits, claim.summary.planes)
    fields += [] if claim.pure is None else [as_bits(claim.pure, 1)]
    rest = np.packbits(np.concatenate(fields)).tobytes()
    return b"".join([header(claim), *seals, rest])


def unpack(body: bytes) -> Claim | None:
    """Parses a version 2 claim. Returns None if its width or height is zero."""
    bits = BitReader(body[:BODY_BYTES])
    _, clipped, transparent, hint, time, width, height, *rest = map(bits.number, HEADER_WIDTHS)
    source, record_made, profile, quantiser, has_black, has_white, overall, busy, nonce = rest
    if not width or not height:
        return None
    seal = Seal(bits.data(DIGEST_BYTES), bits.data(SYNDROME_BITS // 8))
    alpha_seal = (
        Seal(bits.data(DIGEST_BYTES), bits.data(ALPHA_SYNDROME_BITS // 8)) if transparent else None
    )
    detail = bits.array(2, 2, AREAS, AREAS)
    planes = tuple(map(bits.plane, SUMMARY_GRIDS[transparent == 1]))
    return Claim(
        version=2,
        key_hint=hint,
        time=time,
        size=(width, height),
        summary=Summary(planes),
        clipped=clipped == 1,
        transparent=transparent == 1,
        source=SOURCES[source],  # type: ignore[arg-type]
        record_made=record_made == 1,
        profile=PROFILE_NAMES[profile],
        has_black=has_black == 1,
        has_white=has_white == 1,
        clarity=Clarity(1 - overall * OVERALL_STEP, 1 - busy * BUSY_STEP),
        nonce=nonce,
        quantiser=quantiser,
        seal=seal,
        alpha_seal=alpha_seal,
        detail=detail,
        pure=bits.array(1, AREAS, AREAS) if transparent else None,
    )
