"""Which ordinary edits and filters are found, through the command.

python -m benchmarks edits PHOTOS
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image, ImageEnhance, ImageOps

from benchmarks import copies
from benchmarks.arguments import parser_for
from benchmarks.copies import Step, in_turn, posted
from benchmarks.photos import by_size, load, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.trial import Trial, are

EDITS = [(kind, 0.01) for kind in ("pasted", "cloned", "blurred")]
EDITS += [("pasted", 0.001), ("pasted", 0.1), ("tinted", 0.1), ("red and blue swapped", 0.1)]
MOVES_A_COLOUR = 10  # levels of the square's mean red; a swap changes nothing in a grey area
FILTERS: dict[str, Callable[[Image.Image], Image.Image]] = {
    "brightness +10%": lambda image: ImageEnhance.Brightness(image).enhance(1.1),
    "brightness -10%": lambda image: ImageEnhance.Brightness(image).enhance(0.9),
    "contrast +10%": lambda image: ImageEnhance.Contrast(image).enhance(1.1),
    "contrast -10%": lambda image: ImageEnhance.Contrast(image).enhance(0.9),
    "saturation +30%": lambda image: ImageEnhance.Color(image).enhance(1.3),
    "greyscale": lambda image: image.convert("L").convert("RGB"),
    "auto-levels": lambda image: ImageOps.autocontrast(image, 1),
}


def outcomes(
    trial: Trial,
    signed: list[Any],
    kind: str,
    area: float,
    before: Step | None = None,
    after: Step | None = None,
) -> list[tuple[bool, bool]]:
    """Whether each edit is caught; and whether it is altered, with a local region on the edit."""
    truths: list[tuple[copies.Region, int, bool]] = []
    donors = [path for path in signed if path]

    def step(image: Image.Image, random: copies.Random) -> Image.Image:
        image = before(image, random) if before else image
        donor = load(donors[(len(truths) + 1) % len(donors)])
        result, region = copies.edited(image, kind, area, donor, random)
        red, _, blue = np.asarray(image.crop(region)).mean((0, 1))
        counts = "swapped" not in kind or abs(red - blue) >= MOVES_A_COLOUR
        truths.append((region, image.width * image.height, counts))
        return after(result, random) if after else result

    found = [(False, False)] * (len(signed) - len(donors))
    records = trial.verify(donors, in_turn(step, posted(80)))
    for record, (edit, whole, counts) in zip(records, truths, strict=True):
        on_edit = (
            left < edit[2] and edit[0] < right and top < edit[3] and edit[1] < bottom
            for left, top, right, bottom in record["regions"]
            if (right - left) * (bottom - top) < whole / 2
        )
        if counts:
            found.append((record["verdict"] != "verified", any(on_edit)))
    return found


def located(
    trial: Trial, signed: list[Any], kind: str, area: float, before: Step | None = None
) -> list[bool]:
    return [on_edit for _, on_edit in outcomes(trial, signed, kind, area, before)]


def edits(trial: Trial, groups: list[list[Any]], report: Report) -> None:
    rows = []
    for kind, area in EDITS:
        found = (np.reshape(outcomes(trial, signed, kind, area), (-1, 2)) for signed in groups)
        rows.append([f"{kind}, {100 * area:g}%", *(share(x) for each in found for x in each.T)])
    header = ["edit", "camera-size: not verified", "located", "small: not verified", "also located"]
    report.table("Edits, then JPEG 80", header, rows)


def filters(trial: Trial, signed: list[Any], report: Report) -> None:
    rows = []
    for name, change in FILTERS.items():
        step = in_turn(lambda image, _: change(image), posted(80, 1600))  # noqa: B023
        records = trial.verify(signed, step)
        named = [bool(row["key_id"]) and not _local(row) for row in records]
        toned = sum(any("tone" in note for note in row["notes"]) for row in records)
        rows.append([name, share(named), toned, sum(are("verified", records))])
    report.table(
        "Filters", ["filter", "signer named, no local region", "tone noted", "verified"], rows
    )
    darker = FILTERS["brightness -10%"]
    found = outcomes(trial, signed, "pasted", 0.02, after=lambda image, _: darker(image))
    report.table("Under a filter", ["a paste of 2%, located"], [[share([f[1] for f in found])]])


def _local(row: dict[str, Any]) -> bool:
    def area(box: list[int]) -> int:
        return (box[2] - box[0]) * (box[3] - box[1])

    return any(area(region) < 0.9 * area(row["box"]) for region in row["regions"])


def main() -> None:
    parser = parser_for(__doc__, sections=("edits", "filters"))
    args = parser.parse_args()
    trial, report = Trial(args.out / "work"), Report(args.out, args.only[0])
    groups = [trial.sign(spread(paths, args.most)) for paths in by_size(photos_in(args.photos))]
    if "edits" in args.only:
        edits(trial, groups, report)
    if "filters" in args.only:
        filters(trial, groups[0], report)
