"""Examples for the inspector: photos marked by the real signer, then edited or not, and posted."""

import io
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageFilter

from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.imaging.picture import from_channels
from readme_jax.imaging.view import view_of
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.compare.inspector import features
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.mark.cells import (
    cells_within,
    information,
)
from readme_jax.robust.mark.marker import Marker
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    COARSE_SCALE,
    SMALL_SIDE,
    WEAKEST,
    scale_of,
)

FILTERS = [Image.Resampling.LANCZOS] * 3 + [Image.Resampling.BICUBIC, Image.Resampling.BILINEAR]
FILTERS += [Image.Resampling.BOX, Image.Resampling.NEAREST]
LEAST = {1.0: WEAKEST, COARSE_SCALE: COARSE_FROM}  # strength, at each scale
UNREADABLE = 0.42  # bits a cell; the inspector never meets a copy with less


def variants(path: Path) -> Iterator[Array]:
    """In grey, which is all that the mark is in. Camera-size photos are few, so each gives many."""
    photo = Image.open(path).convert("L")
    camera = max(photo.size) > SMALL_SIDE
    for index in range(6 if camera else 1 + (random.random() < 0.45)):
        variant = photo
        if camera or index:
            zoom = random.uniform(1, 3.5 if camera else 2)
            width, height = int(photo.width / zoom), int(photo.height / zoom)
            left, top = (
                random.randint(0, photo.width - width),
                random.randint(0, photo.height - height),
            )
            longer = (
                random.randint(1400, 2600)
                if camera
                else random.choice((400, 800, 1024, 1500, 1800))
            )
            size = [max(256, round(side * longer / max(width, height))) for side in (width, height)]
            variant = photo.resize(
                size, Image.Resampling.LANCZOS, (left, top, left + width, top + height)
            )
        pixels = np.array(variant)
        if random.random() < 0.12:
            pixels = _as_graphic(pixels)
        elif random.random() < 0.3:
            pixels = _exposed(pixels)
        yield pixels


def _exposed(pixels: Array) -> Array:
    """Low-key, with shadows down to black; or high-key, with blown highlights."""
    levels = np.arange(256) / 255
    if random.random() < 0.7:
        levels = levels ** random.uniform(1.5, 3) * random.uniform(0.6, 1) + random.uniform(
            -0.02, 0.02
        )
    else:
        levels = levels ** random.uniform(0.5, 1) * random.uniform(1, 1.4)
    return cv2.LUT(pixels, (255 * levels).round().clip(0, 255).astype(np.uint8))


def _as_graphic(pixels: Array) -> Array:
    """Flat colours, white or black backgrounds and text, as in drawings and screenshots."""
    kind = random.randrange(3)
    if kind == 0:
        return cv2.medianBlur(pixels, 7) // 51 * 51
    pixels = pixels.copy()
    pixels[_shape(pixels.shape, random.uniform(0.1, 0.5))] = random.choice((0, 255, 255, 245, 30))
    for row in range(30, len(pixels), random.randint(25, 90)) if kind == 2 else ():
        cv2.putText(
            pixels, "Lorem ipsum dolor sit amet " * 3, (10, row), 0, 0.7, random.choice((0, 90))
        )
    return pixels


def _shape(shape: tuple[int, ...], share: float) -> Array:
    """A rectangle or an ellipse over about `share` of the area."""
    stretch = math.exp(random.uniform(-0.5, 0.5))
    height, width = (
        min(n, int(n * math.sqrt(share) * s))
        for n, s in zip(shape, (stretch, 1 / stretch), strict=True)
    )
    top, left = random.randint(0, shape[0] - height), random.randint(0, shape[1] - width)
    mask = np.zeros(shape, np.uint8)
    if random.random() < 0.25:
        cv2.ellipse(
            mask,
            (left + width // 2, top + height // 2),
            (width // 2, height // 2),
            0,
            0,
            360,
            1,
            -1,
        )
    else:
        mask[top : top + height, left : left + width] = 1
    return mask > 0


def edit(pixels: Array, other: Array, count: int) -> tuple[Array, Array]:
    """The edited picture, and how much of each cell was edited."""
    edited, everywhere = pixels.copy(), np.zeros(pixels.shape, np.float32)
    for _ in range(count):
        mask = _shape(pixels.shape, random.choice((0.005, 0.01, 0.01, 0.01, 0.015, 0.03, 0.1)))
        left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
        area, draw = np.s_[top : top + height, left : left + width], random.random()
        if draw < 0.45:
            sigma = max(pixels.shape) * math.exp(random.uniform(math.log(0.003), math.log(0.015)))
            new = np.asarray(Image.fromarray(pixels[area]).filter(ImageFilter.GaussianBlur(sigma)))
        elif draw < 0.92:
            source = pixels if draw < 0.7 else resize(other, pixels.shape[::-1])
            y, x = (
                random.randint(0, len(source) - height),
                random.randint(0, source.shape[1] - width),
            )
            new = source[y : y + height, x : x + width]
        else:
            new = np.full((height, width), random.choice((0, 255, pixels[area].mean())), np.uint8)
        np.copyto(edited[area], new, where=mask[area])
        everywhere[mask] = 1
    return edited, resize(everywhere, (CELLS, CELLS))


def _shrunk(image: Image.Image, ratio: float) -> Image.Image:
    """Some tools average light, not levels, which brightens fine texture."""
    size = round(image.width * ratio), round(image.height * ratio)
    if random.random() < 0.7:
        return image.resize(size, random.choice(FILTERS))
    light = Image.fromarray(cv2.LUT(np.asarray(image), np.linspace(0, 1, 256, dtype="f") ** 2.2))
    light = light.resize(size, Image.Resampling.LANCZOS)
    return Image.fromarray(
        cv2.convertScaleAbs(cv2.pow(np.asarray(light).clip(0), 1 / 2.2), alpha=255)
    )


def post(pixels: Array, harsh: bool) -> Array:
    image = Image.fromarray(pixels)
    for _ in range(1 + (harsh and random.random() < 0.35)):
        codec, quality, ratio = "JPEG", random.choice((75, 80, 80, 80, 85, 90, 95)), 1.0
        if harsh:
            codec = "WEBP" if random.random() < 0.35 else "JPEG"
            quality = random.choice(
                (75, 80) if codec == "WEBP" else (45, 50, 50, 60, 70, 75, 75, 80)
            )
            longer = random.choice((800, 800, 1080, 1280, 1600, 2000, 9999))
            ratio = (
                longer / max(image.size)
                if max(pixels.shape) > SMALL_SIDE
                else random.choice((1, 0.85, 0.75))
            )
        elif max(image.size) > SMALL_SIDE and random.random() < 0.4:
            ratio = random.choice((1280, 1600)) / max(image.size)
        elif random.random() < 0.25:
            ratio = random.uniform(0.7, 0.95)
        if ratio < 1:
            image = _shrunk(image, ratio)
        if random.random() < 0.15:
            image = image.filter(
                ImageFilter.UnsharpMask(
                    random.uniform(0.5, 2), random.randint(20, 100), random.choice((0, 3))
                )
            )
        if random.random() < 0.12:
            gain, offset = random.uniform(0.96, 1.04), random.uniform(-3, 3)
            image = image.point(
                np.clip(np.arange(256) * gain + offset + 0.5, 0, 255).astype(int).tolist()
            )
        stored = io.BytesIO()
        image.save(stored, codec, quality=quality, method=2)
        image = Image.open(stored).convert("L")
    return np.asarray(image)


def examples(
    backbone: Backbone, pixels: Array, other: Array, copies: int
) -> Iterator[tuple[Array, Array]]:
    """The inspector's features, and how much of each cell was edited."""
    picture = from_channels(pixels)
    view = view_of(picture)
    bits = np.random.default_rng(random.getrandbits(32)).random((CELLS, CELLS)) < 0.5
    marker = Marker(backbone, view, random.choices(("normal", "web", "strong"), (8, 1, 1))[0])
    scale = scale_of(strength := marker.choice.strength)
    if random.random() < 0.3:  # version 1 was rehearsed on JPEG alone, so its marks are fainter
        marker.choice = replace(marker.choice, strength=max(strength - 0.4, LEAST[scale]))
    marked = add_change(picture, marker.change(bits)).pixels[..., 0]
    for _ in range(copies):
        harsh = random.random() < 0.5
        edited, truth = edit(marked, other, random.choice((0, 0, 0, 2) if harsh else (0, 2, 3, 4)))
        copy = view_of(
            from_channels(post(edited, harsh) if harsh or random.random() < 0.9 else edited)
        )
        box = visible = copy.box
        if random.random() < 0.2:  # a crop, found to within part of a pixel
            size = np.tile(box[2:], 2)
            visible = tuple(box + size * (1, 1, -1, -1) * [random.uniform(0, 0.15) for _ in box])
            box = tuple(box + size / 1024 * [random.gauss(0, 0.15) for _ in box])
        alignment = Alignment(copy, box, scale)
        log_odds = read_aligned(backbone, alignment)
        if information(log_odds, bits) > UNREADABLE:
            yield features(alignment, cells_within(box, visible), log_odds, bits), truth
