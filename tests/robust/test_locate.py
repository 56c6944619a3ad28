import numpy as np
import pytest
from pictures import overlap, photo, posted
from PIL import Image, ImageDraw, ImageOps

import readme_jax
from benchmarks import copies
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.robust.locate.search import MAX_READS
from readme_jax.robust.locate.tilt import can_straighten
from readme_jax.robust.mark import cells

PANORAMA = ("coffee", "chelsea", "astronaut")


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


@pytest.mark.parametrize(("caption", "verdict"), [("", "verified"), ("not signed", "partial")])
def test_a_pale_caption_counts_in_a_narrow_border_at_12_megapixels(
    robust, signed, caption, verdict
):
    framed = ImageOps.expand(signed.resize((4242, 2828), Image.Resampling.BICUBIC), 70, "white")
    ImageDraw.Draw(framed).text((70, 2900), caption, "#dcdcdc", font_size=54)
    result = robust.verify(posted(framed, 90))
    assert (result.verdict, result.missing) == (verdict, None)


@pytest.mark.parametrize("kept", [(300, 0, 1500, 1200), (90, 50, 1650, 1130), (0, 0, 1770, 1200)])
def test_a_crop_is_partial_and_says_what_is_missing(robust, signed, kept):
    result = robust.verify(posted(signed.crop(kept)))
    assert result.verdict == "partial"
    assert np.allclose(result.box, (-kept[0], -kept[1], 1800 - kept[0], 1200 - kept[1]), atol=3)
    cut = np.abs(np.subtract(kept, (0, 0, 1800, 1200))) / (1800, 1200, 1800, 1200)
    assert np.allclose(result.missing, cut, atol=0.003)


def test_a_trim_of_under_one_percent_verifies(robust, signed):
    assert robust.verify(posted(signed.crop((5, 0, 1795, 1197)))).verdict == "verified"


@pytest.mark.parametrize("kept", [(20, 0, 1800, 1200), (0, 7, 1800, 1193), (10, 7, 1790, 1193)])
def test_a_trim_of_just_over_one_percent_is_partial(robust, signed, kept):
    assert robust.verify(posted(signed.crop(kept))).verdict == "partial"


def test_a_border_that_hides_just_over_one_percent_is_not_verified(robust, signed):
    framed = ImageOps.expand(signed.crop((22, 0, 1800, 1200)), (92, 70, 70, 70), "white")
    assert robust.verify(posted(framed)).verdict == "partial"


def test_half_of_a_picture_signed_for_the_web_is_partial(robust):
    signer = readme_jax.Signer(robust.private, strength="web", threads=1)
    web = signer.sign(photo("coffee", (1800, 1200)))
    # Each cut costs a row of cells, so the half from the middle is the hardest.
    for kept in ((900, 0, 1800, 1200), (0, 600, 1800, 1200), (264, 176, 1536, 1024)):
        result = robust.verify(posted(web.crop(kept)))
        assert result.verdict == "partial"
        assert np.allclose(result.box, np.subtract((0, 0, 1800, 1200), kept[:2] * 2), atol=3)


def test_a_crop_is_not_called_filtered_when_its_summary_was_all_rounded_one_way(robust):
    """Each cell's mean lies at the foot of its step, so the steps' middles are all too bright."""
    grey = np.asarray(photo("coffee", (1800, 1200)).convert("L")).reshape(6, 200, 6, 300) / 4
    means = 32.5 + 12 * (np.arange(36).reshape(6, 6) * 5 % 16)
    means[0, :2] = 32.2, 223.8  # 16 steps of 12 levels
    grey += means[:, None, :, None] - grey.mean((1, 3), keepdims=True)
    signed = robust.sign(
        Image.fromarray(grey.reshape(1200, 1800).round().clip(0, 255).astype("u1"))
    )
    assert robust.verify(posted(signed.crop((90, 50, 1650, 1130)))).verdict == "partial"


@pytest.mark.parametrize(("degrees", "rotation"), [(0.2, 0), (-3, 0), (10, 0), (1.5, 90)])
def test_a_straightened_copy_is_partial_and_gives_its_angle(robust, signed, degrees, rotation):
    image = copies.tilted_to_fill(signed, degrees).rotate(-rotation, expand=True)
    result = robust.verify(posted(image, longer=1600))
    assert (result.verdict, result.rotation) == ("partial", rotation)
    assert result.angle == pytest.approx(degrees, abs=0.05)


@pytest.mark.parametrize(
    ("degrees", "grows", "fill"), [(-10, True, "black"), (0.5, True, "white"), (4, False, "grey")]
)
def test_a_tilt_that_left_corners_is_partial(robust, signed, degrees, grows, fill):
    image = signed.rotate(-degrees, Image.Resampling.BICUBIC, grows, fillcolor=fill)
    result = robust.verify(posted(image, longer=1600))
    assert result.verdict == "partial" and result.angle == pytest.approx(degrees, abs=0.05)
    assert not any("holds more" in note for note in result.notes)


def test_a_small_picture_tilted_with_no_interpolation_is_not_altered(robust):
    small = robust.sign(photo("chelsea"))
    assert robust.verify(posted(small.rotate(0.5, Image.Resampling.NEAREST))).verdict == "partial"


def test_a_tilt_excuses_slight_damage_in_a_camera_size_copy_too(robust, signed, caplog):
    with caplog.at_level("DEBUG", "readme_jax.verdict"):
        robust.verify(posted(copies.tilted_to_fill(signed, 5)))
    assert any(line.startswith("conditions:") and "tilted" in line for line in caplog.messages)


def test_an_edit_in_a_tilted_copy_is_located(robust, signed):
    image = copies.tilted_to_fill(signed, -4)
    image.paste(photo("chelsea").crop((100, 80, 300, 280)), (1100, 200))
    result = robust.verify(posted(image))
    assert result.verdict == "altered" and overlap(result.regions[0], (1100, 200, 1300, 400)) > 0.5


def test_the_map_draws_the_tilted_outline(robust, signed, command, tmp_path):
    image = signed.rotate(-6, Image.Resampling.BICUBIC, True, fillcolor="white")
    (tmp_path / "tilted.jpg").write_bytes(posted(image))
    done = command("verify", "tilted.jpg", "--key", robust.public, "--map", "map.png", "--json")
    assert done.records[0]["angle"] == pytest.approx(6, abs=0.05)
    drawn, turn = Image.open(tmp_path / "map.png"), np.exp(1j * np.radians(6))
    for x, y in ((-700, -597), (700, -597), (897, 400), (-700, 597), (-897, -400)):
        at = complex(x, y) * turn + complex(*image.size) / 2
        assert drawn.getpixel((round(at.real), round(at.imag))) == (250, 170, 0)
    assert drawn.getpixel((2, 2)) == (155, 155, 155)


@pytest.mark.parametrize("name", ["astronaut", "brick", "checkerboard", "grass"])
def test_searching_an_unsigned_picture_is_bounded(robust, monkeypatch, name):
    """JPEG's blocks and a picture's own patterns make lattices, none of which is a mark."""
    reads, read = [], cells.read_patches
    monkeypatch.setattr(cells, "read_patches", lambda *given: reads.append(1) or read(*given))
    result = robust.verify(posted(photo(name, (640, 480)), 30))
    assert (result.verdict, result.notes) == ("no_signature", ())
    assert 2 <= len(reads) <= 2 + MAX_READS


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


def test_a_crop_of_a_panorama_is_found_along_its_length(robust):
    panorama = Image.fromarray(np.hstack([photo(name, (1400, 800)) for name in PANORAMA]))
    result = robust.verify(posted(robust.sign(panorama).crop((300, 0, 4100, 800)), 90))
    assert result.verdict == "partial" and np.allclose(result.box, (-300, 0, 3900, 800), atol=3)


@pytest.mark.parametrize(
    ("size", "degrees", "followed"),
    [((1600, 400), 10, True), ((30000, 170), 3, False), ((40000, 170), 0.05, False)],
)
def test_a_strip_is_not_straightened_onto_a_vast_canvas(size, degrees, followed):
    view = view_of(Picture(np.zeros((*size[::-1], 3), np.uint8)))
    assert can_straighten(view, 0) and can_straighten(view, degrees) == followed
