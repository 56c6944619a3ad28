"""The paper's Tables 3 and 4: ERPA alone, under Bernoulli noise.

Errors have density p, painted bits flip with the same p, and the decoder is trained at that p.
"""

from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.report import Report
from readme_jax.jax import erpa_decode, erpa_train, find_dcss
from readme_jax.paper.dcss import OFFSETS
from readme_jax.paper.train_erpa import bernoulli_examples

NOISES = (0.01, 0.02, 0.03, 0.05, 0.1, 0.15)
TEST_PATCHES = 50_000
PUBLISHED = {
    2: (0.9994, 0.9982, 0.9952, 0.9835, 0.9555, 0.9047),
    3: (0.9997, 0.9987, 0.9968, 0.9904, 0.9587, 0.9100),
    4: (0.9997, 0.9958, 0.9986, 0.9943, 0.9630, 0.9038),
    5: (0.9999, 0.9999, 0.9993, 0.9949, 0.9624, 0.9004),
    6: (0.9999, 0.9999, 0.9995, 0.9968, 0.9618, 0.8917),
    7: (1.0000, 0.9999, 0.9997, 0.9966, 0.9558, 0.8834),
}
PUBLISHED_NEIGHBOURS = (0.9994, 0.9974, 0.9936, 0.9797, 0.9232, 0.8573)


@partial(jax.jit, static_argnums=0)
def bit_accuracies(offsets: tuple[int, ...], noises: jax.Array, seed: int) -> jax.Array:
    """One row of a table, from one vmapped call that trains a decoder for each noise."""
    training, testing = jax.random.split(jax.random.key(seed))

    def accuracy(noise: jax.Array) -> jax.Array:
        weights = erpa_train(training, noise=noise, offsets=offsets)
        painted, errors = bernoulli_examples(testing, TEST_PATCHES, noise, offsets)
        return jnp.mean((erpa_decode(painted, weights) > 0.5) == errors)

    return jax.vmap(accuracy)(noises)


def tables(seed: int, quick: bool, report: Report) -> None:
    columns = [3] if quick else range(len(NOISES))
    gaps = []

    def row(offsets: tuple[int, ...], published: tuple[float, ...] | None) -> list[str]:
        cells, noises = [], jnp.array([NOISES[column] for column in columns])
        for column, ours in zip(
            columns, bit_accuracies(offsets, noises, seed).tolist(), strict=True
        ):
            cells.append(f"{ours:.4f}" + (f" ({published[column]:.4f})" if published else ""))
            gaps.append(abs(ours - published[column]) if published else 0)
        return cells

    header = [f"p = {NOISES[column]}" for column in columns]
    rows = {
        count: row(OFFSETS[:count], PUBLISHED[count]) for count in ((2, 7) if quick else PUBLISHED)
    }
    if not quick:
        rows[8] = row(find_dcss(8) or (), None)
    title = "bit accuracy, ours (the paper's)"
    report.table(
        f"Table 3: {title}", ["offsets", *header], [[n, *cells] for n, cells in rows.items()]
    )
    neighbours = row(tuple(range(7)), PUBLISHED_NEIGHBOURS)
    report.table(
        f"Table 4: {title}",
        ["painting", *header],
        [["DCSS", *rows[7]], ["neighbours", *neighbours]],
    )
    report.table("Tables 3 and 4 against the paper", ["largest difference"], [[f"{max(gaps):.4f}"]])
