"""A real claim cannot be moved onto another picture, and honest copies still open their seal."""

import numpy as np
import pytest
from conftest import ROOT, repeatable
from hypothesis import given
from hypothesis import strategies as st
from pictures import difference, on_white, overlap, photo, posted
from PIL import Image, ImageDraw

import readme_jax
from benchmarks.forger import Forger, plant, steal, with_means_of
from benchmarks.forgery import options, share_left
from readme_jax.robust.claim import haar, syndrome

VECTORS = ROOT / "tests/vectors"


@pytest.fixture(scope="module")
def signed_calm(robust):
    with repeatable():
        return robust.sign(photo("rocket", (1500, 1000)))


@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_the_transform_can_be_undone(seed, levels):
    plane = np.random.default_rng(seed).random((16, 16), np.float32)
    assert np.allclose(haar.from_haar(haar.haar(plane, levels), levels), plane, atol=1e-5)


@pytest.mark.parametrize(
    "missed", [[], [3000], [400, 5000], [380, 500, 4000], [370, 400, 500, 700]]
)
def test_the_checks_find_the_unsure_errors_and_a_few_more(random, missed):
    bins, ranks = random.integers(-3, 4, 18432).astype(np.int8), random.permutation(18432)
    wrong = np.flatnonzero(np.isin(ranks, [*range(0, 360, 3), *missed]))
    seen = bins + np.isin(np.arange(len(bins)), wrong)
    found = syndrome.corrections(seen, syndrome.syndrome_of(bins, 400), ranks)
    assert list(wrong) in [sorted(places) for places in found]


def test_a_result_names_its_basis(robust, signed, signed_small):
    result = robust.verify(posted(signed, 75, 800))
    assert result and (result.format_version, result.basis, result.resolution) == (2, "seal", 128)
    assert (result.notes, result.source, result.angle) == ((), None, 0)
    assert difference(result.reference, signed.resize((128, 128), Image.Resampling.BILINEAR)) < 8
    assert robust.verify(signed_small).resolution >= 64


def test_every_signing_has_its_own_id(robust):
    ids = [robust.signer.sign_bytes(posted(photo("chelsea"))) for _ in range(2)]
    assert ids[0].mark_id != ids[1].mark_id == robust.verify(ids[1].data).mark_id


def test_the_source_is_signed_and_needs_the_robust_scheme(robust, paper):
    image = readme_jax.Signer(robust.key, source="generated").sign(photo("chelsea"))
    assert robust.verify(posted(image)).source == "generated"
    with pytest.raises(readme_jax.ReadmeError, match="robust scheme"):
        readme_jax.Signer(paper.key, source="capture")
    with pytest.raises(readme_jax.ReadmeError, match="no source 'found'"):
        readme_jax.Signer(robust.key, source="found")


@pytest.mark.parametrize("edit", ["another photo", "a paste of 5%", "5% blurred away", "lettering"])
def test_a_moved_claim_is_altered_though_its_summary_is_restored(robust, signed_small, edit):
    signed = np.asarray(signed_small)
    wish = np.asarray(options(signed_small, photo("coffee", signed_small.size))[edit])
    forged = plant(steal(signed), with_means_of(signed, wish))
    result = robust.verify(forged)
    assert (result.verdict, result.basis) == ("altered", "seal")
    degraded = robust.verify(posted(Image.fromarray(forged), 40))
    assert degraded.verdict == "altered" or "may have been copied" in degraded.notes[-1]
    assert not degraded


def test_a_small_edit_under_a_fresh_mark_is_located_by_the_seal(robust, signed_small):
    edited, box = signed_small.copy(), (400, 100, 425, 125)
    edited.paste(photo("chelsea").crop((150, 100, 175, 125)), box)
    result = robust.verify(plant(steal(np.asarray(signed_small)), np.asarray(edited)))
    assert result.verdict == "altered" and overlap(result.regions[0], box) > 0.15


def test_what_the_bins_let_through_still_shows_the_signed_scene(robust, signed_small):
    signed, wish = np.asarray(signed_small), np.asarray(photo("coffee", signed_small.size))
    forged = Forger(signed).forged(wish, spend=False)
    assert robust.verify(forged) and share_left(signed, wish, forged) < 0.2


def test_a_calm_sky_cannot_take_lettering_that_the_thumbnail_misses(robust, signed_calm):
    pixels = np.asarray(signed_calm, int)
    stripes = np.zeros(pixels.shape[:2], int)
    stripes[60:160, 300:600] = np.where(np.arange(300) // 4 % 2, 35, -35)
    striped = (pixels + stripes[..., None]).clip(0, 255).astype(np.uint8)
    result = robust.verify(plant(steal(np.asarray(signed_calm)), striped))
    assert result.verdict == "altered" and overlap(result.regions[0], (300, 60, 600, 160)) > 0.1


@pytest.mark.parametrize(
    ("required", "verdict"), [("summary", "verified"), ("seal", "partial"), ("exact", "partial")]
)
def test_version_1_verifies_on_its_summary_with_a_warning(required, verdict):
    verifier = readme_jax.Verifier(VECTORS / "robust.pub", require=required)
    result = verifier.verify(VECTORS / "robust-clean.png")
    assert (result.verdict, result.basis, result.resolution) == (verdict, "summary", 12)
    assert result.format_version == 1 and "may have been copied" in result.notes[-1]


def test_the_terminal_says_what_was_and_was_not_confirmed(command, robust, signed, tmp_path):
    signed.save(tmp_path / "whole.jpg", quality=90)
    signed.crop((90, 50, 1650, 1130)).save(tmp_path / "cut.jpg", quality=90)
    whole, cut = (
        command("verify", name, "--key", robust.public).stdout for name in ("whole.jpg", "cut.jpg")
    )
    assert "128 px thumbnail in its signature. Finer detail is unchecked." in whole
    assert cut.startswith("partial") and "copied" in cut
    done = command("verify", "whole.jpg", "--key", robust.public, "--require", "record")
    assert done.returncode == 1 and "record" in done.stdout


@pytest.mark.parametrize("height", [25, 70])
def test_lettering_in_colour_alone_is_altered(robust, signed_calm, height):
    letters = Image.new("1", signed_calm.size)
    ImageDraw.Draw(letters).text((300, 80), "SOLD OUT", 1, font_size=1.4 * height)
    pink = np.asarray(signed_calm) + np.asarray(letters)[..., None] * (70, -43, 38)
    result = robust.verify(pink.clip(0, 255).astype(np.uint8))
    assert result.verdict == "altered" and overlap(result.regions[0], letters.getbbox()) > 0.05


def test_a_small_credit_line_is_altered(robust, signed):
    credited = signed.resize((2000, 1333), Image.Resampling.LANCZOS)
    ImageDraw.Draw(credited).text((1780, 1300), "Photo: Someone Else", "white", font_size=18)
    assert robust.verify(posted(credited, 90)).verdict == "altered"


@pytest.mark.parametrize(
    "box", [(700, 1380, 1000, 1440), (100, 700, 1140, 728)], ids=["total", "line"]
)
def test_a_white_page_that_was_rewritten_is_altered_on_the_edit(robust, box):
    page = Image.new("RGB", (1240, 1754), "white")
    for top in range(100, 1300, 30):
        ImageDraw.Draw(page).text((100, top), "Words on a white page. " * 4, "black", font_size=20)
    ImageDraw.Draw(page).text((700, 1380), "Total 1,200", "black", font_size=40, stroke_width=1)
    page = robust.sign(page)
    assert robust.verify(posted(page, 90))
    page.paste("white", box)
    size = 2 * (box[3] - box[1]) // 3
    ImageDraw.Draw(page).text(
        box[:2], "Total 9,870 " * (1 + 4 * (size < 30)), "black", font_size=size
    )
    result = robust.verify(posted(page, 90))
    assert result.verdict == "altered" and overlap(result.regions[0], box) > 0.05


@pytest.mark.parametrize("version", [1, 2])
def test_transparency_does_not_excuse_a_white_caption_elsewhere(robust, version):
    if version == 1:
        image, key = Image.open(VECTORS / "robust-alpha.webp"), VECTORS / "robust.pub"
    else:
        image, key = photo(size=(900, 600)).convert("RGBA"), robust.public
        image.paste((0, 0, 0, 0), (0, 0, 60, 60))
        image = robust.sign(image)
    flat = on_white(image)
    assert readme_jax.verify(flat, key)
    at = (0.35 * flat.width, 0.55 * flat.height)
    ImageDraw.Draw(flat).text(at, "A caption", "white", font_size=flat.height // 16)
    assert readme_jax.verify(flat, key).verdict == "altered"
