"""Marks many pictures at random strengths, posts them for real, and notes what each patch keeps.

    python -m export.predictor_data PHOTOS FOLDER --count 2400

Each example follows from its number alone, so a run that was stopped goes on where it left off.
"""

import argparse
import io
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageEnhance

from benchmarks import perceptual
from benchmarks.copies import Random
from benchmarks.graphics import GRAPHICS
from benchmarks.photos import as_shown, by_size, photos_in
from benchmarks.textures import TEXTURES
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import CELLS, GRID, Array, cells_to_patches, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import on_white, view_of
from readme_jax.networks.backbone import Backbone, load_backbone
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark.cells import TRUSTS, evidence, frame_of, mark_for, read_cells
from readme_jax.robust.mark.channels import Channel, Post
from readme_jax.robust.mark.predictor import cell_features
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    FINEST_MOST,
    SMALL_SIDE,
    STRONGEST,
    WEAKEST,
    scale_of,
)
from readme_jax.robust.mark.template import template_of

CAMERA_EVERY = 4  # one example in so many is camera-size; each costs as much as five small ones
LARGEST = 4200  # pixels along the longer side
OUTPUT = Post(LARGEST, 94)  # a small picture's own coding comes before any post
SPREAD = 0.45  # of the patches' strengths about the picture's


@cache
def _photo(path: Path) -> Array:
    pixels = np.asarray(as_shown(path))
    ratio = min(1, LARGEST / max(pixels.shape))
    return resize(pixels, (round(pixels.shape[1] * ratio), round(pixels.shape[0] * ratio)))


def _reframed(pixels: Array, longer: float, random: Random) -> Array:
    """Perhaps cropped, now and then to an odd shape, and resized to that longer side."""
    shares = random.uniform(0.45, 1, 2) if random.random() < 0.6 else np.ones(2)
    if random.random() < 0.08:
        shares = random.permutation([1, random.uniform(0.2, 0.5)])
    height, width = np.rint(shares * pixels.shape[:2]).astype(int)
    top, left = random.integers(np.subtract(pixels.shape[:2], (height, width)) + 1)
    ratio = max(min(longer / max(height, width), 2.2), 256 / min(height, width))
    size = round(width * ratio), round(height * ratio)
    return resize(pixels[top : top + height, left : left + width, :][:, ::-1], size)


def picture_for(number: int, camera: list[Path], small: list[Path]) -> tuple[Picture, Path, bool]:
    """A picture, the photo that it was made from, and whether it is still a plain photo."""
    random, large = np.random.default_rng(number), number % CAMERA_EVERY == 0
    paths = camera if large or random.random() < 0.12 else small
    pixels = _photo(path := paths[random.integers(len(paths))])
    if large:
        longer = random.choice((1300, 1600, 1920, 2048, 2048, 2560, 2560, 3000, 4000))
        pixels = _reframed(pixels, longer * random.uniform(0.95, 1.05), random)
    elif number % (2 * CAMERA_EVERY) == 2:  # camera-size photos are few, so small ones stand in
        pixels = _reframed(pixels, np.inf, random)
        stretch = random.uniform(1250, 2100) / max(pixels.shape)
        pixels = cv2.resize(pixels, None, fx=stretch, fy=stretch, interpolation=cv2.INTER_CUBIC)
        grain = random.uniform(0, 2.5) * random.standard_normal(pixels.shape[:2], np.float32)
        pixels = cv2.add(pixels, cv2.merge([grain] * 3), dtype=cv2.CV_8U)
    elif paths is camera or random.random() < 0.45:
        pixels = _reframed(
            pixels, random.choice((256, 330, 420, 512, 640, 800, 1024, 1200)), random
        )
    image, kind, alpha = Image.fromarray(pixels), random.random(), None
    if random.random() < 0.35:
        for enhance in (ImageEnhance.Contrast, ImageEnhance.Brightness, ImageEnhance.Color):
            image = enhance(image).enhance(random.uniform(0.55, 1.35))
    if kind < (0.14 if large else 0.03):
        image = GRAPHICS[random.integers(len(GRAPHICS))](image, random)
    elif kind > 0.95:
        image = list(TEXTURES.values())[random.integers(len(TEXTURES))](image, random)
    elif kind > 0.91:
        blobs = cv2.resize(random.normal(0.6, 1, (4, 4)), image.size, interpolation=cv2.INTER_CUBIC)
        alpha = (blobs * random.choice((400, 20000))).clip(0, 255).astype(np.uint8)
    return Picture(np.asarray(image), alpha=alpha), path, 0.14 < kind < 0.91


def _posted(image: Image.Image, posts: tuple[Post, ...], sizes: dict[object, Image.Image]) -> Array:
    """With Pillow, at the picture's own size where the post keeps that."""
    size = image.size
    for post in posts:
        wanted = post.size_for(size)
        if max(np.abs(np.subtract(wanted, image.size))) > 4:
            if post is not posts[0] or wanted not in sizes:
                sizes[wanted] = image.resize(wanted, Image.Resampling.LANCZOS, reducing_gap=2)
            image = sizes[wanted] if post is posts[0] else sizes.pop(wanted)
        image.save(stored := io.BytesIO(), post.codec, quality=post.quality)
        image = Image.open(stored).convert("RGB")
    return np.asarray(image)


def example(backbone: Backbone, picture: Picture, random: Random) -> dict[str, Array]:
    view, small = view_of(picture), max(picture.size) <= SMALL_SIDE
    fine = Planes(view, frame_of(view.brightness), view.box, view.box).fine
    coarse = small or random.random() < 0.35
    limits = (COARSE_FROM, STRONGEST) if coarse else (WEAKEST, FINEST_MOST)
    strengths = random.normal(random.uniform(*limits), SPREAD, GRID * GRID).clip(*limits)
    bits, template = random.random((CELLS, CELLS)) < 0.5, template_of(fine)
    marked = add_change(picture, template + mark_for(backbone, fine + template, bits, strengths))
    shown = on_white(marked.pixels, marked.alpha)

    errors = np.zeros((2, GRID, GRID))
    for weight, norm, powers in perceptual.terms(view.full.rgb, shown, finest=1):
        errors[int(norm > 1)] += weight * resize(powers, (GRID, GRID)).clip(0) ** (1 / norm)
    image, kept = Image.fromarray(shown), []
    if small:
        image = Image.fromarray(_posted(image, (OUTPUT,), {}))
    sizes: dict[object, Image.Image] = {}
    for channel in Channel:
        copy = cv2.cvtColor(_posted(image, channel.posts(picture.size), sizes), cv2.COLOR_RGB2GRAY)
        log_odds = read_cells(backbone, frame_of(copy), scale_of(limits[0]))
        best = max((evidence(log_odds * trust, bits) for trust in TRUSTS), key=np.mean)
        kept.append(cells_to_patches(best).mean(1))
    cells = cell_features(view, fine).astype(np.float16)
    found = {"cells": cells, "size": np.array(picture.size), "strengths": strengths}
    return found | {"kept": np.array(kept), "errors": errors.reshape(2, -1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=2400)
    args = parser.parse_args()
    cv2.setNumThreads(1)
    args.folder.mkdir(parents=True, exist_ok=True)
    camera, small = by_size(photos_in(args.photos))
    backbone = load_backbone("robust", None, "cpu", 1)
    for number in range(args.count):
        if not (target := args.folder / f"{number:05}.npz").exists():
            picture, path, is_photo = picture_for(number, camera, small)
            found = example(backbone, picture, np.random.default_rng([number, 1]))
            with (draft := target.with_suffix(".part")).open("wb") as file:
                np.savez(file, allow_pickle=False, source=path.name, is_photo=is_photo, **found)
            draft.replace(target)


if __name__ == "__main__":
    main()
