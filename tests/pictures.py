"""Pictures for tests, from the public-domain and CC0 photos that scikit-image ships."""

import io

import numpy as np
from PIL import Image, ImageCms
from skimage import data

from readme_jax.imaging.colour import PRIMARIES, matrix_profile

DISPLAY_P3 = matrix_profile(PRIMARIES[12], None, "RGB")
REC_2020 = matrix_profile(PRIMARIES[9], 2.2, "RGB")


def photo(name="coffee", size=None):
    image = Image.fromarray(getattr(data, name)())
    return image.resize(size, Image.Resampling.LANCZOS) if size else image


def stored(image, kind="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def posted(image, quality=80, longer=None, kind="JPEG"):
    """The bytes that a platform would serve."""
    image = image.copy()
    if longer:
        image.thumbnail((longer, longer), Image.Resampling.LANCZOS, reducing_gap=None)
    return stored(image, kind, quality=quality)


def in_srgb(image):
    """As a colour-managed site or viewer converts it."""
    profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
    converted = ImageCms.profileToProfile(
        image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    converted.info = {}
    return converted


def on_white(image):
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")


def difference(a, b):
    """Root mean square, in the arrays' own levels."""
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def overlap(a, b):
    """Intersection over union."""
    width, height = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    both = max(width, 0) * max(height, 0)
    return both / (sum((r[2] - r[0]) * (r[3] - r[1]) for r in (a, b)) - both)
