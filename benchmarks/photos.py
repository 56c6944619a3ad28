"""The photos that a benchmark runs on."""

import contextlib
import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageOps

from readme_jax.files.limits import MIN_SIDE
from readme_jax.robust.claim.profiles import profile_named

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


def as_shown(path: Path) -> Image.Image:
    """In sRGB and with no metadata, as a site converts an upload."""
    image = load(path)
    if profile := image.info.get("icc_profile"):
        with contextlib.suppress(ImageCms.PyCMSError):
            own, srgb = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, own, srgb) or image
    image.info = {}
    return image


def in_profile(path: Path, name: str, folder: Path) -> Path:
    """A copy that looks the same, and is stored in one of the profiles that a claim can name."""
    profile, target = profile_named(name) or b"", folder / f"{path.stem}-{name.split()[0]}.jpg"
    if not target.exists():
        image, srgb = as_shown(path), ImageCms.createProfile("sRGB")
        ImageCms.profileToProfile(image, srgb, io.BytesIO(profile), inPlace=True)
        image.save(target, quality=95, icc_profile=profile)
    return target


def size_of(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def by_size(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Camera-size photos, and small ones. Those too small to sign are left out."""
    paths = [path for path in paths if min(size_of(path)) >= MIN_SIDE]
    camera = [path for path in paths if max(size_of(path)) > CAMERA_SIDE]
    return camera, [path for path in paths if path not in camera]


def enlarged(source: Path, target: Path, size: tuple[int, int] = (4032, 3024)) -> Path:
    """A stand-in for a camera's own file: enlarged, with light grain, at JPEG 92."""
    pixels = np.asarray(as_shown(source).resize(size, Image.Resampling.BICUBIC))
    grain = np.random.default_rng(0).standard_normal((*size[::-1], 1), np.float32)
    grainy = (pixels + np.rint(2 * grain).astype(np.int16)).clip(0, 255).astype(np.uint8)
    Image.fromarray(grainy).save(target, quality=92)
    return target
