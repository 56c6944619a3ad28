"""Tracing copies to their signings, and never to another."""

import shutil
from base64 import b64decode

import numpy as np
import pytest
from archive import named, piece, recoded, shared_archive, skewed, tracer_for, view
from conftest import FIXED_KEY, ROOT, repeatable
from pictures import photo
from PIL import Image, ImageEnhance, ImageOps

import readme_jax
from readme_jax.keys.lists import keyring_of
from readme_jax.records.lookup import records_in
from readme_jax.tracing.identification import identify
from readme_jax.tracing.indexing import remove_records
from readme_jax.tracing.registration import place
from readme_jax.tracing.results import Identity, IndexState
from readme_jax.tracing.warping import UNIT_SQUARE, projected, scaling

KEYS = keyring_of(FIXED_KEY.public_key())


@pytest.fixture
def archive(tmp_path_factory):
    with repeatable():
        yield shared_archive(tmp_path_factory.getbasetemp())


def record_of(signed):
    return next(records_in(signed.record.read_bytes(), KEYS))


def corners(placement):
    return projected(placement.homography, UNIT_SQUARE)


def bounds(placement):
    return [*placement.outline.min(0), *placement.outline.max(0)]


def contenders(trace):
    return {each.statement.mark_id for each in (trace.record, *trace.rivals)}


def test_a_piece_names_its_own_customer_and_its_place(archive):
    for signed in (archive.first, archive.second):
        found = archive.trace(piece(signed.image))
        assert named(found) == signed.mark_id
        assert found.bit_accuracy > 0.8 and not found.more_pictures
    expected = [[-250, -150], [650, -150], [650, 450], [-250, 450]]
    assert np.allclose(corners(found.placement), expected, atol=0.5)
    assert np.allclose(bounds(found.placement), [0, 0, 400, 270], atol=0.01)
    assert found.placement.covered.mean() == pytest.approx(0.2, abs=0.015)
    assert not found.log_odds[~found.placement.covered].any()
    assert not found.placement.homography[[0, 1, 2, 2], [1, 0, 0, 1]].any()


def test_a_dark_mirror_image_in_perspective(archive):
    places = [[120, 60], [800, 20], [860, 570], [60, 480]]
    dark = ImageEnhance.Brightness(ImageOps.mirror(archive.second.image)).enhance(0.5)
    found = archive.trace(recoded(skewed(dark, places)))
    assert named(found) == archive.second.mark_id
    assert found.placement.mirrored and found.placement.in_perspective
    assert np.allclose(corners(found.placement)[[1, 0, 3, 2]], places, atol=0.5)


def test_the_outline_leaves_out_the_black_corners_of_a_turned_piece(archive):
    turned = archive.first.image.crop((250, 150, 650, 450)).rotate(30, Image.BICUBIC, expand=True)
    found = archive.trace(recoded(turned))
    assert named(found) == archive.first.mark_id and not found.placement.in_perspective
    assert 0.93 < found.placement.area / (400 * 300) < 1.01


def test_a_signed_corner_in_a_fake_is_only_a_corner(archive):
    fake = photo("chelsea", (900, 600))
    fake.paste(archive.first.image.crop((0, 0, 400, 260)))
    found = archive.trace(recoded(fake))
    assert named(found) == archive.first.mark_id
    assert np.allclose(bounds(found.placement), [0, 0, 400, 260], atol=12)


def test_a_paste_stays_inside_the_outline(archive):
    edited = piece(archive.first.image).copy()
    edited.paste(photo("chelsea", (60, 60)), (150, 0))
    assert archive.trace(edited).placement.area == pytest.approx(400 * 270)


def test_a_collage_gives_its_largest_picture(archive):
    page = photo("chelsea", (1100, 700))
    page.paste(archive.astronaut.image.resize((380, 380), Image.LANCZOS), (20, 30))
    page.paste(archive.second.image.resize((660, 440), Image.LANCZOS), (420, 220))
    found = archive.trace(recoded(page))
    assert named(found) == archive.second.mark_id and found.more_pictures
    assert np.allclose(bounds(found.placement), [420, 220, 1080, 660], atol=3)


def test_a_picture_with_no_landmarks_is_found_by_its_fingerprint(archive, tmp_path):
    archive = archive.copied_to(tmp_path / "store")
    signed = archive.sign(photo("rocket"))  # the index has none of its landmarks
    found = archive.trace(recoded(ImageOps.mirror(signed.image)))
    assert named(found) == signed.mark_id and found.placement.mirrored


def test_the_unsigned_original_only_resembles_its_record(archive):
    for copy in (archive.original, piece(archive.original)):
        found = archive.trace(copy)
        assert found.identity is Identity.UNMARKED and abs(found.score) < 4


@pytest.mark.parametrize("size", [(451, 300), (1, 1), (3000, 2), (20, 20)])
def test_an_unrelated_picture_finds_nothing(archive, size):
    for image in (photo("chelsea", size), Image.new("RGB", size, "grey")):
        assert archive.search(image) == (None, IndexState.CURRENT, None)


def test_a_reading_that_is_not_a_number_names_nobody(archive):
    found = archive.trace(piece(archive.first.image))
    said = found.record.statement
    messages = {said.mark_id: b64decode(said.message)}
    readings = np.full((1, 64, 64), np.nan)
    assert not identify(readings, found.placement, found.record, messages, {}.get).passed


def test_an_average_of_two_copies_names_neither(archive):
    found = archive.trace(piece(Image.blend(archive.first.image, archive.second.image, 0.5)))
    assert found.identity is Identity.SEVERAL
    assert contenders(found) == {archive.first.mark_id, archive.second.mark_id}


def test_a_withdrawn_signing_is_not_named_and_nor_is_its_twin(archive, tmp_path):
    archive = archive.copied_to(tmp_path / "store")
    stale = archive.index.read_bytes()
    remove_records(archive.store, [archive.second.mark_id])
    assert archive.trace(piece(archive.second.image)).identity is Identity.OTHER_SIGNING
    archive.index.write_bytes(stale)
    found = archive.trace(piece(archive.second.image))
    assert found.identity is Identity.OTHER_SIGNING
    assert found.record.statement.mark_id == archive.first.mark_id


def test_only_the_callers_keys_vouch(archive, tmp_path):
    archive, other = archive.copied_to(tmp_path / "store"), readme_jax.generate_key()
    assert archive.trace(piece(archive.first.image), keys=other.public_key()) is None
    theirs = archive.sign(archive.original, other, strength="strong")
    readme_jax.index_records(archive.store)
    assert not archive.trace(piece(theirs.image)).passed
    both = [other.public_key(), FIXED_KEY.public_key()]
    assert named(archive.trace(piece(theirs.image), keys=both)) == theirs.mark_id


def test_a_crop_that_was_signed_again_is_not_laid_on_the_first_signing_alone(archive, tmp_path):
    archive = archive.copied_to(tmp_path / "store")
    again = archive.sign(archive.first.image.crop((100, 50, 800, 550)))
    readme_jax.index_records(archive.store)
    assert again.mark_id in contenders(archive.trace(recoded(again.image.crop((50, 50, 600, 450)))))


def test_a_whole_copy_is_scored_against_every_signing_with_no_index(archive, tmp_path):
    archive = archive.copied_to(tmp_path / "store")
    archive.index.unlink()
    tracer, first = archive.tracer(), record_of(archive.first)
    copy = view(recoded(archive.second.image.resize((450, 300), Image.LANCZOS), 45))
    assert named(tracer.identify(copy, first, scaling(450, 300))) == archive.second.mark_id
    plain = tracer.identify(view(archive.original), first, scaling(900, 600))
    assert plain.identity is Identity.UNMARKED
    no_store = tracer_for(None, KEYS)
    assert no_store.identify(copy, first, scaling(450, 300)).identity is Identity.OTHER_SIGNING
    sent = [record_of(archive.second)]
    assert named(no_store.identify(copy, first, scaling(450, 300), sent)) == archive.second.mark_id


def test_a_copy_is_placed_on_a_known_record(archive):
    record, copy = record_of(archive.first), ImageOps.flip(piece(archive.first.image))
    assert np.allclose(corners(place(view(copy), record))[0], [-250, 420], atol=0.5)
    assert place(view(photo("chelsea")), record) is None


def test_a_released_record_that_states_no_message_is_traced_by_its_reference(tmp_path):
    vectors = ROOT / "tests/vectors/records"
    store = shutil.copytree(vectors / "store", tmp_path / "store")
    readme_jax.index_records(store)
    whole = Image.open(vectors / "embedded.jpg")
    copy = whole.crop((0, 0, whole.width * 0.6, whole.height * 0.6))
    found = tracer_for(store, vectors / "records.pub").trace(view(copy)).trace
    assert named(found) == next(store.glob("*/*.c2pa")).stem
    assert found.record.statement.message is None
