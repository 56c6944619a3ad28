import numpy as np
import pytest

from readme_jax.imaging.light import TOE, VARIANCE_WEIGHT, mean_levels, mean_light


@pytest.mark.parametrize("factor", [2, 4, 8, 16])
def test_the_last_squares_have_their_own_light_whatever_is_left_over(factor, random):
    for left_over in range(factor):
        side = 64 + factor + left_over
        pixels = random.choice([15, 245], (side, side + 1, 3)).astype(np.uint8)
        mean, squares = (mean_levels(pixels.astype(np.float32) ** n, factor) for n in (1, 2))
        expected = np.sqrt((mean + TOE) ** 2 + VARIANCE_WEIGHT * (squares - mean**2)) - TOE
        assert np.abs(mean_light(pixels, factor) - expected).max() < 2
