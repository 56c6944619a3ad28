"""The one table of notes that a verification can carry, worded for JSON, terminal and page."""

from dataclasses import dataclass
from enum import Enum, unique
from typing import NamedTuple

SAME_AS_TEXT = "{sentence}"


@dataclass(frozen=True)
class Wording:
    """How one note is put to each kind of reader.

    `plain` and `terminal` are templates. In them, `{text}` stands for the note's filled-in text,
    and `{sentence}` for that text with a capital letter and a full stop.

    Attributes:
        text: The entry in `Verification.notes`. `Note.worded` fills in its fields.
        plain: What the page and the terminal show. It must not use the project's own terms, such
            as seal, mark or record, which a visitor to the page does not know.
        terminal: Replaces `plain` in the terminal, where a flag or a technical cause is useful.
        listed_on_page: False if the page's heading already says it, or a visitor has no use for it.
        public: Replaces `text` in a server's answers, if `text` may hold a path or a command.
    """

    text: str
    plain: str = SAME_AS_TEXT
    terminal: str | None = None
    listed_on_page: bool = True
    public: str | None = None


@unique
class Note(Enum):
    """Every note. Test for a member or its `code`, never for its wording, which may change."""

    # The picture has no valid signature by any of the verifier's keys.
    TRACES = Wording(
        "there are traces of a mark, too damaged to read",
        plain="There are traces of a signature, too damaged to read.",
    )
    NEWER_FORMAT = Wording(
        "one of the keys signed it in a newer format; a newer release of readme-jax is needed",
        listed_on_page=False,
    )
    KEY_OUT_OF_DATE = Wording(
        "a listed key signed it, but outside the dates for which that key is valid",
        listed_on_page=False,
    )

    # The picture's geometry, and what lies around it.
    MIRRORED = Wording(
        "it is a mirror image of the signed picture",
        plain="It is a mirror image of the signed picture.",
    )
    STRETCHED = Wording("it was stretched from the signed shape, {width}×{height}")
    CROPPED = Wording("it is a crop, which lacks {parts}")
    TURNED = Wording("it was turned {degrees}° clockwise")
    TILTED = Wording("it was tilted {way}, so its edges were not inspected")
    BORDERED = Wording(
        "it has a plain border, where faint marks beside the picture are not vouched for",
        plain="It has a plain border, where anything faint beside the picture was not checked.",
    )
    HOLDS_MORE = Wording(
        "it holds more than the signed picture, and the rest is not vouched for",
        plain="It holds more than the signed picture, and the rest was not checked.",
    )

    # Changes of colour across the whole picture.
    PROFILE_DROPPED = Wording(
        "its {name} profile was dropped without converting, "
        "so it looks duller than what was signed",
        plain="Its colour settings were lost, so its colours differ from the original's.",
        terminal=SAME_AS_TEXT,
    )
    PROFILE_CHANGED = Wording(
        "its colour tag is not the signed one, so the whole picture's colour differs",
        plain="Its colour settings were changed, so all its colours differ.",
    )
    FILTERED = Wording(
        "the whole picture's tone or colour differs from what was signed, as after a filter",
        plain="The whole picture's tone or colour differs, as after a filter.",
    )
    COLOUR_DIFFERS = Wording(
        "the whole picture's tone or colour differs, which may be only because {cause}",
        plain="The whole picture's tone or colour differs, perhaps only from how it was saved.",
        terminal=SAME_AS_TEXT,
    )
    RED_BLUE_SWAPPED = Wording(
        "its red and blue are swapped, as in a BGR array from OpenCV",
        plain="Its reds and blues are swapped.",
        terminal=SAME_AS_TEXT,
    )
    OTHER_BACKGROUND = Wording(
        "its transparent parts were filled with {colour}, and can be checked on white alone"
    )
    ONLY_COLOUR = Wording(
        "with that undone it matches its seal, so nothing else was changed",
        plain="Apart from that, it matches the thumbnail in its signature.",
    )
    PERHAPS_MORE = Wording(
        "other changes cannot be ruled out",
        plain="Other changes cannot be ruled out.",
    )

    # The watermark, the signed grid of mean colours, and the signed thumbnail.
    MARK_DAMAGED = Wording(
        "part of the mark was wiped or overwritten, as an edit does",
        plain="Part of its signature was wiped or overwritten, as an edit does.",
    )
    SUMMARY_DIFFERS = Wording(
        "its pattern of light and colour is not the signed one",
        plain="Its pattern of light and colour is not the one that was signed.",
    )
    SUMMARY_STRAYS = Wording(
        "its pattern of light and colour differs, which may be only because {cause}",
        plain="Its pattern of light and colour differs, perhaps only from how it was saved.",
        terminal=SAME_AS_TEXT,
    )
    MARK_MISSING = Wording(
        "part of the mark is missing, which may be only because {cause}",
        plain="Part of its signature is missing, perhaps only from how it was saved.",
        terminal=SAME_AS_TEXT,
    )
    SEAL_BROKEN = Wording(
        "its seal does not open, though the copy is clean enough, so the content was changed",
        plain="It does not match the thumbnail in its signature.",
    )
    SEAL_BROKEN_LOCALLY = Wording(
        "it matches its seal but for one place, so the content was changed there",
        plain="It matches the thumbnail in its signature, except in one place.",
    )
    SEAL_WORN = Wording(
        "this copy is too damaged to open its seal",
        plain="It is too worn or too changed to match the thumbnail in its signature.",
    )
    SEAL_NEEDS_WHOLE = Wording(
        "the seal needs the whole picture",
        plain="Only a whole picture can be matched to the thumbnail in its signature.",
    )
    SEAL_STRAYED = Wording(
        "it strays further from its seal than a copy may",
        plain="It is further from the thumbnail in its signature than a copy should be.",
    )
    NEW_DETAIL = Wording(
        "an area that was calm holds fine detail",
        plain="An area that was plain now holds fine detail, such as lettering.",
    )
    FINE_PATTERN = Wording(
        "it holds a fine pattern, which may show what its seal cannot see",
        plain="It holds a very fine pattern, which can show words that were not signed.",
    )
    ALPHA_CHANGED = Wording(
        "its transparency is not what was signed",
        plain="Its transparent parts are not the ones that were signed.",
    )
    ALPHA_UNCONFIRMED = Wording(
        "its transparency could not be confirmed",
        plain="Its transparent parts could not be checked.",
    )
    PAPER_IS_COARSE = Wording(
        "the paper scheme checks a pHash and the mean colour, which catch large edits only",
        plain="This kind of signature shows large edits only.",
    )
    PAPER_HAS_NO_SHAPE = Wording(
        "it does not bind the picture's shape, which may have been stretched",
        plain="It may have been stretched.",
    )

    # The signer's record.
    RECORD_DIFFERS = Wording(
        "it differs from the signer's copy in its record",
        plain="It differs from the signer's copy.",
    )
    RECORD_UNCHECKED = Wording(
        "the signer made a record of this picture, and none was checked",
        plain="The signer kept a copy, which this site could not check.",
        terminal="The signer kept a record. With --records, it is checked more closely.",
    )
    RECORD_NOT_FOUND = Wording(
        "the store holds no record of it",
        listed_on_page=False,
    )
    RECORD_LOOKUP_FAILED = Wording(
        "no record could be looked up: {error}",
        plain="This site could not look for the signer's copy.",
        terminal=SAME_AS_TEXT,
        public="no record could be looked up",
    )
    RECORD_NOT_USED = Wording(
        "the record in the {place} is damaged, or is another picture's or key's, and was not used",
        plain="The signer's copy was damaged or did not belong.",
        terminal=SAME_AS_TEXT,
    )
    RECORD_NOT_ITS_OWN = Wording(
        "the file holds a record by one of the keys, which could not be matched to its pixels",
        plain="The file includes a signer's copy of a picture, but does not match it.",
    )
    RECORD_TOO_COARSE = Wording(
        "the copy is too small or too compressed for its record to confirm it",
        plain="It is too small or too compressed to match the signer's copy.",
    )
    RECORD_IN_DOUBT = Wording(
        "it differs from its record by more than usual, though not enough to show an edit",
        plain="It differs a little from the signer's copy. That may be an edit.",
    )
    RECORD_FINER_DETAIL = Wording(
        "it holds fine detail or a pattern that its record does not",
        plain="It holds fine detail that the signer's copy does not.",
    )
    RECORD_OUT_OF_PLACE = Wording(
        "its edges do not line up with its record, which therefore cannot confirm it",
        plain="Its edges do not line up with the signer's copy.",
    )
    RECORD_PROFILE_DROPPED = Wording(
        "its colour profile was dropped, so it is shown in other colours than were signed",
        plain="Its colour settings were lost, so its colours differ from the original's.",
    )
    MATCHED_BY_LOOK = Wording(
        "no mark was read in full, so it was matched to its record by its look",
        plain=(
            "No signature could be read in it. It was recognised by its look, "
            "from the signer's copy."
        ),
    )
    SEVERAL_RECORDS = Wording(
        "it matches {count} records, so no one signing is named, "
        "and what any of them says is withheld",
        plain="It matches several signed copies, so no caption or ID is shown.",
        terminal=SAME_AS_TEXT,
    )

    SIGNING_UNCONFIRMED = Wording(
        "it shows no mark that could say which signing it came from, so none is named",
        plain="It cannot be tied to one signed copy. It may be the unsigned original.",
    )
    OTHER_SIGNING = Wording(
        "its mark belongs to another signing of this picture, so the record's words are withheld",
        plain=(
            "It comes from a different signed copy of this picture, which is not on file here. "
            "No caption or ID is shown."
        ),
    )

    # Pieces of signed pictures, and watermarks that were too damaged to decode.
    TRACED = Wording(
        "its claim could not be decoded; this signing was identified by what is left of its mark",
        plain="It was traced to this signer by what is left of the hidden signature.",
    )
    PIECE = Wording(
        "{of_copy} of it comes from the signed picture, and shows {of_signed} of that picture",
    )
    IN_PERSPECTIVE = Wording(
        "it is seen in perspective, as by a camera, so its tone and sharpness were not checked",
    )
    RECORD_ROUGHLY_MATCHES = Wording(
        "it could be compared with its record only roughly, so a small edit may have been missed",
        plain="It could be compared only roughly, so a small change may have been missed.",
    )
    SEVERAL_PICTURES = Wording(
        "it holds pieces of more than one signed picture; this result is about the largest",
    )
    RESEMBLES_RECORD = Wording(
        "it looks like part of a signed picture, but no signing's mark was found in it; "
        "it may be the unsigned original, or another photo of the scene",
        plain=(
            "It looks like part of a signed picture, but could not be traced to it. "
            "It may be the unsigned original, or another photo of the scene."
        ),
    )
    INDEX_OUT_OF_DATE = Wording(
        "some of the store's records are not in its landmark index, so it could not be traced "
        "to them; run `{command}`",
        plain="The newest signed pictures could not be searched yet.",
        terminal=SAME_AS_TEXT,
        public="some records are not in the landmark index yet, so it could not be traced to them",
    )
    INDEX_UNUSABLE = Wording(
        "nothing was traced, because the landmark index {problem}",
        plain="Pieces of signed pictures could not be searched for.",
        terminal=SAME_AS_TEXT,
        public="nothing was traced, because the landmark index could not be used",
    )

    # The file that holds the picture.
    VIEWERS_DIFFER = Wording(
        "some viewers may show another picture, since they read the file or its colours otherwise",
        plain="Other programs may show a different picture for this file.",
    )
    MIRROR_IGNORED = Wording(
        "browsers ignore the tag that mirrors it, so they show its mirror image",
        plain="Browsers show this file as its mirror image.",
    )
    UNCHECKED_PART = Wording(
        "{what}",
        plain="The file holds something that was not checked: {text}.",
        terminal=SAME_AS_TEXT,
    )

    # The verdict as a whole.
    BASIS_TOO_WEAK = Wording(
        "basis {required} was required, and {reached} was reached",
        listed_on_page=False,
    )
    MAY_BE_COPIED = Wording(
        "only a coarse summary was confirmed, "
        "so the mark may have been copied from another picture",
        plain="The signature may have been copied from another picture.",
        listed_on_page=False,
    )

    @property
    def code(self) -> str:
        """The note's stable name in `Verification.note_codes`."""
        return self.name.lower()

    def worded(self, **details: object) -> "Worded":
        """Returns this note with the fields of its text filled in from `details`."""
        return Worded(self, self.value.text.format(**details))


class Worded(NamedTuple):
    """A note together with its filled-in text."""

    note: Note
    text: str

    def for_terminal(self) -> str:
        """Returns the line that the terminal shows for this note."""
        template = self.note.value.terminal or self.note.value.plain
        sentence = f"{self.text[0].upper()}{self.text[1:]}."
        return template.format(text=self.text, sentence=sentence)


def page_templates() -> dict[str, str | None]:
    """Maps each note's code to its text on the web page, or to None if the page omits it."""
    return {note.code: note.value.plain if note.value.listed_on_page else None for note in Note}
