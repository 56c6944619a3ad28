import doctest

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from readme_jax.paper import dcss, erpa, train_erpa
from readme_jax.robust.claim import ldpc


@pytest.mark.parametrize("module", [dcss, erpa, ldpc])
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


def test_the_seeded_trainer_gives_the_shipped_decoder():
    trained, shipped = train_erpa.train(), erpa.shipped_weights()
    assert np.abs(trained.kernel - shipped.kernel).mean() < 0.02
