"""Which strength survives which size and format, down to where each fails.

python -m benchmarks survival PHOTOS [--only camera small least]
"""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageOps

from benchmarks import copies
from benchmarks.copies import Step, in_turn, posted
from benchmarks.photos import as_shown
from benchmarks.robustness import FEEDS, Run, run_sections
from benchmarks.trial import Trial

STRENGTHS = ("normal", "web", "strong")  # `faint` has its own benchmark
LEAST_SIDES = (256, 288, 320, 384)


def avif(longer: int) -> Step:
    """At libvips' defaults, as many image servers write it."""
    coded = copies.through("vips copy {} {out}", ".avif")
    return in_turn(copies.shrunk(longer), coded)


CAMERA: dict[str, Step] = {
    "JPEG 90": posted(90),
    "JPEG 50": posted(50),
    "JPEG 30": posted(30),
    **FEEDS,
    "640 px, JPEG 75": posted(75, 640),
    "480 px, JPEG 75": posted(75, 480),
    "1280 px, sharpened, JPEG 80": in_turn(posted(95, 1280), copies.sharpened, posted(80)),
    "1080 px wide, then 800 px, JPEG 75": in_turn(posted(75, width=1080), posted(75, 800)),
    **{f"{name}, then JPEG 50": in_turn(step, posted(50)) for name, step in [*FEEDS.items()][1:]},
    "2000 px, WebP 80": posted(80, 2000, codec="WEBP"),
    "1600 px, WebP 75": posted(75, 1600, codec="WEBP"),
    "1200 px, WebP 80": posted(80, 1200, codec="WEBP"),
    **{f"{n} px wide, WebP 75": posted(75, width=n, codec="WEBP") for n in (1080, 828, 640)},
    **{f"{longer} px, AVIF": avif(longer) for longer in (1600, 1080, 640)},
}
SMALL: dict[str, Step] = {
    **{f"JPEG {quality}": posted(quality) for quality in (90, 75, 50, 30)},
    "3/4 size, JPEG 75": posted(75, scale=0.75),
    "half size, JPEG 75": posted(75, scale=0.5),
    **{f"WebP {quality}": posted(quality, codec="WEBP") for quality in (90, 75, 50)},
    "AVIF": avif(1600),
}


def table(run: Run, title: str, cases: dict[str, tuple[list[Path], Step]]) -> None:
    """Each cell counts the copies that are `verified` on their seal."""
    trial, rows, verdicts = Trial(run.work), [], Counter[str]()
    signed: dict[tuple[Path | str, ...], list[Path | None]] = {}
    for name, (photos, step) in cases.items():
        rows.append(row := [name, len(photos)])
        for strength in STRENGTHS:
            key: tuple[Path | str, ...] = (strength, *photos)
            if key not in signed:
                signed[key] = trial.sign(photos, "--strength", strength)
            found = trial.verify(signed[key], step)
            row.append(sum((r["verdict"], r["basis"]) == ("verified", "seal") for r in found))
            verdicts.update(record["verdict"] for record in found)
    run.report.table(title, ["after", "photos", *STRENGTHS], rows)
    run.report.table("Their verdicts", ["verdict", "copies"], verdicts.most_common())


def camera(run: Run) -> None:
    table(run, "Camera-size photos", {name: (run.camera, step) for name, step in CAMERA.items()})


def small(run: Run) -> None:
    table(run, "Small photos", {name: (run.small, step) for name, step in SMALL.items()})


def least(run: Run) -> None:
    """Squares that are cut and shrunk from the small photos before they are signed."""
    (folder := run.work / "least").mkdir(parents=True, exist_ok=True)
    cases = {}
    for side in LEAST_SIDES:
        squares = [folder / f"{path.stem}-{side}.png" for path in run.small]
        for path, square in zip(run.small, squares, strict=True):
            ImageOps.fit(as_shown(path), (side, side), Image.Resampling.LANCZOS).save(square)
        cases[f"signed at {side}×{side}, JPEG 75"] = (squares, posted(75))
    table(run, "The smallest pictures", cases)


SECTIONS: dict[str, Callable[[Run], None]] = {
    section.__name__: section for section in (camera, small, least)
}


def main() -> None:
    run_sections(__doc__, "survival", SECTIONS, sample=0)
