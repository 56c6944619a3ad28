"""SSIMULACRA 2 in single precision, many times as quick as the `ssimulacra2` package.

It has that package's constants, and is for training and tuning. Reported scores come from the
package itself.
"""

from collections.abc import Iterator

import cv2
import numpy as np
from ssimulacra2 import ssimulacra2 as reference

from readme_jax.imaging.frame import Array
from readme_jax.imaging.light import halved

WEIGHTS = reference.weights.reshape(3, reference.kNumScales, 2, 3)  # plane, scale, norm, kind
NEGLIGIBLE = 0.01  # a weight
NORMS = (1, 4)
LINEAR = reference.srgb_to_linear(np.arange(256)).astype(np.float32)
TO_CONES = np.c_[reference.kOpsinAbsorbanceMatrix.reshape(3, 3), reference.kOpsinAbsorbanceBias]
TO_PLANES = np.array([[7, -7, 0], [0.5, 0.5, 0], [-0.5, -0.5, 1]])  # X, Y and B - Y


def _planes(linear: Array) -> list[Array]:
    cones = cv2.exp(cv2.log(cv2.transform(linear, TO_CONES)) / 3)
    return list(cv2.split(cv2.transform(cones - np.float32(0.6), TO_PLANES)))


def _blur(plane: Array) -> Array:
    return cv2.GaussianBlur(plane, (11, 11), 1.5)


def _errors(before: Array, after: Array) -> tuple[Array, Array, Array]:
    """Dissimilarity, added edges and lost edges. The first is put so that rounding is harmless."""
    mean, change = _blur(before), after - before
    shift = _blur(change)
    spread = _blur(before * before + after * after) - mean * mean - (mean + shift) ** 2
    unlike = (_blur(change * change) - shift * shift) / (spread + reference.kC2)
    edges = (1 + np.abs(after - mean - shift)) / (1 + np.abs(before - mean)) - 1
    return (unlike + shift * shift * (1 - unlike)).clip(0), edges.clip(0), (-edges).clip(0)


def terms(before: Array, after: Array, finest: int = 0) -> Iterator[tuple[float, int, Array]]:
    """For two RGB pictures: each term's weight, its norm, and its map of errors to that power."""
    pair = [cv2.LUT(pixels, LINEAR) for pixels in (before, after)]
    for scale in range(reference.kNumScales):
        if scale >= finest:
            for weights, *planes in zip(WEIGHTS[:, scale], *map(_planes, pair), strict=True):
                errors = _errors(*planes) if weights.max() > NEGLIGIBLE else ()
                for norm, kind in np.argwhere(weights > NEGLIGIBLE):
                    powers = np.square(np.square(errors[kind])) if norm else errors[kind]
                    yield weights[norm, kind], NORMS[norm], powers
        pair = [halved(each) for each in pair]


def score_of(error: float) -> float:
    """From the weighted sum of the terms' norms."""
    cubic = [6.248496625763138e-05, -0.020884521182843837, 2.326765642916932, 0]
    return float(100 - 10 * np.polyval(cubic, 0.9562382616834844 * error) ** 0.6276336467831387)


def score(before: Array, after: Array) -> float:
    found = terms(before, after)
    return score_of(sum(weight * powers.mean() ** (1 / norm) for weight, norm, powers in found))
