"""Version 2's claim: a header, a seal, a bound on detail and a summary. See docs/format.md."""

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

# As in version 1; then source, record, profile, quantiser, black, white, two clarities, nonce.
HEADER_WIDTHS = (VERSION_BITS, 1, 1, 32, 36, 18, 18, 2, 1, 2, 2, 1, 1, 3, 4, 32)
OVERALL_STEP, BUSY_STEP = 0.07, 0.05  # clarity is given in steps below 1
SOURCES = (None, "capture", "generated", "edited")
SUMMARY_GRIDS = {False: (6, 4, 4), True: (4, 2, 2)}  # for Y, Cb and Cr; alpha needs room of its own


def header(claim: Claim) -> bytes:
    """The claim's first 20 bytes, which also salt its seals."""
    values = (
        *(2, claim.clipped, claim.transparent, claim.key_hint, claim.time, *claim.size),
        *(SOURCES.index(claim.source), claim.record_made, PROFILE_NAMES.index(claim.profile)),
        *(claim.quantiser, claim.has_black, claim.has_white, *_steps(claim.clarity), claim.nonce),
    )
    return np.packbits(np.concatenate(list(map(as_bits, values, HEADER_WIDTHS)))).tobytes()


def _steps(clarity: Clarity | None) -> tuple[int, int]:
    overall, busy = clarity or (1, 1)
    return min(7, round((1 - overall) / OVERALL_STEP)), min(15, round((1 - busy) / BUSY_STEP))


def pack(claim: Claim) -> bytes:
    seals = (seal.digest + seal.syndrome for seal in (claim.seal, claim.alpha_seal) if seal)
    fields: list[Array] = [as_bits(np.asarray(claim.detail), 2)]
    fields += map(plane_bits, claim.summary.planes)
    fields += [] if claim.pure is None else [as_bits(claim.pure, 1)]
    rest = np.packbits(np.concatenate(fields)).tobytes()
    return b"".join([header(claim), *seals, rest])


def unpack(body: bytes) -> Claim | None:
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
