"""The photos that a benchmark runs on."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

CAMERA_SIDE = 1200  # a longer side above this counts as camera-size


def photos_in(folder: Path, most: int | None = None) -> list[Path]:
    suffixes = {".jpg", ".jpeg", ".png"}
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in suffixes)
    if not paths:
        raise SystemExit(f"{folder} holds no JPEG or PNG photo")
    return spread(paths, most)


def spread(paths: list[Path], most: int | None) -> list[Path]:
    """At most `most` of them, evenly spaced."""
    if most is None or most >= len(paths):
        return paths
    return [paths[index * len(paths) // most] for index in range(most)]


def load(path: Path) -> Image.Image:
    with Image.open(path) as image:
        return ImageOps.exif_transpose(image).convert("RGB")


def size_of(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def by_size(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Camera-size photos, and small ones."""
    camera = [path for path in paths if max(size_of(path)) > CAMERA_SIDE]
    return camera, [path for path in paths if path not in camera]


def enlarged(source: Path, target: Path, size: tuple[int, int] = (4032, 3024)) -> Path:
    """A stand-in for a camera's own file: enlarged, with light grain, at JPEG 92."""
    pixels = np.asarray(load(source).resize(size, Image.Resampling.BICUBIC))
    grain = np.random.default_rng(0).standard_normal((*size[::-1], 1), np.float32)
    grainy = (pixels + np.rint(2 * grain).astype(np.int16)).clip(0, 255).astype(np.uint8)
    Image.fromarray(grainy).save(target, quality=92)
    return target
