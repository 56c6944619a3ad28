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

MAX_REFERENCE_PIXELS = 800_000  # about the size to which a verifier reduces any copy
MAX_REFERENCE_BYTES = 250_000  # keeps a whole record under 300 KB
QUALITIES = (90, 82, 70, 50, 30, 10)  # JPEG qualities, tried in turn until the file fits
ALPHA_SIDE_PIXELS = 256
ALPHA_STEP_LEVELS = 5  # rounding to this makes noisy alpha compress well; it divides 255
# A larger ICC profile is not stored. Cameras' and screens' profiles fit, but printers' do not.
MAX_PROFILE_BYTES = 16_000


def reference_of(view: View, spent: int = 0) -> bytes:
    """Encodes the view as a JPEG that fits the byte budget, of which `spent` is already used."""
    image = Image.fromarray(view.rgb)
    if (scale := math.sqrt(MAX_REFERENCE_PIXELS / (image.width * image.height))) < 1:
        size = int(image.width * scale), int(image.height * scale)
        image = image.resize(size, Image.Resampling.LANCZOS)
    for quality in QUALITIES:
        image.save(stored := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if stored.tell() <= MAX_REFERENCE_BYTES - spent:
            break
    return stored.getvalue()


def alpha_of(view: View) -> str | None:
    """Returns the alpha channel as a small PNG in base64, or None for an opaque picture."""
    if view.alpha is None:
        return None
    size = np.minimum(view.box[2:], ALPHA_SIDE_PIXELS).tolist()
    steps = np.rint(resize(view.alpha, (size[0], size[1])) / ALPHA_STEP_LEVELS).astype(np.uint8)
    return png_text(steps * ALPHA_STEP_LEVELS)


def png_text(pixels: Array) -> str:
    """Returns grey or RGB bytes as a PNG in base64, which is how a statement holds an array."""
    Image.fromarray(pixels).save(stored := io.BytesIO(), "PNG")
    return b64encode(stored.getvalue()).decode()


def encoded_profile(picture: Picture) -> str | None:
    """Returns the picture's ICC profile in base64, so that a copy that lost it can be compared.

    Returns None unless the picture is grey or RGB, with a small and usable profile.
    """
    profile = picture.profile
    if picture.mode not in ("L", "RGB") or not profile or len(profile) > MAX_PROFILE_BYTES:
        return None
    return b64encode(profile).decode() if transform(picture.mode, profile) else None


def reference_pixels(reference: bytes) -> Array:
    """Decodes a record's reference JPEG to `(height, width, 3)` RGB bytes."""
    return _pixels(reference, "JPEG", "RGB")


def png_pixels(text: str, mode: str) -> Array:
    """Decodes what `png_text` made, in the given Pillow mode."""
    return _pixels(b64decode(text), "PNG", mode)


def _pixels(data: bytes, format_name: str, mode: str) -> Array:
    """Decodes an image from a record, and raises `Damaged` if it is too large or unreadable."""
    try:
        with Image.open(io.BytesIO(data), formats=[format_name]) as image:
            if image.width * image.height > 4 * MAX_REFERENCE_PIXELS:
                raise Damaged("the reference is too large")
            return np.asarray(image.convert(mode))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise Damaged("the reference cannot be decoded") from None
