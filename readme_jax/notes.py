"""Everything that a verification can note. Code goes by the member, and never by its text."""

from enum import Enum, unique
from typing import NamedTuple


@unique
class Note(Enum):
    """A member's name, in small letters, is its stable code. Its sentence may be reworded."""

    # When no key vouches for the picture.
    TRACES = "there are traces of a mark, too damaged to read"
    NEWER_FORMAT = (
        "one of the keys signed it in a newer format; a newer release of readme-jax is needed"
    )
    KEY_OUT_OF_DATE = "a listed key signed it, but outside the dates for which that key is valid"

    # Its shape, and what lies around it.
    MIRRORED = "it is a mirror image of the signed picture"
    STRETCHED = "it was stretched from the signed shape, {width}×{height}"
    CROPPED = "it is a crop, which lacks {parts}"
    TURNED = "it was turned {degrees}° clockwise"
    TILTED = "it was tilted {way}, so its edges were not inspected"
    BORDERED = "it has a plain border, where faint marks beside the picture are not vouched for"
    HOLDS_MORE = "it holds more than the signed picture, and the rest is not vouched for"

    # Its colours as a whole.
    PROFILE_DROPPED = (
        "its {name} profile was dropped without converting, so it looks duller than what was signed"
    )
    PROFILE_CHANGED = "its colour tag is not the signed one, so the whole picture's colour differs"
    FILTERED = "the whole picture's tone or colour differs from what was signed, as after a filter"
    COLOUR_DIFFERS = "the whole picture's tone or colour differs, which may be only because {cause}"
    RED_BLUE_SWAPPED = "its red and blue are swapped, as in a BGR array from OpenCV"
    OTHER_BACKGROUND = (
        "its transparent parts were filled with {colour}, and can be checked on white alone"
    )
    ONLY_COLOUR = "with that undone it matches its seal, so nothing else was changed"
    PERHAPS_MORE = "other changes cannot be ruled out"

    # The mark, the summary and the seal.
    MARK_DAMAGED = "part of the mark was wiped or overwritten, as an edit does"
    SUMMARY_DIFFERS = "its pattern of light and colour is not the signed one"
    SUMMARY_STRAYS = "its pattern of light and colour differs, which may be only because {cause}"
    MARK_MISSING = "part of the mark is missing, which may be only because {cause}"
    SEAL_BROKEN = (
        "its seal does not open, though the copy is clean enough, so the content was changed"
    )
    SEAL_BROKEN_LOCALLY = "it matches its seal but for one place, so the content was changed there"
    SEAL_WORN = "this copy is too damaged to open its seal"
    SEAL_NEEDS_WHOLE = "the seal needs the whole picture"
    SEAL_STRAYED = "it strays further from its seal than a copy may"
    NEW_DETAIL = "an area that was calm holds fine detail"
    FINE_PATTERN = "it holds a fine pattern, which may show what its seal cannot see"
    ALPHA_CHANGED = "its transparency is not what was signed"
    ALPHA_UNCONFIRMED = "its transparency could not be confirmed"
    PAPER_IS_COARSE = (
        "the paper scheme checks a pHash and the mean colour, which catch large edits only"
    )
    PAPER_HAS_NO_SHAPE = "it does not bind the picture's shape, which may have been stretched"

    # Its record.
    RECORD_DIFFERS = "it differs from the signer's copy in its record"
    RECORD_UNCHECKED = "the signer made a record of this picture, and none was checked"
    RECORD_NOT_FOUND = "the store holds no record of it"
    RECORD_LOOKUP_FAILED = "no record could be looked up: {error}"
    RECORD_NOT_USED = (
        "the record in the {place} is damaged, or is another picture's or key's, and was not used"
    )
    RECORD_NOT_ITS_OWN = (
        "the file holds a record by one of the keys, which could not be matched to its pixels"
    )
    RECORD_TOO_COARSE = "the copy is too small or too compressed for its record to confirm it"
    RECORD_IN_DOUBT = (
        "it differs from its record by more than usual, though not enough to show an edit"
    )
    RECORD_FINER_DETAIL = "it holds fine detail or a pattern that its record does not"
    RECORD_OUT_OF_PLACE = (
        "its edges do not line up with its record, which therefore cannot confirm it"
    )
    RECORD_PROFILE_DROPPED = (
        "its colour profile was dropped, so it is shown in other colours than were signed"
    )
    MATCHED_BY_LOOK = (
        "no mark was read: it was matched to its record by its look, as the unsigned original is"
    )
    SEVERAL_RECORDS = (
        "it matches {count} records, so the earliest is given, "
        "and what any of them says is withheld"
    )

    # The file.
    VIEWERS_DIFFER = (
        "some viewers show another picture, since they read its colours or its alpha otherwise"
    )
    MIRROR_IGNORED = "browsers ignore the tag that mirrors it, so they show its mirror image"
    UNCHECKED_PART = "{what}"

    # The verdict as a whole.
    BASIS_TOO_WEAK = "basis {required} was required, and {reached} was reached"
    MAY_BE_COPIED = (
        "only a coarse summary was confirmed, so the mark may have been copied from another picture"
    )

    @property
    def code(self) -> str:
        return self.name.lower()

    def worded(self, **details: object) -> "Worded":
        """Fills in the sentence's fields."""
        return Worded(self, self.value.format(**details))


class Worded(NamedTuple):
    note: Note
    text: str
