"""What passes when someone with the public encoder moves a real claim, through the command.

python -m benchmarks forgery PHOTOS
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from benchmarks import command, copies
from benchmarks.arguments import parser_for
from benchmarks.forger import Forger, plant, steal, with_means_of
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.trial import Trial
from readme_jax.imaging.frame import Array

VECTORS = Path(__file__).parents[1] / "tests/vectors"
WORKING_SIDE = 1280  # a forger may shrink the picture as any platform does, and it saves time
PASTES = (0.0025, 0.01, 0.05)
Pair = tuple[Image.Image, Image.Image]  # a signed photo, and another of its size


def pairs(signed: list[Any]) -> Iterator[Pair]:
    paths = list(filter(None, signed))
    for path, other in zip(paths, paths[1:] + paths[:1], strict=True):
        (photo := as_shown(path)).thumbnail((WORKING_SIDE,) * 2, Image.Resampling.LANCZOS)
        yield photo, as_shown(other).resize(photo.size)


def options(photo: Image.Image, other: Image.Image) -> dict[str, Image.Image]:
    box = tuple(round(side * at) for at in (0.4, 0.624) for side in photo.size)
    left, top, right, bottom = box
    pasted, blurred, lettered = photo.copy(), photo.copy(), photo.copy()
    pasted.paste(other.crop((left, top, right, bottom)), (left, top))
    blur = ImageFilter.GaussianBlur(photo.width / 30)
    blurred.paste(photo.crop((left, top, right, bottom)).filter(blur), (left, top))
    font = ImageFont.load_default(photo.height // 10)
    ImageDraw.Draw(lettered).text((photo.width / 10, photo.height / 20), "FOR SALE", "white", font)
    return {
        "another photo": other,
        "a paste of 5%": pasted,
        "5% blurred away": blurred,
        "lettering": lettered,
    }


def share_left(signed: Array, wish: Array, forged: Array) -> float:
    """Of the edit, in a 128×128 thumbnail of plain means."""
    before, wanted, got = (
        np.asarray(Image.fromarray(x).convert("F").resize((128, 128), Image.Resampling.BOX))
        for x in (signed, wish, forged)
    )
    return float(np.linalg.norm(got - before) / np.linalg.norm(wanted - before))


class Cases:
    """Forgeries under their names, kept as files for the command."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.names: list[Any] = []

    def add(self, name: Any, pixels: Array, quality: int | None = None) -> None:
        path, image = self.folder / f"{len(self.names):06}.png", Image.fromarray(pixels)
        image.save(path, "JPEG" if quality else "PNG", quality=quality, compress_level=0)
        self.names.append(name)

    def verified(self, key: Path, *options: str) -> list[tuple[Any, dict[str, Any]]]:
        found = command.records("verify", self.folder, "--key", key, *options)
        return list(zip(self.names, found, strict=True))


def tally(found: list[tuple[Any, dict[str, Any]]]) -> list[list[str]]:
    counts: dict[Any, Counter[str]] = defaultdict(Counter)
    for name, row in found:
        counts[name][row["verdict"] + (f" ({row['basis']})" if row["basis"] else "")] += 1
    return [
        [*name, ", ".join(f"{n} {verdict}" for verdict, n in count.most_common())]
        for name, count in counts.items()
    ]


def moved(trial: Trial, signed: list[Any], title: str, report: Report) -> None:
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        cases = Cases(folder)
        for photo, other in pairs(signed):
            original = np.asarray(photo)
            message, edits = steal(original), {"another photo": other}
            for area in PASTES:
                edits[f"a paste of {area:.2%}"] = copies.edited(
                    photo, "pasted", area, other, random
                )[0]
            for name, edit in edits.items():
                cases.add((name, "embedded again"), plant(message, np.asarray(edit)))
                restored = with_means_of(original, np.asarray(edit))
                cases.add((name, "and its summary restored"), plant(message, restored))
                cases.add((name, "and degraded"), plant(message, restored, 1.0), quality=50)
        rows = tally(cases.verified(trial.public))
    report.table(f"A moved claim, {title}", ["edit", "the claim", "verdicts (basis)"], rows)


def pushed(trial: Trial, signed: list[Any], title: str, report: Report) -> None:
    """Also saves a sheet of the forgeries that kept most, each beside what was wished for."""
    with tempfile.TemporaryDirectory() as folder:
        cases, results = Cases(folder), defaultdict(dict)  # type: ignore[var-annotated]
        for index, (photo, other) in enumerate(pairs(signed)):
            forger = Forger(original := np.asarray(photo))
            for name, wish in options(photo, other).items():
                for spend in (True, False):
                    forged = forger.forged(np.asarray(wish), spend)
                    left = share_left(original, np.asarray(wish), forged)
                    cases.add(
                        (name, index, left, len(cases.names), wish.resize((480, 360))), forged
                    )
        for (name, index, *case), row in cases.verified(trial.public):
            if row["verdict"] == "verified" and case[0] > results[name].get(index, [0])[0]:
                results[name][index] = case
        rows, sheet = [], Image.new("RGB", (480 * len(results), 720))
        for column, (name, best) in enumerate(results.items()):
            shares = [case[0] for case in best.values()]
            passed = share([index in best for index in range(len(list(filter(None, signed))))])
            rows.append([name, passed, np.median(shares), max(shares)])
            _, number, wish = max(best.values(), key=lambda case: case[0])
            sheet.paste(wish, (480 * column, 0))
            forgery = Image.open(cases.folder / f"{number:06}.png").resize((480, 360))
            sheet.paste(forgery, (480 * column, 360))
    sheet.save(report.stem.with_name(f"forgeries-{title}.jpg"), quality=90)
    header = ["edit", "verified", "median share left in those", "worst"]
    report.table(f"An edit pushed inside the bins, {title}", header, rows)


def first_version(others: list[Path], report: Report) -> None:
    """The claim of a frozen version 1 picture, moved onto other photos."""
    signed = np.asarray(as_shown(VECTORS / "robust-clean.png"))
    with tempfile.TemporaryDirectory() as folder:
        cases, message = Cases(folder), steal(signed)
        for path in others:
            other = np.asarray(as_shown(path).resize(signed.shape[1::-1]))
            cases.add((), plant(message, with_means_of(signed, other)))
        rows = [
            [basis, *tally(cases.verified(VECTORS / "robust.pub", "--require", basis))[0]]
            for basis in ("summary", "seal", "record", "exact")
        ]
    report.table("A version 1 claim on another photo", ["--require", "verdicts (basis)"], rows)


def main() -> None:
    parser = parser_for(__doc__, most=40)
    args = parser.parse_args()
    trial, report = Trial(args.out / "work"), Report(args.out, "forgery")
    groups = [spread(paths, args.most) for paths in by_size(photos_in(args.photos))]
    for title, photos in zip(("camera-size", "small"), groups, strict=True):
        if len(photos) > 1:
            signed = trial.sign(photos)
            moved(trial, signed, title, report)
            pushed(trial, signed, title, report)
    first_version(max(groups, key=len), report)
