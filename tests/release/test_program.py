"""A program written against the first release. Add to it; never weaken it.

It uses every public name, argument, flag and JSON field that the release offered.
"""

import json
import subprocess
import sys
from datetime import datetime
from inspect import signature

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from pictures import photo, stored
from PIL import Image

import readme_jax
import readme_jax.jax as rj
import readme_jax.ray as rr

VECTORS = ROOT / "tests/vectors"
PLACE = {"model": ROOT / "weights/robust", "device": "cpu"}
RUN_FLAGS = ["--force", "--json", "--jobs", 1, "--device", "cpu", "--model", PLACE["model"]]


def test_keys(tmp_path):
    key = readme_jax.generate_key(scheme="robust")
    private, public = readme_jax.save_key(key=key, name=tmp_path / "k", passphrase="word")
    opened = readme_jax.load_private_key(path=private, passphrase="word")
    assert opened.public_key() == readme_jax.load_public_key(path=public) == key.public_key()
    assert readme_jax.generate_key("paper").key_size == 2048
    with pytest.raises(readme_jax.ReadmeError):
        readme_jax.load_public_key(private)


def test_signing_and_verifying(robust, tmp_path):
    signer = readme_jax.Signer(
        key=robust.private, strength="strong", keep_size=True, threads=1, **PLACE
    )
    verifier = readme_jax.Verifier(keys=[robust.public], quick=True, threads=1, **PLACE)
    photo().save(source := tmp_path / "a.png")
    done = signer.sign_file(source=source, output=tmp_path / "b.png", force=True, strip=True)
    assert isinstance(done, readme_jax.SignedFile) and done.psnr > 35
    assert (done.output, done.scheme, done.device) == (tmp_path / "b.png", "robust", "cpu")
    assert done.notices == ()
    signed = signer.sign(image=photo())
    for image in (done.output, str(done.output), stored(signed), signed, np.asarray(signed)):
        result = verifier.verify(image=image)
        assert isinstance(result, readme_jax.Verification) and result
        assert (result.verdict, result.scheme, result.key_id) == ("verified", "robust", done.key_id)
        assert (result.regions, result.box, result.missing) == ((), (0, 0, 600, 400), None)
        assert (result.rotation, result.mirrored, result.error) == (0, False, None)
        assert isinstance(result.signed_at, datetime) and isinstance(result.notes, tuple)
    signed = readme_jax.sign(image=photo(), key=robust.key)
    assert readme_jax.verify(image=signed, keys=robust.key.public_key())


def test_results_can_be_made_by_hand(tmp_path):
    names = ["verified", "altered", "partial", "unknown_key", "no_signature", "error"]
    assert [readme_jax.Verdict[name.upper()] for name in names] == names
    assert not readme_jax.Verification(verdict=readme_jax.Verdict.ERROR, error="why")
    fields = {"scheme": "robust", "key_id": "00", "device": "cpu", "psnr": 50.0}
    assert readme_jax.SignedFile(output=tmp_path, **fields).notices == ()
    assert readme_jax.__version__


def test_jax(robust, random):
    image = jnp.asarray(photo())
    signed = rj.sign_batch(images=image[None], signer=robust.signer)
    assert all(rj.verify_batch(images=signed, verifier=robust.verifier))
    message, options = random.random(1536) < 0.5, {"strength": 1.0, "scheme": "robust", **PLACE}
    bits = jnp.pad(rj.ldpc_encode(message=message), (0, 128)).reshape(64, 64)
    log_odds = rj.read(image=rj.embed(image=image, bits=bits, **options), **options)
    found, valid = rj.ldpc_decode(log_odds=log_odds.ravel()[:3968])
    assert valid and np.array_equal(found, message)
    errors = np.arange(64) == 9
    assert np.array_equal(rj.erpa_decode(painted=rj.erpa_paint(errors=errors)) > 0.5, errors)


def test_erpa_still_takes_its_own_offsets_and_a_bare_layer():
    painted = rj.erpa_paint(np.arange(64) == 9, offsets=(0,))
    layer = (20 * np.eye(64, dtype=np.float32), np.full(64, -10, np.float32))
    assert np.array_equal(rj.erpa_decode(painted, weights=layer) > 0.5, painted)


def test_jax_reads_what_the_release_embedded():
    log_odds = rj.read(np.asarray(Image.open(VECTORS / "embedded.png")), 1.0)
    assert np.mean((log_odds > 0) == (np.arange(4096).reshape(64, 64) % 3 == 0)) > 0.99


def test_ray_takes_the_same_arguments():
    """The stages themselves run in `tests/batch`, where one Ray serves them all."""
    place = {"workers": 1, "model": None, "device": "cpu"}
    options = {"force": True, "strip": True, "strength": "strong", "keep_size": True}
    assert signature(rr.sign_dataset).bind(dataset=None, key="k", **options, **place)
    assert signature(rr.verify_dataset).bind(dataset=None, keys="k", quick=True, **place)


def test_the_command(command, tmp_path):
    secret = {"README_JAX_PASSPHRASE": "word"}
    assert command("--version").stdout.startswith("readme-jax ")
    assert command("keygen", "k", "--scheme", "robust", "--encrypt", env=secret).returncode == 0
    photo().save(tmp_path / "a.jpg")
    flags = ["--format", "png", "--strength", "strong", "--strip", "--keep-size", *RUN_FLAGS]
    (signed,) = command(
        "sign", "a.jpg", "--key", "k.key", "--out", "o/", *flags, env=secret
    ).records
    expected = {"path": "a.jpg", "status": "signed", "output": "o/a.png", "scheme": "robust"}
    expected |= {"device": "cpu", "notices": [], "error": None}
    assert signed.items() >= expected.items() and signed["psnr"] > 35

    keys = ["--key", "k.pub", "--key", VECTORS / "robust.pub"]
    done = command("verify", "o/a.png", *keys, "--map", "m.png", "--quick", *RUN_FLAGS)
    (found,) = done.records
    expected = {"path": "o/a.png", "verdict": "verified", "scheme": "robust", "map": "m.png"}
    expected |= {"key_id": signed["key_id"], "regions": [], "box": [0, 0, 600, 400], "error": None}
    expected |= {"missing": None, "rotation": 0, "mirrored": False}
    assert done.returncode == 0 and found.items() >= expected.items()
    assert datetime.strptime(found["signed_at"], "%Y-%m-%dT%H:%M:%SZ")
    assert isinstance(found["notes"], list)
    assert all("--ray" in command(name, "--help").stdout for name in ("sign", "verify"))


def test_a_crops_fields(command):
    line = ["verify", VECTORS / "robust-crop.jpg", "--key", VECTORS / "robust.pub", "--json"]
    done = command(*line)
    found = json.loads(done.stdout)
    assert (done.returncode, found["verdict"]) == (1, "partial")
    assert min(found["box"]) < 0 < max(found["missing"]) < 1


def test_the_trainer_is_still_a_module():
    line = [sys.executable, "-m", "readme_jax.paper.train_erpa", "--help"]
    assert "--seed" in subprocess.run(line, capture_output=True, text=True).stdout
