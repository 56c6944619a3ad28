"""The paper's crop and recompose (Choi et al., section 3.1), with their shapes checked."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError
from readme_jax.imaging import frame


def crop(image: ArrayLike, grid: int = frame.GRID) -> jax.Array:
    """Cuts `(H, W, C)` into `(grid², C, H / grid, W / grid)` patches, row by row.

    The channels come first, as the networks take them.

    >>> crop(jnp.zeros((1024, 1024, 3))).shape
    (64, 3, 128, 128)
    """
    pixels: Any = jnp.asarray(image)
    if pixels.ndim != 3 or grid < 1 or pixels.shape[0] % grid or pixels.shape[1] % grid:
        raise ReadmeError(
            f"a {grid}×{grid} grid needs an (H, W, C) image whose sides it divides, "
            f"not {pixels.shape}"
        )
    return jnp.asarray(frame.crop(pixels, grid))


def recompose(patches: ArrayLike, grid: int = frame.GRID) -> jax.Array:
    """The inverse of `crop`: `(grid², C, h, w)` patches to one `(grid · h, grid · w, C)` image."""
    tiles: Any = jnp.asarray(patches)
    if tiles.ndim != 4 or grid < 1 or len(tiles) != grid * grid:
        raise ReadmeError(
            f"a {grid}×{grid} grid needs ({grid * grid}, C, h, w) patches, not {tiles.shape}"
        )
    return jnp.asarray(frame.recompose(tiles, grid))
