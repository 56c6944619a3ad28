"""A picture's own fine pattern leaves no room to write in, where there is a record."""

import cv2
import numpy as np
import pytest
from pictures import photo, posted

import readme_jax
from benchmarks.disguises import coded, patterned, words
from benchmarks.textures import halftone


@pytest.fixture(scope="module")
def with_records(robust, tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    signer = readme_jax.Signer(robust.key, records=store, threads=1)
    return signer.sign, readme_jax.Verifier(robust.public, records=store, threads=1).verify


def test_a_word_cannot_be_drawn_by_weakening_a_halftone(with_records):
    sign, verify = with_records
    signed = sign(halftone(photo("coffee", (3000, 2000)), np.random.default_rng(2)))
    assert verify(posted(signed, 85)).basis == "record"

    pixels = np.asarray(signed, np.float32)
    ink = cv2.GaussianBlur(words(signed.size), (0, 0), 1.5)[..., None]
    forged = pixels + ink * (cv2.GaussianBlur(pixels, (0, 0), 1) - pixels)
    for _ in range(4):  # puts back all that the reference can see
        forged = (forged + cv2.GaussianBlur(pixels - forged, (0, 0), 1.4)).clip(0, 255)
    result = verify(coded(forged))
    assert (result.verdict, result.note_codes) == ("partial", ("record_finer_detail",))


def test_a_patterned_patch_frees_its_sixteenth_from_the_seal_but_not_from_the_record(
    robust, with_records
):
    sign, verify = with_records
    pixels = np.asarray(photo("rocket", (2048, 1440)), np.float32)
    patch, word = np.zeros((2, 1440, 2048, 1), np.float32)
    patch[20:68, 20:68] = 1
    word[160:340, 100:500] = words((400, 180), "FAKE")
    signed = sign(patterned(pixels, patch).round().astype(np.uint8))
    assert verify(signed).basis == "record"

    forged = coded(patterned(signed.astype(np.float32), word))
    assert robust.verify(forged).basis == "seal"  # the limit that security.md states
    result = verify(forged)
    assert result.verdict == "partial" and "record_finer_detail" in result.note_codes
