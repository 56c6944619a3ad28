"""Notices for what an input held and its signed copy does not."""

from collections.abc import Collection

from readme_jax.files.inventory import EXIF, MANIFEST, THUMBNAIL, subjects
from readme_jax.imaging.picture import Part

C2PA = "the C2PA manifest is not kept: new pixels would make it invalid"


def between(before: Collection[Part], after: Collection[Part]) -> list[str]:
    """Returns a notice for each part of the input (`before`) that the output (`after`) lacks."""
    # A lost thumbnail gets no notice: nearly every camera writes one, we always remove it, and it
    # can be made again.
    no_loss = {*after, THUMBNAIL}
    lost = [part for part in before if part not in no_loss]
    if EXIF in lost:
        lost = [part for part in lost if part.group not in ("EXIF tag", "GPS tag")]
    others = subjects(part for part in lost if part != MANIFEST)
    return [f"the {subject} not kept" for subject in others] + [C2PA] * (MANIFEST in lost)
