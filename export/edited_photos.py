"""Examples for the inspector: pictures signed by the real signer, edited or not, and posted."""

import io
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageFilter

from benchmarks.copies import Random
from benchmarks.graphics import GRAPHICS
from benchmarks.handling import coded, handled
from benchmarks.photos import as_shown
from readme_jax import ReadmeError, Signer, generate_key
from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.interface import load_scheme
from readme_jax.keys.lists import keyring_of
from readme_jax.robust.compare.inspector import features
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.mark.cells import cells_within, information
from readme_jax.robust.mark.strength import SMALL_SIDE
from readme_jax.robust.reading import RobustReading

UNREADABLE = 0.28  # bits a cell; the inspector never meets a copy with less
EDIT_SHARES = (0.003, 0.005, 0.01, 0.01, 0.01, 0.015, 0.03, 0.1)


def variants(path: Path, random: Random) -> Iterator[Image.Image]:
    """Camera-size photos are few, so each gives several. A third of all are not photos."""
    photo = as_shown(path)
    photo.thumbnail((2400, 2400))
    if max(photo.size) <= SMALL_SIDE:
        draw = random.random()
        yield (
            _graphic(photo, random)
            if draw < 0.3
            else _exposed(photo, random)
            if draw < 0.45
            else photo
        )
        return
    for index in range(3):
        zoom, longer = random.uniform(1, 2), random.integers(1300, 2000)
        size = np.divide(photo.size, zoom)
        corner = random.uniform(0, 1, 2) * (photo.size - size)
        width, height = np.rint(size * longer / size.max()).astype(int).tolist()
        part = photo.resize((width, height), Image.Resampling.LANCZOS, (*corner, *(corner + size)))
        yield (part, _exposed(part, random), _graphic(part, random))[index]


def _graphic(photo: Image.Image, random: Random) -> Image.Image:
    return GRAPHICS[random.integers(len(GRAPHICS))](photo, random)


def _exposed(photo: Image.Image, random: Random) -> Image.Image:
    """Low-key, with shadows down to black; or high-key, with blown highlights."""
    levels = np.arange(256) / 255
    if random.random() < 0.6:
        levels = levels ** random.uniform(1, 3) * random.uniform(0.6, 1) + random.uniform(
            -0.02, 0.02
        )
    else:
        levels = levels ** random.uniform(0.5, 1) * random.uniform(1, 1.4)
    return photo.point(3 * (255 * levels).round().clip(0, 255).astype(int).tolist())


def edit(
    image: Image.Image, other: Image.Image, count: int, random: Random
) -> tuple[Image.Image, Array]:
    """The edited picture, and how much of each cell was edited."""
    edited, everywhere = image.copy(), np.zeros(image.size[::-1], np.uint8)
    for _ in range(count):
        stretch = np.exp(random.uniform(-0.7, 0.7) * np.array([1, -1]))
        sides = np.multiply(image.size, np.sqrt(random.choice(EDIT_SHARES)) * stretch).astype(int)
        box, elsewhere = (
            tuple(np.r_[at, at + sides]) for at in random.integers(image.size - sides, size=(2, 2))
        )
        draw, piece = random.random(), image.crop(box)
        if draw < 0.4:
            radius = max(image.size) * np.exp(random.uniform(np.log(0.003), np.log(0.015)))
            piece = piece.filter(ImageFilter.GaussianBlur(float(radius)))
        elif draw < 0.62:
            piece = image.crop(elsewhere)
        elif draw < 0.86:
            piece = other.resize(image.size, Image.Resampling.BILINEAR).crop(elsewhere)
        else:  # painted over, most often in its own colour
            own = tuple(np.median(np.asarray(piece), (0, 1)).astype(int).tolist())
            piece = Image.new("RGB", piece.size, (own, own, "black", "white")[random.integers(4)])
        edited.paste(piece, box)
        everywhere[box[1] : box[3], box[0] : box[2]] = 255
    return edited, resize(everywhere, (CELLS, CELLS)) / np.float32(255)


class Examples:
    """Gives the inspector's features for a copy, and how much of each cell was edited."""

    def __init__(self, random: Random) -> None:
        key, self.random = generate_key(), random
        self.signers = [Signer(key, strength=s, threads=1) for s in ("normal", "web", "strong")]
        self.scheme, self.keys = load_scheme("robust", threads=1), keyring_of(key.public_key())
        cv2.setNumThreads(1)

    def of(
        self, picture: Image.Image, other: Image.Image, copies: int
    ) -> Iterator[tuple[Array, Array]]:
        try:
            signed = self.signers[self.random.choice(3, p=(0.86, 0.08, 0.06))].sign(picture)
        except ReadmeError:  # it is too small
            return
        reading = self.scheme.read(view_of(Picture(np.asarray(signed))), self.keys, quick=True)
        assert isinstance(reading, RobustReading)
        for _ in range(copies):
            honest = self.random.random() < 0.55
            copy, truth = edit(
                signed, other, 0 if honest else int(self.random.integers(2, 5)), self.random
            )
            if honest or self.random.random() < 0.25:
                data, _ = handled(copy, self.random)
            else:  # as an editor saves it
                codec = "PNG" if self.random.random() < 0.25 else "JPEG"
                data = coded(copy, codec, self.random.choice((75, 80, 80, 85, 90, 95)).item())
            if (cells := self._features(data, reading)) is not None:
                yield cells, truth

    def _features(self, data: bytes, signed: RobustReading) -> Array | None:
        view = view_of(Picture(np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))))
        box = visible = view.box
        if self.random.random() < 0.15:  # a crop, found to within part of a pixel
            size = np.tile(box[2:], 2)
            visible = tuple(box + size * (1, 1, -1, -1) * self.random.uniform(0, 0.15, 4))
            box = tuple(box + size / 1024 * self.random.normal(0, 0.15, 4))
        backbone, alignment = self.scheme.backbone, Alignment(view, box, signed.alignment.scale)
        log_odds = read_aligned(backbone, alignment)
        if information(log_odds, signed.bits) < 0.6 and self.random.random() < 0.3:
            alignment, log_odds = better_gain(backbone, alignment, log_odds, signed.bits)
        if information(log_odds, signed.bits) < UNREADABLE:
            return None
        return features(alignment, cells_within(box, visible), log_odds, signed.bits)
