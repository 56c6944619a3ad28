"""Everything that a check can observe. `verifying/policy.py` says what each one counts for."""

from enum import Enum, auto


class Observation(Enum):
    """The seal is *shut* when error correction cannot recover the signed thumbnail from a copy."""

    # The copy's shape, and what lies around the signed picture.
    MIRRORED = auto()
    STRETCHED = auto()
    CROPPED = auto()
    TILTED = auto()
    HOLDS_MORE = auto()
    TURNED = auto()
    BORDERED = auto()
    PIECE = auto()  # only what lies inside a traced outline was compared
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
    # In these two, all such areas are flat or vivid, where compression alone can erase a mark.
    # The seal holds in the first, which shows that the signed picture was flat or vivid there too.
    FRAGILE_MARK_LOST = auto()
    FRAGILE_MARK_DAMAGED = auto()

    # The summary: the signed means of a coarse grid.
    SUMMARY_MATCHES = auto()
    SUMMARY_DIFFERS = auto()
    SUMMARY_DRIFTS = auto()  # a mean is off, but by no more than compression can move it

    # The seal: the signed thumbnail, and the signed bounds on finer detail.
    SEAL_HOLDS = auto()
    SEAL_NOT_TRIED = auto()
    SEAL_SHUT = auto()
    VIVID_SEAL_SHUT = auto()  # shut, in a compressed copy that has many vivid edges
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
    ALPHA_IMPURE = auto()  # an area that was wholly clear or wholly opaque no longer is
    BOTH_SEALS_SHUT = auto()
    ALPHA_SEAL_SHUT = auto()

    # The paper scheme's perceptual hash.
    HASH_MATCHES = auto()
    HASH_DIFFERS = auto()
    SHAPE_UNSIGNED = auto()

    # The record.
    EXACT_FILE = auto()
    RECORD_MATCHES = auto()
    RECORD_ROUGHLY_MATCHES = auto()  # a piece shows no edit, but could not be compared finely
    RECORD_DIFFERS = auto()
    RECORD_IN_DOUBT = auto()
    RECORD_FINER_DETAIL = auto()
    RECORD_TOO_COARSE = auto()
    RECORD_OUT_OF_PLACE = auto()
    RECORD_PROFILE_DROPPED = auto()
    RECORD_NOT_FOUND = auto()
    RECORD_NOT_USED = auto()
    RECORD_LOOKUP_FAILED = auto()

    # How the signing was identified, where its claim could not be decoded.
    MATCHED_BY_LOOK = auto()
    TRACED = auto()
    SIGNING_UNCONFIRMED = auto()  # it looks like a record, but shows no mark of that signing
    OTHER_SIGNING = auto()  # it looks like a record, and has the mark of some other signing
    SEVERAL_RECORDS = auto()
    SEVERAL_PICTURES = auto()

    # The file.
    VIEWERS_DIFFER = auto()
    MIRROR_IGNORED = auto()
