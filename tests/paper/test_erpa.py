import doctest
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from pictures import photo

import readme_jax.jax as rj
from benchmarks import painting
from readme_jax import ReadmeError
from readme_jax.jax import patches
from readme_jax.paper import dcss, erpa, train_erpa
from readme_jax.robust.claim import ldpc


@pytest.mark.parametrize("module", [dcss, erpa, ldpc, patches])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


def test_the_search_beats_the_papers_seven_offsets_and_knows_when_to_stop():
    assert len(found := dcss.find_dcss(8)) == 8 and dcss.is_dcss(found)
    assert dcss.find_dcss(9) is None
    assert not dcss.is_dcss((0, 32))  # +32 and -32 are the same difference


@given(st.sets(st.integers(0, 63)))
def test_painting_is_the_union_of_shifted_offsets(errors):
    with jax.numpy_dtype_promotion("strict"):
        painted = erpa.paint(np.isin(np.arange(64), list(errors)))
    expected = {(error + offset) % 64 for error in errors for offset in dcss.OFFSETS}
    assert set(np.flatnonzero(painted)) == expected


@given(st.sets(st.integers(0, 63), max_size=2))
def test_the_shipped_decoder_recovers_a_few_errors(errors):
    with jax.numpy_dtype_promotion("strict"):
        chances = erpa.decode(erpa.paint(np.isin(np.arange(64), list(errors))))
    assert set(np.flatnonzero(np.asarray(chances) > 0.5)) == errors


def test_a_forked_child_paints_and_decodes_as_its_parent(monkeypatch, random):
    bits, weights = random.random((32, 64)) < 0.1, erpa.shipped_weights()
    painted, chances = erpa.paint_patches(bits), erpa.decode_patches(bits, weights)
    monkeypatch.setattr(erpa, "_IMPORTED_BY", 0)
    assert np.array_equal(erpa.paint_patches(bits), painted)
    assert np.allclose(erpa.decode_patches(bits, weights), chances, atol=1e-5)


@jax.jit
def accuracy(weights):
    examples = train_erpa.bernoulli_examples(
        jax.random.key(9), 20_000, weights.noise, weights.offsets
    )
    return jnp.mean((rj.erpa_decode(examples[0], weights) > 0.5) == examples[1])


def test_training_with_the_defaults_is_as_accurate_as_the_shipped_decoder():
    assert accuracy(rj.erpa_train(jax.random.key(0))) > accuracy(rj.erpa_load()) - 0.0005


def test_one_vmapped_call_trains_a_row_of_table_3():
    train = jax.vmap(lambda key, noise: rj.erpa_train(key, noise=noise, steps=2000))
    row = train(jax.random.split(jax.random.key(0), 6), jnp.array(painting.NOISES))
    assert np.allclose(jax.vmap(accuracy)(row), painting.PUBLISHED[7], atol=0.004)


@pytest.mark.parametrize("optimizer", [optax.adamw(0.03), optax.polyak_sgd(30.0)])
def test_training_takes_any_optimiser_and_any_dcss(optimizer):
    options = {"noise": 0.03, "offsets": [0, 2, 11, 16], "optimizer": optimizer, "steps": 300}
    first, again = (rj.erpa_train(jax.random.key(0), **options) for _ in range(2))
    assert np.array_equal(first.kernel, again.kernel) and first.offsets == (0, 2, 11, 16)
    assert accuracy(first) > 0.98  # calling no bit wrong would give 0.97


@pytest.mark.parametrize(
    "options",
    [{"noise": 7}, {"noise": [0.1, 0.2]}, {"offsets": None}, {"offsets": (0, 64)}, {"steps": 0}],
)
def test_training_names_a_bad_argument(options):
    with pytest.raises(ReadmeError, match=f"{next(iter(options))} must"):
        rj.erpa_train(jax.random.key(0), **options)


def test_crop_and_recompose_are_inverses_under_jit(random):
    image = random.integers(0, 256, (8, 12, 3), np.uint8)
    patches = jax.jit(rj.crop, static_argnums=1)(image, 4)
    assert np.array_equal(patches[6], image[2:4, 6:9].transpose(2, 0, 1))
    assert np.array_equal(rj.recompose(patches, 4), image)
    for function, array in ((rj.crop, image), (rj.recompose, patches)):
        with pytest.raises(ReadmeError, match="8×8 grid needs"):
            function(array)


def test_the_example_repairs_the_bits_that_jpeg_broke(tmp_path):
    photo("coffee").save(tmp_path / "photo.png")
    line = [sys.executable, ROOT / "examples/paper_pipeline.py", tmp_path / "photo.png"]
    before, after = map(int, re.findall(r"\d+", subprocess.check_output(line, text=True)))
    assert before > after == 0
