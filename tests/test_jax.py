import os
import subprocess
import sys
import warnings

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from conftest import ROOT
from pictures import difference, photo

import readme_jax.jax as rj
from readme_jax import ReadmeError
from readme_jax.imaging.picture import Picture
from readme_jax.interface import load_scheme
from readme_jax.networks.weights import SHIPPED, write_folder
from readme_jax.robust.mark.cells import information

BITS = np.random.default_rng(0).random((64, 64)) < 0.5


@pytest.fixture
def images():
    return jnp.stack([np.asarray(photo(name, (640, 480))) for name in ("coffee", "rocket")])


@pytest.fixture(scope="module")
def small():
    """One size for most tests, since each size compiles."""
    return np.asarray(photo("chelsea", (384, 288)))


@pytest.fixture(scope="module")
def other_model(tmp_path_factory):
    """The shipped networks in other files, so they go through the callback."""
    files = {}
    for name in ("encoder.onnx", "decoder.onnx"):
        model = onnx.load(SHIPPED / "robust" / name)
        model.doc_string = "a copy"
        files[name] = model.SerializeToString()
    folder = tmp_path_factory.mktemp("model")
    write_folder(folder, files, scheme="robust", strength=True, cpu_slice=16)
    return folder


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


@pytest.mark.parametrize(
    ("size", "strength", "contrast"),
    [((384, 288), 1.0, 1), ((384, 288), 0.0, 3), ((1901, 1403), -1.0, 2), ((2100, 700), 2.0, 1)],
    ids=["enlarged", "clipped", "odd and halved", "wide"],
)
def test_native_and_onnxruntime_write_and_read_the_same(size, strength, contrast):
    image = ((np.asarray(photo("coffee", size)) - 100.0) * contrast + 100).clip(0, 255).astype("u1")
    host = load_scheme("robust", threads=1)
    theirs = host.embed_bits(Picture(image), BITS, strength).pixels
    ours = np.asarray(rj.embed(image, BITS, strength))
    assert difference(ours, image) == pytest.approx(difference(theirs, image), rel=0.03)
    coarse_warp = size[0] % 2 and cv2.__version__ < "5"  # which rounds to 1/32 of a pixel
    assert difference(ours, theirs) < (0.55 if coarse_warp else 0.5) * difference(theirs, image)
    expected = information(host.read_bits(Picture(theirs), strength), BITS)
    assert expected > 0.5
    assert information(host.read_bits(Picture(ours), strength), BITS) > expected - 0.015
    assert information(np.asarray(rj.read(theirs, strength)), BITS) > expected - 0.015


def test_only_another_model_calls_back(small, other_model):
    def traced(**options):
        trace = jax.make_jaxpr(lambda x: rj.read(rj.embed(x, BITS, **options), **options))
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return str(trace(small / np.float32(255)))

    assert "callback" in traced(model=other_model)
    assert "callback" not in traced(model=SHIPPED / "robust")
    native = traced()
    assert "callback" not in native
    products = native.count("dot_general[") + native.count("conv_general_dilated[")
    assert native.count("precision=(Precision.HIGHEST, Precision.HIGHEST)") == products > 0
    with pytest.raises(ReadmeError, match="gradient only with the shipped"):
        jax.grad(lambda x: rj.read(x, model=other_model).sum())(small / 255)


def test_the_gradient_of_read_agrees_with_finite_differences(small, random):
    # The noise keeps equal neighbours, where `abs` has a corner, out of the picture.
    image = (small + random.random(small.shape)) / 260 + 0.01
    weights, step = random.standard_normal((64, 64)), 1e-7
    with jax.enable_x64():
        loss = jax.jit(jax.value_and_grad(lambda x: (rj.read(x, 1.0) * weights).sum()))
        gradient = np.asarray(loss(image)[1])
        for noise in (0, 1, 3):
            way = np.sign(gradient) + noise * random.standard_normal(image.shape)
            slope = (loss(image + step * way)[0] - loss(image - step * way)[0]) / (2 * step)
            assert float(slope) == pytest.approx((gradient * way).sum(), rel=1e-3)


def test_the_gradient_of_embed_is_the_identity(small, random):
    image, weights = (small / np.float32(200)).clip(0, 1), random.random(small.shape, np.float32)
    gradient = jax.grad(lambda x, s: (rj.embed(x, BITS, s) * weights).sum(), (0, 1))
    by_image, by_strength = jax.jit(gradient)(image, 1.0)
    assert np.array_equal(by_image, weights) and by_strength == 0


@pytest.mark.parametrize("native", [True, False])
def test_embed_keeps_the_type_under_x64(small, other_model, native):
    model = None if native else other_model
    with jax.enable_x64():
        for kind in (jnp.uint8, jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64):
            image = jax.ShapeDtypeStruct(small.shape, kind)
            assert jax.eval_shape(lambda x: rj.embed(x, BITS, model=model), image).dtype == kind
            assert jax.eval_shape(lambda x: rj.read(x, model=model), image).dtype == jnp.float32
        marked = np.asarray(rj.embed(small / 255, BITS, 1.0, model=model))
    levels = np.asarray(rj.embed(small, BITS, 1.0, model=model))
    assert marked.dtype == np.float64 and np.abs(marked * 255 - levels).max() < 1e-9


@pytest.mark.parametrize("kind", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_embed_and_read_take_a_generators_range(small, kind):
    image = (small / 127.5 - 1).astype(kind)
    image[small == 0] = -1.3  # which is clipped
    marked = rj.embed(image, BITS, 1.0, value_range=(-1, 1))
    levels = ((np.asarray(marked, np.float32) + 1) * 127.5).round()
    assert marked.dtype == kind and np.array_equal(levels, rj.embed(small, BITS, 1.0))
    assert np.mean((rj.read(marked, 1.0, value_range=(-1, 1)) > 0) == BITS) > 0.97


def test_an_image_that_is_plainly_in_another_range_gets_a_warning(small):
    image = small / np.float32(127.5) - 1
    with pytest.warns(UserWarning, match=r"value_range=\(-1, 1\)") as caught:
        rj.embed(image, BITS)
        jax.eval_shape(lambda: rj.read(image))
    assert [each.filename for each in caught] == [__file__] * 2
    with warnings.catch_warnings(action="error"):
        rj.embed(image, BITS, value_range=(0, 1))
        rj.embed(small / np.float32(230) - np.float32(0.05), BITS)
        jax.eval_shape(lambda traced: rj.embed(traced, BITS), image)


@pytest.mark.parametrize("strength", [np.nan, -np.inf, "1", None, 1j, [1.0, 2.0]])
def test_a_strength_that_is_no_number_is_refused(small, strength):
    for function in (lambda x: rj.embed(x, BITS, strength), lambda x: rj.read(x, strength)):
        with pytest.raises(ReadmeError, match="the strength"):
            jax.jit(function)(small)


def test_a_traced_strength_that_is_no_number_shows_in_the_result(small):
    @jax.jit
    def results(image, strength):
        floats = rj.embed(image / 255, BITS, strength)
        return rj.embed(image, BITS, strength), floats, rj.read(image, strength)

    pixels, floats, log_odds = results(small, np.nan)
    assert np.array_equal(pixels, small) and np.isnan(floats).all() and np.isnan(log_odds).all()
    # The release took strengths past the trained range, and so does this.
    theirs = load_scheme("robust", threads=1).embed_bits(Picture(small), BITS, 20.0).pixels
    for strength in (20.0, 1e30):
        assert difference(results(small, strength)[0], theirs) < 0.5 * difference(small, theirs)


def test_sharded_over_four_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    line = [sys.executable, ROOT / "tests/sharded.py"]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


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


def test_a_second_picture_compiles_nothing(robust, paper, small, other_model):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def compiles(work, *arguments):
        events.clear()
        work(*arguments)
        return any("compile" in name for name in events)

    def sign_and_verify(keys, image):
        assert keys.verify(keys.sign(image))
        assert keys is robust or not keys.verify(image)  # which tries ERPA too

    def embed_and_read(image, strength, model):
        rj.read(rj.embed(image, BITS, strength, model=model), strength, model=model)

    jax.clear_caches()
    assert not compiles(sign_and_verify, robust, photo())
    assert compiles(sign_and_verify, paper, photo())
    assert not compiles(sign_and_verify, paper, photo("rocket"))
    for model in (None, other_model):
        assert compiles(embed_and_read, small, 0.0, model)
        assert not compiles(embed_and_read, 255 - small, 1, model)


def test_the_robust_scheme_signs_and_verifies_without_jax():
    code = """
import sys, readme_jax, skimage.data
key = readme_jax.generate_key()
assert readme_jax.verify(readme_jax.sign(skimage.data.coffee(), key), key.public_key())
assert not {"jax", "flax"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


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


@pytest.mark.skipif(sys.platform != "linux", reason="needs to be held to one core")
def test_a_pending_input_does_not_hang_a_callback_on_one_core(other_model):
    code = """
import functools, os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, readme_jax, readme_jax.jax as rj
memory = np.zeros(3 * 2**20 + 128, np.uint8)  # JAX copies an unaligned array in the background
image = memory[-memory.ctypes.data % 64 + 16 :][: 3 * 2**20].reshape(1024, 1024, 3)
read, embed = (functools.partial(each, model=sys.argv[1]) for each in (rj.read, rj.embed))
for function in (read, jax.jit(read), jax.jit(lambda x: embed(x, np.ones((64, 64))))):
    function(image).block_until_ready()
signer = readme_jax.Signer(readme_jax.generate_key())
image[:] = 128
assert jax.jit(functools.partial(rj.sign, signer=signer))(image).ok
"""
    assert subprocess.run([sys.executable, "-c", code, other_model], timeout=120).returncode == 0
