"""Landmarks, which are RootSIFT keypoints, and the short binary hashes that index them.

RootSIFT is from Arandjelović and Zisserman, "Three things everyone should know to improve object
retrieval" (2012). A hash, or "code", is the signs of a trained projection of the descriptor, as in
Strecha et al., "LDAHash".
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.networks.weights import SHIPPED, read_checked, read_manifest

PROJECTION_FOLDER = SHIPPED / "landmarks"
PROJECTION_FILE = "projection.npz"

DESCRIPTOR_LENGTH = 128
# SIFT's contrast threshold is a tenth of OpenCV's default, so that skies and dim areas get points.
CONTRAST_THRESHOLD = 0.004
# Keypoints are chosen evenly from a grid with this many squares a side, so that any crop has some.
SPREAD_GRID = 6
MIN_SIDE_PIXELS = 16
MAX_ENLARGEMENT = 2.0

# A descriptor is hashed to `CODE_BITS` bits. The first `KEY_BITS` must match exactly in a lookup.
# The remaining `CHECK_BITS` need only be close, and filter out chance matches.
CODE_BITS = 62
KEY_BITS = 32
CHECK_BITS = CODE_BITS - KEY_BITS
BIT_VALUES = 1 << np.arange(CODE_BITS, dtype=np.int64)[::-1]
# Multi-probe lookup: every combination of this many of a hash's least certain bits is tried.
FLIPPED_BITS = 4

# The descriptor of a mirrored point is this permutation of the point's own. OpenCV orders it as
# 4 rows, 4 columns and 8 directions, and a mirror reverses the rows and the directions.
MIRROR = np.arange(DESCRIPTOR_LENGTH).reshape(4, 4, 8)[::-1, :, -np.arange(8)].ravel()


@dataclass(frozen=True)
class Landmarks:
    """A picture's points, the most useful first."""

    points: Array  # (n, 2): x and y in the picture's pixels, counted from its top left corner
    extents: Array  # (n,) complex: each point's diameter in those pixels, and its direction
    descriptors: Array  # (n, 128), each of length 1

    def __len__(self) -> int:
        return len(self.points)


def find_landmarks(grey: Array, count: int, pixels: int) -> Landmarks:
    """Finds up to `count` points in `(h, w)` grey levels, once resized to about `pixels`."""
    height, width = grey.shape
    scale = min((pixels / max(grey.size, 1)) ** 0.5, MAX_ENLARGEMENT)
    size = round(width * scale), round(height * scale)
    found: Sequence[cv2.KeyPoint] = ()
    if min(size) >= MIN_SIDE_PIXELS:
        # Stretching the levels makes a dark or washed-out copy give the same points.
        small = resize(grey.astype(np.float32), size)
        small = cv2.normalize(small, small, 0, 255, cv2.NORM_MINMAX).round().astype(np.uint8)
        sift = cv2.SIFT.create(contrastThreshold=CONTRAST_THRESHOLD, enable_precise_upscale=True)
        found, descriptors = sift.compute(small, _spread(list(sift.detect(small)), size, count))
    if not found:
        return Landmarks(np.zeros((0, 2)), np.zeros(0, complex), np.zeros((0, DESCRIPTOR_LENGTH)))
    points = (np.array([each.pt for each in found]) + 0.5) * np.divide((width, height), size)
    diameters, degrees = np.array([(each.size, each.angle) for each in found]).T
    rooted = np.sqrt(descriptors / (descriptors.sum(1, keepdims=True) + 1e-6))
    return Landmarks(points, diameters / scale * np.exp(1j * np.radians(degrees)), rooted)


def _spread(found: list[cv2.KeyPoint], size: tuple[int, int], count: int) -> list[cv2.KeyPoint]:
    """Picks the best point of each square of a grid, then the second best of each, and so on."""
    # Large points outlast shrinking and compression, so size counts as well as contrast.
    found.sort(key=lambda each: -each.response * each.size**0.5)
    taken = np.zeros((SPREAD_GRID + 1, SPREAD_GRID + 1), int).tolist()
    turns = []
    for each in found:
        column = int(each.pt[0] * SPREAD_GRID / size[0])
        row = int(each.pt[1] * SPREAD_GRID / size[1])
        turns.append(taken[row][column])
        taken[row][column] += 1
    return [found[index] for index in np.argsort(turns, kind="stable")[:count]]


@dataclass(frozen=True)
class Projection:
    """Hashes SIFT descriptors so that a keypoint and its mirror image get the same hash.

    Each bit is the sign of the descriptor's projection on one axis. Mirroring a keypoint keeps the
    projection on some axes ("even") and negates it on the rest ("odd"). The first axis is odd, and
    gives no bit: if its projection is negative, the bits of all odd axes are flipped. So one lookup
    finds both a picture and its mirror image.
    """

    mean: Array  # (128,)
    axes: Array  # (128, 1 + CODE_BITS)

    def codes(self, descriptors: Array) -> Array:
        """Returns each descriptor's binary hash, as `(n,)` integers."""
        values = (descriptors - self.mean) @ self.axes
        return self._packed(values > 0)

    def probes(self, descriptors: Array) -> Array:
        """Returns `(n, 2 ** FLIPPED_BITS)` hashes to look up, with the uncertain bits flipped."""
        values = (descriptors - self.mean) @ self.axes
        uncertain = np.argsort(np.abs(values[:, : 1 + KEY_BITS]))[:, :FLIPPED_BITS]
        patterns = np.arange(1 << FLIPPED_BITS)[:, None] >> np.arange(FLIPPED_BITS) & 1
        flips = np.zeros((len(values), len(patterns), 1 + CODE_BITS), bool)
        np.put_along_axis(flips, uncertain[:, None], patterns.astype(bool)[None], 2)
        return self._packed((values > 0)[:, None] ^ flips)

    def _packed(self, signs: Array) -> Array:
        is_odd = (self.axes[MIRROR] * self.axes).sum(0) < 0
        canonical = signs ^ (is_odd & ~signs[..., :1])
        return np.asarray(canonical[..., 1:] @ BIT_VALUES)


@cache
def shipped_projection() -> Projection:
    """Loads the projection that `export/train_landmarks.py` made."""
    with np.load(io.BytesIO(read_checked(PROJECTION_FOLDER, PROJECTION_FILE))) as arrays:
        return Projection(arrays["mean"], arrays["axes"])


def projection_checksum() -> str:
    """Returns the checksum of the descriptor projection. An index made with another is unusable."""
    return str(read_manifest(PROJECTION_FOLDER)["sha256"][PROJECTION_FILE])
