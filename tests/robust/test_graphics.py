"""Slides, screenshots and posters lose their mark in places, which is no evidence of an edit."""

import io

import numpy as np
import pytest
from pictures import overlap, photo, posted, stored
from PIL import Image, ImageDraw

import readme_jax
from benchmarks.graphics import screenshot
from benchmarks.handling import coded
from readme_jax.robust.mark.cells import clarity_of

PANEL = (560, 420, 1160, 760)


@pytest.fixture(scope="module")
def desk(robust, tmp_path_factory):
    """A signer that keeps records, and the verdicts on a copy without and with them."""
    store = tmp_path_factory.mktemp("store")
    with_record = readme_jax.Verifier(robust.public, records=store, threads=1)

    def verdicts(copy):
        return [verify(copy).verdict for verify in (robust.verify, with_record.verify)]

    return readme_jax.Signer(robust.key, records=store, threads=1).sign, verdicts


def slide(grey):
    image = photo("coffee", (1600, 900))
    ImageDraw.Draw(image).rectangle(PANEL, (grey,) * 3, (90,) * 3, 6)
    return image


@pytest.mark.parametrize("grey", [34, 36, 242])
def test_jpeg_may_round_the_mark_out_of_a_flat_panel(desk, grey):
    sign, verdicts = desk
    signed = sign(slide(grey))
    assert verdicts(posted(signed, 60)) == ["verified"] * 2
    decoded = np.asarray(Image.open(io.BytesIO(posted(signed, 50))))
    assert verdicts(decoded) == ["verified"] * 2  # with no file to say how it was coded


def test_a_dark_screenshot_survives_mozjpeg(desk):
    sign, verdicts = desk
    shots = (screenshot(photo(), np.random.default_rng(seed)) for seed in range(20))
    dark = next(shot for shot in shots if 25 < np.median(shot) < 50 and shot.width < 2000)
    assert verdicts(coded(sign(dark), "mozjpeg", 75)) == ["verified"] * 2


def test_faint_text_that_is_painted_out_of_a_lossless_copy_is_altered(desk):
    sign, verdicts = desk
    image = slide(60)
    for top in (500, 530, 560):
        ImageDraw.Draw(image).text(
            (620, top), "Not for release until Monday", (70,) * 3, font_size=22
        )
    signed = sign(image)
    signed.paste((60, 60, 60), (610, 490, 950, 595))
    assert verdicts(stored(signed, compress_level=1)) == ["altered"] * 2


def test_red_lettering_on_blue_survives_halved_colour(desk):
    sign, verdicts = desk
    image = photo("coffee", (1200, 800))
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 560, 640, 670), "blue")
    draw.text((12, 565), "LIVE FROM THE SCENE", "red", font_size=48, stroke_width=1)
    draw.text((12, 630), "Small print, as on any poster or chart 0123456789", "red", font_size=20)
    signed = sign(image)
    for side in (1080, 900):
        without, with_record = verdicts(posted(signed, 90, side))
        assert without in ("partial", "verified") and with_record == "verified"


def test_the_blank_of_a_page_is_not_busy():
    contrast, evidence = np.zeros((64, 64)), np.ones((64, 64))
    contrast[:6], evidence[:6] = 5, 0
    assert clarity_of(contrast, evidence).busy < 0.25


def test_an_amount_that_is_retyped_on_a_white_page_is_altered(robust):
    page = Image.new("RGB", (1240, 1754), "white")
    draw = ImageDraw.Draw(page)
    for line in range(12):
        draw.text((100, 120 + 50 * line), f"Item {line}: advice   {137 * line}.00", 0, font_size=26)
    draw.text((400, 800), "Total: 1,250.00", 0, font_size=26)
    signed = robust.sign(page)
    assert robust.verify(stored(signed, compress_level=1))
    signed.paste("white", (395, 795, 620, 835))
    ImageDraw.Draw(signed).text((400, 800), "Total: 9,870.00", 0, font_size=26)
    assert robust.verify(stored(signed, compress_level=1)).verdict == "altered"


def test_a_word_in_colour_alone_is_altered_in_a_lossless_copy(robust, random):
    pixels = 0.25 * np.asarray(photo("coffee", (1800, 1200))) + (20, 30, 20)
    texture = np.kron(random.normal(0, 7, (60, 90, 1)), np.ones((20, 20, 1)))
    signed = robust.sign((pixels + texture).clip(0, 255).astype(np.uint8))
    ImageDraw.Draw(ink := Image.new("L", (1800, 1200))).text((700, 500), "FAKE", 255, font_size=125)
    blue = np.asarray(ink)[..., None] / 255 * 70 * np.array([0, -0.344, 1.772])
    result = robust.verify(np.rint(signed + blue).clip(0, 255).astype(np.uint8))
    assert result.verdict == "altered" and overlap(result.regions[0], (700, 520, 1000, 630)) > 0.05
