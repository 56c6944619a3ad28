"""The paper's Tables 3 and 4: ERPA alone, under Bernoulli noise.

Errors have density p, painted bits flip with the same p, and the decoder is trained at that p.
"""

import numpy as np

from benchmarks.report import Report
from readme_jax.paper import erpa
from readme_jax.paper.dcss import OFFSETS, find_dcss
from readme_jax.paper.train_erpa import bernoulli_examples, train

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


def bit_accuracy(offsets: tuple[int, ...], noise: float, seed: int) -> float:
    painted, errors = bernoulli_examples(seed + 1, TEST_PATCHES, noise, offsets)
    chances = erpa.decode_patches(painted, train(noise, offsets, seed))
    return float(np.mean((np.asarray(chances) > 0.5) == errors))


def tables(seed: int, quick: bool, report: Report) -> None:
    columns = [3] if quick else range(len(NOISES))
    gaps = []

    def row(offsets: tuple[int, ...], published: tuple[float, ...] | None) -> list[str]:
        cells = []
        for column in columns:
            ours = bit_accuracy(offsets, NOISES[column], seed)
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
