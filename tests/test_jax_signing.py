"""Signing arrays: `sign` in and out of a trace, `sign_batch`, and `Signer.sign_pixels`."""

import logging
import os
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from pictures import difference, photo, stored
from PIL import Image
from threadpoolctl import threadpool_info, threadpool_limits

import readme_jax
import readme_jax.jax as rj
from readme_jax import ExternalKey, ReadmeError, Signer
from readme_jax.errors import KeyFailure
from readme_jax.jax.blas import one_blas_thread

FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
NOISE = np.random.default_rng(0).integers(0, 256, (256, 256, 3), np.uint8)  # its mark is fragile

pytestmark = pytest.mark.filterwarnings("ignore::readme_jax.jax.FragileMarkWarning")


@pytest.fixture(scope="module")
def pair():
    return np.stack([photo(name, (400, 336)) for name in ("coffee", "rocket")])


@pytest.fixture
def sign(robust):
    return partial(rj.sign, signer=robust.signer)


def verified_ids(robust, signed, low=0, high=255):
    """Saves each picture as a PNG, and gives the mark IDs with which they verify."""
    images = np.asarray(signed.image).astype(np.float32).reshape(-1, *signed.image.shape[-3:])
    levels = ((images - low) * 255 / (high - low)).round().astype(np.uint8)
    results = [robust.verify(stored(Image.fromarray(each), compress_level=0)) for each in levels]
    given = [row.tobytes().hex() for row in np.asarray(signed.mark_id).reshape(-1, 16)]
    assert all(results) and np.all(signed.ok) and [each.mark_id for each in results] == given
    return given


def test_every_transformation_signs_each_picture_anew(robust, sign, pair):
    def scanned(images):
        return jax.lax.scan(lambda _, image: (None, sign(image)), None, images)[1]

    constant, twins = jax.jit(lambda: sign(pair[0])), np.stack([pair[0]] * 2)
    nested = jax.jit(jax.vmap(jax.vmap(sign, in_axes=2, out_axes=0)))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = [
            sign(pair[0]),
            jax.vmap(sign)(pair),
            *jax.jit(lambda image: (sign(image), sign(image)))(pair[0]),
            constant(),
            constant(),
            scanned(twins),
            nested(np.moveaxis(twins, 0, 2)[None]),
        ]
    assert all(each.image.dtype == each.mark_id.dtype == jnp.uint8 for each in results)
    assert results[0].ok.dtype == bool and results[0].mark_id.shape == (16,)
    ids = [mark_id for signed in results for mark_id in verified_ids(robust, signed)]
    assert len(ids) == len(set(ids)) == 11


@pytest.mark.parametrize("kind", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_a_generators_range_is_clipped_and_kept(robust, sign, pair, kind):
    overshooting = ((pair[:1] / 127.5 - 1) * 1.1).astype(kind)
    signed = jax.jit(jax.vmap(partial(sign, value_range=(-1, 1))))(overshooting)
    batch = rj.sign_batch(overshooting, robust.signer, value_range=(-1, 1))
    for images in (signed.image, batch):
        assert images.dtype == kind and images.min() == -1 and images.max() <= 1
        assert difference(images, overshooting.astype(np.float32).clip(-1, 1)) < 0.04
        assert all(rj.verify_batch(images, robust.verifier, value_range=(-1, 1)))
    verified_ids(robust, signed, -1, 1)


def test_a_picture_that_cannot_be_signed_is_unchanged_and_the_rest_go_on(
    robust, sign, pair, caplog
):
    images = np.ones((4, 336, 400, 4), np.float32)
    images[..., :3] = pair[[0, 0, 0, 1]] / 255
    images[0, ..., 3] = 0  # wholly transparent
    images[1, 5, 5, 0] = np.nan
    images[2] = images[2] * 2 - 1
    signed = jax.device_get(jax.jit(jax.vmap(sign))(images))
    assert signed.ok.tolist() == [False, False, False, True] and not signed.mark_id[:3].any()
    assert np.array_equal(signed.image[:3], images[:3], equal_nan=True)
    verified_ids(robust, rj.Signed(*(each[3] for each in signed)), 0, 1)
    causes = sorted(r.getMessage() for r in caplog.records if "not signed" in r.getMessage())
    assert len(causes) == 3 and "transparent" in causes[0] and "value_range=(-1, 1)" in causes[2]
    assert not sign(pair[0, :100]).ok and "at least 256" in caplog.text


@pytest.mark.parametrize("traced", [False, True])
def test_a_failure_of_the_key_or_the_store_is_an_error(robust, pair, tmp_path, traced):
    def refuse(data):
        raise TimeoutError("the vault is shut")

    remote = Signer(ExternalKey(robust.key.public_key(), refuse), threads=1)
    keeping = Signer(robust.key, records=tmp_path / "store", threads=1)
    shutil.rmtree(tmp_path / "store")
    (tmp_path / "store").write_text("a file in the folder's place")
    # JAX reports an error in a callback under a type of its own choice.
    kind = (jax.errors.JaxRuntimeError, ValueError) if traced else ReadmeError
    for signer, cause in ((remote, "the vault is shut"), (keeping, "store")):
        sign = partial(rj.sign, signer=signer)
        with pytest.raises(kind, match=cause):
            jax.block_until_ready((jax.jit(sign) if traced else sign)(pair[0]))
    with pytest.raises(KeyFailure, match="item 0 of the batch"):
        rj.sign_batch(pair, remote)


def test_an_unused_result_is_not_signed_and_a_used_one_has_its_record(robust, pair, tmp_path):
    sign = partial(rj.sign, signer=Signer(robust.key, records=tmp_path, threads=1))
    jax.jit(lambda image: (sign(image), image)[1])(pair[0]).block_until_ready()
    assert not list(tmp_path.rglob("*.c2pa"))
    image = np.asarray(jax.jit(sign)(pair[0]).image)
    assert readme_jax.Verifier(robust.public, records=tmp_path).verify(image).basis == "record"


def test_the_gradient_of_sign_is_the_identity(sign, pair, random):
    weights = random.random(pair[0].shape, np.float32)

    def loss(image):
        return (sign(image, value_range=(-1, 1)).image * weights).sum()

    _, gradient = jax.jit(jax.value_and_grad(loss))(pair[0] / np.float32(127.5) - 1)
    assert np.array_equal(gradient, weights)


def test_misuse_is_named_while_tracing(robust, paper, sign, pair):
    floats = pair[0] / np.float32(255)
    for function, image, cause in [
        (sign, pair, "vmap over a batch"),
        (sign, pair[0].transpose(2, 0, 1), "1 to 4 channels.*put its channels last"),
        (sign, pair[0].astype(np.int32), "uint8 or float"),
        (partial(sign, signer=robust.key), floats, "needs a readme_jax.Signer"),
        (partial(sign, signer=paper.signer), floats, "keep_size=True"),
        (partial(sign, signer=Signer(robust.key, c2pa=True)), floats, "pass records="),
        (partial(sign, value_range=(1, -1)), floats, "black and then white"),
        (partial(sign, value_range=1), floats, "two fixed numbers"),
        (lambda x: sign(x, value_range=(0, x.max())), floats, "two fixed numbers"),
        (partial(sign, value_range=(10, 11)), floats.astype(jnp.bfloat16), "cannot hold 256"),
    ]:
        with pytest.raises(ReadmeError, match=cause):
            jax.eval_shape(function, image)


def test_a_batch_outside_its_range_is_told_what_to_pass(robust, pair):
    with pytest.raises(ReadmeError, match=r"item 0 .* value_range=\(-1, 1\)"):
        rj.sign_batch(pair / 127.5 - 1, robust.signer)
    with pytest.raises(ReadmeError, match=r"item 0 .* value_range=\(-1, 1\)"):
        rj.verify_batch(pair / 127.5 - 1, robust.verifier)
    assert rj.sign_batch(pair[:0], robust.signer).shape == pair[:0].shape
    assert jax.jit(jax.vmap(partial(rj.sign, signer=robust.signer)))(pair[:0]).ok.shape == (0,)


def test_fragile_marks_give_one_warning_a_batch(robust, sign, caplog):
    batch = np.stack([NOISE, NOISE[::-1]])
    for function in (partial(rj.sign_batch, signer=robust.signer), jax.jit(jax.vmap(sign))):
        with pytest.warns(rj.FragileMarkWarning, match="2 of 2") as caught:
            jax.block_until_ready(function(batch))
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING):
        sturdy = rj.sign_batch(np.asarray(photo("rocket"))[None], robust.signer)
        rj.sign_batch(sturdy, robust.signer)
    assert "already carried a signature" in caplog.text


def test_a_batch_of_bytes_leaves_xla_no_large_constant_to_fold(robust):
    images = jax.ShapeDtypeStruct((32, 512, 512, 3), jnp.uint8)
    text = jax.jit(jax.vmap(partial(rj.sign, signer=robust.signer))).lower(images).as_text()
    compared = [line for line in text.splitlines() if "stablehlo.compare" in line]
    assert compared and not any("512x512" in line for line in compared)


def test_blas_rests_until_the_last_of_two_overlapping_batches_ends():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        if not counts():
            pytest.skip("this NumPy has no BLAS threads of its own")
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() == {1}
        assert counts() == {2}


def test_sign_pixels_gives_the_mark_id_and_the_notices(robust):
    for image in (photo("rocket"), jnp.asarray(photo("rocket")) / 255):
        result = robust.signer.sign_pixels(image)
        assert isinstance(result, readme_jax.SignedPixels) and result.notices == ()
        assert isinstance(result.image, Image.Image if image.size == (640, 427) else jax.Array)
        assert robust.verify(result.image).mark_id == result.mark_id == result.to_dict()["mark_id"]
        assert "image" not in result.to_dict() and result.psnr > 35
    assert any("fragile" in text for text in robust.signer.sign_pixels(NOISE).notices)
    with pytest.raises(ReadmeError, match="the image is 256×100"):
        robust.signer.sign_pixels(NOISE[:100])


def test_an_accelerators_callback_signs_as_well(robust, sign, pair, monkeypatch):
    """It runs here from the CPU device, with pixels too few for the deadlock that it has there."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    batch = np.ascontiguousarray(pair[:1, :300, :320, 1:2])
    signed = jax.jit(jax.vmap(sign))(batch)
    assert robust.verify(signed.image[0]).mark_id == signed.mark_id.tobytes().hex()


def run(*arguments, folder=None, **environment):
    line, environment = [sys.executable, *arguments], os.environ | environment
    done = subprocess.run(
        line, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_signing_over_four_devices():
    assert run(ROOT / "tests/sharded_signing.py", **FOUR_DEVICES) == "60 pictures verified\n"


def test_the_guide_for_generators(robust, tmp_path):
    guide = (ROOT / "docs/generators.md").read_text()
    script = tmp_path / "guide.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)))
    readme_jax.save_key(robust.key, tmp_path / "studio")
    printed = run(script, folder=tmp_path, **FOUR_DEVICES)
    assert printed == "".join(re.findall(r"```text\n(.*?)```", guide, re.DOTALL))


def test_the_flax_example():
    lines = run(ROOT / "examples/sign_flax_output.py", **FOUR_DEVICES).splitlines()
    assert [line.split()[:2] for line in lines] == [["verified", "generated"]] * 4
    assert len(set(lines)) == 4
