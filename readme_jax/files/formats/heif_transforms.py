"""The crop, rotation and mirroring that an AVIF's or HEIC's properties ask for."""

import struct

from readme_jax.files.formats.heif_boxes import Item

TRANSFORMS = (b"clap", b"irot", b"imir")  # in the order in which they must be listed
# EXIF's orientation for 0 to 3 quarter turns anticlockwise, by the mirroring that follows them.
ORIENTATIONS = {
    None: (1, 8, 3, 6),
    0: (4, 5, 2, 7),  # top and bottom are exchanged
    1: (2, 7, 4, 5),  # left and right are exchanged
}


def orientation(item: Item) -> int:
    """Returns the EXIF orientation that is equivalent to an item's `irot` and `imir`."""
    quarter_turns = int.from_bytes(item.property(b"irot")[:1]) & 3
    mirror = item.property(b"imir")
    return ORIENTATIONS[mirror[0] & 1 if mirror else None][quarter_turns]


def crop(item: Item) -> tuple[slice, slice] | None:
    """Returns the rows and columns that an item's `clap` keeps, or None if it keeps them all."""
    aperture, size = item.property(b"clap"), item.size()
    if not aperture:
        return None
    if size is None:
        raise ValueError("it has a crop but no size")
    numbers = struct.unpack_from(">IIIIiIiI", aperture)
    *kept, right, down = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    left, top = (int((size[n] - kept[n]) / 2 + shift) for n, shift in enumerate((right, down)))
    if min(left, top) < 0 or min(kept) < 1 or left + kept[0] > size[0] or top + kept[1] > size[1]:
        raise ValueError("its crop lies outside it")
    if tuple(kept) == size:
        return None
    return slice(top, top + round(kept[1])), slice(left, left + round(kept[0]))


def pixels_cut(item: Item) -> int:
    """Returns how many rows or columns an item's crop removes, whichever is more."""
    kept, size = crop(item), item.size()
    if kept is None or size is None:
        return 0
    rows, columns = kept
    return max(size[1] - (rows.stop - rows.start), size[0] - (columns.stop - columns.start))
