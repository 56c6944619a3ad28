"""Copies against their record's reference, with a mark and without."""

import io

import cv2
import numpy as np
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pictures import DISPLAY_P3, on_white, overlap, photo, posted, stored
from PIL import Image, ImageDraw, ImageFilter, ImageFont, ImageOps

import readme_jax
from benchmarks.forger import plant, steal
from readme_jax import RecordWords

PASTE = (900, 200, 930, 230)


def said(result, words):
    return any(words in note for note in result.notes)


def pasted(image, box=PASTE):
    edited = image.copy()
    edited.paste(photo("rocket").resize((box[2] - box[0], box[3] - box[1])), box)
    return edited


def marked_again(recorded, image):
    """As a forger would, with the public encoder."""
    return Image.fromarray(plant(steal(np.asarray(recorded.image)), np.asarray(image)))


@pytest.fixture(scope="module")
def original():
    """It stands for a copy whose mark is gone."""
    return photo("coffee", (1350, 900))


@pytest.fixture
def store(robust, tmp_path):
    signer = readme_jax.Signer(robust.key, records=tmp_path, caption="Words", threads=1)
    return signer, readme_jax.Verifier(robust.public, records=tmp_path, threads=1).verify


def test_the_untouched_file_is_exact_with_no_store(recorded, robust):
    result = robust.verify(recorded.data)
    assert (result.verdict, result.basis, result.resolution) == ("verified", "exact", 1350)
    words = RecordWords(creator=recorded.creator, caption=recorded.caption, id=recorded.id)
    assert result.record == words


def test_a_stripped_copy_finds_its_record_by_its_mark(recorded, robust):
    copy = posted(recorded.image, 80, 1200)
    result, alone = recorded.verify(copy), robust.verify(copy)
    assert (result.verdict, result.basis, result.notes) == ("verified", "record", ())
    assert result.mark_id == recorded.result.mark_id and result.resolution > 1000
    assert (alone.basis, alone.record) == ("seal", None) and said(alone, "none was checked")


def test_a_copy_with_no_mark_is_found_by_its_look(recorded, original):
    result = recorded.verify(posted(original, 50, 800))
    assert (result.verdict, result.basis, result.resolution) == ("verified", "record", 800)
    assert (result.mark_id, result.source) == (None, "capture")  # only a mark names a signing
    assert result.record.caption == recorded.caption and "matched_by_look" in result.note_codes


def test_a_small_paste_is_located_though_the_claim_is_embedded_again(recorded):
    result = recorded.verify(posted(marked_again(recorded, pasted(recorded.image)), 85))
    assert (result.verdict, result.basis) == ("altered", "record")
    assert overlap(result.regions[0], PASTE) > 0.5


def test_small_lettering_in_colour_alone_is_located(recorded):
    light, blue, red = recorded.image.convert("YCbCr").split()
    font = ImageFont.load_default(36)
    ImageDraw.Draw(blue).text((80, 700), "SOLD", 150, font, stroke_width=1)
    result = recorded.verify(stored(Image.merge("YCbCr", (light, blue, red)).convert("RGB")))
    assert result.verdict == "altered"
    assert overlap(result.regions[0], (80, 708, 175, 738)) > 0.4


def test_a_palette_is_no_edit_but_excuses_none(recorded):
    def paletted(image):
        loud = marked_again(recorded, image)  # a faint mark would not outlast the palette
        return recorded.verify(stored(loud.quantize(256, dither=Image.Dither.NONE)))

    honest, edited = paletted(recorded.image), paletted(pasted(recorded.image))
    assert honest.verdict in ("partial", "verified")
    assert edited.verdict == "altered" and overlap(edited.regions[0], PASTE) > 0.3


def test_a_crop_is_compared_but_stays_partial(recorded):
    box = (120, 60, 1300, 850)
    result = recorded.verify(posted(recorded.image.crop(box), 85))
    assert (result.verdict, result.basis) == ("partial", "record")
    edited = recorded.verify(posted(pasted(recorded.image).crop(box), 85))
    assert edited.verdict == "altered" and overlap(edited.regions[0], (780, 140, 810, 170)) > 0.5


def test_a_turned_copy_in_a_border_is_verified(recorded):
    copy = ImageOps.expand(recorded.image.rotate(90, expand=True), 40, "white")
    result = recorded.verify(posted(copy, 88))
    assert (result.verdict, result.basis) == ("verified", "record")


def test_a_tilted_copy_is_compared(recorded):
    copy = recorded.image.rotate(2, Image.Resampling.BICUBIC).crop((40, 40, 1310, 860))
    result = recorded.verify(posted(copy, 88))
    assert (result.verdict, result.basis) == ("partial", "record")


def test_a_picture_squeezed_aside_under_its_mark_is_not_confirmed(recorded):
    """The fit would follow the picture, and never look at the strip that it left free."""
    squeezed = Image.new("RGB", recorded.image.size, "gray")
    squeezed.paste(recorded.image.resize((1342, 900), Image.Resampling.LANCZOS))
    result = recorded.verify(posted(marked_again(recorded, squeezed), 50))
    assert result.verdict in ("partial", "altered")


def test_a_small_shift_hides_no_line_along_the_edge(recorded, original):
    up, how = np.array([[1, 0, 0], [0, 1, -0.9]]), (cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)
    shifted = Image.fromarray(cv2.warpAffine(np.asarray(original), up, original.size, None, *how))
    assert recorded.verify(shifted).verdict == "verified"
    shifted.paste(shifted.crop((300, 899, 600, 900)).point(lambda level: level + 70), (300, 899))
    assert recorded.verify(shifted).verdict == "no_signature"


@pytest.mark.parametrize(
    "change",
    [
        lambda image: pasted(image, (900, 200, 1010, 310)),
        lambda image: image.resize(image.size, box=(5, 0, 1350, 900)),
        lambda image: image.resize((1350, 880)),
        lambda image: image.point(lambda level: level + 12),
        lambda image: image.resize((300, 200)),
        lambda image: image.filter(ImageFilter.GaussianBlur(8)),
        lambda image: Image.open(io.BytesIO(posted(image, 5))),
    ],
    ids=["a paste", "the next frame", "stretched", "lighter", "tiny", "blurred", "JPEG 5"],
)
def test_with_no_mark_a_near_miss_is_nobodys(recorded, original, change):
    result = recorded.verify(posted(change(original), 50, 800))
    assert (result.verdict, result.record, result.key_id) == ("no_signature", None, None)


def test_with_no_mark_new_transparency_is_not_matched(recorded, original):
    """On white it looks the same, and on a dark page it shows a shape."""
    pixels = np.array(original.convert("RGBA"))
    pixels[pixels[..., :3].min(2) > 250, 3] = 0
    assert recorded.verify(stored(Image.fromarray(pixels))).verdict == "no_signature"


def test_a_soft_picture_is_not_matched_to_a_shifted_frame(store):
    signer, verify = store
    scene = photo("chelsea", (900, 600)).filter(ImageFilter.GaussianBlur(14))
    signer.sign(scene.crop((0, 0, 880, 600)))
    assert verify(scene.crop((0, 0, 880, 600))).verdict == "verified"
    assert verify(scene.crop((2, 0, 882, 600))).verdict == "no_signature"


def test_a_picture_signed_twice_has_its_words_withheld_until_a_mark_tells_which(store):
    signer, verify = store
    signed = [signer.sign(photo("chelsea")) for _ in range(2)]
    result = verify(photo("chelsea"))
    assert (result.verdict, result.record, result.mark_id) == ("verified", None, None)
    assert said(result, "matches 2 records")
    assert verify(signed[1]).record.caption == "Words"


def test_transparency_is_kept_in_the_record(store):
    signer, verify = store
    image = photo("astronaut").convert("RGBA")
    image.paste((0, 0, 0, 0), (0, 0, 90, 90))
    signer.sign(image)
    assert verify(image).verdict == verify(on_white(image)).verdict == "verified"
    image.paste((255, 255, 255, 255), (20, 20, 60, 60))  # the same on white, but not on black
    assert verify(image).verdict == "no_signature"


def test_a_dropped_profile_is_named(store):
    signer, verify = store
    data = signer.sign_bytes(stored(photo(), "PNG", icc_profile=DISPLAY_P3)).data
    result = verify(np.asarray(Image.open(io.BytesIO(data))))
    assert (result.verdict, result.basis) == ("verified", "record") and said(result, "profile")


def test_a_key_outside_its_dates_vouches_for_no_record(recorded, robust, original, tmp_path):
    key = robust.key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    (signers := tmp_path / "allowed_signers").write_text(f'old valid-before="20200101" {key}\n')
    result = readme_jax.Verifier(signers, records=recorded.store, quick=True).verify(original)
    assert (result.verdict, result.record) == ("unknown_key", None) and said(result, "dates")
