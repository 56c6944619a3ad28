"""Pictures that are not photos: slides, screenshots, posters, charts and drawings.

Flat panels and vivid lettering lose a mark in ways that photos do not. Each maker takes a photo,
which it may place or trace, and a seeded generator.
"""

import io
from functools import cache
from pathlib import Path
from typing import TypeAlias

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.copies import Random, Step

Colour: TypeAlias = tuple[int, int, int]
FACES = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral")
SCREENS = ((1920, 1080), (1920, 1080), (1280, 720), (1440, 900), (1024, 768), (2560, 1440))
SHEETS = ((1080, 1350), (1080, 1080), (1200, 628), (1500, 2100), (800, 1000))
VIVID = ((255, 0, 0), (0, 0, 255), (255, 220, 0), (0, 170, 60), (230, 0, 126), (0, 174, 239))
VIVID += ((255, 255, 255), (0, 0, 0), (20, 33, 61), (252, 110, 17))  # type: ignore[assignment]
WORDS = "the of results total 2024 open settings new annual report 12.5% live city price and 380"


@cache
def _font(face: str, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # which ships these fonts

    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{face}.ttf"), size)


def _tint(random: Random, level: float, spread: float = 6) -> Colour:
    red, green, blue = np.clip(level + random.normal(0, spread, 3), 0, 255).astype(int).tolist()
    return red, green, blue


def _theme(random: Random) -> tuple[float, Colour, Colour]:
    """A light or dark ground's level, the ground, and its ink."""
    dark = random.random() < 0.45
    level = random.choice((0, 18, 30, 36, 45) if dark else (255, 255, 250, 242, 236))
    ground = _tint(random, level, random.choice((0, 4)))
    return level, ground, _tint(random, 220 if dark else 30)


def _vivid(random: Random) -> Colour:
    return VIVID[random.integers(len(VIVID))]


def _write(
    image: Image.Image, box: tuple[float, ...], size: float, ink: Colour, random: Random
) -> None:
    """Fills a box, given in shares of the picture, with lines of ragged text."""
    left, top, right, bottom = np.multiply(box, image.size * 2)
    font, draw = _font(str(random.choice(FACES)), max(9, round(size))), ImageDraw.Draw(image)
    for y in np.arange(top, bottom - font.size, random.uniform(1.3, 2) * font.size):
        count = int((right - left) * random.uniform(0.4, 1) / (0.62 * font.size))
        draw.text((left, y), " ".join(random.choice(WORDS.split(), 60))[:count], ink, font)


def _fill(image: Image.Image, box: tuple[float, ...], content: Colour | Image.Image) -> None:
    left, top, right, bottom = np.multiply(box, image.size * 2).astype(int).tolist()
    if isinstance(content, Image.Image):
        content = content.resize((right - left, bottom - top), Image.Resampling.LANCZOS)
    image.paste(content, (left, top, right, bottom))


def slide(photo: Image.Image, random: Random) -> Image.Image:
    level, ground, ink = _theme(random)
    image = Image.new("RGB", SCREENS[random.integers(len(SCREENS))], ground)
    if random.random() < 0.4:  # a photo behind one flat panel
        _fill(image, (0, 0, 1, 1), photo)
        left, top = random.uniform(0.05, 0.5, 2)
        _fill(image, panel := (left, top, left + 0.4, top + 0.35), _tint(random, level, 0))
        if random.random() < 0.5:
            _write(
                image, tuple(np.add(panel, (0.02, 0.03, 0, -0.1))), image.height / 30, ink, random
            )
        return image
    _fill(image, (0, 0, 1, 0.16), _vivid(random))
    _write(image, (0.05, 0.04, 0.9, 0.12), image.height / 16, _vivid(random), random)
    _write(image, (0.05, 0.25, 0.5, 0.9), image.height / random.uniform(24, 40), ink, random)
    _fill(image, (0.54, 0.24, 0.95, random.uniform(0.6, 0.92)), photo)
    return image


def screenshot(photo: Image.Image, random: Random) -> Image.Image:
    level, ground, ink = _theme(random)
    image = Image.new("RGB", SCREENS[random.integers(len(SCREENS))], ground)
    side, size = random.uniform(0.12, 0.25), image.height / random.uniform(55, 80)
    for bar in ((0, 0, side, 1), (0, 0, 1, 0.06), (side, random.uniform(0.75, 0.96), 1, 1)):
        _fill(image, bar, _tint(random, level + random.uniform(-16, 16), 2))
    _write(image, (0.01, 0.08, side, 0.7), size, ink, random)
    for top in np.arange(0.08, 0.7, 0.16):
        colour = ink if random.random() < 0.6 else _tint(random, 150, 70)
        _write(image, (side + 0.02, top, 0.68, top + 0.14), size, colour, random)
    _fill(image, (0.85, 0.012, 0.95, 0.048), _vivid(random))
    if random.random() < 0.7:
        _fill(image, (random.uniform(0.5, 0.7), 0.1, 0.97, random.uniform(0.4, 0.7)), photo)
    return image


def poster(photo: Image.Image, random: Random) -> Image.Image:
    image = Image.new("RGB", SHEETS[random.integers(len(SHEETS))], _vivid(random))
    _fill(image, (0, random.choice((0, 0.2)), 1, random.choice((0.6, 1))), photo)
    for top in random.choice((0.03, 0.45, 0.62, 0.8), 2, replace=False):
        ground, ink = (VIVID[n] for n in random.choice(len(VIVID), 2, replace=False))
        _fill(image, (0, top, random.choice((0.55, 1)), top + 0.16), ground)
        _write(image, (0.03, top + 0.01, 0.55, top + 0.09), image.height / 16, ink, random)
        _write(image, (0.03, top + 0.1, 0.55, top + 0.16), image.height / 50, ink, random)
    return image


def chart(_: Image.Image, random: Random) -> Image.Image:
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(str(random.choice(("default", "ggplot", "dark_background", "bmh")))):
        figure = Figure((8, 5.5), int(random.choice((100, 150, 200))), layout="tight")
        for axes in figure.subplots(1, int(random.integers(1, 3)), squeeze=False)[0]:
            series = random.normal(0, 1, (4, 40)).cumsum(1)
            kind = random.integers(4)
            if kind == 0:
                axes.plot(series.T)
            elif kind == 1:
                axes.stackplot(range(40), np.abs(series))
            elif kind == 2:
                axes.bar(range(8), np.abs(series[0, :8]), color=[f"C{n}" for n in range(8)])
            else:
                axes.imshow(series[:, :12], aspect="auto")
            axes.set_title(" ".join(random.choice(WORDS.split(), 3)))
        figure.savefig(file := io.BytesIO(), format="png")
    return Image.open(file).convert("RGB")


def drawing(photo: Image.Image, random: Random) -> Image.Image:
    """The photo, traced in a few flat colours with dark outlines."""
    scale = random.choice((700, 1024, 1600)) / max(photo.size)
    size = round(photo.width * scale), round(photo.height * scale)
    smooth = cv2.medianBlur(np.asarray(photo.resize(size)), 2 * int(random.integers(3, 8)) + 1)
    flat = Image.fromarray(smooth).quantize(int(random.integers(5, 14)), dither=Image.Dither.NONE)
    colours = np.asarray(flat.convert("RGB"), np.float32)
    grey = colours.mean(2, keepdims=True)
    colours = grey + random.uniform(1, 2.2) * (colours - grey)
    lines = cv2.GaussianBlur(cv2.Canny(smooth, 40, 110), (0, 0), 0.8)[..., None] / np.float32(110)
    return Image.fromarray((colours * (1 - lines.clip(0, 1))).clip(0, 255).astype(np.uint8))


GRAPHICS: tuple[Step, ...] = (slide, screenshot, poster, chart, drawing)
