"""Checks that all viewers agree on whether a file's metadata mirrors its picture.

A mirror image of a signed picture must be reported as `altered`. A forger could store one with an
orientation tag that we obey and a viewer ignores, or the reverse. Readers differ on damaged EXIF,
on which of two blocks or tags counts, and on whether XMP's orientation counts.
"""

from collections.abc import Iterable, Sequence

from readme_jax.files.metadata import EXIF_PREFIX, ORIENTATION, orientation_entries
from readme_jax.files.plain import require
from readme_jax.files.tags import SHORT, Entry, Tags
from readme_jax.files.xmp import ORIENTATION as XMP_ORIENTATION

MIRRORING_ORIENTATIONS = (2, 4, 5, 7)  # in EXIF's numbering
STANDARD_HEADERS = (b"II*\0", b"MM\0*")
AMBIGUOUS = "only some of them will mirror it, as its metadata asks"


def check(exifs: Sequence[bytes], xmps: Iterable[bytes], obeyed: bytes | None) -> None:
    """Requires a file that mentions mirroring to have one EXIF block with one standard tag.

    Args:
        exifs: every block that some viewer may take for the file's EXIF.
        xmps: every XMP packet.
        obeyed: the block that is stored in the standard place and form, if there is one.
    """
    entries = [entry for exif in exifs for entry in orientation_entries(_normalised(exif))]
    if any(map(_may_mirror, entries)) or any(map(xmp_mirrors, xmps)):
        require(obeyed and set(exifs) == {obeyed} and _is_standard(obeyed), AMBIGUOUS)


def xmp_mirrors(xmp: bytes) -> bool:
    """Returns whether XMP asks for mirroring. Pillow obeys that if EXIF has no orientation."""
    stated = (int(found[0][-1:]) for found in XMP_ORIENTATION.finditer(xmp))
    return any(orientation in MIRRORING_ORIENTATIONS for orientation in stated)


def _normalised(exif: bytes) -> bytes:
    """Returns a block as a lenient reader sees it: past any prefixes, whatever its magic number."""
    start = 0
    while exif.startswith(EXIF_PREFIX, start):
        start += len(EXIF_PREFIX)
    return exif[start : start + 2] + bytes(2) + exif[start + 4 :]


def _may_mirror(entry: Entry) -> bool:
    """Returns whether a tag mirrors, or has a value that is not an integer and so might."""
    return entry.number in MIRRORING_ORIENTATIONS or bool(entry.length and not entry.numbers.size)


def _is_standard(exif: bytes) -> bool:
    """Returns whether the main directory has an orientation that no other tag contradicts."""
    entries = orientation_entries(exif)
    if not entries or not exif.startswith(STANDARD_HEADERS):
        return False
    tags = Tags(exif)
    # Every entry before the orientation must be intact, since some readers stop at a damaged one.
    listed, main = tags.listed(tags.first), tags.directory(tags.first)
    if ORIENTATION not in main or not set(listed[: listed.index(ORIENTATION)]) <= main.keys():
        return False
    stated = {(entry.kind, entry.length, entry.number) for entry in entries}
    return stated == {(SHORT, 1, main[ORIENTATION].number)}
