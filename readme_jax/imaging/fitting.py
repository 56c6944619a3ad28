"""Linear fits in which outliers, such as a pasted area, have little say."""

from collections.abc import Callable

import numpy as np

from readme_jax.imaging.frame import Array


def robust_fit(
    terms: Array,
    target: Array,
    weigh: Callable[[Array], Array],
    rounds: int,
    weights: Array | None = None,
    ridge: float = 0.0,
) -> Array:
    """The coefficients of `(n, k)` terms, by iteratively reweighted least squares.

    Args:
        weigh: gives each point's weight, from the sizes of the misses so far.
        weights: those of the first round; by default, as for a fit of all zeros.
        ridge: pulls the coefficients towards zero, where the points say little.
    """
    terms = terms.astype(np.float64)
    weights = weigh(np.abs(target)) if weights is None else weights
    for _ in range(rounds):
        weighted = terms.T * weights
        normal = weighted @ terms + ridge * np.eye(terms.shape[1])
        found = np.linalg.lstsq(normal, weighted @ target)[0]
        weights = weigh(np.abs(target - terms @ found))
    return found
