"""Honest handling, drawn at random: what sites and people do that changes nothing in a picture."""

import io

import cv2
import numpy as np
from PIL import Image, ImageFilter

from benchmarks.copies import Random
from readme_jax.files.formats import vips
from readme_jax.imaging.picture import Picture

FILTERS = (*[Image.Resampling.LANCZOS] * 3, Image.Resampling.BICUBIC, Image.Resampling.BILINEAR)
SIDES = (800, 1080, 1280, 1600, 2048)
# Each codec with its share of the copies, and the qualities that sites use.
CODECS = {
    "JPEG": (0.42, (50, 60, 70, 75, 80, 85, 92)),
    "mozjpeg": (0.2, (70, 75, 75, 85)),
    "WEBP": (0.2, (75, 80, 85, 90)),
    "AVIF": (0.1, (60, 70, 80)),
    "PNG": (0.08, (100,)),
}
SMALL_SIDE, AVIF_SIDE = 1200, 1600


def handled(image: Image.Image, random: Random) -> tuple[bytes, str]:
    """A copy's bytes, and a description of what was done."""
    codec = str(random.choice(list(CODECS), p=[share for share, _ in CODECS.values()]))
    quality, steps = int(random.choice(CODECS[codec][1])), []
    if random.random() < 0.1:
        image = Image.open(io.BytesIO(coded(image, "JPEG", 85))).convert("RGB")
        steps.append("JPEG 85")
    longer = max(image.size)
    if random.random() < (0.3 if longer <= SMALL_SIDE else 0.6):
        small = longer <= SMALL_SIDE
        longer = min(
            longer, int(longer * random.uniform(0.75, 0.95) if small else random.choice(SIDES))
        )
    longer = min(longer, AVIF_SIDE) if codec == "AVIF" else longer
    if longer < max(image.size):
        in_light = random.random() < 0.1
        image = shrunk(image, longer, in_light, random)
        steps.append(f"{longer} px" + " in linear light" * in_light)
    if random.random() < 0.08 and longer <= 1280:
        factor = random.choice((1.25, 1.5, 2))
        size = round(image.width * factor), round(image.height * factor)
        image = image.resize(size, Image.Resampling.BICUBIC)
        steps.append(f"enlarged {factor}")
    if random.random() < 0.14:
        unsharp = ImageFilter.UnsharpMask(random.uniform(0.5, 1.5), int(random.integers(30, 90)), 0)
        image = image.filter(ImageFilter.SHARPEN if random.random() < 0.35 else unsharp)
        steps.append("sharpened")
    return coded(image, codec, quality), ", ".join([*steps, f"{codec} {quality}"])


def shrunk(image: Image.Image, longer: int, in_light: bool, random: Random) -> Image.Image:
    """Some tools round the shorter side down."""
    rounding = random.choice((0.5, 0.5, 1e-6))
    width, height = (int(side * longer / max(image.size) + rounding) for side in image.size)
    if not in_light:
        return image.resize((width, height), FILTERS[random.integers(len(FILTERS))])
    light = cv2.LUT(np.asarray(image), np.linspace(0, 1, 256, dtype=np.float32) ** 2.2)
    planes = (Image.fromarray(p).resize((width, height), FILTERS[0]) for p in cv2.split(light))
    small = np.dstack([np.asarray(plane) for plane in planes]).clip(0, 1)
    return Image.fromarray(cv2.convertScaleAbs(small ** (1 / 2.2), alpha=255))


def coded(image: Image.Image, codec: str, quality: int) -> bytes:
    if codec == "mozjpeg":  # libvips' wheels are built on it, and these are its own defaults
        options = {"trellis_quant": True, "overshoot_deringing": True, "quant_table": 3}
        picture = Picture(np.atleast_3d(np.asarray(image)), "L" if image.mode == "L" else "RGB")
        return bytes(vips.image_of(picture).jpegsave_buffer(Q=quality, **options))
    options = {"compress_level": 1, "speed": 9, "max_threads": 1}  # type: ignore[dict-item]
    image.save(file := io.BytesIO(), codec, quality=quality, **options)
    return file.getvalue()
