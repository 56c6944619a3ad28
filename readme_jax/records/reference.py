"""The reference: the small copy of the signed picture that a record holds."""

import io
import math
from base64 import b64decode, b64encode

import numpy as np
from PIL import Image

from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.records.boxes import Damaged

MOST_PIXELS = 800_000  # a verifier decodes little more than this of any copy
MOST_BYTES = 250_000  # with all else, a record then stays under 300 KB
QUALITIES = (90, 82, 70, 50, 30, 10)  # the first that fits
ALPHA_SIDE = 256
ALPHA_STEP = 5  # of levels, so that noisy transparency stays small; 255 is a multiple
MOST_PROFILE_BYTES = 16_000  # a camera's or screen's profile is far smaller, and a printer's larger


def reference_of(view: View, spent: int = 0) -> bytes:
    """Codes the view as a JPEG, in what is left of the budget after `spent` bytes."""
    image = Image.fromarray(view.rgb)
    if (scale := math.sqrt(MOST_PIXELS / (image.width * image.height))) < 1:
        size = int(image.width * scale), int(image.height * scale)
        image = image.resize(size, Image.Resampling.LANCZOS)
    for quality in QUALITIES:
        image.save(stored := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if stored.tell() <= MOST_BYTES - spent:
            break
    return stored.getvalue()


def alpha_of(view: View) -> str | None:
    """Gives a small PNG of the transparency in base64, or None for an opaque picture."""
    if view.alpha is None:
        return None
    size = np.minimum(view.box[2:], ALPHA_SIDE).tolist()
    steps = np.rint(resize(view.alpha, (size[0], size[1])) / ALPHA_STEP).astype(np.uint8)
    return png_text(steps * ALPHA_STEP)


def png_text(pixels: Array) -> str:
    """Returns grey or RGB bytes as a PNG in base64, which is how a statement holds an array."""
    Image.fromarray(pixels).save(stored := io.BytesIO(), "PNG")
    return b64encode(stored.getvalue()).decode()


def profile_of(picture: Picture) -> str | None:
    """Gives the profile in base64, so that a copy which has lost it can still be compared."""
    profile = picture.profile
    if picture.mode not in ("L", "RGB") or not profile or len(profile) > MOST_PROFILE_BYTES:
        return None
    return b64encode(profile).decode() if transform(picture.mode, profile) else None


def reference_pixels(reference: bytes) -> Array:
    return _pixels(reference, "JPEG", "RGB")


def png_pixels(text: str, mode: str) -> Array:
    """Decodes what `png_text` made, in the given Pillow mode."""
    return _pixels(b64decode(text), "PNG", mode)


def _pixels(data: bytes, format_name: str, mode: str) -> Array:
    try:
        with Image.open(io.BytesIO(data), formats=[format_name]) as image:
            if image.width * image.height > 4 * MOST_PIXELS:
                raise Damaged("the reference is too large")
            return np.asarray(image.convert(mode))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise Damaged("the reference cannot be decoded") from None
