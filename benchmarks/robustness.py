"""Real programs, dropped profiles, strangers, and how much a signature shows.

python -m benchmarks robustness PHOTOS [--only tools alarms ...]
"""

import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks import command, copies
from benchmarks.arguments import parser_for
from benchmarks.copies import in_turn, posted
from benchmarks.photos import as_shown, by_size, in_profile, load, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.trial import Trial, are
from readme_jax.imaging.change import psnr
from readme_jax.robust.claim.profiles import PROFILES

OTHER_VERDICTS = ("partial", "altered", "no_signature")
PNG = ("--format", "png")
FEEDS = {
    "JPEG 50": posted(50),
    "1600 px, JPEG 70": posted(70, 1600),
    "1280 px, JPEG 80": posted(80, 1280),
    "1080 px wide, JPEG 75": posted(75, width=1080),
    "800 px, JPEG 75": posted(75, 800),
}
# Each at its defaults. `{size}` is 1280 px, or three quarters of a small photo.
TOOLS = {
    "convert {} -resize {size}x{size} {out}": ".jpg",
    "vipsthumbnail {} --size {size}x{size} -o {out}": ".jpg",
    "vipsthumbnail {} --size {size} --linear -o {out}": ".jpg",
    "ffmpeg -i {} {out}": ".jpg",
    "cwebp {} -o {out}": ".webp",
    "pngquant {} -o {out}": ".png",
    "pngquant --nofs {} -o {out}": ".png",
}
SINGLE_STEPS = FEEDS | {"2000 px, WebP 80": posted(80, 2000, codec="WEBP")}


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


def outcome(records: list[dict[str, Any]]) -> list[Any]:
    """A version 2 picture is `verified` only on its seal, which this insists on."""
    sealed = [row["verdict"] == "verified" and row["basis"] == "seal" for row in records]
    return [share(sealed), *(sum(are(other, records)) for other in OTHER_VERDICTS)]


def tools(run: Run) -> None:
    """Real programs. Camera-size photos reach them at 2000 px, to save time."""
    trial, rows = Trial(run.work), []
    for group, photos in (("camera-size", run.camera), ("small", spread(run.small, run.sample))):
        signed = trial.sign(photos)
        for line, suffix in TOOLS.items():
            if not shutil.which(program := line.split()[0]):
                print(f"no {program} on PATH, so its row is left out", file=sys.stderr)
                continue
            step = in_turn(copies.shrunk(2000), copies.through(line, suffix))
            name = " ".join(
                word for word in line.split() if "{" not in word and word not in "-i -o"
            )
            rows.append([group, f"`{name}`", *outcome(trial.verify(signed, step))])
    run.report.table("Tools", ["pictures", "after", "verified", *OTHER_VERDICTS], rows)


def alarms(run: Run) -> None:
    """The single steps, on camera-size photos: as they are, and with a profile that is dropped."""
    trial, rows = Trial(run.work), []
    (folder := run.work / "profiled").mkdir(exist_ok=True)
    names = cycle(PROFILES)
    profiled = [in_profile(path, next(names), folder) for path in run.camera]
    for group, photos, opening in (("as it is", run.camera, as_shown), ("dropped", profiled, load)):
        signed, every = trial.sign(photos), []
        for name, step in SINGLE_STEPS.items():
            every += (records := trial.verify(signed, step, opening=opening))
            rows.append([group, name, *outcome(records)])
        rows.append([group, "all", *outcome(every)])
    run.report.table("False alarms", ["profile", "after", "verified", *OTHER_VERDICTS], rows)


def visibility(run: Run) -> None:
    from ssimulacra2 import compute_ssimulacra2

    trial, rows, worst = Trial(run.work), [], []
    original, copy = run.work / "original.png", run.work / "copy.png"
    for group, photos in (("camera-size", run.camera), ("small", run.small)):
        sample = spread(photos, run.sample)
        outputs: dict[str, tuple[list[Path], list[Any]]] = {
            "default": (photos, trial.sign(photos, *PNG)),
            "`web`": (sample, trial.sign(sample, *PNG, "--strength", "web")),
        }
        for name, (sources, files) in outputs.items() if photos else ():
            scores = []
            for source, file in zip(sources, files, strict=True):
                before, after = load(source), load(file) if file else None
                if after is not None:
                    Image.fromarray(np.asarray(before)).save(original, compress_level=0)
                    Image.fromarray(np.asarray(after)).save(copy, compress_level=0)
                    score = compute_ssimulacra2(str(original), str(copy))
                    scores.append((score, psnr(np.asarray(before), np.asarray(after))))
                    worst += [[source.name, *scores[-1]]] if name == "default" else []
            mean, lowest = np.mean(scores, 0), np.min(scores, 0)
            rows.append([group, name, len(scores), mean[0], lowest[0], mean[1]])
    if squares := run.squares():
        pairs = zip(squares, trial.sign(squares, *PNG), strict=True)
        ratios = [psnr(np.asarray(load(a)), np.asarray(load(b))) for a, b in pairs if b]
        rows.append(["small, at 1024×1024", "default", len(ratios), "–", "–", np.mean(ratios)])
    header = ["pictures", "strength", "count", "SSIMULACRA 2", "lowest", "PSNR (dB)"]
    run.report.table("Visibility", header, rows)
    run.report.table(
        "Most visible", ["photo", "SSIMULACRA 2", "PSNR"], sorted(worst, key=lambda r: r[1])[:5]
    )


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
    section.__name__: section for section in (tools, alarms, visibility, strangers, paper)
}


def run_sections(
    about: str | None, stem: str, sections: dict[str, Callable[..., None]], sample: int
) -> None:
    """The command line of a benchmark in sections, each of which gets a `Run`."""
    parser = parser_for(about, sections=sections)
    parser.add_argument("--sample", type=int, default=sample, help="small photos in the slow rows")
    args = parser.parse_args()
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    for name in args.only:
        report = Report(args.out, f"{stem}-{name}")
        sections[name](Run(camera, small, args.sample, args.out / "work", report))


def main() -> None:
    run_sections(__doc__, "robustness", SECTIONS, sample=40)
