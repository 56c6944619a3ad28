import numpy as np
import pytest
from pictures import overlap, photo, posted
from PIL import Image, ImageDraw, ImageOps

import readme_jax
from benchmarks import copies


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_turns_verify_and_mirror_images_do_not(robust, signed_small, mirrored, rotation):
    image = ImageOps.mirror(signed_small) if mirrored else signed_small
    result = robust.verify(posted(image.rotate(-rotation, expand=True)))
    assert result.verdict == ("altered" if mirrored else "verified")
    assert (result.mirrored, result.rotation) == (mirrored, rotation)


@pytest.mark.parametrize(("border", "colour"), [(70, "white"), ((0, 300), "black"), (6, "#c04080")])
def test_a_plain_border_verifies(robust, signed, border, colour):
    result = robust.verify(posted(ImageOps.expand(signed, border, colour), longer=1600))
    assert result.verdict == "verified"


@pytest.mark.parametrize(("ink", "size"), [("black", 50), ("#e6e6e6", 50), ("black", 12)])
def test_even_a_faint_or_small_caption_is_partial(robust, signed, ink, size):
    framed = ImageOps.expand(signed, 100, "white")
    ImageDraw.Draw(framed).text((100, 1335), "not signed", ink, font_size=size)
    result = robust.verify(posted(framed))
    assert (result.verdict, result.missing) == ("partial", None)
    assert np.allclose(result.box, (100, 100, 1900, 1300), atol=2)


@pytest.mark.parametrize("kept", [(300, 0, 1500, 1200), (90, 50, 1650, 1130), (0, 0, 1770, 1200)])
def test_a_crop_is_partial_and_says_what_is_missing(robust, signed, kept):
    result = robust.verify(posted(signed.crop(kept)))
    assert result.verdict == "partial"
    assert np.allclose(result.box, (-kept[0], -kept[1], 1800 - kept[0], 1200 - kept[1]), atol=3)
    cut = np.abs(np.subtract(kept, (0, 0, 1800, 1200))) / (1800, 1200, 1800, 1200)
    assert np.allclose(result.missing, cut, atol=0.003)


def test_a_trim_of_under_one_percent_verifies(robust, signed):
    assert robust.verify(posted(signed.crop((5, 0, 1795, 1197)))).verdict == "verified"


def test_a_crop_inside_a_border_is_still_a_crop(robust, signed):
    result = robust.verify(posted(ImageOps.expand(signed.crop((200, 0, 1600, 1200)), 250, "white")))
    assert result.verdict == "partial" and result.missing[0] == pytest.approx(1 / 9, abs=0.01)


@pytest.mark.parametrize("angle", [0, 90])
def test_an_edit_in_a_crop_is_located_in_the_given_pixels(robust, signed, angle):
    image = signed.crop((120, 60, 1700, 1150)).rotate(angle, expand=True)
    image.paste(photo("chelsea").crop((100, 80, 300, 280)), (700, 300))
    result = robust.verify(posted(image))
    assert result.verdict == "altered" and overlap(result.regions[0], (700, 300, 900, 500)) > 0.5


def test_a_picture_on_a_page_is_partial(robust, signed):
    page = Image.new("RGB", (1366, 1100), "#f4f4f4")
    page.paste("#203050", (0, 0, 1366, 70))
    page.paste(signed.resize((1000, 667), Image.Resampling.LANCZOS), (183, 180))
    ImageDraw.Draw(page).text((183, 110), "A headline", "black", font_size=36)
    result = robust.verify(page)
    assert result.verdict == "partial" and np.allclose(result.box, (183, 180, 1183, 847), atol=2)


@pytest.mark.skipif(not copies.browser(), reason="Chromium is not installed")
def test_a_real_screenshot_is_partial(robust, signed):
    result = robust.verify(copies.screenshot(signed, None))
    assert result.verdict == "partial" and result.box[2] - result.box[0] == pytest.approx(
        1000, abs=2
    )


def test_quick_skips_the_search(robust, signed):
    quick = readme_jax.Verifier(robust.public, quick=True)
    assert quick.verify(signed)
    assert quick.verify(signed.crop((90, 50, 1650, 1130))).verdict == "no_signature"
