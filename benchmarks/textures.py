"""Honest pictures that are full of fine patterns. Each is made from a photo and a generator."""

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.copies import Random, Step


def _image(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.rint(pixels).clip(0, 255).astype(np.uint8)).convert("RGB")


def grain(photo: Image.Image, random: Random) -> Image.Image:
    """As from a sensor at its highest gain."""
    noise = random.standard_normal((photo.height, photo.width, 3), np.float32)
    return _image(np.asarray(photo) + random.uniform(18, 32) * noise)


def halftone(photo: Image.Image, random: Random) -> Image.Image:
    """A scan of a print, whose screen lies at 45 degrees."""
    y, x = np.indices((photo.height, photo.width), np.float32) * 2 * np.pi / random.uniform(4, 11)
    screen = 127.5 + 63.75 * (np.cos(x + y) + np.cos(x - y))
    dots = np.where(np.asarray(photo.convert("L")) > screen, 245, 15).astype(np.float32)
    return _image(cv2.GaussianBlur(dots, (0, 0), random.uniform(0.3, 0.8)))


def dithered(photo: Image.Image, _: Random) -> Image.Image:
    """Black and white alone, by error diffusion."""
    return photo.convert("1").convert("RGB")


def fabric(photo: Image.Image, random: Random) -> Image.Image:
    """A weave of a few pixels, over all of the photo or over its lower half."""
    y, x = np.indices((photo.height, photo.width), np.float32) * 2 * np.pi / random.uniform(2.5, 6)
    weave = random.uniform(0.1, 0.22) * (np.sin(x) + np.sin(y))
    weave[: random.choice((0, photo.height // 2))] = 0
    return _image(np.asarray(photo) * (1 + weave[..., None]))


def stars(photo: Image.Image, random: Random) -> Image.Image:
    """Single pixels, on the photo darkened to night."""
    shape = (photo.height, photo.width, 1)
    lit = random.random(shape, np.float32) < random.uniform(0.001, 0.01)
    return _image(0.12 * np.asarray(photo, np.float32) + 4 + lit * random.uniform(60, 255, shape))


def small_text(photo: Image.Image, random: Random) -> Image.Image:
    """A page of print that is 8 to 13 pixels high, with the photo in a corner."""
    page, height = Image.new("RGB", photo.size, (246, 244, 238)), int(random.integers(8, 14))
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(height)
    letters = list("etaoin shrdlu cmfwyp ETAOIN 0123456789 ")
    for top in range(20, page.height - 30, round(1.3 * height)):
        line = "".join(random.choice(letters, int(1.85 * page.width / height)))
        draw.text((20, top), line, (20, 20, 20), font)
    page.paste(photo.resize((photo.width // 3, photo.height // 3)), (40, 40))
    return page


TEXTURES: dict[str, Step] = {
    "heavy grain": grain,
    "a halftone scan": halftone,
    "a dithered scan": dithered,
    "fine fabric": fabric,
    "a star field": stars,
    "small text": small_text,
}
