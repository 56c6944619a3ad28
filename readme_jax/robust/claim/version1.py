"""The payload of format version 1: a header and a grid of mean colours. It is only read."""

from readme_jax.robust.claim.fields import VERSION_BITS, BitReader, Claim
from readme_jax.robust.claim.summary import Summary

# The bits in each field: version, clipped, transparent, key hint, time, width and height.
HEADER_WIDTHS = (VERSION_BITS, 1, 1, 32, 36, 18, 18)
# The cells along a side of the Y, Cb and Cr grids, by whether the picture is transparent.
SUMMARY_GRIDS = {False: (12, 6, 6), True: (10, 4, 4)}
ALPHA_CLASSES_SIDE = 12
ALPHA_DIGEST_BYTES = 6


def unpack(body: bytes) -> Claim | None:
    """Parses a version 1 claim. Returns None if its width or height is zero."""
    bits = BitReader(body)
    _, clipped, transparent, hint, time, width, height = map(bits.number, HEADER_WIDTHS)
    if not width or not height:
        return None
    planes = tuple(map(bits.plane, SUMMARY_GRIDS[transparent == 1]))
    classes = bits.array(2, ALPHA_CLASSES_SIDE, ALPHA_CLASSES_SIDE) if transparent else None
    return Claim(
        version=1,
        key_hint=hint,
        time=time,
        size=(width, height),
        summary=Summary(planes, classes, bits.data(ALPHA_DIGEST_BYTES * transparent)),
        clipped=clipped == 1,
        transparent=transparent == 1,
    )
