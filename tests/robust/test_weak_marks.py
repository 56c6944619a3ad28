import logging
import os
from bisect import bisect
from itertools import product

import numpy as np
import onnx
import pytest
from pictures import on_white, photo, posted
from PIL import Image, ImageDraw

import readme_jax
from readme_jax.files.codec import decode
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.keys.keyring import key_hint
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.networks.weights import SHIPPED, write_folder
from readme_jax.robust.claim import layout
from readme_jax.robust.decoding import decode_message, second_reader
from readme_jax.robust.decoding.aided import decode_aided
from readme_jax.robust.decoding.factors import Independent, Mixture, OneOf
from readme_jax.robust.decoding.message import MESSAGE_BITS, decode_with_priors
from readme_jax.robust.decoding.priors import Priors, header_priors
from readme_jax.robust.mark.cells import frame_of, information, read_cells
from readme_jax.robust.recover import read_claim


@pytest.fixture(scope="module")
def backbone():
    return load_backbone("robust", threads=1)


@pytest.fixture(scope="module")
def read(robust, backbone):
    def reading(image, quick=False):
        picture = decode(image if isinstance(image, bytes) else posted(image, kind="PNG"))
        return read_claim(backbone, view_of(picture), keyring_of(robust.public), quick)

    return reading


@pytest.fixture(scope="module")
def weak(signed_small, read, backbone):
    """The best WebP copy that is clearly too weak for the code alone."""
    signing = read(signed_small)
    for quality in range(80, 0, -2):
        copy = posted(signed_small, quality, kind="WEBP")
        frame = frame_of(view_of(decode(copy)).brightness)
        if information(read_cells(backbone, frame, signing.alignment.scale), signing.bits) < 0.385:
            return copy
    raise AssertionError("no copy was weak")


def codeword_of(reading):
    return layout.gather(np.where(reading.bits, 1, -1)) > 0


def most_erased(decoder, reading):
    """How many cells can be lost from a perfect reading, to the nearest 20."""
    cells = np.where(reading.bits, 8.0, -8.0)
    order = np.random.default_rng(0).permutation(cells.size).reshape(cells.shape)
    message, counts = codeword_of(reading)[:MESSAGE_BITS], range(2000, 2900, 20)

    def fails(count):
        return not np.array_equal(decoder(cells * (order >= count)), message)

    return counts[bisect(counts, False, key=fails)] - 20


def test_factors_advise_as_a_sum_over_all_their_values_does(random):
    places, log_odds = np.arange(6), random.normal(0, 2, 6)
    values = np.array(list(product((0, 1), repeat=6)))
    chances, listed = random.uniform(0.1, 0.9, 6), [5, 17, 60]
    one_of = OneOf(Independent(places, chances), 1.0 * values[listed], np.array([0.5, 0.2, 0.1]))
    of_list = 0.2 * np.where(values, chances, 1 - chances).prod(1)
    of_list[listed] += one_of.chances
    mixture = Mixture(places, random.dirichlet(np.ones(4), (2, 3)), np.array([0.6, 0.3]))
    of_mixture = np.einsum("h,ha,hb,hc->abc", mixture.chances, *mixture.tables.swapaxes(0, 1))
    for factor, prior in ((one_of, of_list), (mixture, of_mixture.ravel() + 0.1 / 64)):
        weights = prior * np.exp(values @ log_odds)
        expected = np.log(weights @ values / (weights @ (1 - values))) - log_odds
        assert np.allclose(factor.advice(log_odds), expected)


@pytest.mark.parametrize(
    ("kind", "least"), [("colour", 380), ("grey", 310), ("cut-out", 210), ("flattened", 210)]
)
def test_a_copy_predicts_much_of_its_claim(robust, read, kind, least):
    image = photo("astronaut").convert("L" if kind == "grey" else "RGB")
    if transparent := kind in ("cut-out", "flattened"):
        ImageDraw.Draw(mask := Image.new("L", image.size)).ellipse((-20, -20, 531, 531), 255)
        image.putalpha(mask)
    signed = robust.sign(image)
    reading = read(posted(on_white(signed) if kind == "flattened" else signed, 90, kind="WEBP"))
    priors = Priors(reading.alignment, [key_hint(reading.key)])
    assert transparent in priors.transparencies
    factors, signs = priors.whole_claim(transparent), 2.0 * codeword_of(reading) - 1
    places = np.concatenate([factor.places for factor in factors])
    assert len(set(places)) == len(places)
    advice = np.concatenate([factor.advice(np.zeros(len(factor.places))) for factor in factors])
    assert (1 - np.logaddexp(0, -advice * signs[places]) / np.log(2)).sum() > least


@pytest.mark.parametrize("kept", [(0, 0, 1800, 1200), (0, 0, 1300, 1200)])
def test_priors_stretch_the_code(signed, read, kept):
    reading = read(posted(signed.crop(kept), 90))
    priors = Priors(reading.alignment, [key_hint(reading.key)]).whole_claim(False)
    helped = most_erased(lambda cells: decode_with_priors(cells, priors), reading)
    assert helped > most_erased(decode_message, reading) + (260 if reading.whole else 140)


def test_a_long_list_of_keys_still_settles_the_hint(random):
    hints = random.integers(1 << 32, size=1000).tolist()
    signs = 2.0 * (hints[7] >> np.arange(32)[::-1] & 1) - 1
    advice = header_priors(hints)[-1].advice(6 * signs * (np.arange(32) % 2))
    assert (advice * signs)[::2].min() > 4


def test_priors_from_another_picture_and_key_cost_nothing(signed, signed_small, read):
    reading, wrong = read(signed), Priors(read(signed_small).alignment, [1234]).whole_claim(False)
    helped = most_erased(lambda cells: decode_with_priors(cells, wrong), reading)
    assert helped >= most_erased(decode_message, reading) > 2300


def test_a_weak_copy_verifies_and_keeps_the_decoders_own_log_odds(robust, weak, read, backbone):
    reading = read(weak)
    assert reading.aided and robust.verify(weak).verdict == "verified"
    alignment = reading.alignment
    own = read_cells(backbone, alignment.frame, alignment.scale * alignment.gain)
    assert np.array_equal(reading.log_odds, own)


def test_the_signers_own_check_gets_no_help(robust, weak):
    assert not robust.signer._verifies(decode(weak))


def test_a_weak_mark_is_not_vouched_for_by_another_key(weak):
    result = readme_jax.verify(weak, readme_jax.generate_key().public_key())
    assert (result.verdict, result.note_codes, result.key_id) == ("no_signature", ("traces",), None)


def test_a_weak_mark_that_is_misread_is_not_called_a_strangers(robust, weak, monkeypatch):
    """These three bits change only 25 cells, so a weak copy can decode with them wrong."""
    wrong = np.isin(np.arange(MESSAGE_BITS), (586, 1217, 1440))
    monkeypatch.setattr(
        "readme_jax.robust.recover.decode_aided", lambda *given: decode_aided(*given) ^ wrong
    )
    result = robust.verify(weak)
    assert (result.verdict, result.note_codes) == ("no_signature", ("traces",))


def test_priors_alone_make_no_message(read, signed_small, random):
    reading = read(signed_small)
    priors = Priors(reading.alignment, [key_hint(reading.key)]).whole_claim(False)
    for cells in (np.zeros((64, 64)), random.normal(0, 2, (64, 64))):
        assert decode_with_priors(cells, priors) is None


@pytest.mark.parametrize(("kind", "quality", "longer"), [("WEBP", 75, 1400), ("JPEG", 55, 800)])
def test_the_second_reader_finds_more(signed, read, backbone, kind, quality, longer):
    signing, view = read(signed), view_of(decode(posted(signed, quality, longer, kind)))
    frame, scale = frame_of(view.brightness), signing.alignment.scale
    first = read_cells(backbone, frame, scale)
    second = second_reader.reread_cells(frame, first, scale, (0, 0, *view.size))
    assert information(second, signing.bits) > information(first, signing.bits) + 0.02


def test_the_second_reader_serves_only_weak_marks_and_the_shipped_decoder(
    robust, signed_small, weak, tmp_path, caplog
):
    second_reader._session.cache_clear()
    decoder = onnx.load(SHIPPED / "robust/decoder.onnx")
    decoder.doc_string = "another decoder, as far as its checksum can tell"
    files = {
        "encoder.onnx": (SHIPPED / "robust/encoder.onnx").read_bytes(),
        "decoder.onnx": decoder.SerializeToString(),
    }
    write_folder(tmp_path, files, scheme="robust", strength=True)
    assert robust.verify(signed_small)
    assert robust.verify(photo("rocket")).verdict == "no_signature"
    with caplog.at_level(logging.DEBUG, "readme_jax"):
        readme_jax.Verifier(robust.public, model=tmp_path, threads=1).verify(weak)
    assert "with priors" in caplog.text and second_reader._session.cache_info().currsize == 0
    assert robust.verify(weak) and second_reader._session.cache_info().currsize == 1


def test_a_copy_of_the_shipped_model_gives_the_same_results(robust, weak, tmp_path, caplog):
    """The manifest is written as the releases had it, since users keep their copies."""
    files = {path.name: path.read_bytes() for path in (SHIPPED / "robust").glob("*.onnx")}
    write_folder(tmp_path, files, scheme="robust", strength=True, cpu_slice=16)
    with caplog.at_level(logging.DEBUG, "readme_jax"):
        result = readme_jax.Verifier(robust.public, model=tmp_path, threads=1).verify(weak)
    assert "the second reader's cells" in caplog.text
    assert result and result.to_dict() == robust.verify(weak).to_dict()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_second_reader_survives_a_fork(backbone):
    frame = frame_of(view_of(Picture(np.asarray(photo()))).brightness)
    given = frame, read_cells(backbone, frame, 1), 1, (0, 0, 600, 400)
    expected = second_reader.reread_cells(*given)
    if not (child := os.fork()):
        try:
            os._exit(0 if np.allclose(second_reader.reread_cells(*given), expected) else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
