"""A store of records for the tracing benchmark, with the pictures that could mislead a tracer."""

import json
import os
import subprocess
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from PIL import Image, ImageDraw, ImageFont, ImageOps

import readme_jax
from benchmarks import command
from benchmarks.graphics import WORDS
from benchmarks.photos import as_shown

FILLER_SIZE = (360, 270)
SLIDE_SIZE = (1280, 720)
# Between the frames of a burst, the camera moves by this share of the width.
BURST_SHIFT = 0.004

# Many copies in a row are made of one picture.
_recent_picture = lru_cache(4)(as_shown)


class Source(NamedTuple):
    """A picture that is copied, and the signings whose marks it holds."""

    load: Callable[[], Image.Image]
    marks: tuple[str, ...] = ()
    # The one signing that a result may name, if any.
    right: str | None = None
    # A withdrawn signing must not be traced, but a copy whose mark decodes still names it.
    withdrawn: bool = False


class Archive:
    """Keys, a store and the signed pictures, in one folder. A step that is done is not repeated."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.store = folder.resolve(), folder.resolve() / "store"
        self.keys = self.folder / "allowed_signers"
        lines = [self._listing("agency", ""), self._listing("retired", 'valid-before="20200101Z"')]
        self.keys.write_text("\n".join(lines) + "\n")

    def sign(
        self, name: str, paths: list[Path], key: str = "agency", release: Path | None = None
    ) -> list[Source]:
        """Signs pictures into the store through the command, or through a checkout's."""
        done = self.folder / f"{name}.json"
        if not done.exists():
            program = command.program(release) if release else [command.COMMAND]
            private = command.keys(self.folder, "robust", key)[0]
            options = ["--key", private, "--records", self.store, "--out", f"{self.folder / name}/"]
            output = subprocess.run(
                list(map(str, [*program, "sign", *paths, *options, "--json"])),
                env=os.environ | ({"PYTHONPATH": str(release)} if release else {}),
                stdout=subprocess.PIPE,
                check=True,
            ).stdout
            done.write_bytes(output)
        rows = {
            Path(row["path"]).name: row for row in map(json.loads, done.read_text().splitlines())
        }
        return [
            Source(partial(_recent_picture, Path(row["output"])), (row["mark_id"],), row["mark_id"])
            for row in (rows[path.name] for path in paths)
        ]

    def saved(self, name: str, count: int, make: Callable[[int], Image.Image]) -> list[Path]:
        """Gives the files of so many pictures, each made from its number."""
        paths = [self.folder / "made" / f"{name}-{number}.jpg" for number in range(count)]
        for number, path in enumerate(paths):
            if not path.exists():
                path.parent.mkdir(exist_ok=True)
                make(number).save(draft := path.with_suffix(".part"), "JPEG", quality=95)
                draft.replace(path)
        return paths

    def index(self, withdrawn: Iterable[Source]) -> None:
        """Indexes the store, and then withdraws these signings."""
        self._records("index", self.store)
        held = {path.stem for path in self.store.glob("??/*.c2pa")}
        if names := [name for each in withdrawn for name in each.marks if name in held]:
            self._records("remove", self.store, *names)

    def _records(self, *arguments: object) -> None:
        line = [command.COMMAND, "records", *map(str, arguments)]
        subprocess.run(line, check=True, stdout=subprocess.DEVNULL)

    def _listing(self, name: str, options: str) -> str:
        key = readme_jax.load_public_key(command.keys(self.folder, "robust", name)[1])
        text = key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
        return f"{name} {options} {text}"


def unsigned(paths: Iterable[Path]) -> list[Source]:
    return [Source(partial(_recent_picture, path)) for path in paths]


def not_to_be_named(sources: Iterable[Source]) -> list[Source]:
    return [each._replace(right=None) for each in sources]


def averages(firsts: list[Source], seconds: list[Source]) -> Iterator[Source]:
    def blended(first: Source, second: Source) -> Image.Image:
        return Image.blend(first.load(), second.load(), 0.5)

    for first, second in zip(firsts, seconds, strict=True):
        yield Source(partial(blended, first, second), first.marks + second.marks)


def filler(photos: list[Path], number: int) -> Image.Image:
    """Gives a small picture that is quick to sign: a random part of one of the photos."""
    random = np.random.default_rng(number)
    with Image.open(photos[number % len(photos)]) as photo:
        photo.draft("RGB", (800, 800))
        shares = random.uniform(0.35, 0.8) * np.array(photo.size)
        left, top = random.uniform(0, photo.size - shares)
        part = photo.convert("RGB").crop((left, top, left + shares[0], top + shares[1]))
    return ImageOps.fit(part, FILLER_SIZE, Image.Resampling.LANCZOS)


def burst_frame(photos: list[Path], frames: int, number: int) -> Image.Image:
    """Gives a frame of a photo's burst: a little to the side of the last, with its own noise."""
    photo = as_shown(photos[number // frames])
    shift = round(BURST_SHIFT * photo.width)
    left = shift * (number % frames)
    pixels = np.asarray(photo)[:, left : left + photo.width - shift * frames]
    noise = np.random.default_rng(number).standard_normal(pixels.shape, np.float32)
    return Image.fromarray((pixels + 1.5 * noise).round().clip(0, 255).astype(np.uint8))


def talk_slide(logo: Path, number: int) -> Image.Image:
    """Gives a slide of one talk. Only its title and its few lines of words are its own."""
    random = np.random.default_rng(number)
    slide = Image.new("RGB", SLIDE_SIZE, (244, 242, 236))
    slide.paste((20, 50, 110), (0, 0, slide.width, 130))
    slide.paste(ImageOps.fit(as_shown(logo), (300, 300)), (930, 330))
    draw, words = ImageDraw.Draw(slide), WORDS.split()

    def write(text: str, top: int, size: int, ink: str) -> None:
        draw.text((60, top), text, ink, ImageFont.load_default(size))

    write("The Daily Example | Annual report | Confidential", 660, 26, "grey")
    write(" ".join(random.choice(words, 4)), 35, 56, "white")
    for top in range(190, int(random.integers(300, 600)), 64):
        write(" ".join(random.choice(words, random.integers(4, 9))), top, 36, "black")
    return slide
