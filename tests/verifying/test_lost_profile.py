"""A copy that lost its colour profile is judged like one that kept it."""

import io
from functools import cache

import pytest
from conftest import repeatable
from pictures import DISPLAY_P3, REC_2020, photo, stored
from PIL import Image

import readme_jax
from readme_jax.imaging.colour import PRIMARIES, matrix_profile


@pytest.fixture(scope="module")
def untagged(robust, tmp_path_factory):
    """A function that signs a photo in a profile and drops it, and a verifier with records."""
    store = tmp_path_factory.mktemp("store")
    signer = readme_jax.Signer(robust.key, records=store, threads=1)

    @cache
    def sign(name, profile):
        with repeatable():
            data = signer.sign_bytes(stored(photo(name), icc_profile=profile)).data
        image = Image.open(io.BytesIO(data)).convert("RGB")
        image.info = {}
        return image

    return sign, readme_jax.Verifier(robust.public, records=store, threads=1).verify


@pytest.mark.parametrize("corner", [(60, 40), (300, 220)])
def test_a_paste_is_altered_with_or_without_the_profile(robust, untagged, corner):
    edited = untagged[0]("coffee", DISPLAY_P3).copy()
    edited.paste(photo("chelsea").crop((150, 100, 200, 150)), corner)
    kept = robust.verify(stored(edited, "JPEG", quality=90, icc_profile=DISPLAY_P3))
    dropped = robust.verify(stored(edited, "JPEG", quality=90))
    assert (kept.verdict, dropped.verdict) == ("altered", "altered")
    assert dropped.regions == kept.regions and "profile_dropped" in dropped.note_codes


@pytest.mark.parametrize("name", ["astronaut", "coffee"])
def test_a_record_keeps_an_honest_copy_verified(robust, untagged, name):
    sign, verify_with_record = untagged
    copy = stored(sign(name, DISPLAY_P3), "JPEG", quality=75)
    assert robust.verify(copy).verdict == "verified"
    result = verify_with_record(copy)
    assert (result.verdict, result.basis) == ("verified", "record")


def test_a_profile_that_only_the_record_holds_is_restored_for_the_seal_too(robust, untagged):
    sign, verify_with_record = untagged
    copy = stored(sign("coffee", REC_2020), "JPEG", quality=90)
    assert robust.verify(copy).verdict == "partial"
    result = verify_with_record(copy)
    assert (result.verdict, result.note_codes) == ("verified", ("record_profile_dropped",))


def test_restoring_a_grey_profile_does_not_hide_added_colour(robust, tmp_path):
    profile = matrix_profile(PRIMARIES[1], 1.8, "L")
    original = stored(photo("astronaut").convert("L"), icc_profile=profile)
    with repeatable():
        data = readme_jax.Signer(robust.key, records=tmp_path, threads=1).sign_bytes(original).data
    grey = Image.open(io.BytesIO(data))
    grey.info = {}
    verify = readme_jax.Verifier(robust.public, records=tmp_path, threads=1).verify
    assert verify(grey).verdict == "verified"

    # Only the mid-tones are tinted, so that no channel clips and the brightness stays as signed.
    neutral = Image.new("L", grey.size, 128)
    redness = grey.point(lambda level: 170 if 70 < level < 185 else 128)
    tinted = Image.merge("YCbCr", (grey, neutral, redness)).convert("RGB")
    assert verify(tinted).verdict == "altered"
