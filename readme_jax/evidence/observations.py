"""Everything that a check can observe. `verifying/policy.py` says what each one counts for."""

from enum import Enum, auto


class Observation(Enum):
    """One fact that a check can establish about a copy.

    The *seal* is the signed hash of the picture's thumbnail. It *holds* if error correction
    recovers that thumbnail from the copy, and the copy is close to it. It is *shut* if the
    thumbnail cannot be recovered.
    """

    # The copy's shape, and what lies around the signed picture.
    MIRRORED = auto()
    STRETCHED = auto()
    CROPPED = auto()
    TILTED = auto()
    HOLDS_MORE = auto()
    TURNED = auto()
    BORDERED = auto()
    PIECE = auto()  # only part of the copy comes from the signed picture, and was compared
    IN_PERSPECTIVE = auto()

    # A change to all of the copy's colours, which was undone before the other checks ran.
    PROFILE_DROPPED = auto()
    PROFILE_CHANGED_MILDLY = auto()
    PROFILE_CHANGED = auto()
    RED_BLUE_SWAPPED = auto()
    OTHER_BACKGROUND = auto()
    FILTERED = auto()
    SEAL_HOLDS_UNFILTERED = auto()
    SEAL_FAILS_UNFILTERED = auto()

    # Areas in which the mark's bits are wrong or missing.
    MARK_DAMAGED = auto()
    MARK_SLIGHTLY_DAMAGED = auto()
    # Both `FRAGILE_` observations mean that the watermark is damaged only in flat or saturated
    # areas, where compression alone can erase it. With `FRAGILE_MARK_LOST` the copy also matches
    # the signed thumbnail, which shows that those areas were flat or saturated when signed.
    FRAGILE_MARK_LOST = auto()
    FRAGILE_MARK_DAMAGED = auto()

    # The comparison with the signed grid of mean colours.
    SUMMARY_MATCHES = auto()
    SUMMARY_DIFFERS = auto()
    SUMMARY_DRIFTS = auto()  # a mean is off, but by no more than compression can move it

    # The comparison with the signed thumbnail, and with the signed limits on finer detail.
    SEAL_HOLDS = auto()
    SEAL_NOT_TRIED = auto()
    SEAL_SHUT = auto()
    # The thumbnail was not recovered, but the copy is compressed and has many saturated edges,
    # which may be the cause.
    VIVID_SEAL_SHUT = auto()
    SEAL_SHUT_IN_ONE_PLACE = auto()
    # In these three the thumbnail was recovered, but the copy is too far from it.
    SEAL_STRAYS = auto()
    SEAL_STRAYS_CLEARLY = auto()
    SEAL_STRAYS_FAR = auto()
    NEW_DETAIL = auto()
    MUCH_NEW_DETAIL = auto()
    NEW_PATTERN = auto()

    # Transparency.
    ALPHA_NOT_TRIED = auto()
    ALPHA_DIFFERS = auto()
    # An area that was signed as wholly clear or wholly opaque now has other alpha values in it.
    ALPHA_IMPURE = auto()
    BOTH_SEALS_SHUT = auto()
    ALPHA_SEAL_SHUT = auto()

    # The comparison with the perceptual hash that the `paper` scheme signs.
    HASH_MATCHES = auto()
    HASH_DIFFERS = auto()
    SHAPE_UNSIGNED = auto()

    # The comparison with the signer's record, which holds a small JPEG and the file's hash.
    EXACT_FILE = auto()
    RECORD_MATCHES = auto()
    # Part of the picture was compared and shows no edit, but the comparison was coarse.
    RECORD_ROUGHLY_MATCHES = auto()
    RECORD_DIFFERS = auto()
    RECORD_IN_DOUBT = auto()
    RECORD_FINER_DETAIL = auto()
    RECORD_TOO_COARSE = auto()
    RECORD_OUT_OF_PLACE = auto()
    RECORD_PROFILE_DROPPED = auto()
    RECORD_NOT_FOUND = auto()
    RECORD_NOT_USED = auto()
    RECORD_LOOKUP_FAILED = auto()

    # How the signature was identified, if the watermark was too damaged to decode.
    MATCHED_BY_LOOK = auto()
    TRACED = auto()
    # The copy resembles a record's picture, but that record's watermark was not detected in it.
    SIGNING_UNCONFIRMED = auto()
    # The copy resembles a record's picture, but has the watermark of a different signing.
    OTHER_SIGNING = auto()
    SEVERAL_RECORDS = auto()
    SEVERAL_PICTURES = auto()

    # The file.
    VIEWERS_DIFFER = auto()
    MIRROR_IGNORED = auto()
