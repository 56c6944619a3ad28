"""Linear fits that give little weight to outliers, such as a pasted area."""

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
    """Fits `(n, k)` terms to the target, by iteratively reweighted least squares.

    Args:
        weigh: gives each point's weight, from the size of its residual.
        weights: for the first round. By default, the target itself is taken as the residual.
        ridge: pulls the coefficients towards zero, where the data hardly determine them.
    """
    terms = terms.astype(np.float64)
    weights = weigh(np.abs(target)) if weights is None else weights
    for _ in range(rounds):
        weighted = terms.T * weights
        normal = weighted @ terms + ridge * np.eye(terms.shape[1])
        found = np.linalg.lstsq(normal, weighted @ target)[0]
        weights = weigh(np.abs(target - terms @ found))
    return found
