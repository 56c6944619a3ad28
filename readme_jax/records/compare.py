"""The check of a copy against its record's reference."""

from base64 import b64decode
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent, overlap, same_shape, whole_pixels
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import OPAQUE, View, view_of
from readme_jax.records import bounds
from readme_jax.records.align import REACH, Pair, grid_for, paired, plane_on_grid, to_view
from readme_jax.records.bounds import rim_holds
from readme_jax.records.differences import NOISE_CAP, differences, palette_error
from readme_jax.records.patterns import blocks_from, pattern_differs
from readme_jax.records.record import Record, Statement
from readme_jax.records.reference import png_pixels, reference_pixels
from readme_jax.results import Region
from readme_jax.verdict.findings import Evidence, Finding
from readme_jax.verdict.policy import Condition, Observation, log

# Grid pixels by which a picture may be out of place, and still be confirmed. With no mark, one that
# has moved is another shot. With one, it leaves a strip that only the rim's rough check sees.
UNMARKED_PLAY, WHOLE_PLAY = 1.0, 3.0
LEAST_SIDE = 384  # the grid's longer one: three pixels to each of the thumbnail's
LEAST_COMPARED = 32  # along either side
LEAST_SHARPNESS = 0.6  # below it the copy was enlarged, so its pixels overstate what it shows
ALPHA_TOLERANCE, ALPHA_EDGE = 8.0, 0.25  # levels, and the share of a step beside it
JOIN = 0.012  # of the longer side: changes as near as this are one region
MOST_REGIONS = 24


class _Where(NamedTuple):
    placement: Affine
    window: Box  # the given pixels that count as the picture
    play: float
    whole: bool = True
    shrunk: bool = False
    sealed: bool = False  # its seal holds, so the claim has bounded its detail already


def compare_marked(
    record: Record, picture: Picture, view: View, evidence: Evidence
) -> list[Finding]:
    """The mark says where the signed picture lies, and that this is its record."""
    reading = evidence.reading
    sealed = any(finding.observation is Observation.SEAL_HOLDS for finding in evidence.findings)
    placement = reading.placement or Affine.scaling(*picture.size)
    window: Box = (0, 0, *picture.size)
    if reading.missing and not placement.tilt:  # a page may lie where the rest would be
        box = placement.box()
        cuts = np.multiply(reading.missing, np.tile(extent(box), 2)) * (1, 1, -1, -1)
        window = overlap(window, tuple(np.where(cuts, box + cuts, window)))
    shrunk = Condition.SHRUNK in evidence.conditions.present and reading.missing is None
    whole = not (reading.missing or placement.tilt)
    where = _Where(placement, window, WHOLE_PLAY if whole else REACH, whole, shrunk, sealed)
    return _compared(record, picture, view, where)


def compare_unmarked(record: Record, picture: Picture, view: View) -> list[Finding]:
    """Nothing, unless this is the whole signed picture, upright and unchanged."""
    if not same_shape(picture.size, (record.statement.width, record.statement.height)):
        return []
    if record.statement.alpha is None and view.alpha is not None and view.alpha.min() < OPAQUE:
        return []
    placement = Affine.scaling(*picture.size)
    found = _compared(record, picture, view, _Where(placement, placement.box(), UNMARKED_PLAY))
    return found if found[0].observation is Observation.RECORD_MATCHES else []


def _compared(record: Record, picture: Picture, view: View, where: _Where) -> list[Finding]:
    reference, said = reference_pixels(record.reference), record.statement
    alpha = None if said.alpha is None else png_pixels(said.alpha, "L")
    found, wrong = _judged(reference, alpha, said, view, where)
    untagged = transform(picture.mode, picture.profile) is None  # sRGB's profile counts as none
    if found.observation is not Observation.RECORD_MATCHES and said.profile and untagged:
        restored = view_of(replace(picture, profile=b64decode(said.profile)))
        again, still_wrong = _judged(reference, alpha, said, restored, where)
        if still_wrong < wrong:
            return [again, Finding(Observation.RECORD_PROFILE_DROPPED)]
    return [found]


def _judged(
    reference: Array, alpha: Array | None, said: Statement, view: View, where: _Where
) -> tuple[Finding, float]:
    """The finding, and the share of the picture that differs: -1 for a match, which beats all."""
    placement, window, play, whole, shrunk, sealed = where
    grid = grid_for(reference, view, placement)
    if min(grid) < LEAST_COMPARED:
        return Finding(Observation.RECORD_TOO_COARSE), 0
    pair = paired(reference, view, placement, window, grid)
    if pair.sharpness < LEAST_SHARPNESS:
        pair = paired(reference, view, placement, window, (grid[0] // 2, grid[1] // 2))
    doubt = palette_error(reference, view.rgb, pair.size) if view.paletted else None
    found = differences(pair, doubt, shrunk)
    clear = _changed_alpha(alpha, view, pair)
    certain, suspect = found.certain | clear, found.suspect | clear
    log.debug(
        "record: at %d×%d, %d pixels are suspect and %d certain; noise %.2f, where the cap is %g",
        *pair.size,
        suspect.sum(),
        certain.sum(),
        found.noise,
        NOISE_CAP,
    )
    made = Finding(Observation.RECORD_MATCHES, max(pair.size), reference=reference)
    if certain.any():
        regions = _regions(certain, suspect, pair, window)
        return replace(
            made, observation=Observation.RECORD_DIFFERS, regions=regions
        ), suspect.mean()
    if suspect.any():
        return replace(made, observation=Observation.RECORD_IN_DOUBT), suspect.mean()
    patterned = blocks_from(said.patterned) & bounds.whole_blocks(pair.brightness.seen)
    if said.pattern_levels and pattern_differs(
        said.pattern_levels, patterned, view.full, pair.placement
    ):
        return replace(made, observation=Observation.RECORD_FINER_DETAIL), 0
    if found.noise > NOISE_CAP:
        return Finding(Observation.RECORD_TOO_COARSE), 0
    if pair.moved > play or (whole and not rim_holds(reference, view, placement, window, pair)):
        return Finding(Observation.RECORD_OUT_OF_PLACE), 0
    large = max(pair.size) >= min(LEAST_SIDE, max(reference.shape)) and pair.brightness.seen.any()
    if large and found.keeps_thumbnails and pair.sharpness >= LEAST_SHARPNESS:
        if bounds.exceeded(
            reference, alpha, said.patterned, view, placement, pair.brightness.seen, sealed
        ):
            return replace(made, observation=Observation.RECORD_FINER_DETAIL), 0
        return made, -1
    return Finding(Observation.RECORD_TOO_COARSE), 0  # which leaves the verdict to the pixels


def _changed_alpha(alpha: Array | None, view: View, pair: Pair) -> Array:
    """A copy that was flattened onto white has none to check."""
    seen = pair.brightness.seen
    if alpha is None or view.alpha is None:
        return np.zeros_like(seen)
    width, height = np.minimum(alpha.shape[::-1], pair.size).tolist()
    signed = plane_on_grid(alpha, Affine.scaling(*alpha.shape[::-1]), (width, height))
    copy = plane_on_grid(view.alpha, to_view(pair.placement, view), (width, height))
    square = np.ones((3, 3), np.uint8)
    steps = cv2.morphologyEx(signed, cv2.MORPH_GRADIENT, square)
    inside = cv2.resize(seen.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA)
    changed = np.abs(copy - signed) > ALPHA_TOLERANCE + ALPHA_EDGE * steps
    changed &= cv2.erode(inside, square) > 0.99
    return cv2.resize(changed.view(np.uint8), pair.size, interpolation=cv2.INTER_NEAREST) > 0


def _regions(certain: Array, suspect: Array, pair: Pair, window: Box) -> tuple[Region, ...]:
    """A box around each cluster of suspect pixels that holds a certain one, the largest first."""
    reach = max(2, round(JOIN * max(pair.size)))
    while len(boxes := _clusters(certain, suspect, reach)) > MOST_REGIONS:
        reach *= 2
    to_given = Affine.scaling(1 / pair.size[0], 1 / pair.size[1]).then(pair.placement)
    boxes.sort(key=lambda box: -np.prod(extent(box)))
    outer = (b for n, b in enumerate(boxes) if all(overlap(b, other) != b for other in boxes[:n]))
    return tuple(whole_pixels(overlap(to_given.box(box), window)) for box in outer)


def _clusters(certain: Array, suspect: Array, reach: int) -> list[Box]:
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
