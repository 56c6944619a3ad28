"""Our view of an awkward file is what a plain viewer shows, which shares no code with ours."""

import io
import struct

import numpy as np
import tifffile
from crafted import gama, png
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import DISPLAY_P3, REC_2020, photo, stored
from PIL import Image, ImageCms

from benchmarks.disguises import light_of, lookup_table, with_curve, with_tags
from readme_jax.files.codec import decode
from readme_jax.imaging.view import view_of

SIZE, FACTOR = (96, 64), 4
CODES = np.arange(256)
PROFILES = [
    None,
    DISPLAY_P3,
    REC_2020,
    with_curve(np.interp(CODES, (60, 190), (0, 255))),
    with_tags({b"A2B0": lookup_table(np.interp(CODES, (30, 220), (0, 255)))}),
]


def awkward_pixels(random, channels):
    """A photo under noise and stripes, so that a mean taken too early shows."""
    pixels = np.resize(np.asarray(photo("astronaut", SIZE), float).T, (channels, *SIZE)).T
    pixels += random.normal(0, random.uniform(0, 70), pixels.shape)
    pixels[:, :: random.integers(2, 5)] += random.uniform(-120, 120)
    return pixels.clip(0, 255).astype(np.uint8)


def awkward_jpeg(random, profile):
    """Its tables are swapped for larger ones, which throws samples out of range."""
    mode = ("RGB", "RGB", "L", "CMYK")[0 if profile else random.integers(4)]
    image = Image.frombytes(mode, SIZE, awkward_pixels(random, len(mode)).tobytes())
    table = random.integers(1, 4, 64)
    table[0] = 1
    options = {"subsampling": int(random.integers(3)), "progressive": bool(random.integers(2))}
    data = stored(image, "JPEG", qtables=[table.tolist()], icc_profile=profile, **options)
    at = data.index(b"\xff\xdb\0C") + 5
    larger = np.frombuffer(data, np.uint8, 64, at) * random.integers(1, 3, 64).astype(np.uint8)
    return data[:at] + larger.tobytes() + data[at + 64 :]


def awkward_file(seed, kind, profile):
    random = np.random.default_rng(seed)
    if kind == "JPEG":
        return awkward_jpeg(random, profile)
    pixels = awkward_pixels(random, random.integers(3, 5))
    if kind == "gamma":
        return png(Image.fromarray(pixels), gama(int(random.choice((30000, 70000, 100000)))))
    if kind == "deep":
        deep, extra = pixels.astype(np.uint16) * 257, ["unassalpha"] * (pixels.shape[2] - 3)
        options = {"photometric": "rgb", "iccprofile": profile, "extrasamples": extra}
        tifffile.imwrite(file := io.BytesIO(), deep, **options)
        return file.getvalue()
    options = {"speed": 10} if kind == "AVIF" else {}
    return stored(Image.fromarray(pixels), kind, icc_profile=profile, **options)


def plainly_shown(data):
    """Decodes, converts and flattens all the pixels, with Pillow and arithmetic alone."""
    image = Image.open(io.BytesIO(data))
    rgba = image.convert("RGBA")
    colour, alpha = np.asarray(rgba, float)[..., :3], np.asarray(rgba, float)[..., 3:] / 255
    if profile := image.info.get("icc_profile"):
        srgb = ImageCms.createProfile("sRGB")
        colour = np.asarray(
            ImageCms.profileToProfile(rgba.convert("RGB"), io.BytesIO(profile), srgb)
        )
    elif b"gAMA" in data:
        (gamma,) = struct.unpack_from(">I", data, data.index(b"gAMA") + 4)
        colour = np.interp((colour / 255) ** (1e5 / gamma), light_of(CODES), CODES)
    return colour * alpha + 255 * (1 - alpha)


def means(pixels, factor):
    return pixels.reshape(SIZE[1] // factor, factor, SIZE[0] // factor, factor, 3).mean((1, 3))


KINDS = ["JPEG", "JPEG", "PNG", "WEBP", "AVIF", "TIFF", "gamma", "deep"]


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from(KINDS), st.sampled_from(PROFILES))
def test_the_view_is_a_plain_viewers(seed, kind, profile):
    data = awkward_file(seed, kind, profile)
    shown, view = plainly_shown(data), view_of(decode(data), SIZE[1] // FACTOR)
    assert np.abs(view.rgb - means(shown, FACTOR)).max() < 2
    light = np.interp(means(light_of(shown), view.full.cell), light_of(CODES), CODES)
    pattern = light - means(shown, view.full.cell)
    # Ours is an estimate from the variance, so it is near the true one and not equal to it.
    assert (np.abs(view.full.pattern - pattern) < 2 + 0.3 * pattern).all()
