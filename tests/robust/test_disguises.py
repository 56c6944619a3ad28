"""A file cannot show viewers one picture while it shows the verifier another."""

import struct

import cv2
import numpy as np
import pytest
from pictures import photo, stored
from PIL import Image, ImageDraw, ImageOps

from readme_jax.files.codec import decode
from readme_jax.imaging.colour import PRIMARIES, matrix_profile, transform
from readme_jax.imaging.curves import wild
from readme_jax.imaging.view import view_of
from readme_jax.robust.claim.profiles import PROFILES, profile_named

CODES = np.arange(256)
STEEP = np.interp(CODES, (112, 144), (0, 255))


def with_curve(shown):
    """sRGB's primaries, with a table that shows each code as that sRGB level."""
    profile, level = bytearray(matrix_profile(PRIMARIES[1], 2.2, "RGB")), np.asarray(shown) / 255
    light = np.where(level < 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)
    table = struct.pack(">4s4xI", b"curv", len(light))
    table += (light * 65535).round().astype(">u2").tobytes()
    for name in (b"rTRC", b"gTRC", b"bTRC"):
        struct.pack_into(">II", profile, profile.index(name) + 4, len(profile), len(table))
    struct.pack_into(">I", profile, 0, len(profile) + len(table))
    return bytes(profile + table)


def test_a_profile_is_srgb_only_if_every_level_is():
    assert transform("RGB", with_curve(CODES)) is None
    assert transform("RGB", with_curve(np.where(CODES == 101, 20, CODES))) is not None


def test_ordinary_profiles_are_not_wild_and_crafted_ones_are():
    gammas = [matrix_profile(PRIMARIES[n], gamma, "RGB") for n in (1, 9) for gamma in (1, 1.8, 2.8)]
    usual = [*map(profile_named, PROFILES), *gammas, with_curve(CODES)]
    assert not any(wild("RGB", profile) for profile in usual)
    between = np.arange(255 * 8 + 1)
    for curve in (STEEP, CODES % 64 * 4, np.where(between % 8, 255, between / 8)):
        assert wild("RGB", with_curve(curve))


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_steep_profile_is_applied_before_pixels_are_averaged(kind):
    stripes = np.tile(np.uint8([0, 150]), (1400, 700))
    image = Image.fromarray(stripes).convert("RGB")
    data = stored(image, kind, icc_profile=with_curve(STEEP), quality=98)
    assert view_of(decode(data, 700)).rgb.mean() == pytest.approx(128, abs=10)


def test_a_picture_that_hides_behind_its_profile_is_not_verified(robust, signed_small, random):
    signed, other = np.asarray(signed_small), np.asarray(photo(size=signed_small.size))
    low = (signed / 255 * 127 + random.random(signed.shape)).clip(0, 127).astype(np.uint8)
    image = Image.fromarray(other // 128 * 128 + low)
    result = robust.verify(stored(image, icc_profile=with_curve(CODES % 128 * 255 / 127)))
    assert result.verdict == "partial" and any("another picture" in n for n in result.notes)


def test_a_mirror_that_browsers_do_not_undo_is_not_verified(robust, signed_small):
    (exif := Image.Exif())[0x112] = 2
    result = robust.verify(stored(ImageOps.mirror(signed_small), "WEBP", exif=exif, quality=95))
    assert result.verdict == "partial" and any("mirror image" in n for n in result.notes)


def test_nothing_faint_can_be_written_where_it_was_clear(robust):
    cutout = photo("astronaut").convert("RGBA")
    cutout.paste((255, 255, 255, 0), (0, 0, 512, 96))
    copy = cv2.resize(np.asarray(robust.sign(cutout)), (768, 768), interpolation=cv2.INTER_LANCZOS4)
    assert robust.verify(copy)
    ImageDraw.Draw(letters := Image.new("1", (768, 768))).text((40, 10), "FAKE", 1, font_size=70)
    copy[np.asarray(letters)] = (255, 255, 255, 9)
    result = robust.verify(copy)
    assert not result and "transparency" in result.notes[0]
