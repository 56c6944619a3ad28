"""An honest copy is never called altered, and a change of tone is not taken for many edits."""

import io
import struct

import cv2
import numpy as np
import pytest
from pictures import overlap, photo, posted, stored
from PIL import Image, ImageCms, ImageEnhance, ImageOps, PngImagePlugin

from readme_jax.imaging.colour import PRIMARIES, matrix_profile
from readme_jax.robust.claim.profiles import PROFILES, profile_named

FILTERS = {
    "brighter": lambda image: ImageEnhance.Brightness(image).enhance(1.1),
    "darker": lambda image: ImageEnhance.Brightness(image).enhance(0.9),
    "more contrast": lambda image: ImageEnhance.Contrast(image).enhance(1.1),
    "less contrast": lambda image: ImageEnhance.Contrast(image).enhance(0.9),
    "vivid": lambda image: ImageEnhance.Color(image).enhance(1.3),
    "grey": lambda image: image.convert("L"),
    "levels": lambda image: ImageOps.autocontrast(image, 3),
}


def local_regions(result):
    return [region for region in result.regions if overlap(region, result.box) < 0.9]


def with_gamma(image, gamma):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", round(1e5 / gamma)))
    return stored(image, pnginfo=chunks, compress_level=1)


def test_deep_shadows_are_no_edit_but_black_paint_is(robust, random):
    pixels = np.array(photo("astronaut", (1400, 1400)))
    pixels[:, :500] = random.integers(0, 4, (1400, 500, 1))
    signed = robust.sign(Image.fromarray(pixels))
    assert robust.verify(posted(signed, 70, 1200))
    signed.paste("black", (800, 300, 940, 440))
    result = robust.verify(posted(signed, 80))
    assert result.verdict == "altered" and overlap(result.regions[0], (800, 300, 940, 440)) > 0.2


@pytest.mark.parametrize("name", PROFILES)
def test_a_common_profile_may_be_dropped(robust, name):
    wide = ImageCms.ImageCmsProfile(io.BytesIO(profile_named(name)))
    image = photo("rocket", (1400, 934))
    image = ImageCms.profileToProfile(image, ImageCms.createProfile("sRGB"), wide)
    data = stored(image, icc_profile=profile_named(name), compress_level=1)
    signed = np.asarray(Image.open(io.BytesIO(robust.signer.sign_bytes(data).data)))
    result = robust.verify(posted(Image.fromarray(signed), 85))
    assert result and result.basis == "seal" and f"{name} profile was dropped" in result.notes[0]


def test_another_dropped_profile_is_a_change_of_colour_with_no_false_region(robust):
    profile = matrix_profile(PRIMARIES[9], 2.4, "RGB")
    signed = robust.signer.sign_bytes(stored(photo("rocket"), icc_profile=profile)).data
    result = robust.verify(np.asarray(Image.open(io.BytesIO(signed))))
    assert not result and "whole picture's" in result.notes[0] and not local_regions(result)


@pytest.mark.parametrize("tag", ["dropped", "added"])
def test_a_frame_grabs_colour_tag_is_named(robust, signed_small, tag):
    copy = with_gamma(signed_small, 1.961)
    if tag == "dropped":
        signed = robust.signer.sign_bytes(with_gamma(photo("rocket"), 1.961)).data
        copy = np.asarray(Image.open(io.BytesIO(signed)))
    result = robust.verify(copy)
    assert (result.verdict, result.regions) == ("partial", ()) and "colour tag" in result.notes[0]


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_is_named_and_the_signer_too(robust, signed, name):
    result = robust.verify(posted(FILTERS[name](signed), 80, 1600))
    assert result.verdict == "altered" and result.key_id and not local_regions(result)
    assert "tone" in result.notes[0]


def test_a_paste_under_a_filter_is_located_and_not_excused(robust, signed):
    edited, box = signed.copy(), (1100, 500, 1300, 700)
    edited.paste(photo("chelsea").crop((100, 50, 300, 250)), box)
    result = robust.verify(posted(FILTERS["darker"](edited)))
    assert "tone" in result.notes[0] and overlap(result.regions[0], box) > 0.3
    assert not any("nothing else" in note for note in result.notes)


def test_a_resize_in_linear_light_or_a_palette_is_never_altered(robust, signed, signed_small):
    for image in (signed, signed_small):
        light = (np.asarray(image, np.float32) / 255) ** 2.2
        light = cv2.resize(light, None, fx=0.7, fy=0.7, interpolation=cv2.INTER_AREA)
        resized = (255 * light ** (1 / 2.2)).round().astype(np.uint8)
        palette = image.quantize(method=Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        assert "altered" not in (robust.verify(resized).verdict, robust.verify(palette).verdict)


def test_signing_again_says_so(robust, signed_small):
    assert robust.signer.sign_bytes(stored(photo("rocket"))).notices == ()
    assert "replaces" in robust.signer.sign_bytes(stored(signed_small)).notices[0]


def test_a_real_low_key_photo_is_verified(robust, shared):
    signed = robust.signer.sign_bytes(
        (shared / "photos/train/large/clic-d79d465a.jpg").read_bytes()
    )
    assert robust.verify(posted(Image.open(io.BytesIO(signed.data)), 70, 1600))
