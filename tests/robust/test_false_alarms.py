"""An honest copy is never called altered, and a change of tone is not taken for many edits."""

import io
import struct

import cv2
import numpy as np
import pytest
from conftest import ROOT
from pictures import DISPLAY_P3, overlap, photo, posted, stored
from PIL import Image, ImageCms, ImageDraw, ImageEnhance, ImageFilter, ImageOps, PngImagePlugin

import readme_jax
from readme_jax.imaging.colour import CODED_PRIMARIES, matrix_profile
from readme_jax.robust.claim.profiles import PROFILES, profile_named

VECTORS = ROOT / "tests/vectors"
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


def signed_and_dropped(robust, image, name):
    """Converts it to that profile, signs it, and gives its values with no profile."""
    profile = profile_named(name)
    image = ImageCms.profileToProfile(image, ImageCms.createProfile("sRGB"), io.BytesIO(profile))
    data = robust.signer.sign_bytes(stored(image, icc_profile=profile, compress_level=1)).data
    return Image.fromarray(np.asarray(Image.open(io.BytesIO(data))))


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
    dull = signed_and_dropped(robust, photo("rocket", (1400, 934)), name)
    result = robust.verify(posted(dull, 85))
    assert result and result.basis == "seal" and f"{name} profile was dropped" in result.notes[0]


@pytest.mark.parametrize("colour", ["#00b070", "#00c0c0", "#00b8d8"])
def test_rounding_that_a_dropped_profile_magnifies_is_no_change(robust, colour):
    """Near the edge of sRGB, the level by which JPEG moves a flat colour becomes dozens."""
    image = photo("rocket", (1800, 1200))
    image.paste(colour, (0, 0, 900, 600))
    dull = signed_and_dropped(robust, image, "ProPhoto RGB")
    assert robust.verify(posted(dull, 50)).verdict in ("partial", "verified")
    dull.paste(photo("coffee", (500, 400)), (100, 100))
    assert robust.verify(posted(dull, 50)).verdict == "altered"


@pytest.mark.parametrize(("primaries", "gamma"), [(9, 2.4), (22, 2.2), (22, 1.8), (5, 2.0)])
def test_another_dropped_profile_is_partial_with_a_note_on_the_colour(robust, primaries, gamma):
    profile = matrix_profile(CODED_PRIMARIES[primaries], gamma, "RGB")
    signed = robust.signer.sign_bytes(stored(photo("astronaut"), icc_profile=profile)).data
    result = robust.verify(np.asarray(Image.open(io.BytesIO(signed))))
    assert result.verdict == "partial" and result.note_codes[0] in (
        "colour_differs",
        "profile_changed",
    )


def test_a_profile_that_is_replaced_by_srgbs_counts_as_dropped(robust, tmp_path):
    signer = readme_jax.Signer(robust.key, records=tmp_path, threads=1)
    signed = Image.open(io.BytesIO(signer.sign_bytes(stored(photo(), icc_profile=DISPLAY_P3)).data))
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    copy = stored(signed, icc_profile=srgb)
    result = readme_jax.Verifier(robust.public, records=tmp_path, threads=1).verify(copy)
    assert robust.verify(copy) and result and result.basis == "record"


@pytest.mark.parametrize("name", ["coffee", "rocket"])
def test_a_crop_whose_profile_was_dropped_is_partial(robust, name):
    data = stored(photo(name, (1100, 740)), icc_profile=profile_named("Adobe RGB"))
    signed = np.asarray(Image.open(io.BytesIO(robust.signer.sign_bytes(data).data)))
    assert robust.verify(signed[40:, 60:-50]).verdict == "partial"


def test_so_is_one_in_the_first_format():
    """Converting to Adobe RGB and dropping the tag gives what signing it so would have."""
    signed = Image.open(VECTORS / "robust-clean.png").convert("RGB")
    wide = io.BytesIO(profile_named("Adobe RGB"))
    dull = np.asarray(ImageCms.profileToProfile(signed, ImageCms.createProfile("sRGB"), wide))
    assert readme_jax.verify(dull[20:, 30:], VECTORS / "robust.pub").verdict == "partial"


def test_a_shrink_that_rounds_down_and_an_enlargement_are_no_stretch(robust):
    signed = robust.sign(photo("coffee", (1600, 1063)))
    small = signed.resize((900, 597), Image.Resampling.LANCZOS)
    assert robust.verify(posted(small.resize((1800, 1194), Image.Resampling.BICUBIC), 92))
    assert "stretched" in robust.verify(signed.resize((1600, 1072))).note_codes


@pytest.mark.parametrize("colour", [(200, 204, 215), (60, 90, 140), (131, 120, 109)])
def test_compression_or_sharpening_is_no_change_of_tone(robust, colour):
    plain = Image.blend(Image.new("RGB", (512, 512), colour), photo("astronaut"), 0.15)
    signed = robust.sign(plain)
    for copy in (posted(signed, 50), signed.filter(ImageFilter.SHARPEN)):
        assert robust.verify(copy).verdict in ("partial", "verified")


def test_an_array_from_opencv_is_said_to_have_red_and_blue_swapped(robust, signed_small, tmp_path):
    signed_small.save(tmp_path / "signed.png")
    result = robust.verify(cv2.imread(str(tmp_path / "signed.png")))
    assert result.note_codes[0] == "red_blue_swapped" and "BGR" in result.notes[0]


@pytest.mark.parametrize(("level", "name"), [(0, "black"), (128, "grey")])
def test_another_background_is_named(robust, level, name):
    cutout = photo("astronaut", (700, 700)).convert("RGBA")
    ImageDraw.Draw(alpha := Image.new("L", cutout.size)).ellipse((0, 0, 700, 700), 255)
    cutout.putalpha(alpha)
    ground = Image.new("RGBA", cutout.size, (level,) * 3)
    result = robust.verify(
        posted(Image.alpha_composite(ground, robust.sign(cutout)).convert("RGB"), 90)
    )
    assert (result.verdict, result.note_codes[0]) == ("partial", "other_background")
    assert name in result.notes[0]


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


def test_a_resize_in_linear_light_is_never_altered(robust, signed, signed_small):
    for image in (signed, signed_small):
        light = (np.asarray(image, np.float32) / 255) ** 2.2
        light = cv2.resize(light, None, fx=0.7, fy=0.7, interpolation=cv2.INTER_AREA)
        resized = (255 * light ** (1 / 2.2)).round().astype(np.uint8)
        assert robust.verify(resized).verdict in ("partial", "verified")


def test_a_palette_is_no_edit(robust):
    """A palette with no dither erases a faint mark, so this one is strong enough to be read."""
    signed = readme_jax.Signer(robust.key, strength="strong", threads=1).sign(photo("coffee"))
    palette = signed.quantize(dither=Image.Dither.NONE)
    assert robust.verify(palette).verdict in ("partial", "verified")


def test_signing_again_says_so(robust, signed_small):
    assert robust.signer.sign_bytes(stored(photo("rocket"))).notices == ()
    assert "replaces" in robust.signer.sign_bytes(stored(signed_small)).notices[0]


def test_a_real_low_key_photo_is_verified(robust, shared):
    signed = robust.signer.sign_bytes(
        (shared / "photos/train/large/clic-d79d465a.jpg").read_bytes()
    )
    assert robust.verify(posted(Image.open(io.BytesIO(signed.data)), 70, 1600))
