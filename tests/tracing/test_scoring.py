"""The score's claim: for any signing but the copy's own, its mean is 0 and its deviation 1."""

import numpy as np
import pytest
from conftest import FIXED_KEY

from readme_jax.tracing.scoring import cell_bits, is_well_ahead, score, shared_score

CLAIM = bytes(range(128))


def signing(number):
    """Gives the hardest case: the very same claim, with only another signature."""
    return cell_bits(CLAIM + FIXED_KEY.sign(number.to_bytes(4)))


def test_chance_has_a_deviation_of_one_even_for_a_perfect_copy_of_the_same_claim():
    perfect = np.where(signing(0), 20.0, -20.0)
    wrong = np.array([score(perfect, signing(number)) for number in range(1, 1500)])
    assert abs(wrong.mean()) < 0.08
    assert wrong.std() == pytest.approx(1, abs=0.06)
    assert score(perfect, signing(0)) > 30
    assert shared_score(perfect, signing(1)) > 30


def test_missing_cells_do_not_vote():
    assert score(np.zeros((64, 64)), signing(0)) == 0


@pytest.mark.parametrize(
    ("best", "other", "ahead"), [(8, 2, True), (8, 5, False), (30, 16, True), (30, 22, False)]
)
def test_a_lead_must_be_large_both_as_a_difference_and_as_a_ratio(best, other, ahead):
    assert is_well_ahead(best, other) == ahead
