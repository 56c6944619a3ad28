"""What platforms and people do to a signed picture. Each takes an image and a seeded generator."""

import io
import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont, ImageOps

Random: TypeAlias = np.random.Generator
Step: TypeAlias = Callable[[Image.Image, Random], Image.Image]
Region: TypeAlias = tuple[int, int, int, int]
FEED_SHAPES = (4 / 5, 1.0, 1.91)
OFFLINE_BROWSER = (
    "--headless",
    "--hide-scrollbars",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
PAGE = """<body style="margin:0;font:16px/1.5 sans-serif;background:#fff;color:#222">
<div style="background:#1d3557;color:#fff;padding:18px 40px;font-size:22px">The Daily Example</div>
<div style="width:1000px;margin:24px auto"><h1>A photograph, and some words about it</h1>
<img src="photo.png" width="1000"><p style="color:#666">Photo: the signer</p><p>{}</p></div>"""


def posted(
    quality: int,
    longer: int | None = None,
    width: int | None = None,
    scale: float = 1.0,
    codec: str = "JPEG",
    enlarge: bool = False,
) -> Step:
    def step(image: Image.Image, _: Random) -> Image.Image:
        ratio = longer / max(image.size) if longer else width / image.width if width else scale
        if ratio < 1 or enlarge:
            size = round(image.width * ratio), round(image.height * ratio)
            image = image.resize(size, Image.Resampling.LANCZOS)
        stored = io.BytesIO()
        image.save(stored, codec, quality=quality)
        copy = Image.open(stored).convert("RGB")
        copy.info = {"file": stored.getvalue()}
        return copy

    return step


def in_turn(*steps: Step) -> Step:
    def step(image: Image.Image, random: Random) -> Image.Image:
        for each in steps:
            image.info.pop("file", None)
            image = each(image, random)
        return image

    return step


def shrunk(longer: int) -> Step:
    def step(image: Image.Image, _: Random) -> Image.Image:
        image.thumbnail((longer, longer), Image.Resampling.LANCZOS, reducing_gap=None)
        return image

    return step


def sharpened(image: Image.Image, _: Random) -> Image.Image:
    return image.filter(ImageFilter.UnsharpMask(1, 50, 0))


def stretched(image: Image.Image, _: Random) -> Image.Image:
    return image.resize((round(image.width * 1.01), image.height), Image.Resampling.LANCZOS)


def turned(image: Image.Image, random: Random) -> Image.Image:
    return image.rotate(int(random.choice((90, 180, 270))), expand=True)


def mirrored(image: Image.Image, random: Random) -> Image.Image:
    return (ImageOps.mirror if random.random() < 0.5 else ImageOps.flip)(image)


def bordered(image: Image.Image, random: Random) -> Image.Image:
    """An even border or a letterbox, in white, black or a colour."""
    colour = ("white", "black", "#e8dcc0", "#305080")[random.integers(4)]
    side = round(max(image.size) * random.uniform(0.02, 0.1))
    square = [(max(image.size) - n) // 2 or side for n in image.size]
    letterbox = (square[0], 0) if image.height > image.width else (0, square[1])
    return ImageOps.expand(image, side if random.random() < 0.6 else letterbox, colour)


def captioned(image: Image.Image, random: Random) -> Image.Image:
    paper, ink = ("white", "black") if random.random() < 0.5 else ("black", "white")
    side = max(image.size) // 30
    framed = ImageOps.expand(image, (side, side, side, 3 * side), paper)
    at, font = (side, image.height + 2 * side), ImageFont.load_default(side * 0.8)
    ImageDraw.Draw(framed).text(at, "Words that nobody signed", ink, font)
    return framed


def feed_cropped(image: Image.Image, _: Random) -> Image.Image:
    """To the feed shape that cuts most, while keeping two thirds."""
    aspect = image.width / image.height
    kept = {shape: min(aspect / shape, shape / aspect) for shape in FEED_SHAPES}
    shape = min((s for s in kept if kept[s] >= 0.666), key=kept.__getitem__, default=aspect * 0.75)
    width, height = (
        min(image.width, round(image.height * shape)),
        min(image.height, round(image.width / shape)),
    )
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))


def trimmed(image: Image.Image, random: Random) -> Image.Image:
    left, top, right, bottom = (random.uniform(0.02, 0.1, 4) * np.tile(image.size, 2)).astype(int)
    return image.crop((left, top, image.width - right, image.height - bottom))


def barely_trimmed(image: Image.Image, random: Random) -> Image.Image:
    """Just over 1% of the width or the height is cut, at one end or shared between both."""
    axis, first = random.integers(2), random.choice((0, 0.5, 1))
    cut = math.ceil(random.uniform(0.0105, 0.015) * image.size[axis])
    box = [0, 0, *image.size]
    box[axis] = round(first * cut)
    box[axis + 2] -= cut - box[axis]
    return image.crop((box[0], box[1], box[2], box[3]))


def half_cropped(image: Image.Image, random: Random) -> Image.Image:
    """Half the area, anywhere, in any shape from half the width to half the height."""
    across = 0.5 ** random.random()
    width, height = math.ceil(image.width * across), math.ceil(image.height / across / 2)
    left, top = random.integers((image.width - width + 1, image.height - height + 1))
    return image.crop((left, top, left + width, top + height))


def tilted_to_fill(image: Image.Image, degrees: float) -> Image.Image:
    """Clockwise, then cropped to the largest part of the same shape, as an editor straightens."""
    turn = math.radians(abs(degrees))
    kept = 1 / (math.cos(turn) + math.sin(turn) * max(image.size) / min(image.size))
    cut = math.ceil(image.width * (1 - kept) / 2), math.ceil(image.height * (1 - kept) / 2)
    return ImageOps.crop(image.rotate(-degrees, Image.Resampling.BICUBIC), cut)


def tilted_with_corners(image: Image.Image, degrees: float, random: Random) -> Image.Image:
    """Clockwise, on white or black, on a canvas that keeps its size or grows to hold it all."""
    grows, colour = bool(random.integers(2)), ("white", "black")[random.integers(2)]
    return image.rotate(-degrees, Image.Resampling.BICUBIC, grows, fillcolor=colour)


def browser() -> str | None:
    return next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )


def screenshot(image: Image.Image, _: Random) -> Image.Image:
    """Chromium's own rendering of a local page that shows the photo 1000 pixels wide."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        image.save(folder / "photo.png", compress_level=1)
        (folder / "page.html").write_text(PAGE.format("Nothing in this text was signed. " * 30))
        flags = list(OFFLINE_BROWSER)
        flags += [f"--user-data-dir={folder / 'profile'}", f"--screenshot={folder / 'shot.png'}"]
        flags.append(f"--window-size=1366,{round(1000 * image.height / image.width) + 450}")
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # it will not start as root otherwise
        line = [str(browser()), *flags, (folder / "page.html").as_uri()]
        subprocess.run(line, check=True, capture_output=True, timeout=120)
        return Image.open(folder / "shot.png").convert("RGB")


def through(tool: str, suffix: str = ".jpg") -> Step:
    """A real program. In its command line, `{}` is the input and `{out}` the output."""

    def step(image: Image.Image, _: Random) -> Image.Image:
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "in.png"), Path(folder, f"out{suffix}")
            image.save(source, compress_level=0)
            size = min(1280, 3 * max(image.size) // 4)
            line = [word.format(source, out=output, size=size) for word in tool.split()]
            # Our own libvips sets VIPSHOME behind Python's back, which would mislead the tool.
            subprocess.run(line, check=True, capture_output=True, timeout=300, env=os.environ)
            copy = Image.open(io.BytesIO(data := output.read_bytes())).convert("RGB")
        copy.info = {"file": data}
        return copy

    return step


def random_square(size: tuple[int, int], share: float, random: Random) -> Region:
    side = min(round((size[0] * size[1] * share) ** 0.5), *size)
    left, top = (int(random.integers(n - side + 1)) for n in size)
    return left, top, left + side, top + side


def edited(
    image: Image.Image, kind: str, share: float, donor: Image.Image, random: Random
) -> tuple[Image.Image, Region]:
    """A square of `share` of the area, anywhere, whether or not the edit shows there."""
    region, elsewhere = (random_square(image.size, share, random) for _ in range(2))
    piece = image.crop(region)
    if kind == "pasted":
        piece = donor.resize(image.size).crop(elsewhere)
    elif kind == "cloned":
        piece = image.crop(elsewhere)
    elif kind == "blurred":
        piece = piece.filter(ImageFilter.GaussianBlur(max(image.size) / 160))
    elif kind == "tinted":
        shift = np.array((25, -10, -15)) * random.choice((-1, 1))
        piece = Image.fromarray((np.asarray(piece) + shift).clip(0, 255).astype(np.uint8))
    elif kind == "red and blue swapped":
        piece = Image.merge("RGB", piece.split()[::-1])
    result = image.copy()
    result.paste(piece, region)
    return result, region
