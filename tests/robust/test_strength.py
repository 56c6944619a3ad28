"""The signer's choice of strength, and its allowance for the output's own coding."""

import io
import pickle

import numpy as np
import onnx
import pytest
from pictures import photo, posted, stored
from PIL import Image

from readme_jax import ReadmeError, Signer, Verifier, index_records
from readme_jax.files.codec import decode
from readme_jax.imaging.frame import patches_to_cells
from readme_jax.imaging.view import view_of
from readme_jax.interface import FAINT_WITHOUT_RECORD, FRAGILE_MARK, SIGNED_AGAIN, load_scheme
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.networks.weights import SHIPPED, write_folder
from readme_jax.robust.mark import cells
from readme_jax.robust.mark.channels import Channel, after_jpeg
from readme_jax.robust.mark.choice import stronger
from readme_jax.robust.mark.marker import TRIAL_BITS, Marker
from readme_jax.robust.mark.strength import COARSE_FROM, COARSE_SCALE


def claim_in(data, robust):
    return load_scheme("robust").read(view_of(decode(data)), keyring_of(robust.public), True).claim


@pytest.mark.parametrize("size", [(640, 427), (1800, 1200)])
def test_keep_holds_the_size_the_tables_and_the_seal(robust, size):
    source = stored(photo("coffee", size), "JPEG", quality=75)
    plain = robust.signer.sign_bytes(source)
    kept = Signer(robust.key, quality="keep", threads=1).sign_bytes(source)
    assert kept.notices == () and len(kept.data) < 1.1 * len(source)
    before, after = (Image.open(io.BytesIO(data)) for data in (source, kept.data))
    assert after.quantization == before.quantization
    assert robust.verify(kept.data) and robust.verify(posted(after, 80, 1280))
    assert claim_in(kept.data, robust).quantiser == claim_in(plain.data, robust).quantiser


def test_a_file_that_grows_by_half_gets_a_notice(robust):
    small, large = (stored(photo(), "JPEG", quality=quality) for quality in (50, 95))
    (notice,) = robust.signer.sign_bytes(small).notices
    assert "grew" in notice and "--quality keep" in notice
    assert robust.signer.sign_bytes(large).notices == ()


@pytest.mark.parametrize("kind", ["jpeg", "webp"])
def test_a_quality_makes_a_smaller_file_that_verifies(robust, kind):
    signer = pickle.loads(pickle.dumps(Signer(robust.private, quality=75, threads=1)))
    low, usual = (s.sign_bytes(stored(photo()), format=kind).data for s in (signer, robust.signer))
    assert len(low) < 0.6 * len(usual) and robust.verify(low)


def test_a_quality_that_no_mark_survives_is_refused_with_its_cause(robust):
    with pytest.raises(ReadmeError, match=r"at quality 3: .* higher --quality"):
        Signer(robust.key, quality=3, threads=1).sign_bytes(stored(photo(), "JPEG"))


def test_a_lossless_file_has_no_quality(robust):
    assert robust.verify(Signer(robust.key, quality=3, threads=1).sign_bytes(stored(photo())).data)


@pytest.mark.parametrize("quality", [0, 101, 7.5, True, "best", "75"])
def test_an_unknown_quality_is_refused(robust, quality):
    with pytest.raises(ReadmeError, match="from 1 to 100, or keep"):
        Signer(robust.key, quality=quality)


@pytest.mark.parametrize("name", ["coffee", "rocket", "chelsea", "astronaut"])
def test_the_smallest_picture_is_called_fragile(robust, name):
    assert FRAGILE_MARK in robust.signer.sign_pixels(photo(name, (256, 256))).notices


@pytest.mark.parametrize(("name", "size"), [("chelsea", (640, 426)), ("rocket", (1920, 1280))])
def test_the_prediction_is_near_what_a_real_jpeg_leaves(name, size):
    backbone, view = load_backbone("robust"), view_of(decode(stored(photo(name, size))))
    marker = Marker(backbone, view, "normal")
    strengths = marker.choice.strengths
    log_odds = marker._read(marker._trial(strengths), Channel.FEED, strengths)
    kept = cells.information(log_odds, TRIAL_BITS)
    assert kept == pytest.approx(marker.choice.kept[Channel.FEED], abs=0.12) and kept > 0.4


@pytest.mark.parametrize("size", [(640, 427), (1500, 1000)])
def test_a_faint_mark_is_fainter_and_verifies_after_a_good_jpeg(robust, size):
    original = photo("rocket", size)
    faint = Signer(robust.key, strength="faint", threads=1).sign_pixels(original)
    assert faint.notices == (FAINT_WITHOUT_RECORD,)
    assert faint.psnr > robust.signer.sign_pixels(original).psnr + 1
    result = robust.verify(posted(faint.image, 85))
    assert (result.verdict, result.basis) == ("verified", "seal")


def test_a_piece_of_a_faint_mark_is_traced(robust, tmp_path):
    signer = Signer(robust.key, strength="faint", records=tmp_path, threads=1)
    _, signed = (signer.sign_pixels(photo("coffee", (900, 600))) for _ in range(2))
    assert signed.notices == ()
    index_records(tmp_path)
    half = posted(signed.image.crop((100, 100, 736, 524)), 75)
    assert (
        Verifier(robust.public, records=tmp_path, threads=1).verify(half).mark_id == signed.mark_id
    )


def test_a_faint_mark_replaces_a_coarse_one(robust, signed_small):
    again = Signer(robust.key, strength="faint", threads=1).sign_pixels(signed_small)
    assert SIGNED_AGAIN in again.notices
    assert robust.verify(posted(again.image, 85)).mark_id == again.mark_id


def test_the_paper_scheme_refuses_faint(paper):
    with pytest.raises(ReadmeError, match="faint relies on tracing"):
        Signer(paper.key, strength="faint")


def test_a_retry_changes_the_scale_only_when_a_fine_mark_can_go_no_further():
    faintest_coarse, fine = np.full(64, COARSE_FROM), np.linspace(-0.5, 0.2, 64)
    assert stronger(faintest_coarse, 0).min() == COARSE_FROM
    assert stronger(fine, 0.3).max() < COARSE_FROM <= stronger(fine, 0.6).min()


def test_the_longest_jpeg_can_be_simulated():
    size = (65500, 300)
    for channel in (Channel.FEED, Channel.HARSH, Channel.GOOD):
        copy = after_jpeg(np.full(size[::-1], 90, np.uint8), channel.posts(size), size)
        assert copy.mean() == pytest.approx(90, abs=2)


def test_half_resolution_reads_as_the_released_decoder_does(signed_small):
    backbone = load_backbone("robust")
    frame = cells.frame_of(np.asarray(signed_small.convert("L")))
    released = patches_to_cells(backbone.decode(cells.grey_patches(frame.copy(), 1 / COARSE_SCALE)))
    assert backbone.has_half
    assert np.allclose(cells.read_cells(backbone, frame, COARSE_SCALE), released, atol=0.02)


def test_another_model_signs_through_its_own_files(robust, tmp_path):
    files = {}
    for name in ("encoder.onnx", "decoder.onnx"):
        model = onnx.load(SHIPPED / "robust" / name)
        model.doc_string = "the same weights, in another file"
        files[name] = model.SerializeToString()
    write_folder(tmp_path, files, scheme="robust", strength=True, cpu_slice=16)
    assert not load_backbone("robust", tmp_path).has_half
    signed = Signer(robust.key, model=tmp_path, threads=1).sign(photo())
    assert robust.verify(posted(signed, 50))
