"""`sign_files`, and what the functions for batches make of unusual arrays and arguments."""

import shutil
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from pictures import photo

import readme_jax.jax as rj
from readme_jax import ExternalKey, ReadmeError, Signer, Verifier
from readme_jax.errors import KeyFailure, StorageFailure
from readme_jax.jax.batches import signed_shape

pytestmark = pytest.mark.filterwarnings("ignore::readme_jax.jax.FragileMarkWarning")


@pytest.fixture(scope="module")
def pair():
    return np.stack([photo(name, (400, 336)) for name in ("coffee", "rocket")])


def test_each_file_has_its_own_id_and_a_nan_spoils_no_other(robust, pair, tmp_path):
    images = jnp.asarray(pair[[0, 0, 1]] / 127.5 - 1, jnp.bfloat16).at[1, 5, 5, 0].set(jnp.nan)
    signer = Signer(robust.key, c2pa=True, source="generated", generator="Dreamer", threads=1)
    signers = [signer.with_options(id=name) for name in "abc"]
    outputs = [tmp_path / "new" / name for name in ("a.png", "b.png", "c.jpg")]
    first, failed, last = rj.sign_files(images, signers, map(str, outputs), value_range=(-1, 1))
    assert isinstance(failed, ReadmeError) and "item 1" in str(failed) and "NaN" in str(failed)
    assert sorted((tmp_path / "new").iterdir()) == [first.output, last.output] == outputs[::2]
    for signed, name in ((first, "a"), (last, "c")):
        result = robust.verify(signed.output)
        assert (result.basis, result.mark_id, result.record.id) == ("exact", signed.mark_id, name)
        assert b"<Iptc4xmpExt:AISystemUsed>Dreamer<" in signed.output.read_bytes()
    (small,) = rj.sign_files(pair[:1, :100], signer, [tmp_path / "small.png"])
    assert "at least 256" in str(small) and rj.sign_files(pair[:0], signer, []) == []


def test_a_mistake_in_the_arguments_is_raised_before_anything_is_written(robust, pair, tmp_path):
    free, taken, signer = tmp_path / "a.png", tmp_path / "taken.png", robust.signer
    both = [free, tmp_path / "b.png"]
    taken.write_bytes(b"earlier")
    for images, signers, outputs, cause in [
        (pair, signer, [free], "2 images and 1 outputs"),
        (pair, signer, str(free), "a list of 2 paths"),
        (pair, signer, [free, None], "must be a path"),
        (pair, signer, [free, tmp_path / "x/../a.png"], "the output of two images"),
        (pair, signer, [free, taken], "pass force=True"),
        (pair, signer, [free, tmp_path / "b.gif"], "read but not written"),
        (pair, signer, [free, "memory://bucket/b.png"], "not a URL"),
        (pair, [signer], both, "2 images and 1 signers"),
        (pair, [signer, robust.key], both, "needs a readme_jax.Signer"),
        (pair.transpose(0, 3, 1, 2), signer, both, "put its channels last"),
        (pair.astype(np.int32), signer, both, "type int32"),
        ([pair[0], pair[1, :300]], signer, both, "one NumPy array"),
    ]:
        with pytest.raises(ReadmeError, match=cause):
            rj.sign_files(images, signers, outputs)
    assert list(tmp_path.iterdir()) == [taken]
    rj.sign_files(pair[:1], signer, [taken], force=True)
    assert robust.verify(taken)


def test_a_failure_of_the_key_or_the_store_is_raised(robust, pair, tmp_path):
    def refuse(message):
        raise OSError("the service is down")

    outputs, store = [tmp_path / "a.png", tmp_path / "b.png"], tmp_path / "store"
    with pytest.raises(KeyFailure, match="the service is down"):
        rj.sign_files(pair, Signer(ExternalKey(robust.key.public_key(), refuse)), outputs)
    signer = Signer(robust.key, records=store, threads=1)
    shutil.rmtree(store)
    store.touch()
    with pytest.raises(StorageFailure):
        rj.sign_files(pair, signer, outputs)
    assert list(tmp_path.iterdir()) == [store]


@pytest.mark.parametrize(("value", "value_range"), [(np.nan, None), (np.inf, (0, 1))])
def test_verify_batch_gives_an_error_for_a_picture_that_is_not_finite(
    robust, signed_small, value, value_range
):
    images = np.stack([signed_small] * 2) / np.float32(255)
    images[0, 3, 3] = value
    failed, good = rj.verify_batch(images, robust.verifier, value_range=value_range)
    assert good and failed.verdict == "error" and not failed
    assert "not finite" in failed.error and "range" not in failed.error


def test_sign_batch_takes_a_signer_for_each_picture(robust, paper, pair):
    signers = [robust.signer.with_options(source=source) for source in ("capture", "generated")]
    results = rj.verify_batch(rj.sign_batch(pair, signers), robust.verifier)
    assert [result.source for result in results] == ["capture", "generated"]
    with pytest.raises(ReadmeError, match="different shapes"):
        rj.sign_batch(pair, [robust.signer, paper.signer])


def test_the_schemes_table_knows_the_shape_that_signing_gives(robust, paper, pair):
    grey = pair[0, :, :, :1]
    for signer in (robust.signer, paper.signer):
        assert signer.sign(grey).shape == signed_shape(signer, grey.shape)


def test_a_tensor_may_be_bfloat16_and_may_require_a_gradient(robust, pair, tmp_path):
    torch = pytest.importorskip("torch")
    floats = torch.from_numpy(pair[:1] / np.float32(255))
    for tensor, kind in ((floats.bfloat16(), jnp.bfloat16), (floats.requires_grad_(), jnp.float32)):
        signed = rj.sign_batch(tensor, robust.signer)
        assert signed.dtype == kind and all(rj.verify_batch(signed, robust.verifier))
        assert robust.verify(robust.sign(tensor[0]))
        assert rj.verify_batch(tensor, robust.verifier)[0].verdict == "no_signature"
        for function in (partial(rj.sign, signer=robust.signer), partial(rj.read, strength=1.0)):
            jax.eval_shape(partial(function, tensor[0]))


def test_a_model_that_is_no_path_is_told_what_to_pass(robust, pair):
    for function in (
        partial(Signer, robust.key),
        partial(Verifier, robust.public),
        partial(rj.read, pair[0], 1.0),
        partial(rj.embed, pair[0], np.zeros((64, 64), bool), 1.0, scheme="paper"),
    ):
        with pytest.raises(ReadmeError, match=r"model= takes .* not a tuple"):
            function(model=(abs, abs))


def test_the_warning_says_which_marks_are_fragile(robust, random, tmp_path):
    noise = random.random((3, 256, 256, 3))
    noise[1] = np.nan
    with pytest.warns(rj.FragileMarkWarning, match=r"indices \[0, 2\]") as caught:
        rj.sign_files(noise, robust.signer, [tmp_path / f"{name}.png" for name in "abc"])
    assert caught[0].message.indices == [0, 2]


def test_signing_and_embedding_erase_each_other_as_the_manual_says(robust, random):
    image, bits = np.asarray(photo("rocket")), random.integers(0, 2, (64, 64)).astype(bool)
    embedded = rj.embed(image, bits, 1.0)
    assert ((rj.read(embedded, 1.0) > 0) == bits).mean() > 0.95
    assert ((rj.read(robust.sign(embedded), 1.0) > 0) == bits).mean() < 0.75
    assert robust.verify(rj.embed(robust.sign(image), bits, 1.0)).verdict == "no_signature"


@pytest.fixture
def cache_folder(tmp_path):
    """Turns on JAX's persistent compilation cache, for programs of any size."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_export_and_the_compilation_cache_do_as_the_manual_says(robust, pair, cache_folder):
    def step_with(signer):
        def signing_step(image):
            return rj.sign(image, signer).image

        return jax.jit(signing_step)

    with pytest.raises(NotImplementedError, match="callback"):
        jax.export.export(step_with(robust.signer))(pair[0])
    for source in ("capture", "generated"):
        signed = step_with(robust.signer.with_options(source=source))(pair[0])
        assert robust.verify(signed).source == source
    entries = len(list(cache_folder.glob("jit_signing_step-*-cache")))
    if jax.__version_info__ >= (0, 12):
        assert entries == 1  # the second step was loaded from the first one's entry
    elif jax.__version_info__ < (0, 11):
        assert entries == 0
