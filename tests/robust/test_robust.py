from datetime import UTC, datetime

import numpy as np
import pytest
from conftest import FIXED_TIME
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import difference, overlap, photo, posted
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter

import readme_jax
from benchmarks.forger import plant, steal
from readme_jax.keys.identity import key_id


def test_a_signed_picture_says_who_and_when(robust, signed):
    result = robust.verify(signed)
    assert result and result.verdict == "verified" and result.regions == ()
    assert (result.scheme, result.key_id) == ("robust", key_id(robust.key.public_key()))
    assert result.signed_at == datetime.fromtimestamp(FIXED_TIME, UTC)
    assert 0.2 < difference(signed, photo("coffee", (1800, 1200))) < 1.0  # 48 dB


@pytest.mark.parametrize(
    ("quality", "longer", "kind"),
    [(50, None, "JPEG"), (70, 1600, "JPEG"), (75, 800, "JPEG"), (80, None, "WEBP")],
)
def test_it_survives_platforms(robust, signed, quality, longer, kind):
    assert robust.verify(posted(signed, quality, longer, kind))


def test_it_survives_sharpening(robust, signed):
    assert robust.verify(
        posted(signed.resize((1080, 720)).filter(ImageFilter.UnsharpMask(1, 60, 0)))
    )


def test_a_small_picture_survives_jpeg_50(robust, signed_small):
    assert robust.verify(posted(signed_small, 50))


def test_strong_survives_a_harsher_platform(robust):
    strong = readme_jax.Signer(robust.key, strength="strong").sign(photo("rocket", (1920, 1280)))
    assert robust.verify(posted(strong, 75, 1080, "WEBP"))


@pytest.mark.parametrize("kind", ["pasted", "cloned", "blurred", "tinted"])
def test_an_edit_is_found_and_located(robust, signed, kind):
    box = (1100, 500, 1250, 650) if kind != "tinted" else (900, 300, 1350, 750)
    piece = signed.crop(box)
    new = {
        "pasted": photo("chelsea").crop((100, 100, 250, 250)),
        "cloned": signed.crop((1100, 700, 1250, 850)),
        "blurred": piece.filter(ImageFilter.GaussianBlur(14)),
        "tinted": Image.merge("RGB", piece.split()[::-1]),
    }[kind]
    edited = signed.copy()
    edited.paste(new, box)
    result = robust.verify(posted(edited))
    assert not result and result.verdict == "altered"
    assert max(overlap(region, box) for region in result.regions) > 0.2


def test_grey_or_brighter_is_altered(robust, signed):
    assert robust.verify(signed.convert("L")).verdict == "altered"
    assert robust.verify(ImageEnhance.Brightness(signed).enhance(1.12)).verdict == "altered"


@pytest.mark.parametrize(("size", "verdict"), [((1001, 667), "verified"), ((1006, 667), "altered")])
def test_only_rounding_may_change_the_shape(robust, signed, size, verdict):
    assert robust.verify(signed.resize(size, Image.Resampling.LANCZOS)).verdict == verdict


def test_an_unsigned_picture_and_another_key_reveal_nothing(robust, signed):
    stranger = readme_jax.verify(signed, readme_jax.generate_key().public_key())
    for result, verdict in ((robust.verify(photo()), "no_signature"), (stranger, "unknown_key")):
        assert (result.verdict, result.key_id, result.signed_at, result.box) == (
            verdict,
            None,
            None,
            None,
        )


def test_a_real_claim_on_another_photo_is_altered(robust, signed_small):
    message = steal(np.asarray(signed_small))
    assert robust.verify(plant(message, np.asarray(photo("rocket"))))  # the theft itself works
    other = np.asarray(photo("coffee", signed_small.size))
    assert robust.verify(plant(message, other)).verdict == "altered"


def test_a_claim_with_one_bit_changed_is_not_trusted(robust, signed_small):
    message = steal(np.asarray(signed_small)) ^ (np.arange(1536) == 70)
    assert robust.verify(plant(message, np.asarray(signed_small))).verdict == "unknown_key"


@pytest.mark.parametrize("first", ["normal", "strong"])
def test_signing_again_replaces_the_mark(robust, first):
    earlier = readme_jax.generate_key()
    again = robust.sign(
        readme_jax.Signer(earlier, strength=first).sign(photo("coffee", (1500, 1000)))
    )
    both = readme_jax.Verifier([earlier.public_key(), robust.public]).verify(
        posted(again, 75, 1080)
    )
    assert both and both.key_id == key_id(robust.key.public_key())
    assert readme_jax.verify(again, earlier.public_key()).verdict == "unknown_key"


@settings(max_examples=14)
@given(
    st.integers(256, 1500),
    st.integers(256, 1500),
    st.sampled_from(["RGB", "L", "RGBA", "LA", "CMYK", "P"]),
)
def test_any_size_and_mode_signs_and_verifies(robust, width, height, mode):
    result = robust.sign(photo("astronaut", (width, height)).convert(mode))
    assert (result.size, result.mode) == ((width, height), "RGB" if mode == "P" else mode)
    assert robust.verify(result)


@pytest.mark.parametrize(("kind", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1)])
def test_an_array_keeps_its_type_and_is_not_changed_in_place(robust, kind, white):
    array = (np.asarray(photo()) / 255 * white).astype(kind)
    before, result = array.copy(), robust.sign(array)
    assert np.array_equal(array, before) and (result.dtype, result.shape) == (kind, array.shape)
    assert difference(result, array) < white / 100 and robust.verify(result)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros((120, 180, 3), np.uint8), "180×120; signing needs at least 256"),
        (np.zeros((3, 300, 300), np.uint8), "shape"),
        (np.full((300, 300), 200.0), r"\[0, 1\]"),
        (np.full((300, 300), np.nan), "not finite"),
        (np.zeros((300, 300), np.int64), "int64"),
        ("photo.jpg", "not an array"),
        (np.zeros((300, 300, 4), np.uint8), "100% of it is transparent"),
    ],
)
def test_what_cannot_be_signed_is_refused_with_the_cause(robust, image, cause):
    with pytest.raises(readme_jax.ReadmeError, match=cause):
        robust.sign(image)


@pytest.mark.parametrize("size", [(1, 1), (3, 900), (170, 170)])
def test_a_tiny_picture_has_no_signature(robust, paper, size):
    verifier = readme_jax.Verifier([robust.public, paper.public])
    assert verifier.verify(photo(size=size)).verdict == "no_signature"


def page_of_text():
    page = Image.new("RGB", (1240, 1754), "white")
    for top in range(100, 1650, 30):
        ImageDraw.Draw(page).text((100, top), "Words on a white page. " * 5, "black", font_size=20)
    return page


@pytest.mark.parametrize(
    "image",
    [Image.new("RGB", (800, 600), colour) for colour in ("white", "black")] + [page_of_text()],
    ids=["white", "black", "page"],
)
def test_the_extremes_sign_without_wrapping(robust, image):
    result = robust.sign(image)
    assert np.abs(np.asarray(result, int) - np.asarray(image)).max() <= 16
    assert robust.verify(result)


@pytest.mark.parametrize("kind", ["sky", "gradient", "cartoon"])
def test_smooth_pictures_change_by_a_level_or_two(robust, kind):
    ramp = np.linspace(0, 1, 1200)[:, None, None] * np.ones((1, 1800, 1))
    pixels = {
        "sky": (90, 140, 220) + ramp * (70, 50, 20),
        "gradient": ramp * (255, 255, 255),
        "cartoon": np.asarray(photo("astronaut", (1800, 1200)).filter(ImageFilter.BoxBlur(9)))
        // 86
        * 127.5,
    }[kind].astype(np.uint8)
    change = robust.sign(pixels).astype(int) - pixels
    assert (
        change.std() < 1.1 and np.percentile(np.abs(change), 99) <= 4 and np.abs(change).max() <= 16
    )


def test_one_flat_colours_signature_does_not_pass_on_another(robust):
    blue, green = (
        np.full((600, 800, 3), colour, np.uint8) for colour in ((90, 120, 200), (90, 140, 100))
    )
    moved = (green + (robust.sign(blue).astype(int) - blue)).astype(np.uint8)
    assert robust.verify(moved).verdict == "altered"


def test_a_blown_highlight_is_no_edit_but_white_paint_is(robust, signed):
    original, box = photo("coffee", (1800, 1200)), (1200, 300, 1380, 420)
    original.paste("white", box)
    assert robust.verify(posted(robust.sign(original), 75, 800))
    painted = signed.copy()
    painted.paste("white", box)
    assert robust.verify(posted(painted)).verdict == "altered"
