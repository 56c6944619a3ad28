"""Retrained ERPA weights in a model folder."""

import io
import shutil

import jax
import numpy as np
import pytest
from pictures import photo

import readme_jax.jax as rj
from readme_jax import ReadmeError, Signer, Verifier
from readme_jax.networks.backbone import load_backbone
from readme_jax.networks.weights import SHIPPED, read_checked, read_manifest, write_folder
from readme_jax.paper import mark
from readme_jax.paper.weights import has_shipped_decoder

OFFSETS = (0, 5, 7, 18, 19, 22, 28)  # a DCSS that is not the paper's
NETWORKS = ("encoder.onnx", "decoder.onnx")
COMPACT = {name: read_checked(SHIPPED / "robust", name) for name in NETWORKS}


@pytest.fixture(scope="module")
def weights():
    return rj.erpa_train(jax.random.key(0), noise=0.05, offsets=OFFSETS, steps=1000)


def quick_model(folder):
    """The compact networks can serve the paper scheme, and are much quicker than MBRS."""
    write_folder(folder, COMPACT, scheme="paper", strength=True, cpu_slice=16)
    return folder


def test_the_signer_the_verifier_and_the_command_use_them(
    paper, weights, command, tmp_path, monkeypatch
):
    plain, model, write = quick_model(tmp_path / "plain"), quick_model(tmp_path / "own"), mark.write
    rj.erpa_save(weights, model)

    def write_with_errors(backbone, frame, message, rehearse, strength, offsets):
        """One cell of each A patch carries the wrong bit, which only ERPA can repair."""
        top = write(backbone, frame, message ^ np.eye(32, 64, dtype=bool), lambda _: frame, 0.0)
        lossless = (frame + top).round().clip(0, 255).astype(np.uint8)
        bottom = write(backbone, frame, message, lambda _: lossless, 0.0, offsets)
        return np.concatenate([top[:512], bottom[512:]])

    monkeypatch.setattr(mark, "write", write_with_errors)
    Signer(paper.key, model=model, threads=1).sign(photo("rocket")).save(path := tmp_path / "a.bmp")
    assert Verifier(paper.public, model=plain, threads=1).verify(path).verdict == "no_signature"
    assert Verifier(paper.public, model=model, threads=1).verify(path)
    assert command("verify", path, "--key", paper.public, "--model", model).returncode == 0


def test_they_load_as_they_were_saved_and_a_folder_keeps_its_networks(weights, tmp_path):
    rj.erpa_save(rj.erpa_load(), tmp_path / "new")
    assert has_shipped_decoder(load_backbone("paper", tmp_path / "new"))
    quick_model(tmp_path / "own")
    assert rj.erpa_load(tmp_path / "own") is rj.erpa_load()
    rj.erpa_save(weights, tmp_path / "own")
    loaded = rj.erpa_load(tmp_path / "own")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, weights)) and loaded.offsets == OFFSETS
    assert read_manifest(tmp_path / "own")["strength"]
    assert all(read_checked(tmp_path / "own", name) == data for name, data in COMPACT.items())


def test_saving_refuses_what_would_not_work_or_would_lose_a_model(weights, tmp_path):
    for name in ("robust", "inspector"):
        shutil.copytree(SHIPPED / name, tmp_path / name)
    (tmp_path / "file").touch()
    for given, folder, cause in [
        (jax.tree.map(lambda x: np.stack([x, x]), weights), "new", "after a vmap"),
        (jax.tree.map(lambda x: x * np.nan, weights), "new", "must be finite"),
        ({"kernel": 0}, "new", "not ErpaWeights"),
        (weights, "robust", "another scheme"),
        (weights, "inspector", "another kind of model"),
        (weights, "file", "cannot write"),
    ]:
        with pytest.raises(ReadmeError, match=cause):
            rj.erpa_save(given, tmp_path / folder)
    assert not (tmp_path / "new").exists()


def test_a_damaged_file_of_weights_is_named(paper, tmp_path):
    np.savez(small := io.BytesIO(), kernel=np.zeros((2, 2)), bias=np.zeros(2))
    for data in (b"", b"text", small.getvalue()[:60], small.getvalue()):
        write_folder(tmp_path, COMPACT | {"decoder.npz": data}, scheme="paper")
        with pytest.raises(ReadmeError, match=r"decoder\.npz is "):
            Verifier(paper.public, model=tmp_path)
