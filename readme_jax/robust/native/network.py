"""The `robust` scheme's networks as Flax modules. `export/compact.py` has the PyTorch originals.

Both take N half-resolution patches as `(64, 64, N)` grey levels minus 127.5. Arrays of pixels have
the patch axis last, and arrays of cells have it first. A matrix product then converts one into the
other without a transpose, for which XLA would compile a separate kernel.
"""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax

from readme_jax.robust.mark.strength import COARSE_FROM, COARSE_SCALE

# A linear filter gives each cell one number, its response. The range of responses is divided into
# intervals that stand for bit 1 and bit 0 in turn. `PERIOD` and `KNEE` must equal the constants in
# `export/compact.py`.
PERIOD = 36.0  # the distance between two intervals of the same bit, for responses near zero
KNEE = 300.0  # the response above which the intervals get wider
# Full float32 precision for products. The default on a GPU or TPU keeps only two or three digits,
# which is too few for a mark of a fraction of a grey level.
EXACT = lax.Precision.HIGHEST


class Conv(nnx.Module):
    """A convolution with given weights. `nnx.Conv` would first compile a random initialiser."""

    def __init__(self, weights: Mapping[str, Array], name: str) -> None:
        self.kernel = nnx.Param(weights[f"{name}.weight"])
        self.bias = nnx.Param(weights[f"{name}.bias"])

    def __call__(self, x: Array, stride: int = 1) -> Array:
        layout = ("NHWC", "HWIO", "NHWC")
        y = lax.conv_general_dilated(
            x, self.kernel[...], (stride, stride), "SAME", None, None, layout, precision=EXACT
        )
        return y + self.bias[None, None, None]


class Context(nnx.Module):
    """Predicts a few values for each one-bit cell, from its own, nearby and patch-wide features."""

    def __init__(self, weights: Mapping[str, Array], name: str) -> None:
        self.gather, self.near, self.patch, self.own, self.mix, self.more, self.head = (
            Conv(weights, f"{name}.{layer}")
            for layer in ("gather", "near", "patch", "own", "mix", "more", "head")
        )

    def __call__(self, fine: Array, *own: Array) -> tuple[Array, ...]:
        cells = jnp.concat([nnx.relu(self.gather(fine, stride=2)), *own], axis=-1)
        near = nnx.relu(self.near(cells))
        whole = self.patch(near.mean((1, 2), keepdims=True))
        hidden = nnx.relu(self.mix(near) + self.own(cells) + whole)
        return jnp.unstack(self.head(hidden + nnx.relu(self.more(hidden))), axis=-1)


class Decoder(nnx.Module):
    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.read = nnx.Variable(weights["read"])
        self.reader = Context(weights, "reader")

    def __call__(self, half: Array, strength: Array) -> Array:
        """Returns the `(N, 8, 8)` log-odds, positive for 1, of each patch's bits."""
        half = half / scale_of(strength)
        reading = patch_first(half, self.read[...])
        turn = 2 * math.pi * phase_of(reading)
        size, sine = jnp.abs(reading), jnp.sin(turn)
        own = [jnp.abs(sine), jnp.cos(turn), jnp.cos(2 * turn), jnp.log(size + 0.5) / 2]
        own += [jnp.tanh(size / scale) for scale in (3, 10, 100)]
        gain, sharpness, slope = self.reader(texture(half), _channels(own))
        return 2 * jnp.exp(gain) * jnp.tanh(jnp.exp(sharpness) * sine) + slope * sine


class Encoder(nnx.Module):
    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.read, self.write, self.spread, self.enlarge = (
            nnx.Variable(weights[name]) for name in ("read", "write", "spread", "enlarge")
        )
        self.look, self.cover = Conv(weights, "look"), Conv(weights, "cover")
        self.writer = Context(weights, "writer")

    def __call__(self, half: Array, bits: Array, strength: Array) -> Array:
        """Returns the `(N, 128, 128)` change in grey levels that hides `(N, 8, 8)` bool bits."""
        read, write, scale = self.read[...], self.write[...], scale_of(strength)
        reading = patch_first(half, read) / scale
        sign, phase = 2 * bits.astype(half.dtype) - 1, phase_of(reading)
        # Each cell's filter response (its reading) must move into an interval that stands for its
        # bit. `gap` is the distance to the centre of the nearest such interval.
        gap = reading_at(jnp.floor(phase - sign / 4 + 0.5) + sign / 4) - reading

        # `cover` is how much change each pixel can hide, and `room` its weighted sum over a cell.
        features = texture(half)
        seen = nnx.relu(self.look(features))
        cover = jnp.exp(1.5 * jnp.tanh((self.cover(seen)[..., 0] + features[..., 1]) / 2))
        cover = patch_last(cover, self.spread[...])
        room = patch_first(cover, jnp.abs(read * write.T))

        turn, coarse = 2 * math.pi * phase, (strength >= COARSE_FROM).astype(half.dtype)
        level = strength - 2 * coarse
        own = [sign * jnp.sin(turn), jnp.cos(turn), jnp.log(jnp.abs(gap) + 1) / 2, jnp.log(room)]
        own += [jnp.log(jnp.abs(reading) + 0.5) / 2, jnp.tanh(sign * reading / 8)]
        own += [jnp.abs(gap) / 30]
        dial = jnp.broadcast_to(jnp.stack([level, coarse]), (*gap.shape, 2))
        share, limit = self.writer(seen, _channels(own), dial)
        limit = 15 * jnp.exp(limit + 0.5 * level + 0.5 * jnp.log(room))
        wanted = scale * limit * jnp.tanh(1.5 * nnx.sigmoid(0.5 + 2 * share) * gap / limit)

        # Weighting the change by `cover` also disturbs the neighbouring cells' filter responses. A
        # second pass adds what each response still lacks.
        change = cover * patch_last(wanted / room, write)
        missing = wanted - patch_first(change, read)
        change += cover * patch_last(missing / room, write)
        return patch_first(change, self.enlarge[...])


def scale_of(strength: Array) -> Array:
    """Returns the factor on the quantisation step: `COARSE_SCALE` at high strengths, or else 1."""
    return jnp.where(strength >= COARSE_FROM, COARSE_SCALE, jnp.ones_like(strength))


def phase_of(reading: Array) -> Array:
    """Maps a cell's filter response to its phase on the embedding quantiser, in periods.

    A fractional part of 1/4 stands for bit 1, and 3/4 for bit 0. Periods widen above `KNEE`.
    """
    x = reading / KNEE
    return KNEE / PERIOD * jnp.log(x + jnp.sqrt(x * x + 1))  # asinh, written as in the ONNX files


def reading_at(phase: Array) -> Array:
    """Returns the filter response that has the given quantiser phase: the inverse of `phase_of`."""
    growth = jnp.exp(phase * PERIOD / KNEE)
    return KNEE * (growth - 1 / growth) / 2


def patch_first(planes: Array, matrix: Array | np.ndarray) -> Array:
    """Returns `matrix.T @ plane @ matrix` for each plane: `(size, size, N)` to `(N, new, new)`."""
    for _ in range(2):
        flat = jnp.tensordot(planes.reshape(len(planes), -1), matrix, (0, 0), precision=EXACT)
        planes = flat.reshape(*planes.shape[1:], -1)
    return planes


def patch_last(planes: Array, matrix: Array | np.ndarray) -> Array:
    """Returns `matrix.T @ plane @ matrix` for each plane: `(N, size, size)` to `(new, new, N)`."""
    for _ in range(2):
        flat = jnp.tensordot(matrix, planes.reshape(-1, len(matrix)), (0, 1), precision=EXACT)
        planes = flat.reshape(-1, *planes.shape[:2])
    return planes


def texture(half: Array) -> Array:
    """Returns `(N, 16, 16, 6)` features that say how well each area can hide a change.

    They are the contrast at three scales, the lowest contrast among the neighbours, the brightness,
    and how near that is to black or white.
    """
    quarter, eighth = _filtered(half, _pool(64, 2)), _filtered(half, _pool(64, 4))
    fine = _filtered(jnp.abs(half - _filtered(quarter, 2 * _pool(64, 2).T)), _pool(64, 4))
    middle = _filtered(jnp.abs(quarter - _filtered(quarter, _local_mean(32))), _pool(32, 2))
    coarse = jnp.abs(eighth - _filtered(eighth, _local_mean(16)))
    calmest = lax.reduce_window(middle, np.inf, lax.min, (3, 3, 1), (1, 1, 1), "SAME")
    contrast = jnp.log(jnp.stack([fine, middle, coarse, calmest]) + 0.2) / 2
    level = eighth / 127.5
    clipped = nnx.relu(jnp.abs(level) - 0.95) * 20
    return jnp.concat([contrast, level[None], clipped[None]]).transpose(3, 1, 2, 0)


def _channels(planes: list[Array]) -> Array:
    """Returns `jnp.stack(planes, -1)`, in a form that XLA compiles to fewer kernels."""
    return jnp.moveaxis(jnp.stack(planes), 0, -1)


def _filtered(planes: Array, matrix: np.ndarray) -> Array:
    """Returns `matrix @ plane @ matrix.T` for each plane. The patch axis is last, in and out."""
    matrix = matrix.astype(planes.dtype)
    rows = jnp.tensordot(matrix, planes, 1, precision=EXACT)
    return jnp.matmul(np.tile(matrix, (len(matrix), 1, 1)), rows, precision=EXACT)


def _pool(size: int, side: int) -> np.ndarray:
    """Returns the matrix that averages `size` pixels in groups of `side`."""
    return np.eye(size // side).repeat(side, 1) / side


def _local_mean(size: int) -> np.ndarray:
    """Returns the matrix that averages each pixel with its two neighbours, or one at an edge."""
    near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= 1
    return near / near.sum(1, keepdims=True)
