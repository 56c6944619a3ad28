"""Fitting one picture's tone to another's: a smooth curve, under light that may be uneven."""

import numpy as np

from readme_jax.imaging.frame import Array

ROBUST_ROUNDS = 3
# The least scale of the robust weighting, in grey levels, so that tiny errors are not outliers.
MIN_OUTLIER_LEVELS = 1.0
# Ridge regularisation. It keeps poorly constrained terms near zero, so the fit extrapolates safely.
RIDGE = 1e-5


def lighting_terms(levels: Array) -> Array:
    """Returns `(8, pixels)` basis functions that model uneven lighting.

    They are a constant, two linear ramps, and the brightness times five smooth spatial terms.

    Args:
        levels: `(h, w)`, from -1 to 1.
    """
    height, width = levels.shape
    x, y = np.meshgrid(*(np.linspace(-1, 1, side, dtype=np.float32) for side in (width, height)))
    light = levels + 1
    terms = [np.ones_like(x), x, y, *(light * field for field in (x, y, x * x, x * y, y * y))]
    return np.reshape(terms, (len(terms), -1))


def fit_robustly(terms: Array, targets: Array) -> Array:
    """Returns the coefficients that fit `(samples,)` targets by `(terms, samples)` basis values.

    It uses iteratively reweighted least squares, so outliers such as a pasted area count for less.
    """
    terms, weights = terms.astype(np.float64), np.ones(len(targets))
    for _ in range(ROBUST_ROUNDS):
        weighted = terms * (weights / weights.sum())
        normal = weighted @ terms.T + RIDGE * np.eye(len(terms))
        factors = np.linalg.solve(normal, weighted @ targets)
        errors = np.abs(factors @ terms - targets)
        weights = 1 / (1 + (errors / max(3 * np.median(errors), MIN_OUTLIER_LEVELS)) ** 2)
    return np.asarray(factors, np.float32)
