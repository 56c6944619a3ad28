"""The five tables of the README paper (Choi et al.) beside ours, and what each part is worth.

    python benchmarks/paper.py PHOTOS [--model DIR] [--quick]

Tables 1, 2 and 5 use a random payload and the paper's plain measures, with none of the verifier's
extra tries.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from skimage.metrics import structural_similarity

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import painting, parts
from benchmarks.photos import load, photos_in, spread
from benchmarks.report import Report, interval
from readme_jax.imaging.change import psnr
from readme_jax.imaging.frame import BITS, PATCH, recompose
from readme_jax.networks.backbone import load_backbone
from readme_jax.paper import mark, train_erpa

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


def trial(
    backbone: Any, frame: np.ndarray, message: np.ndarray, quality: int | None
) -> dict[str, Any]:
    """ERPA rehearses the very distortion that is then tested."""
    if len(frame) == PATCH:
        patch = mark.patches_of(frame)
        change = recompose(backbone.encode(patch, message) - patch, 1) * 127.5
    else:
        change = mark.write(
            backbone, frame, message, lambda c: parts.distort(parts.add(frame, c), quality)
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


def watermark_tables(backbone: Any, photos: list[Path], seed: int, report: Report) -> None:
    random, trials = np.random.default_rng(seed), defaultdict(list)
    for path in photos:
        photo, remembering = load(path), parts.Remembering(backbone)
        for grid in (1, 4, 8):
            frame = np.asarray(photo.resize((grid * PATCH, grid * PATCH)))
            message = random.random((max(1, grid * grid // 2), BITS)) < 0.5
            for quality in (None, 50):
                trials[grid, quality].append(trial(remembering, frame, message, quality))
    clean, compressed = [], []
    for (grid, repair), (first, second) in PUBLISHED.items():
        name = f"{grid}×{grid}{', ERPA' * repair}"
        plain, jpeg = trials[grid, None], trials[grid, 50]
        ssim = f"{np.mean([t['ssim'] for t in plain]):.4f}"
        ratios = [np.mean([t["psnr"] for t in found]) for found in (plain, jpeg)]
        clean.append([name, ratios[0], ssim, *accuracy(plain, repair), " / ".join(map(str, first))])
        compressed.append([name, ratios[1], *accuracy(jpeg, repair), " / ".join(map(str, second))])
    measures = ["Z.B.I.R (%)", "BER (%)"]
    header = ["grid", "PSNR", "SSIM", *measures, "paper: PSNR / SSIM / Z.B.I.R / BER"]
    report.table("Table 1: no distortion", header, clean)
    report.table(
        "Table 2: JPEG 50", ["grid", "PSNR", *measures, "paper: Z.B.I.R / BER"], compressed
    )
    rows = training_rows(trials[8, 50], seed)
    report.table(
        "Table 5: the decoder's training", ["trained on", *measures, "paper: Z.B.I.R / BER"], rows
    )


def training_rows(trials: list[dict[str, Any]], seed: int) -> list[list[str]]:
    """The first two rows are oracles: they are told about the very errors they are tested on."""
    errors, painted = (np.concatenate([t[name] for t in trials]) for name in ("errors", "painted"))
    drawn = np.random.default_rng(seed).integers(
        len(errors), size=train_erpa.STEPS * train_erpa.BATCH
    )
    rows = []
    for regime, published in PUBLISHED_TRAINING.items():
        if regime == "exact errors":
            weights = train_erpa.fit((painted > 0)[drawn], errors[drawn], seed)
        else:
            weights = train_erpa.train(
                regime if isinstance(regime, float) else errors.mean(), seed=seed
            )
        name = f"Bernoulli({regime})" if isinstance(regime, float) else str(regime)
        rows.append([name, *accuracy(trials, True, weights), " / ".join(map(str, published))])
    return rows


def main() -> None:
    sections = ("watermark", "painting", "parts", "headline")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--model", type=Path, help="in place of the shipped one of its scheme")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--most", type=int, help="photos")
    parser.add_argument("--sample", type=int, default=40, help="photos for the sweep of qualities")
    parser.add_argument("--quick", action="store_true", help="one photo, and few settings")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    photos = photos_in(args.photos, 1 if args.quick else args.most)
    backbones = {scheme: load_backbone(scheme) for scheme in ("paper", "robust")}
    if args.model:
        own = parts.Backbone(args.model)
        backbones[own.scheme] = own
    for name in args.only:
        report = Report(args.out, f"paper-{name}")
        if name == "watermark":
            watermark_tables(backbones["paper"], photos, args.seed, report)
        elif name == "painting":
            painting.tables(args.seed, args.quick, report)
        elif name == "parts":
            parts.sweep(backbones, spread(photos, args.sample), args.seed, args.quick, report)
        else:
            parts.headline(backbones["robust"], photos, args.seed, report)


if __name__ == "__main__":
    main()
