"""Formats a result for the terminal: the outcome and the path, then short lines of detail."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from readme_jax.notes import Note, Worded

if TYPE_CHECKING:
    from readme_jax.batch.rows import Row

KEY_ID_DIGITS = 8  # enough to tell one user's keys apart
MAX_REGIONS_LISTED = 3
UNVOUCHED = {
    "unknown_key": "It holds a signature, but none of the given keys vouches for it.",
    "no_signature": "No signature can be read. That does not show that the picture is fake.",
}
MATCHES = {
    "summary": "It matches only a rough pattern of light and dark in its signature.",
    "seal": "It matches the {resolution} px thumbnail in its signature. Finer detail is unchecked.",
    "record": "It matches the signer's {resolution} px copy. Finer detail is unchecked.",
    "exact": "It is the very file that was signed.",
}
# The first line for a copy that was traced to a stored picture. It is chosen by how the copy
# relates to that picture, and by whether the part that they share was changed.
HEADLINES = {
    ("inside another", False): (
        "Only part of this picture comes from a signed one. The rest is not vouched for."
    ),
    ("inside another", True): (
        "Only part of this picture comes from a signed one, and that part was changed. "
        "The rest is not vouched for."
    ),
    ("piece", False): "This is only a piece of a signed picture.",
    ("piece", True): "This is only a piece of a signed picture, and it was changed.",
    ("whole", False): "This comes from a signed picture, but is too worn or distorted to confirm.",
    ("whole", True): "This comes from a signed picture, and it was changed.",
}
# These notes are not printed for a traced copy, because `_traced` already says the same.
SAID_WHEN_TRACED = (Note.PIECE, Note.HOLDS_MORE, Note.CROPPED, Note.TRACED)
SOURCES = {
    "capture": "taken with a camera",
    "edited": "edited",
}
# AI use is stated on the first line, since a reader may otherwise take "verified" for a real photo.
AI_PHRASES = {
    "generated": "made with AI",
    "ai-edited": "changed with AI",
}


def describe(row: "Row") -> list[str]:
    """Returns the lines to print for a row that is not an error."""
    fields = row.to_dict()
    name = fields["path"] + (f" [{fields['member']}]" if fields.get("member") else "")
    if "verdict" in fields:
        return [f"{row.outcome}  {name}", *(f"  {line}" for line in _details(fields))]
    remarks = ", ".join(_remarks_on_output(fields))
    return [f"{row.outcome}  {name} -> {fields['output']}" + (f"  ({remarks})" if remarks else "")]


def _remarks_on_output(fields: dict[str, Any]) -> Iterator[str]:
    """Yields the short remarks that follow a signed or skipped output's path."""
    if fields["status"] == "signed":
        yield from (fields["scheme"], f"{fields['psnr']:.1f} dB")
    elif fields["status"] == "skipped":
        yield "already done"
    if fields["mark_id"]:
        yield f"mark_id {fields['mark_id']}"
    if fields["status"] == "signed" and fields["record"]:
        yield f"record in {fields['record']}"


def _details(fields: dict[str, Any]) -> Iterator[str]:
    """Yields the lines under a verdict: who signed, what matched or changed, and the notes."""
    codes, texts = fields["note_codes"], fields["notes"]
    notes = [Worded(Note[code.upper()], text) for code, text in zip(codes, texts, strict=True)]
    if fields["source"] in AI_PHRASES:
        yield _use_of_ai(fields["source"], fields["record"] or {})
    if fields["key_id"] is None:
        yield UNVOUCHED[fields["verdict"]]
    elif fields["traced_outline"]:
        yield from _traced(fields, notes)
        notes = [each for each in notes if each.note not in SAID_WHEN_TRACED]
    else:
        yield from _signing(fields, "Signed")
        if fields["verdict"] == "altered":
            yield from _changes(fields["regions"])
        elif fields["basis"]:
            yield MATCHES[fields["basis"]].format(**fields)
    # Every other note is shown, since any of them may be the only explanation of the verdict.
    yield from (each.for_terminal() for each in notes)
    if fields["trace_score"] is not None:
        yield (
            f"What is left of its mark scores {fields['trace_score']:.1f}, "
            "in standard deviations of chance."
        )
    if fields["map"]:
        yield f"The map is in {fields['map']}"


def _use_of_ai(source: str, words: dict[str, Any]) -> str:
    """Returns the line that says how AI was used, and names the generator if the record does."""
    name, version = words.get("generator"), words.get("generator_version")
    named = [repr(name)] if name else []
    named += [f"version {version!r}"] if version else []
    line = f"The signer says that their picture was {AI_PHRASES[source]}"
    return f"{line}: {', '.join(named)}." if named else f"{line}."


def _traced(fields: dict[str, Any], notes: list[Worded]) -> Iterator[str]:
    """Yields the lines for a copy that was traced to a signed picture.

    They say how much of the copy was signed, who signed it, and where that part lies. The amount
    comes first, so that nobody takes a fake with one signed corner for a signed picture.
    """
    noted = {each.note: each for each in notes}
    altered = fields["verdict"] == "altered"
    if Note.HOLDS_MORE in noted:
        yield HEADLINES["inside another", altered]
    else:
        yield HEADLINES["piece" if Note.CROPPED in noted else "whole", altered]
    if Note.PIECE in noted:
        yield noted[Note.PIECE].for_terminal()
    yield from _signing(fields, "That picture was signed")
    if Note.HOLDS_MORE in noted:
        xs, ys = zip(*fields["traced_outline"], strict=True)
        box = [round(edge) for edge in (min(xs), min(ys), max(xs), max(ys))]
        yield f"Their part lies within {_area(box)}."
    if Note.CROPPED in noted:
        left, top, right, bottom = fields["missing"]
        yield (
            f"It was cut from {left:.0%} to {1 - right:.0%} of the way across their picture, "
            f"and {top:.0%} to {1 - bottom:.0%} of the way down."
        )
    if altered:
        yield from _changes(fields["regions"])
    elif fields["basis"] == "record":
        yield (
            f"That part matches the signer's {fields['resolution']} px copy. "
            "Finer detail is unchecked."
        )


def _signing(fields: dict[str, Any], opening: str) -> Iterator[str]:
    """Yields the lines that say who signed and when, and what they stated about the picture."""
    key, when = (
        f"key {fields['key_id'][:KEY_ID_DIGITS]}",
        fields["signed_at"][:16].replace("T", " at "),
    )
    who = f"{fields['signer']} ({key})" if fields["signer"] else key
    yield f"{opening} by {who} on {when} UTC, by their own clock."
    if fields["mark_id"]:
        yield f"The signing's mark_id is {fields['mark_id']}"
    if fields["source"] in SOURCES:
        yield f"They say that their picture was {SOURCES[fields['source']]}."
    for name in ("creator", "caption", "id"):
        if words := (fields["record"] or {}).get(name):
            yield f"Their {name}: {words!r}"


def _changes(regions: list[list[int]]) -> Iterator[str]:
    """Yields a line for each of the first few changed regions, and then a count of the rest."""
    for region in regions[:MAX_REGIONS_LISTED]:
        yield f"Changed in {_area(region)}."
    if more := len(regions[MAX_REGIONS_LISTED:]):
        yield f"And in {more} more {'area' if more == 1 else 'areas'}; --map draws them all."


def _area(box: list[int]) -> str:
    """Returns a box's size and place in words."""
    left, top, right, bottom = box
    size = f"{right - left}×{bottom - top} px"
    return f"an area of {size}, {left} from the left and {top} from the top"
