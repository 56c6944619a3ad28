"""What a signature survives, how much it shows, and which edits it finds, through the command.

python benchmarks/robustness.py PHOTOS [--only platforms edits ...]
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import command, copies
from benchmarks.copies import Step, in_turn, posted
from benchmarks.photos import by_size, load, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.trial import Trial, are
from readme_jax.imaging.change import psnr

PNG = ("--format", "png")
ANY_SIZE: dict[str, Step | None] = {
    "nothing": None,
    "converted to sRGB, metadata stripped": lambda image, _: image,
    "JPEG 90": posted(90),
}
FEEDS = {
    "JPEG 50": posted(50),
    "1600 px, JPEG 70": posted(70, 1600),
    "1280 px, JPEG 80": posted(80, 1280),
    "1080 px wide, JPEG 75": posted(75, width=1080),
    "800 px, JPEG 75": posted(75, 800),
}
THEN_JPEG_50 = {
    f"{name}, then JPEG 50": in_turn(step, posted(50)) for name, step in list(FEEDS.items())[1:]
}
CAMERA = {
    **FEEDS,
    "two of those five, in that order": copies.two_of(list(FEEDS.values())),
    "1080 px wide, then 800 px": in_turn(posted(75, width=1080), posted(75, 800)),
    **THEN_JPEG_50,
    "2000 px, WebP 80": posted(80, 2000, codec="WEBP"),
    "1280 px, sharpened, JPEG 80": in_turn(posted(95, 1280), copies.sharpened, posted(80)),
    "halved bilinearly, JPEG 80": in_turn(copies.halved_bilinear, posted(80)),
}
STRONG = {"1080 px, WebP 75": posted(75, 1080, codec="WEBP"), **THEN_JPEG_50}
SMALL = {"JPEG 75": posted(75), "JPEG 50": posted(50), "3/4 size, JPEG 75": posted(75, scale=0.75)}
EDITS = [(kind, area) for area in (0.01, 0.1) for kind in ("pasted", "cloned", "blurred")]
EDITS += [("tinted", 0.1), ("red and blue swapped", 0.1)]


@dataclass
class Run:
    camera: list[Path]
    small: list[Path]
    sample: int  # of the small photos, for the slow sections
    work: Path
    report: Report

    def squares(self) -> list[Path]:
        """The small photos at 1024×1024: the paper's test."""
        (folder := self.work / "squares").mkdir(parents=True, exist_ok=True)
        for path in self.small:
            if not (square := folder / f"{path.stem}-square.png").exists():
                load(path).resize((1024, 1024), Image.Resampling.BICUBIC).save(
                    square, compress_level=1
                )
        return [folder / f"{path.stem}-square.png" for path in self.small]


def platforms(run: Run, schemes: tuple[str, ...] = ("robust",)) -> None:
    groups: list[tuple[str, list[Path], tuple[str, ...], dict[str, Any]]] = [
        ("camera-size", run.camera, (), ANY_SIZE | CAMERA),
        ("camera-size, strong", run.camera, ("--strength", "strong"), STRONG),
        ("small", run.small, (), ANY_SIZE | SMALL),
        ("small, at 1024×1024", run.squares(), PNG, {"JPEG 50": posted(50)}),
    ]
    rows, false_alarms = [], []
    series: dict[str, Any] = {scheme: [] for scheme in schemes}
    for group, photos, options, steps in (g for g in groups if g[1]):
        found: dict[str, list[str]] = {name: [] for name in steps}
        for scheme in schemes:
            trial = Trial(run.work, scheme)
            signed = trial.sign(spread(photos, run.sample if scheme == "paper" else None), *options)
            for name, step in steps.items():
                records = trial.verify(signed, step)
                found[name].append(share(are("verified", records)))
                series[scheme].append(100 * np.mean(are("verified", records)))
                false_alarms += are("altered", records) if scheme == "robust" else []
        rows += [[group, name, *cells] for name, cells in found.items()]
    run.report.table("Verified after", ["pictures", "after", *schemes], rows)
    run.report.table("False alarms", ["unedited copies called altered"], [[share(false_alarms)]])
    run.report.bars([f"{row[0]}: {row[1]}" for row in rows], series, "verified (%)")


def visibility(run: Run) -> None:
    from ssimulacra2 import compute_ssimulacra2

    trial, rows, worst = Trial(run.work), [], []
    original, copy = run.work / "original.png", run.work / "copy.png"
    for group, photos in (("camera-size", run.camera), ("small", run.small)):
        sample = spread(photos, run.sample)
        outputs: dict[str, tuple[list[Path], list[Any]]] = {
            "signed, PNG": (photos, trial.sign(photos, *PNG)),
            "signed, default output": (sample, trial.sign(sample)),
            "unsigned, JPEG 90": (sample, sample),
        }
        for name, (sources, files) in outputs.items() if photos else ():
            scores = []
            for source, file in zip(sources, files, strict=True):
                before, after = load(source), load(file) if file else None
                if after is not None:
                    after = posted(90)(before, np.random.default_rng()) if file == source else after
                    Image.fromarray(np.asarray(before)).save(original, compress_level=0)
                    Image.fromarray(np.asarray(after)).save(copy, compress_level=0)
                    score = compute_ssimulacra2(str(original), str(copy))
                    scores.append((score, psnr(np.asarray(before), np.asarray(after))))
                    worst += [[source.name, *scores[-1]]] if name.endswith("PNG") else []
            mean, lowest = np.mean(scores, 0), np.min(scores, 0)
            rows.append([group, name, len(scores), mean[0], lowest[0], mean[1]])
    if squares := run.squares():
        pairs = zip(squares, trial.sign(squares, *PNG), strict=True)
        ratios = [psnr(np.asarray(load(a)), np.asarray(load(b))) for a, b in pairs if b]
        rows.append(["small, at 1024×1024", "signed, PNG", len(ratios), "–", "–", np.mean(ratios)])
    header = ["pictures", "output", "count", "SSIMULACRA 2", "lowest", "PSNR (dB)"]
    run.report.table("Visibility", header, rows)
    run.report.table(
        "Most visible", ["photo", "SSIMULACRA 2", "PSNR"], sorted(worst, key=lambda r: r[1])[:5]
    )


def located(
    trial: Trial, signed: list[Any], kind: str, area: float, before: Step | None = None
) -> list[bool]:
    """Whether each edited copy is altered, with a region on the edit of under half the picture."""
    truths: list[tuple[copies.Region, int]] = []
    donors = [path for path in signed if path]

    def step(image: Image.Image, random: copies.Random) -> Image.Image:
        image = before(image, random) if before else image
        donor = load(donors[(len(truths) + 1) % len(donors)])
        result, region = copies.edited(image, kind, area, donor, random)
        truths.append((region, image.width * image.height))
        return result

    hits = [False] * (len(signed) - len(donors))
    for record, (edit, whole) in zip(
        trial.verify(donors, in_turn(step, posted(80))), truths, strict=True
    ):
        on_edit = (
            left < edit[2] and edit[0] < right and top < edit[3] and edit[1] < bottom
            for left, top, right, bottom in record["regions"]
            if (right - left) * (bottom - top) < whole / 2
        )
        hits.append(record["verdict"] == "altered" and any(on_edit))
    return hits


def edits(run: Run) -> None:
    trial, rows = Trial(run.work), []
    groups = trial.sign(run.camera), trial.sign(run.small)
    for kind, area in EDITS:
        camera, small = (located(trial, signed, kind, area) for signed in groups)
        rows.append(
            [f"{kind}, {area:.0%} of the area", share(camera), share(small), share(camera + small)]
        )
    run.report.table("Edits located, after JPEG 80", ["edit", "camera-size", "small", "all"], rows)


def strangers(run: Run) -> None:
    trial, photos = Trial(run.work), run.camera + run.small
    signed = trial.sign(run.camera) + trial.sign(run.small)
    cases = {
        "unsigned": trial.verify(photos),
        "another key": trial.verify(signed, key=command.keys(run.work, "robust", "-other")[1]),
        "stretched by 1%": trial.verify(signed, in_turn(copies.stretched, posted(90))),
    }
    verdicts = ["verified", "partial", "altered", "unknown_key", "no_signature"]
    rows = [[name, *(sum(are(v, found)) for v in verdicts)] for name, found in cases.items()]
    run.report.table("What must not verify", ["case", *verdicts], rows)


def paper(run: Run) -> None:
    """The paper scheme's own test, on every small photo."""
    trial = Trial(run.work, "paper")
    signed = trial.sign(run.small, *PNG)
    pairs = zip(run.squares(), signed, strict=True)
    ratio = np.mean([psnr(np.asarray(load(a)), np.asarray(load(b))) for a, b in pairs if b])
    shares = (share(are("verified", trial.verify(signed, step))) for step in (None, posted(50)))
    run.report.table(
        "The paper scheme", ["PSNR (dB)", "verified", "after JPEG 50"], [[ratio, *shares]]
    )


SECTIONS: dict[str, Callable[..., None]] = {
    section.__name__: section for section in (platforms, visibility, edits, strangers, paper)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--most", type=int, help="of each size of photo")
    parser.add_argument("--sample", type=int, default=40, help="small photos in the slow rows")
    parser.add_argument(
        "--schemes", nargs="+", choices=("robust", "paper"), default=["robust", "paper"]
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    for name in args.only:
        run = Run(
            camera, small, args.sample, args.out / "work", Report(args.out, f"robustness-{name}")
        )
        SECTIONS[name](run, *([tuple(args.schemes)] if name == "platforms" else []))


if __name__ == "__main__":
    main()
