"""Ranks indexed pictures by how many of their keypoint matches ("hits") agree on a transform.

One hit gives a position, a size and a direction in both pictures, and so a whole similarity
transform. Chance hits disagree about it, so even two that agree are worth a look. This is the
idea of Lowe's Hough transform, in "Distinctive image features from scale-invariant keypoints".
"""

from dataclasses import dataclass

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.tracing.landmarks import CHECK_BITS, Landmarks

# A pose is a keypoint's x, y, direction and diameter, packed into these numbers of bits. Lengths
# are fractions of the picture's longer side.
POSE_FIELD_BITS = (7, 7, 5, 4)
POSE_BITS = sum(POSE_FIELD_BITS)
POSE_SHAPE = tuple(1 << bits for bits in POSE_FIELD_BITS)
POSITION_STEPS, _, DIRECTION_STEPS, DIAMETER_STEPS = POSE_SHAPE
SMALLEST_DIAMETER = 1 / 300
DIAMETER_STEP_OCTAVES = 0.4

MAX_DIFFERING_CHECK_BITS = 8
# To bound the work, only the pictures with most keypoint matches are examined, and only the matches
# of each with the least Hamming distance.
MAX_PICTURES_EXAMINED = 150
MAX_HITS_EXAMINED = 200
# Each keypoint match implies a scale and rotation. Two matches agree if theirs differ by a relative
# error below `MAX_TRANSFORM_ERROR`, and predict the offset between the two keypoints with a
# relative error below `MAX_OFFSET_ERROR`.
MAX_TRANSFORM_ERROR = 0.45
MAX_OFFSET_ERROR = 0.3
# Two keypoints that are closer than this fraction of the picture's longer side are probably one
# feature found twice, so their matches do not count as confirming each other.
MIN_SEPARATION = 2 / POSITION_STEPS
MIN_VOTES = 2


@dataclass(frozen=True)
class Hits:
    """The stored keypoints that a lookup found: each one's hash, picture number and packed pose."""

    codes: Array
    pictures: Array
    poses: Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """A picture in the index that the copy may show."""

    picture: int
    votes: int
    # (3, 3): a rough transform to the copy's pixels from the picture, scaled to a longer side of 1.
    similarity: Array


def pack_poses(landmarks: Landmarks, longer_side: int) -> Array:
    """Packs each keypoint's position, direction and diameter into an integer of `POSE_BITS`."""
    x, y = (landmarks.points.T / longer_side * POSITION_STEPS).astype(int)
    direction = np.rint(np.angle(landmarks.extents) / (2 * np.pi) * DIRECTION_STEPS).astype(int)
    octaves = np.log2(np.abs(landmarks.extents) / longer_side / SMALLEST_DIAMETER)
    diameter = np.rint(octaves / DIAMETER_STEP_OCTAVES).astype(int)
    fields = x, y, direction % DIRECTION_STEPS, diameter
    return np.asarray(np.ravel_multi_index(fields, POSE_SHAPE, mode="clip"))


def _unpack_poses(poses: Array) -> tuple[Array, Array]:
    """Returns keypoints' positions as `x + iy`, and their extents as `diameter * exp(i angle)`."""
    x, y, direction, diameter = np.unravel_index(poses, POSE_SHAPE)
    lengths = SMALLEST_DIAMETER * 2 ** (diameter * DIAMETER_STEP_OCTAVES)
    positions = (x + 0.5 + 1j * (y + 0.5)) / POSITION_STEPS
    return positions, lengths * np.exp(2j * np.pi * direction / DIRECTION_STEPS)


def rank_candidates(copy: Landmarks, probes: Array, hits: Hits) -> list[Candidate]:
    """Returns the pictures with at least `MIN_VOTES` consistent keypoint matches, the best first.

    Args:
        probes: `(landmarks, n)`, the hashes that were looked up for each of the copy's keypoints.
    """
    landmark, hit = _confirmed_pairs(probes, hits)
    pictures = hits.pictures[hit]
    # A keypoint that matches many pictures, as one on a logo or a letter does, gets less weight.
    weights = 1 / np.sqrt(np.bincount(landmark)[landmark])
    numbers, owners, counts = np.unique(pictures, return_inverse=True, return_counts=True)
    totals = np.bincount(owners, weights) * (counts >= MIN_VOTES)
    candidates = []
    for owner in np.argsort(-totals)[: min(MAX_PICTURES_EXAMINED, np.count_nonzero(totals))]:
        own = np.flatnonzero(owners == owner)[:MAX_HITS_EXAMINED]
        points, extents = copy.points[landmark[own]], copy.extents[landmark[own]]
        ours, our_extents = _unpack_poses(hits.poses[hit[own]])
        theirs = points[:, 0] + 1j * points[:, 1]
        plain = _largest_consensus(ours, theirs, extents / our_extents)
        flipped = _largest_consensus(ours.conj(), theirs, extents / our_extents.conj())
        agreeing = max(plain, flipped, key=len)
        if len(agreeing) >= MIN_VOTES:
            similarity = _similarity(ours[agreeing], theirs[agreeing], agreeing is flipped)
            # Keypoints that match many pictures count for less in the ranking too, so that slides
            # with one template are told apart by the keypoints on their text.
            weight = weights[own[agreeing]].sum() + totals[owner] / MAX_HITS_EXAMINED
            candidate = Candidate(int(numbers[owner]), len(agreeing), similarity)
            candidates.append((weight, candidate))
    return [candidate for _, candidate in sorted(candidates, key=lambda each: -each[0])]


def _confirmed_pairs(probes: Array, hits: Hits) -> tuple[Array, Array]:
    """Pairs the copy's keypoints with the stored keypoints in `hits` whose hashes are near.

    A pair's hashes have equal leading bits, and differ in few of the rest. It returns an array of
    indices for each side, in order of increasing Hamming distance.
    """
    order = np.argsort(probes, axis=None)
    codes = probes.ravel()[order]
    keys, wanted = codes >> CHECK_BITS, hits.codes >> CHECK_BITS
    starts = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, wanted, "right") - starts
    hit = np.repeat(np.arange(len(wanted)), counts)
    probe = np.arange(len(hit)) + np.repeat(starts - (counts.cumsum() - counts), counts)
    distances = np.bitwise_count(codes[probe] ^ hits.codes[hit])
    close = np.argsort(distances, kind="stable")[: (distances <= MAX_DIFFERING_CHECK_BITS).sum()]
    return order[probe[close]] // probes.shape[1], hit[close]


def _largest_consensus(ours: Array, theirs: Array, transforms: Array) -> Array:
    """Returns the indices of the largest set of keypoint matches that agree with one of them.

    `ours` and `theirs` are positions in the stored picture and the copy, as complex numbers. Each
    transform is a complex factor that scales and rotates. A repeated position counts once.
    """
    our_offsets, their_offsets = ours[:, None] - ours, theirs[:, None] - theirs
    mean = (transforms[:, None] + transforms) / 2
    allowed = np.abs(mean) * (MAX_OFFSET_ERROR * np.abs(our_offsets) + 1 / POSITION_STEPS)
    agree = (
        (np.abs(transforms[:, None] - transforms) < MAX_TRANSFORM_ERROR * np.abs(mean))
        & (np.abs(their_offsets - mean * our_offsets) < allowed)
        & (np.abs(our_offsets) > MIN_SEPARATION)
    )
    best = int(agree.sum(1).argmax())
    members = np.append(np.flatnonzero(agree[best]), best)
    return np.asarray(members[np.unique(ours[members], return_index=True)[1]])


def _similarity(ours: Array, theirs: Array, mirrored: bool) -> Array:
    """Fits the `(3, 3)` similarity that maps the points `ours` to `theirs`, each `x + iy`."""
    source = ours.conj() if mirrored else ours
    factor, shift = np.linalg.lstsq(np.stack([source, np.ones(len(source))], 1), theirs)[0]
    matrix = [[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag]]
    return np.array([*matrix, [0, 0, 1]]) @ np.diag([1, -1 if mirrored else 1, 1])
