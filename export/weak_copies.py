"""Signed photos after real WebP, AVIF and JPEG coding, for the second reader to learn from."""

import io
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import readme_jax
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.decoding import decode_message
from readme_jax.robust.decoding.second_reader import features
from readme_jax.robust.locate.refine import belief
from readme_jax.robust.mark.cells import frame_of, information, read_cells
from readme_jax.robust.mark.strength import SMALL_SIDE, likely_scales

Random = np.random.Generator
COPIES = 3  # of each signing
CROPPED = 0.12  # of the copies
LARGEST = 3000  # pixels along the longer side at which a photo is kept in memory


class Coding(NamedTuple):
    share: float  # of the copies
    codec: str
    qualities: tuple[int, int]
    sides: tuple[float, float]  # the longer side: in pixels, or for a small photo as a share
    twice: bool = False  # it was a JPEG 75 of that size first


# These leave about as much of the mark as the code needs, which is where the reader matters.
CAMERA_SIZE = (
    Coding(0.5, "WEBP", (68, 86), (1080, 1800)),
    Coding(0.26, "JPEG", (45, 76), (640, 1100)),
    Coding(0.14, "JPEG", (40, 66), (900, 1500), twice=True),
    Coding(0.1, "AVIF", (40, 66), (1000, 1500)),
)
SMALL = (
    Coding(0.5, "WEBP", (60, 86), (0.8, 1.6)),
    Coding(0.32, "JPEG", (30, 61), (0.7, 1.6)),
    Coding(0.08, "JPEG", (35, 61), (0.8, 1.6), twice=True),
    Coding(0.1, "AVIF", (40, 66), (0.8, 1.6)),
)


class Example(NamedTuple):
    inputs: dict[str, Array]  # the second reader's
    bits: Array  # (64, 64), as signed
    codec: str


def examples(path: Path, random: Random) -> Iterator[Example]:
    """Signs a random part of the photo, and gives a few weak copies of that."""
    backbone = load_backbone("robust", threads=1)
    try:
        signed = _signer().sign(_variant(_loaded(path), random))
    except readme_jax.ReadmeError:  # it is too small, or cannot carry a mark
        return
    frame, scales = _frame(signed), likely_scales(signed.size)
    readings = {scale: read_cells(backbone, frame, scale) for scale in scales}
    messages = (decode_message(cells) for cells in readings.values())
    if (message := next((each for each in messages if each is not None), None)) is None:
        return
    bits = layout.spread(ldpc.encode(message))
    scale = max(scales, key=lambda each: information(readings[each], bits))
    for _ in range(COPIES):
        copy, box, codec = _weak_copy(signed, random)
        frame, beliefs = _frame(copy, box), belief(Affine.onto(box), (0, 0, *copy.size))
        log_odds = read_cells(backbone, frame, scale) * beliefs
        yield Example(features(frame, log_odds, scale, box, beliefs), bits, codec)


@cache
def _signer() -> readme_jax.Signer:
    return readme_jax.Signer(readme_jax.generate_key(), threads=1)


@cache
def _loaded(path: Path) -> Image.Image:
    photo = Image.open(path).convert("RGB")
    photo.info = {}
    return photo.reduce(-(-max(photo.size) // LARGEST))


def _variant(photo: Image.Image, random: Random) -> Image.Image:
    """Cuts and turns a photo, so that each signing meets other readings in its cells."""
    large = max(photo.size) > SMALL_SIDE
    size = np.rint(photo.size * random.uniform(0.55 if large else 0.88, 1, 2)).astype(int)
    corner = random.integers(photo.size - size + 1)
    part = photo.crop((*corner, *(corner + size)))
    if large and max(size) < 1800:
        width, height = (size * random.uniform(1800, 2100) / max(size)).astype(int).tolist()
        part = part.resize((width, height), Image.Resampling.BICUBIC)
    return part.transpose(Image.Transpose(int(random.integers(7))))


def _weak_copy(signed: Image.Image, random: Random) -> tuple[Image.Image, Box, str]:
    """Gives a copy, the box of the signed picture in it, and the name of its codec."""
    longer = max(signed.size)
    codings = CAMERA_SIZE if longer > SMALL_SIDE else SMALL
    coding = codings[random.choice(len(codings), p=[each.share for each in codings])]
    ratio = min(1, random.uniform(*coding.sides) / (longer if longer > SMALL_SIDE else 1))
    quality, cropped = int(random.integers(*coding.qualities)), random.random() < CROPPED
    if cropped:  # a crop has fewer cells, so it is read only from a better copy
        ratio, quality = min(1, 1.4 * ratio), int(random.integers(75, 93))
    size = np.rint(np.multiply(signed.size, ratio)).astype(int)
    copy, corner = signed.resize(tuple(size.tolist()), Image.Resampling.LANCZOS), np.zeros(2, int)
    if cropped:
        kept = (size * random.uniform(0.6, 0.95, 2)).astype(int)
        corner = random.integers(size - kept + 1)
        copy = copy.crop((*corner, *(corner + kept)))
    if coding.twice:
        copy = _coded(copy, "JPEG", 75)
    box = (*(-corner).tolist(), *(size - corner).tolist())
    return _coded(copy, coding.codec, quality), box, "crop" if cropped else coding.codec


def _coded(image: Image.Image, codec: str, quality: int) -> Image.Image:
    image.save(file := io.BytesIO(), codec, quality=quality, speed=9, max_threads=1)
    return Image.open(file).convert("RGB")


def _frame(image: Image.Image, box: Box | None = None) -> Array:
    """Gives the frame as the verifier makes it. `box` is in the image's own pixels."""
    view = view_of(Picture(np.asarray(image)))
    to_view = Affine.scaling(*np.divide(view.box[2:], view.size))
    return frame_of(view.brightness, box and to_view.box(box))
