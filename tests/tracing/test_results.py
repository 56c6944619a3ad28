"""What `verify` says about a piece, and about a whole copy whose claim cannot be decoded."""

import io

import numpy as np
import pytest
from archive import Archive, piece, recoded, skewed
from conftest import FIXED_KEY, repeatable
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pictures import overlap, photo, posted, stored
from PIL import Image, ImageDraw, ImageEnhance, ImageOps

import readme_jax
from readme_jax.records.embedded import embedded_in
from readme_jax.records.store import Store

PIECE_BOX = (250, 150, 650, 420)
TILTED_AWAY = [(90, 40), (800, 90), (860, 560), (30, 500)]


@pytest.fixture(scope="module")
def agency(tmp_path_factory):
    """The archive, and a third signing of its coffee which has an id and a caption."""
    agency = Archive(tmp_path_factory.mktemp("agency") / "store")
    words = {"id": "order 3", "caption": "For the third customer", "source": "capture"}
    with repeatable():
        agency.third = agency.sign(agency.original, **words)
    readme_jax.index_records(agency.store)
    return agency


def verify(agency, image, keys=None, **options):
    keys = keys or FIXED_KEY.public_key()
    return readme_jax.Verifier(keys, records=agency.store, threads=1, **options).verify(image)


def worn(image):
    """A whole copy whose claim is lost."""
    return posted(image, 60, 450, "WEBP")


def pasted(image, box):
    edited = image.copy()
    edited.paste(
        photo("astronaut").crop((150, 30, 290, 170)).resize((box[2] - box[0], box[3] - box[1])), box
    )
    return edited


def test_the_command_traces_a_piece_to_its_signing(agency, robust, command, tmp_path):
    piece(agency.third.image).save(tmp_path / "leak.png")
    done = command(
        "verify", "leak.png", "--key", robust.public, "--records", agency.store, "--json"
    )
    (row,) = done.records
    assert (done.returncode, row["verdict"], row["basis"]) == (1, "partial", "record")
    assert (row["mark_id"], row["record"]["id"]) == (agency.third.mark_id, "order 3")
    assert row["trace_score"] > 7 and 0.6 < row["bit_accuracy"] <= 1
    assert {"traced", "cropped"} <= set(row["note_codes"])
    assert "100% of it comes from the signed picture, and shows 20%" in row["notes"][0]
    assert np.allclose(row["corners"], [(-250, -150), (650, -150), (650, 450), (-250, 450)], atol=2)
    assert np.allclose(row["missing"], (250 / 900, 0.25, 250 / 900, 0.3), atol=0.01)
    assert np.allclose(np.ptp(row["traced_outline"], 0), (400, 270), atol=2)


def test_a_decoded_mark_has_a_bit_accuracy_and_no_score(agency):
    result = verify(agency, recoded(agency.first.image))
    assert result.verdict == "verified" and 0.8 < result.bit_accuracy <= 1
    assert (result.trace_score, result.traced_outline) == (None, None)


@pytest.mark.parametrize("option", [{"quick": True}, {"index": False}])
def test_tracing_can_be_turned_off(agency, option):
    result = verify(agency, piece(agency.first.image), **option)
    assert (result.verdict, result.note_codes) == ("no_signature", ())


def test_a_paste_in_a_piece_is_located(agency):
    box = (120, 100, 167, 147)
    result = verify(agency, recoded(pasted(agency.first.image.crop(PIECE_BOX), box), 75))
    assert result.verdict == "altered" and overlap(result.regions[0], box) > 0.5


def test_perspective_excuses_tone_but_not_a_paste(agency):
    copy = ImageEnhance.Brightness(skewed(agency.first.image, TILTED_AWAY)).enhance(0.7)
    honest = verify(agency, recoded(copy))
    assert honest.verdict == "partial" and "in_perspective" in honest.note_codes
    assert np.allclose(honest.corners, TILTED_AWAY, atol=2)
    box = (500, 200, 590, 290)
    edited = verify(agency, recoded(pasted(copy, box), 75))
    assert edited.verdict == "altered" and overlap(edited.regions[0], box) > 0.4


def test_a_mirror_or_a_filter_is_a_change(agency):
    cut = agency.first.image.crop(PIECE_BOX)
    mirrored = verify(agency, recoded(ImageOps.mirror(cut)))
    assert (mirrored.verdict, mirrored.mirrored, mirrored.regions) == ("altered", True, ())
    filtered = verify(agency, recoded(ImageEnhance.Contrast(cut).enhance(1.4)))
    assert filtered.verdict == "altered" and "filtered" in filtered.note_codes
    assert mirrored.mark_id == filtered.mark_id == agency.first.mark_id


@pytest.mark.parametrize("box", [(0, 0, 450, 300), (0, 0, 900, 420)])
def test_a_signed_part_in_a_fake_is_a_piece_and_not_a_small_change(agency, box):
    fake = photo("chelsea", (1100, 800))
    fake.paste(agency.first.image.crop(box), (100, 120))
    result = verify(agency, recoded(fake, 90))
    assert (result.verdict, result.mark_id) == ("partial", agency.first.mark_id)
    assert {"piece", "holds_more"} <= set(result.note_codes)
    found = (*np.min(result.traced_outline, 0), *np.max(result.traced_outline, 0))
    assert overlap(found, np.add(box, (100, 120) * 2)) > 0.9


@pytest.mark.parametrize("coffee_box", [(0, 0, 900, 600), PIECE_BOX])
def test_of_two_signed_pictures_the_larger_is_reported(agency, coffee_box):
    coffee, astronaut = agency.first.image.crop(coffee_box), agency.astronaut.image
    page = Image.new("RGB", (coffee.width + 600, 680), "white")
    page.paste(coffee, (20, 40))
    page.paste(astronaut, (coffee.width + 60, 40))
    result = verify(agency, recoded(page, 90))
    larger = agency.astronaut if coffee_box == PIECE_BOX else agency.first
    assert (result.verdict, result.mark_id) == ("partial", larger.mark_id)
    assert "several_pictures" in result.note_codes


def test_a_piece_of_the_unsigned_original_only_resembles_a_record(agency):
    result = verify(agency, piece(agency.original))
    assert (result.verdict, result.note_codes) == ("no_signature", ("resembles_record",))
    assert (result.key_id, result.mark_id, result.record, result.corners) == (None,) * 4


def test_an_average_of_two_customers_copies_names_neither(agency):
    mean = Image.blend(agency.first.image, agency.third.image, 0.5)
    result = verify(agency, piece(mean))
    assert (result.verdict, result.mark_id, result.record) == ("partial", None, None)
    assert "several_records" in result.note_codes


def test_a_key_outside_its_dates_is_not_named(agency, tmp_path):
    listed = tmp_path / "signers"
    key = FIXED_KEY.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    listed.write_text(f'studio valid-before="20200101" {key}\n')
    result = verify(agency, piece(agency.first.image), listed)
    assert (result.verdict, result.mark_id) == ("unknown_key", None)
    assert result.note_codes == ("key_out_of_date",)


@pytest.mark.parametrize("index", [None, False])
def test_a_worn_whole_copy_names_its_own_customer(agency, index):
    result = verify(agency, worn(agency.third.image), index=index)
    assert result.verdict == "verified" and "matched_by_look" in result.note_codes
    assert (result.mark_id, result.record.id) == (agency.third.mark_id, "order 3")
    assert result.trace_score > 7


def test_a_withdrawn_customers_copy_does_not_name_another(agency, command, tmp_path):
    own = agency.copied_to(tmp_path / "store")
    assert not command(
        "records", "remove", "store", own.first.mark_id, own.second.mark_id
    ).returncode
    copy = verify(own, worn(own.second.image))
    assert (copy.verdict, copy.mark_id, copy.record) == ("verified", None, None)
    assert "other_signing" in copy.note_codes
    original = verify(own, own.original)
    assert (original.verdict, original.mark_id, original.record.id) == ("verified", None, None)
    assert "signing_unconfirmed" in original.note_codes


def test_a_note_says_when_the_index_cannot_be_relied_on(agency, tmp_path):
    own, copy = agency.copied_to(tmp_path / "a store"), piece(agency.first.image)
    own.index.write_bytes(own.index.read_bytes()[:5000])
    assert verify(own, copy).note_codes == ("index_unusable",)
    own.index.unlink()
    result = verify(own, copy)
    assert (result.verdict, result.note_codes) == ("no_signature", ("index_out_of_date",))
    assert f"readme-jax records index '{own.store}'" in result.notes[0]


def test_an_index_needs_its_store(agency):
    with pytest.raises(readme_jax.ReadmeError, match="--records"):
        readme_jax.Verifier(FIXED_KEY.public_key(), index=agency.index)


def test_an_unsigned_original_does_not_stand_in_for_the_edited_copy_beside_it(agency):
    edited = pasted(agency.first.image, (360, 200, 530, 370))
    page = Image.new("RGB", (1640, 680), "white")
    page.paste(edited.resize((720, 480)), (20, 40))
    page.paste(agency.original.crop((100, 0, 800, 600)), (900, 40))
    result = verify(agency, page)
    assert result.verdict == "altered" and overlap(result.box, (20, 40, 740, 520)) > 0.95


def test_transparency_that_shows_only_off_white_keeps_a_piece_from_matching_its_record(agency):
    on_white = np.asarray(agency.first.image.crop(PIECE_BOX), float)
    alpha = np.ones((*on_white.shape[:2], 1))
    alpha[80:180, 100:300, 0] = (1 - on_white[80:180, 100:300].min(2) / 255).clip(0.02)
    rgba = np.dstack([255 - (255 - on_white) / alpha, 255 * alpha])
    result = verify(agency, rgba.round().clip(0, 255).astype(np.uint8))
    assert (result.verdict, result.basis) == ("partial", "summary")
    assert "record_roughly_matches" in result.note_codes


def test_a_transparent_piece_on_black_is_not_a_change_but_a_paste_in_it_is(agency, tmp_path):
    own, cut_out = agency.copied_to(tmp_path / "store"), photo("chelsea", (900, 600))
    alpha = Image.new("L", cut_out.size, 255)
    ImageDraw.Draw(alpha).ellipse((380, 240, 500, 340), fill=0)
    cut_out.putalpha(alpha)
    with repeatable():
        signed = own.sign(cut_out).image
    readme_jax.index_records(own.store)
    page = Image.new("RGB", signed.size, "black")
    page.paste(signed, mask=signed)
    copy = page.crop((230, 130, 680, 450))
    honest = verify(own, recoded(copy, 90))
    assert honest.verdict == "partial" and {"traced", "other_background"} <= {*honest.note_codes}
    assert verify(own, recoded(pasted(copy, (320, 200, 380, 260)), 90)).verdict == "altered"


def test_a_store_that_fails_before_the_mark_is_scored_gives_no_words(agency, tmp_path, monkeypatch):
    own = agency.copied_to(tmp_path / "store")
    Store(own.store).remove([own.first.mark_id, own.second.mark_id])
    read_record = Store.manifest

    def unreachable(*arguments):
        raise readme_jax.ReadmeError("the store went away")

    def read_and_then_fail(store, mark_id):
        monkeypatch.setattr(Store, "index_bytes", unreachable)
        return read_record(store, mark_id)

    monkeypatch.setattr(Store, "manifest", read_and_then_fail)
    result = verify(own, worn(own.second.image))
    assert (result.verdict, result.mark_id, result.record) == ("verified", None, None)
    assert set(result.note_codes) == {"matched_by_look", "record_lookup_failed"}


def test_an_average_names_neither_if_one_record_is_only_in_the_file(agency):
    with repeatable():
        signer = readme_jax.Signer(FIXED_KEY, c2pa=True, source="generated", threads=1)
        data = signer.sign_bytes(stored(agency.original)).data
    mean = Image.blend(agency.second.image, Image.open(io.BytesIO(data)), 0.45)
    start, end = embedded_in(data).span
    # A PNG's signature and header chunk take 33 bytes, and the record's chunk goes after them.
    png = stored(Image.open(io.BytesIO(worn(mean))))
    result = verify(agency, png[:33] + data[start:end] + png[33:])
    assert result.note_codes == ("matched_by_look", "several_records")
    assert (result.mark_id, result.record) == (None, None)
