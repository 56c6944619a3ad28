"""Signs a picture with the `paper` scheme."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from PIL import Image

from readme_jax.errors import Refusal
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import FRAME, Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, in_srgb, view_of
from readme_jax.interface import SIGNED_AGAIN, Attempt, Options
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import mark
from readme_jax.paper.claim import MIN_HASH_STRUCTURE, hash_structure, signature_bits, summarise
from readme_jax.paper.weights import has_shipped_decoder
from readme_jax.timing import stage

ATTEMPT_STRENGTHS = (0.0, 1.0, 2.0)  # tried in turn; each makes the mark 3 dB stronger
EXTRA_STRENGTH = {"normal": 0.0, "web": 0.5, "strong": 1.0}  # added for each `strength` setting
# A picture already has a watermark if its median absolute log-odds are above this. The shipped
# decoder gives under 3 on an unmarked photo, and over 9 on a watermarked one.
MARKED_LOG_ODDS = 6
SAMPLED_PATCHES = [9, 22, 42, 53]  # the patches that are read to look for an earlier mark


def square(array: Array) -> Array:
    """Resizes 8-bit or 16-bit pixels to 1024×1024 with Pillow's bicubic filter, as in the paper."""
    if array.shape[:2] == (FRAME, FRAME):
        return array
    if array.dtype == np.uint8:
        return np.asarray(Image.fromarray(array).resize((FRAME, FRAME), Image.Resampling.BICUBIC))
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in cv2.split(array))
    resized = [np.asarray(p.resize((FRAME, FRAME), Image.Resampling.BICUBIC)) for p in planes]
    return cv2.merge(resized).round().clip(0, 0xFFFF).astype(np.uint16)


def seen_frame(view: View) -> tuple[Array, Array | None]:
    """Returns the picture as a viewer shows it, as a 1024×1024 RGB frame, and its alpha if any."""
    return square(view.full.reduced(2 * FRAME)), view.full.alpha


def already_marked(backbone: Backbone, frame: Array) -> bool:
    """Returns whether the frame already carries a mark of this scheme, by any key.

    It is always False for a custom decoder, because the threshold suits only the shipped one.
    """
    if not has_shipped_decoder(backbone):
        return False
    log_odds = backbone.decode(mark.patches_of(frame)[SAMPLED_PATCHES])
    return bool(np.median(np.abs(log_odds)) > MARKED_LOG_ODDS)


def attempts(
    backbone: Backbone,
    offsets: tuple[int, ...],
    picture: Picture,
    key: RSAPrivateKey,
    time: int,
    options: Options,
) -> Iterator[Attempt]:
    """Yields the picture with ever stronger marks, until the caller accepts one.

    Each attempt holds the unmarked picture at its output size, and the marked one. It raises
    `Refusal` if the picture is too flat, or if it is small and no attempt was accepted.
    """
    if picture.mode != "RGB":  # the MBRS network embeds in colour as well as brightness
        picture = in_srgb(picture)
    if not options.keep_size:
        alpha = None if picture.alpha is None else square(picture.alpha)
        picture = replace(picture, pixels=square(picture.pixels), alpha=alpha)
    frame, alpha = seen_frame(view_of(picture))
    if hash_structure(frame) < MIN_HASH_STRUCTURE:
        raise Refusal("is too flat to have a meaningful pHash; use the robust scheme")
    if already_marked(backbone, frame):
        picture = picture.noting(SIGNED_AGAIN)
    signature = signature_bits(summarise(frame, alpha), time, key)

    def marked_with(change: Array) -> Picture:
        return add_change(picture, change, dither=False)

    def rehearse(change: Array) -> Array:
        return square(mark.jpeg(view_of(marked_with(change), np.inf).rgb))

    for strength in ATTEMPT_STRENGTHS:
        with stage("make the mark"):
            change = mark.write(
                backbone,
                frame,
                signature,
                rehearse,
                strength + EXTRA_STRENGTH[options.strength],
                offsets,
            )
        yield Attempt(picture, marked_with(change))
    if min(picture.size) < FRAME:
        raise Refusal(
            "is {}×{}, too small to hold the paper scheme's mark at its own size; "
            "leave out --keep-size, or use the robust scheme".format(*picture.size)
        )
