"""The five tables of the README paper (Choi et al.) beside ours, and what each part is worth.

    python -m benchmarks paper PHOTOS [--model DIR] [--quick]

Tables 1, 2 and 5 use a random payload and the paper's plain measures, with none of the verifier's
extra tries. Each grid's marks are scaled by one factor, so that their mean PSNR is the paper's.
"""

import argparse
import sys
from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage.metrics import structural_similarity

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import painting, parts
from benchmarks.photos import load, photos_in, spread
from benchmarks.report import Report, interval
from readme_jax.imaging.change import psnr
from readme_jax.imaging.frame import BITS, PATCH, Array, recompose
from readme_jax.jax import ErpaWeights, erpa_train
from readme_jax.networks.backbone import load_backbone
from readme_jax.paper import mark, train_erpa

GRIDS = (1, 4, 8)
# Rows by grid and ERPA. Clean: PSNR, SSIM, Z.B.I.R, BER. JPEG 50: Z.B.I.R, BER.
PUBLISHED = {
    (1, False): ((42.67, 0.9753, 100.0, 0.0), (86.6, 0.3141)),
    (4, False): ((43.00, 0.9633, 99.9, 0.0002), (37.3, 0.5176)),
    (4, True): ((43.00, 0.9633, 100.0, 0.0), (95.2, 0.1092)),
    (8, False): ((44.62, 0.9596, 99.7, 0.0001), (1.2, 0.6679)),
    (8, True): ((44.62, 0.9596, 100.0, 0.0), (86.3, 0.1395)),
}
PUBLISHED_TRAINING = {
    "exact errors": (83.7, 0.1145),
    "the known error rate": (80.5, 0.1699),
    0.01: (76.5, 0.2391),
    0.05: (86.2, 0.1411),
    0.07: (86.3, 0.1395),
    0.1: (86.2, 0.1409),
}


def strength_for(backbone: Any, marks: list[tuple[Array, Array]], target: float) -> float:
    """The one strength at which these frames have a mean PSNR, with no errors in the B patches."""
    pairs = []
    for frame, message in marks:
        patches = mark.patches_of(frame)
        bits = np.concatenate([message, np.zeros_like(message)])[: len(patches)]
        pairs.append(((patches + 1) * 127.5, (backbone.encode(patches, bits) - patches) * 127.5))
    strength = 0.0
    for _ in range(3):  # rounding and clipping keep it from being exactly 3 dB a step
        gain = 2 ** (strength / 2)
        errors = [np.mean(((x + gain * d).round().clip(0, 255) - x) ** 2) for x, d in pairs]
        strength += float(np.mean(10 * np.log10(255**2 / np.array(errors))) - target) / 3
    return strength


def trial(
    backbone: Any, frame: Array, message: Array, quality: int | None, strength: float
) -> dict[str, Any]:
    """ERPA rehearses the very distortion that is then tested."""
    if len(frame) == PATCH:
        patch = mark.patches_of(frame)
        change = recompose(backbone.encode(patch, message, strength) - patch, 1) * 127.5
    else:
        change = mark.write(
            backbone,
            frame,
            message,
            lambda c: parts.distort(parts.add(frame, c), quality),
            strength,
        )
    marked = parts.add(frame, change)
    log_odds = backbone.decode(mark.patches_of(parts.distort(marked, quality)))
    return {
        "psnr": psnr(frame, marked),
        "ssim": structural_similarity(frame, marked, channel_axis=2) if quality is None else None,
        "errors": (log_odds[: len(message)] > 0) != message,
        "painted": log_odds[len(message) :],
    }


def accuracy(trials: list[dict[str, Any]], repair: bool, weights: Any = None) -> list[str]:
    """Z.B.I.R and BER, in percent, each with a 95% interval over pictures."""
    wrong = [
        t["errors"] ^ (repair and mark.error_chances(t["painted"], weights) > 0.5) for t in trials
    ]
    rates = 100 * np.mean(wrong, axis=(1, 2))
    margin = 1.96 * rates.std() / np.sqrt(len(rates))
    return [interval(rates == 0), f"{rates.mean():.4f} ± {margin:.4f}"]


def grid_trials(
    backbone: Any, photos: list[Path], grid: int, seed: int
) -> dict[int | None, list[dict[str, Any]]]:
    """By JPEG quality, a trial for each photo, at the PSNR that the paper gives for this grid."""
    random, remembering = np.random.default_rng([seed, grid]), parts.Remembering(backbone)
    shape = (max(1, grid * grid // 2), BITS)
    marks = [
        (np.asarray(load(path).resize((grid * PATCH, grid * PATCH))), random.random(shape) < 0.5)
        for path in photos
    ]
    strength = strength_for(remembering, marks, PUBLISHED[grid, False][0][0])
    trials = defaultdict(list)
    for frame, message in marks:
        for quality in (None, 50):
            trials[quality].append(trial(remembering, frame, message, quality, strength))
    return trials


def watermark_tables(
    backbone: Any, photos: dict[int, list[Path]], seed: int, report: Report
) -> list[dict[str, Any]]:
    """Gives the largest grid's trials at JPEG 50, which Table 5 goes on from."""
    trials = {grid: grid_trials(backbone, paths, grid, seed) for grid, paths in photos.items()}
    clean, compressed = [], []
    for (grid, repair), (first, second) in PUBLISHED.items():
        name = f"{grid}×{grid}{', ERPA' * repair}"
        plain, jpeg = trials[grid][None], trials[grid][50]
        ssim = f"{np.mean([t['ssim'] for t in plain]):.4f}"
        ratios = [np.mean([t["psnr"] for t in found]) for found in (plain, jpeg)]
        clean.append(
            [
                name,
                len(plain),
                ratios[0],
                ssim,
                *accuracy(plain, repair),
                " / ".join(map(str, first)),
            ]
        )
        compressed.append(
            [name, len(jpeg), ratios[1], *accuracy(jpeg, repair), " / ".join(map(str, second))]
        )
    measures = ["Z.B.I.R (%)", "BER (%)"]
    header = ["grid", "photos", "PSNR", "SSIM", *measures, "paper: PSNR / SSIM / Z.B.I.R / BER"]
    report.table("Table 1: no distortion", header, clean)
    report.table(
        "Table 2: JPEG 50",
        ["grid", "photos", "PSNR", *measures, "paper: Z.B.I.R / BER"],
        compressed,
    )
    return trials[8][50]


def training_table(trials: list[dict[str, Any]], seed: int, report: Report) -> None:
    """The first two rows are oracles: they are told about the very errors they are tested on."""
    errors, painted = (
        jnp.asarray(np.concatenate([t[name] for t in trials])) for name in ("errors", "painted")
    )

    def own_errors(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        drawn = jax.random.randint(key, (train_erpa.BATCH,), 0, len(errors))
        return painted[drawn] > 0, errors[drawn]

    key, rows = jax.random.key(seed), []
    for regime, published in PUBLISHED_TRAINING.items():
        if regime == "exact errors":
            weights = ErpaWeights(*jax.jit(train_erpa.fit, static_argnums=1)(key, own_errors))
        else:
            known = max(int(errors.sum()), 1) / errors.size
            weights = erpa_train(key, noise=regime if isinstance(regime, float) else known)
        name = f"Bernoulli({regime})" if isinstance(regime, float) else str(regime)
        rows.append([name, *accuracy(trials, True, weights), " / ".join(map(str, published))])
    header = ["trained on", "Z.B.I.R (%)", "BER (%)", "paper: Z.B.I.R / BER"]
    report.table("Table 5: the decoder's training", header, rows)


def main() -> None:
    sections = ("watermark", "painting", "parts", "headline")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--model", type=Path, help="in place of the shipped one of its scheme")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument(
        "--most", type=int, nargs="+", help="photos: one count, or one for each of the three grids"
    )
    parser.add_argument("--sample", type=int, default=40, help="photos for the sweep of qualities")
    parser.add_argument("--quick", action="store_true", help="one photo, and few settings")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    counts = [1] if args.quick else args.most or [None]
    if len(counts) not in (1, len(GRIDS)):
        parser.error("--most takes one count, or three")
    by_grid = {grid: photos_in(args.photos, most) for grid, most in zip(GRIDS, cycle(counts))}
    photos = by_grid[8]
    backbones = {scheme: load_backbone(scheme) for scheme in ("paper", "robust")}
    if args.model:
        own = parts.Backbone(args.model)
        backbones[own.scheme] = own
    for name in args.only:
        report = Report(args.out, f"paper-{name}")
        if name == "watermark":
            trials = watermark_tables(backbones["paper"], by_grid, args.seed, report)
            training_table(trials, args.seed, report)
        elif name == "painting":
            painting.tables(args.seed, args.quick, report)
        elif name == "parts":
            parts.sweep(backbones, spread(photos, args.sample), args.seed, args.quick, report)
        else:
            parts.headline(backbones["robust"], photos, args.seed, report)


if __name__ == "__main__":
    main()
