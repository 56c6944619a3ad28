"""Comparing a copy with the reference: the small JPEG of the signed picture in its record."""

from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.evidence.conditions import Condition
from readme_jax.evidence.findings import Evidence, Finding, Reading
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import (
    Affine,
    Box,
    Placement,
    Region,
    extent,
    overlap,
    whole_pixels,
)
from readme_jax.imaging.view import View
from readme_jax.records import bounds
from readme_jax.records.align import MAX_SHIFT_GRID_PIXELS, Pair, grid_for, paired, plane_on_grid
from readme_jax.records.differences import (
    MAX_CONFIRMED_NOISE,
    Differences,
    differences,
    misplacement_error,
    palette_error,
)
from readme_jax.records.patterns import pattern_differs
from readme_jax.records.signed_picture import SignedPicture

# A copy with no readable watermark is not confirmed if aligning it takes a larger shift than this,
# because it may be another shot of the same scene.
MAX_UNMARKED_SHIFT_GRID_PIXELS = 1.0
# An uncropped copy is not confirmed if aligning it takes a larger shift than this, because too wide
# a strip along its edge would go uncompared.
MAX_WHOLE_SHIFT_GRID_PIXELS = 3.0
# A comparison confirms a copy only if it is made with at least this many pixels on the longer side,
# which is three times the side of the signed thumbnail.
MIN_CONFIRMING_SIDE = 384
MIN_COMPARED_SIDE = 32
# A copy that keeps less than this share of the reference's finest detail was probably enlarged, so
# it is compared at half the size.
MIN_SHARPNESS = 0.6
ALPHA_TOLERANCE_LEVELS = 8.0
# Beside an edge in the alpha, the tolerance grows by this share of the step across that edge.
ALPHA_EDGE_SHARE = 0.25
# Changes that are closer together than this share of the longer side are reported as one region.
JOIN_SHARE = 0.012
MAX_REGIONS = 24


class Position(NamedTuple):
    """Where the signed picture lies in the copy, and what is known of the copy already."""

    placement: Placement
    window: Box  # the part of the file that counts as the picture
    # How far fine alignment may move the picture, in pixels of the compared images.
    max_shift: float
    whole: bool = True
    shrunk: bool = False
    sealed: bool = False  # the copy has already matched the signed thumbnail
    # If only part of the picture is compared: its outline, from 0 to 1 across the signed picture.
    polygon: Array | None = None


def compare_marked(
    signed: SignedPicture, view: View, reading: Reading, evidence: Evidence
) -> Finding:
    """Compares a copy with its record, at the position where its watermark was decoded."""
    placement = reading.placement or Affine.scaling(*view.size)
    window: Box = (0, 0, *view.size)
    # The cropped-off part is left out of the window, since the copy may show something else there,
    # such as a web page.
    if reading.missing and not placement.tilt:
        box = placement.box()
        cuts = np.multiply(reading.missing, np.tile(extent(box), 2)) * (1, 1, -1, -1)
        window = overlap(window, tuple(np.where(cuts, box + cuts, window)))
    whole = not (reading.missing or placement.tilt)
    position = Position(
        placement,
        window,
        max_shift=MAX_WHOLE_SHIFT_GRID_PIXELS if whole else MAX_SHIFT_GRID_PIXELS,
        whole=whole,
        shrunk=Condition.SHRUNK in evidence.conditions.present and reading.missing is None,
        sealed=evidence.includes(Observation.SEAL_HOLDS),
    )
    return compare_at(signed, view, position)


def compare_unmarked(signed: SignedPicture, view: View) -> Finding:
    """Compares a copy that has no readable watermark, assuming it is uncropped and upright."""
    placement = Affine.scaling(*view.size)
    position = Position(placement, placement.box(), MAX_UNMARKED_SHIFT_GRID_PIXELS)
    return compare_at(signed, view, position)


def compare_at(signed: SignedPicture, view: View, position: Position) -> Finding:
    """Subtracts the reference from the copy, and returns what the difference shows."""
    reference, placement, window = signed.rgb, position.placement, position.window
    grid = grid_for(reference, view, placement)
    if min(grid) < MIN_COMPARED_SIDE:
        return Finding(Observation.RECORD_TOO_COARSE)
    pair = paired(reference, view, placement, window, grid, position.polygon)
    if pair.sharpness < MIN_SHARPNESS:
        half = grid[0] // 2, grid[1] // 2
        pair = paired(reference, view, placement, window, half, position.polygon)
    doubt = palette_error(reference, view.rgb, pair.size) if view.paletted else None
    if position.polygon is not None:
        doubt = misplacement_error(pair) + (0 if doubt is None else doubt)
    found = differences(pair, doubt, position.shrunk)
    changed_alpha = _changed_alpha(signed.alpha, view, pair)
    certain, suspect = found.certain | changed_alpha, found.suspect | changed_alpha
    log.debug(
        "record: at %d×%d, %d pixels are suspect and %d certain; noise %.2f, where the cap is %g",
        *pair.size,
        suspect.sum(),
        certain.sum(),
        found.noise,
        MAX_CONFIRMED_NOISE,
    )
    if certain.any():
        observation = Observation.RECORD_DIFFERS
    elif suspect.any():
        observation = Observation.RECORD_IN_DOUBT
    else:
        observation = _confirmation(signed, view, position, pair, found)
    log.debug("record: %s", observation.name.lower().replace("_", " "))
    regions = _regions(certain, suspect, pair, window) if certain.any() else ()
    return Finding(observation, max(pair.size), regions, float(suspect.mean()))


def _confirmation(
    signed: SignedPicture, view: View, position: Position, pair: Pair, found: Differences
) -> Observation:
    """Decides whether a copy that shows no difference was compared well enough to be confirmed."""
    seen = pair.brightness.seen
    if signed.pattern_levels is not None:
        blocks = signed.patterned & bounds.whole_blocks(seen)
        if pattern_differs(signed.pattern_levels, blocks, view.full, pair.placement):
            return Observation.RECORD_FINER_DETAIL
    if found.noise > MAX_CONFIRMED_NOISE:
        return Observation.RECORD_TOO_COARSE
    if pair.moved > position.max_shift:
        return Observation.RECORD_OUT_OF_PLACE
    placement, window = position.placement, position.window
    if position.whole and not bounds.rim_holds(signed.rgb, view, placement, window, pair):
        return Observation.RECORD_OUT_OF_PLACE
    large = max(pair.size) >= min(MIN_CONFIRMING_SIDE, max(signed.rgb.shape)) and seen.any()
    if not (large and found.keeps_thumbnails and pair.sharpness >= MIN_SHARPNESS):
        return Observation.RECORD_TOO_COARSE
    if bounds.exceeded(signed, view, placement, seen, position.sealed):
        return Observation.RECORD_FINER_DETAIL
    return Observation.RECORD_MATCHES


def _changed_alpha(alpha: Array | None, view: View, pair: Pair) -> Array:
    """Returns a mask of where the alpha differs. A copy that was flattened has none to check."""
    seen = pair.brightness.seen
    if alpha is None or view.alpha is None:
        return np.zeros_like(seen)
    width, height = np.minimum(alpha.shape[::-1], pair.size).tolist()
    signed = plane_on_grid(alpha, Affine.scaling(*alpha.shape[::-1]), (width, height))
    copy = plane_on_grid(view.alpha, pair.placement.then(view.from_file), (width, height))
    square = np.ones((3, 3), np.uint8)
    steps = cv2.morphologyEx(signed, cv2.MORPH_GRADIENT, square)
    inside = cv2.resize(seen.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA)
    changed = np.abs(copy - signed) > ALPHA_TOLERANCE_LEVELS + ALPHA_EDGE_SHARE * steps
    changed &= cv2.erode(inside, square) > 0.99
    return cv2.resize(changed.view(np.uint8), pair.size, interpolation=cv2.INTER_NEAREST) > 0


def _regions(certain: Array, suspect: Array, pair: Pair, window: Box) -> tuple[Region, ...]:
    """Returns a box around each changed area, in the file's pixels and the largest first.

    An area is a cluster of `suspect` pixels that includes at least one `certain` pixel.
    """
    reach = max(2, round(JOIN_SHARE * max(pair.size)))
    while len(boxes := _clusters(certain, suspect, reach)) > MAX_REGIONS:
        reach *= 2
    to_file = Affine.scaling(1 / pair.size[0], 1 / pair.size[1]).then(pair.placement)
    boxes.sort(key=lambda box: -np.prod(extent(box)))
    outer = (b for n, b in enumerate(boxes) if all(overlap(b, other) != b for other in boxes[:n]))
    return tuple(whole_pixels(overlap(to_file.box(box), window)) for box in outer)


def _clusters(certain: Array, suspect: Array, reach: int) -> list[Box]:
    """Returns a box around each cluster of `suspect` pixels that includes a `certain` pixel.

    Pixels belong to one cluster if they are within `reach` pixels of each other.
    """
    joined = cv2.dilate(suspect.view(np.uint8), np.ones((reach, reach), np.uint8))
    _, labels, stats, _ = cv2.connectedComponentsWithStats(joined)
    boxes: list[Box] = []
    for label in np.unique(labels[certain]):
        left, top, width, height = stats[label, :4].tolist()
        within = np.s_[top : top + height, left : left + width]
        own = suspect[within] & (labels[within] == label)
        x, y, width, height = cv2.boundingRect(own.view(np.uint8))
        boxes.append((left + x, top + y, left + x + width, top + y + height))
    return boxes
