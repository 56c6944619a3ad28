import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from pictures import photo

import readme_jax.jax as rj
from readme_jax import ReadmeError


@pytest.fixture
def images():
    return jnp.stack([np.asarray(photo(name, (640, 480))) for name in ("coffee", "rocket")])


@pytest.mark.parametrize("kind", [jnp.uint8, jnp.float32, jnp.bfloat16])
def test_a_batch_keeps_its_type(robust, images, kind):
    batch = images if kind == jnp.uint8 else (images / 255).astype(kind)
    signed = rj.sign_batch(batch, robust.signer)
    assert isinstance(signed, jax.Array) and (signed.shape, signed.dtype) == (batch.shape, kind)
    assert all(rj.verify_batch(signed, robust.verifier))
    assert not any(rj.verify_batch(batch, robust.verifier))


def test_a_message_goes_through_jit_vmap_and_scan(images, random):
    def round_trip(image, message):
        bits = jnp.pad(rj.ldpc_encode(message), (0, 128)).reshape(64, 64)
        return rj.ldpc_decode(rj.read(rj.embed(image, bits, 1.0), 1.0).ravel()[:3968])[0]

    messages = random.random((2, 1536)) < 0.5
    assert np.array_equal(jax.jit(jax.vmap(round_trip))(images, messages), messages)
    scanned = jax.lax.scan(
        lambda _, pair: (None, round_trip(*pair)), None, (images / 255, messages)
    )
    assert np.array_equal(scanned[1], messages)


def test_the_paper_network_runs_inside_jit(random):
    image, bits = np.asarray(photo(size=(1024, 1024))), random.random((64, 64)) < 0.5
    read = jax.jit(lambda x, b: rj.read(rj.embed(x, b, scheme="paper"), scheme="paper"))(
        image, bits
    )
    assert np.mean((read > 0) == bits) > 0.99


def test_misuse_is_named_before_any_callback(robust, images):
    with pytest.raises(ReadmeError, match="vmap"):
        rj.read(images)
    with pytest.raises(ReadmeError, match="inside jit"):
        jax.jit(lambda batch: rj.sign_batch(batch, robust.signer))(images)


def test_a_second_picture_compiles_nothing(robust, paper):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    jax.clear_caches()
    for expected, image in ((True, photo()), (False, photo("rocket"))):
        events.clear()
        for keys in (robust, paper):
            assert keys.verify(keys.sign(image))
        if not expected:  # no signature is found until ERPA has been tried too
            assert not paper.verify(image)
        assert any("compile" in name for name in events) == expected


def test_importing_changes_no_setting_and_needs_no_pytorch():
    code = """
import os, sys, jax, PIL.Image
def settings():
    names = [name for name in os.environ if name.startswith(("JAX", "XLA"))]
    return dict(jax.config.values), names, PIL.Image.MAX_IMAGE_PIXELS
before = settings()
import readme_jax.jax
from readme_jax import *
assert settings() == before and "torch" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_flax_example():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/sign_flax_output.py"], capture_output=True, text=True
    )
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["verified"] * 4, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs to be held to one core")
def test_a_pending_input_does_not_hang_a_callback_on_one_core():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, readme_jax.jax as rj
memory = np.zeros(3 * 2**20 + 128, np.uint8)  # JAX copies an unaligned array in the background
image = memory[-memory.ctypes.data % 64 + 16 :][: 3 * 2**20].reshape(1024, 1024, 3)
for function in (rj.read, jax.jit(rj.read), jax.jit(lambda x: rj.embed(x, np.ones((64, 64))))):
    function(image).block_until_ready()
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=25).returncode == 0
