"""Trains the projection that turns a landmark's descriptor into its code. It needs no PyTorch.

    python -m export.train_landmarks PHOTOS runs/landmarks

This is linear discriminant analysis. It keeps the directions in which different points differ
most, compared with how much one point differs between a photo and a poor copy of it. A landmark
index that another projection made must be made again.
"""

import argparse
import io
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from scipy.linalg import eigh, orth
from scipy.spatial import KDTree

from readme_jax.imaging.frame import Array
from readme_jax.networks.weights import write_folder
from readme_jax.tracing.landmarks import (
    CHECK_BITS,
    DESCRIPTOR_LENGTH,
    KEY_BITS,
    MIRROR,
    PROJECTION_FILE,
    Projection,
    find_landmarks,
)

MOST_PHOTOS = 130
POINTS = 800
PIXELS = 160_000
SAME_POINT_PIXELS = 2.0
# Two points in one place can face different ways. Such a pair is less alike than this.
MIN_SIMILARITY = 0.85
# The key is made from the best directions alone. The check bits mix in weaker ones.
CHECK_DIRECTIONS = 28


def poor_copy(grey: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Gives a turned, skewed, shrunk and compressed copy, and the homography that leads to it."""
    height, width = grey.shape
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]], np.float32)
    moved = corners + random.normal(0, 0.04 * min(grey.shape), (4, 2)).astype(np.float32)
    centre = width / 2, height / 2
    turn = cv2.getRotationMatrix2D(centre, random.uniform(-45, 45), random.uniform(0.7, 1.4))
    homography = np.vstack([turn, [0, 0, 1]]) @ cv2.getPerspectiveTransform(corners, moved)
    warped = cv2.warpPerspective(grey, homography, (width, height))
    toned = 255 * (warped / 255) ** random.uniform(0.7, 1.4)
    quality = int(random.integers(30, 90))
    Image.fromarray(toned.astype(np.uint8)).save(coded := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(coded)), homography


def matching_pairs(path: Path, random: np.random.Generator) -> Array:
    """Gives `(pairs, 2, 128)`: descriptors of the same points in a photo and in a copy."""
    with Image.open(path) as image:
        image.thumbnail((640, 640))
        grey = np.asarray(image.convert("L"))
    copy, homography = poor_copy(grey, random)
    ours, theirs = find_landmarks(grey, POINTS, PIXELS), find_landmarks(copy, POINTS, PIXELS)
    if not len(ours) or not len(theirs):
        return np.zeros((0, 2, DESCRIPTOR_LENGTH))
    expected = cv2.perspectiveTransform(ours.points[None], homography)[0]
    near = KDTree(expected).query_ball_tree(KDTree(theirs.points), SAME_POINT_PIXELS)
    pairs = [
        (descriptor, theirs.descriptors[other])
        for descriptor, others in zip(ours.descriptors, near, strict=True)
        for other in others
        if descriptor @ theirs.descriptors[other] > MIN_SIMILARITY
    ]
    return np.reshape(pairs, (-1, 2, DESCRIPTOR_LENGTH))


def train(pairs: Array, random: np.random.Generator) -> Projection:
    """Finds the axes, apart among the directions that a mirror negates and those that it keeps."""
    pairs = np.concatenate([pairs, pairs[..., MIRROR]])
    between, within = np.cov(pairs[:, 0].T), np.cov((pairs[:, 0] - pairs[:, 1]).T)
    identity = np.eye(DESCRIPTOR_LENGTH)
    key_axes, check_axes = [], []
    for parity, key_count in ((-1, 1 + KEY_BITS // 2), (1, KEY_BITS - KEY_BITS // 2)):
        basis = orth(identity + parity * identity[MIRROR])
        ratios, directions = eigh(basis.T @ between @ basis, basis.T @ within @ basis)
        whitened = (basis @ directions / np.sqrt(ratios))[:, ::-1]
        # A rotation shares the noise evenly among the bits, and keeps them uncorrelated.
        key_axes.append(whitened[:, :key_count] @ _rotation(key_count, random))
        mixed = whitened[:, :CHECK_DIRECTIONS] @ _rotation(CHECK_DIRECTIONS, random)
        check_axes.append(mixed[:, : CHECK_BITS // 2])
    axes = np.hstack(key_axes + check_axes)
    return Projection(pairs[:, 0].mean(0).astype(np.float32), axes.astype(np.float32))


def _rotation(size: int, random: np.random.Generator) -> Array:
    return np.linalg.qr(random.normal(size=(size, size)))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("photos", type=Path, help="a folder of JPEG or PNG photos")
    parser.add_argument("out", type=Path, help="the model folder to write")
    args = parser.parse_args()
    paths = sorted(p for p in args.photos.rglob("*") if p.suffix.lower() in (".jpg", ".png"))
    if not paths:
        parser.error(f"{args.photos} holds no JPEG or PNG photo")
    random = np.random.default_rng(0)
    chosen = random.permutation(len(paths))[:MOST_PHOTOS]
    pairs = np.concatenate([matching_pairs(paths[index], random) for index in chosen])
    projection = train(pairs, random)
    np.savez(stored := io.BytesIO(), mean=projection.mean, axes=projection.axes)
    write_folder(args.out, {PROJECTION_FILE: stored.getvalue()}, pairs=len(pairs))
    print(f"trained on {len(pairs):,} pairs from {len(chosen)} photos")


if __name__ == "__main__":
    main()
