"""Reads a decoded watermark again: through a colour profile, better aligned, or inside a border."""

from dataclasses import replace

from readme_jax.evidence.conditions import Grade
from readme_jax.imaging.view import with_profile
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.recolouring import reread
from readme_jax.robust.decoding import decode_message
from readme_jax.robust.mark.cells import information
from readme_jax.robust.recover import refined

# If the signed thumbnail cannot be recovered from a clean copy, a new alignment replaces the old
# one only if it adds this much mutual information. A search always gains a little by chance, even
# when the first alignment was right.
MIN_GAIN_BITS_PER_CELL = 0.03


def content_with_profile(backbone: Backbone, content: Content, profile: bytes) -> Content:
    """Reads the mark again through a colour profile, just as if the copy were tagged with it."""
    reading = reread(backbone, content.reading, with_profile(content.view, profile))
    if reading.refined:
        reading = refined(backbone, reading)
    elif reading.aided:
        reading = replace(reading, aided=decode_message(reading.log_odds) is None)
    return Content(reading, untagged=content.view.rgb)


def refined_content(backbone: Backbone, content: Content) -> Content | None:
    """Returns the content with the watermark's position and amplitude fitted to its known bits.

    Returns None if they were fitted already, if nothing changed, or if `_may_replace` refuses.
    """
    if content.reading.refined:
        return None
    closer = content.with_reading(refined(backbone, content.reading))
    moved = closer.reading.alignment is not content.reading.alignment
    return closer if moved and _may_replace(closer, content) else None


def windowed_content(backbone: Backbone, content: Content) -> Content | None:
    """Returns the content, with only what shows inside a page or border counted as the picture.

    If the page covers part of the signed picture, that part then counts as cropped off rather than
    edited. Returns None if nothing is covered, or if `_may_replace` refuses.
    """
    reading = content.reading
    if not (reading.refined and reading.alignment.window):
        return None
    inner = content.with_reading(replace(reading, windowed=True))
    return inner if inner.reading.missing and _may_replace(inner, content) else None


def _may_replace(new: Content, old: Content) -> bool:
    """Whether a new reading of the watermark may replace an old one of the same copy.

    If the signed thumbnail cannot be recovered from a lightly compressed copy, the copy was edited.
    A new reading could hide that by blaming, say, a tilt or a change of contrast. So it must either
    recover the thumbnail or read the watermark clearly better.
    """
    if not old.seal_is_shut or old.conditions.grade < Grade.CLEAN or not new.seal_is_shut:
        return True
    before, after = (information(c.reading.log_odds, c.reading.bits) for c in (old, new))
    return after > before + MIN_GAIN_BITS_PER_CELL
