"""Signing: the faintest mark that survives a rehearsal of what platforms do."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.backbone import Backbone
from readme_jax.frame import FRAME, Array, resize
from readme_jax.marking import add_change
from readme_jax.picture import Picture
from readme_jax.robust import layout, ldpc
from readme_jax.robust.claim import Claim, key_hint, seal
from readme_jax.robust.fingerprint import fingerprint_of
from readme_jax.robust.mark import frame_of, grey_patches, information, read_cells, write_cells
from readme_jax.view import View, view_of

WEAKEST, STRONGEST = -1.5, 2.0  # the range that the encoder was trained on
BITS_PER_STRENGTH = 0.22  # how fast information grows, where it is close to the target
CLOSE_ENOUGH = 0.3  # a step no longer than this is taken without another rehearsal
MOST_REHEARSALS = 3
RETRY_STEP = 0.7


@dataclass(frozen=True)
class Rehearsal:
    """A JPEG at a longer side, and the bits a cell that must be left after it."""

    longer_side: int
    quality: int
    target: float
    first_guess: float


def rehearsal_for(size: tuple[int, int], strong: bool) -> Rehearsal:
    longer = max(size)
    if longer > 1200:
        return Rehearsal(800, 45, 0.7, 0.5) if strong else Rehearsal(800, 75, 0.58, -0.8)
    quality = 30 if strong else 50
    return Rehearsal(longer, quality, 0.66, 1.2 if strong else 0.4)


class _Stage:
    """The picture's brightness at the rehearsal's size, on which changes are tried."""

    def __init__(self, view: View, rehearsal: Rehearsal) -> None:
        scale = rehearsal.longer_side / max(view.size)
        # Far from square, a fixed longer side would leave a cell less than a pixel or two high.
        scale = max(scale, min(1, 400 / min(view.size)))
        self.size = (round(view.size[0] * scale), round(view.size[1] * scale))
        self.host = resize(view.brightness.astype(np.float32), self.size)
        self.opacity = None if view.alpha is None else resize(view.alpha, self.size) / np.float32(255)
        self.quality = rehearsal.quality

    def posted(self, change: Array) -> Array:
        change = cv2.resize(change, self.size)
        if self.opacity is not None:
            change *= self.opacity
        marked = cv2.add(self.host, change, dtype=cv2.CV_8U)
        coded = cv2.imencode(".jpg", marked, (cv2.IMWRITE_JPEG_QUALITY, self.quality))[1]
        return np.asarray(cv2.imdecode(coded, cv2.IMREAD_GRAYSCALE))


def faintest_change(
    backbone: Backbone, view: View, patches: Array, bits: Array, rehearsal: Rehearsal
) -> tuple[Array, float]:
    """The change on the frame, and its strength."""
    stage, strength = _Stage(view, rehearsal), rehearsal.first_guess
    change = write_cells(backbone, patches, bits, strength)
    for _ in range(MOST_REHEARSALS):
        left = information(read_cells(backbone, frame_of(stage.posted(change))), bits)
        wanted = strength + (rehearsal.target - left) / BITS_PER_STRENGTH
        step = float(np.clip(wanted, WEAKEST, STRONGEST)) - strength
        if -0.15 < step < 0.05:
            break
        strength += step
        change = write_cells(backbone, patches, bits, strength)
        if abs(step) < CLOSE_ENOUGH:
            break
    return change, strength


def attempts(
    backbone: Backbone, picture: Picture, key: Ed25519PrivateKey, time: int, strong: bool
) -> Iterator[tuple[Picture, Picture]]:
    """The picture and its marked copy; then, for as long as they are asked for, stronger ones."""
    view = view_of(picture)
    claim = Claim(key_hint(key.public_key()), time, picture.size, fingerprint_of(view))
    bits = layout.spread(np.asarray(ldpc.encode(seal(claim, key))))
    patches = grey_patches(frame_of(view.brightness))
    rehearsal = rehearsal_for(picture.size, strong)
    change, strength = faintest_change(backbone, view, patches, bits, rehearsal)
    yield picture, add_change(picture, change)
    while strength < STRONGEST:
        strength = min(strength + RETRY_STEP, STRONGEST)
        yield picture, add_change(picture, write_cells(backbone, patches, bits, strength))
