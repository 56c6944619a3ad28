"""Honest copies that are too small, too turned or too worn to decode, and so must be traced.

Each maker takes a signed picture, a seeded generator, and an unrelated photo that it may use.
"""

from collections.abc import Callable
from typing import TypeAlias

import cv2
import numpy as np
from PIL import Image, ImageEnhance, ImageOps

from benchmarks.copies import Random, Step, in_turn, posted
from readme_jax.imaging.frame import Array

Maker: TypeAlias = Callable[[Image.Image, Random, Image.Image], Image.Image]

TO_A_FEED = posted(75, longer=1080)
COLLAGE_SIZE = (1280, 960)
COLLAGE_SHARE = 0.2


def cut_to(share: float) -> Step:
    """Keeps this share of the area, in the picture's own shape, from anywhere."""

    def step(image: Image.Image, random: Random) -> Image.Image:
        width, height = (round(side * share**0.5) for side in image.size)
        left = int(random.integers(image.width - width + 1))
        top = int(random.integers(image.height - height + 1))
        return image.crop((left, top, left + width, top + height))

    return step


def in_perspective(amount: float) -> Step:
    """Moves each corner inwards by up to half of `amount` of a side, as torchvision does."""

    def step(image: Image.Image, random: Random) -> Image.Image:
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        moved = np.abs(square - random.uniform(0, amount / 2, square.shape))
        before, after = (np.asarray(each * image.size, np.float32) for each in (square, moved))
        homography = cv2.getPerspectiveTransform(before, after)
        return Image.fromarray(cv2.warpPerspective(np.asarray(image), homography, image.size))

    return step


def turned_by_30(image: Image.Image, _: Random) -> Image.Image:
    return image.rotate(30, Image.Resampling.BICUBIC)


def twice_the_contrast(image: Image.Image, _: Random) -> Image.Image:
    return ImageEnhance.Contrast(image).enhance(2)


def half_as_bright(image: Image.Image, _: Random) -> Image.Image:
    darker = ImageEnhance.Brightness(image).enhance(0.5)
    darker.info = {}
    return darker


def in_a_collage(image: Image.Image, random: Random, other: Image.Image) -> Image.Image:
    page = ImageOps.fit(other, COLLAGE_SIZE)
    scale = np.sqrt(COLLAGE_SHARE * np.prod(page.size) / np.prod(image.size))
    size = round(image.width * scale), round(image.height * scale)
    left, top = random.integers(np.maximum(np.subtract(page.size, size), 1)).tolist()
    page.paste(image.resize(size, Image.Resampling.LANCZOS), (left, top))
    return posted(75)(page, random)


def on_a_screen(image: Image.Image, random: Random) -> Image.Image:
    """Imitates a photo of a screen: a bezel, a slant, gamma, blur, a tint, glare and noise."""
    shown = ImageOps.contain(image, (1200, 1200), Image.Resampling.LANCZOS)
    seen = in_perspective(0.25)(ImageOps.expand(shown, 80, (200, 200, 205)), random)
    light: Array = cv2.GaussianBlur((np.asarray(seen, np.float32) / 255) ** 1.25, (0, 0), 1.2)
    light *= np.outer(np.linspace(0.7, 1.05, seen.width), (1, 0.97, 0.9))
    light += 0.06 + 0.015 * random.standard_normal(light.shape, np.float32)
    return posted(80)(Image.fromarray((255 * light.clip(0, 1)).astype(np.uint8)), random)


def _steps(*steps: Step) -> Maker:
    return lambda image, random, _: in_turn(*steps)(image, random)


PIECES: dict[str, Maker] = {
    "a tenth of the area": _steps(cut_to(0.1), TO_A_FEED),
    "a fifth of the area": _steps(cut_to(0.2), TO_A_FEED),
    "a third, 640 px, WebP 50": _steps(cut_to(0.3), posted(50, longer=640, codec="WEBP")),
    "turned by 30°": _steps(turned_by_30, TO_A_FEED),
    "in perspective": _steps(in_perspective(0.5), TO_A_FEED),
    "twice the contrast": _steps(twice_the_contrast, TO_A_FEED),
    "JPEG 40, half, dark": _steps(posted(40, longer=1024), cut_to(0.5), half_as_bright),
    "in a collage": in_a_collage,
    "on a screen": _steps(on_a_screen),
}
# These are found by their fingerprints.
WHOLE: dict[str, Maker] = {
    "whole, JPEG 75": _steps(TO_A_FEED),
    "whole, 480 px, WebP 45": _steps(posted(45, longer=480, codec="WEBP")),
}
