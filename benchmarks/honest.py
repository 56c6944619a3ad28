"""How often an honest copy is called altered, without and with records.

python -m benchmarks honest PHOTOS [--drawings FOLDER] [--release CHECKOUT]

Slides, screenshots, posters, charts and drawings are made from the photos, and give a fifth of
the copies. Signed pictures and copies stay in the folder of results, so that a run can resume.
"""

import json
import os
import subprocess
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import command
from benchmarks.arguments import add_release, parser_for
from benchmarks.graphics import GRAPHICS
from benchmarks.handling import handled
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.trial import Trial, are

COPIES = {"camera-size": 6, "small": 13, "graphics": 9}  # of each picture
GRAPHICS_SHARE, SEED = 0.32, 2026  # for each small photo
OTHERS = ("partial", "altered", "no_signature")


def graphics_from(photos: list[Path], count: int, folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for index in range(count):
        random, make = np.random.default_rng((SEED, index)), GRAPHICS[index % len(GRAPHICS)]
        paths.append(path := folder / f"{index:03}-{make.__name__}.png")
        if not path.exists():
            photo = as_shown(photos[random.integers(len(photos))])
            photo.thumbnail((2000, 2000))
            make(photo, random).save(path, compress_level=1)
    return paths


def copies_of(signed: list[Path], count: int, folder: Path) -> None:
    """Each copy's name says what was done to it. The command knows a format by its content."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in signed:
        if not any(folder.glob(f"{path.stem}.{count - 1}.*")):
            image, random = as_shown(path), np.random.default_rng(zlib.crc32(path.stem.encode()))
            for number in range(count):
                data, done = handled(image, random)
                (folder / f"{path.stem}.{number}.{done}.png").write_bytes(data)


def released(checkout: Path, *arguments: object) -> list[dict[str, Any]]:
    line = [*map(str, (*command.program(checkout), *arguments)), "--json"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    return [json.loads(row) for row in done.stdout.splitlines()]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--drawings", type=Path, help="a folder of real ones, to add to the rest")
    add_release(parser)
    args = parser.parse_args()
    work, report = args.out / "work", Report(args.out, "honest")
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    count = round(GRAPHICS_SHARE * len(small))
    graphics = graphics_from(camera + spread(small, 30), count, work / "graphics")
    graphics += spread(photos_in(args.drawings), args.most) if args.drawings else []
    trial, store, rows = Trial(work), work / "store", []
    for group, pictures in zip(COPIES, (camera, small, graphics), strict=True):
        arguments = ("--key", trial.private, "--out", f"{work}/signed-{group}/", "--records", store)
        signed = [
            Path(r["output"]) for r in command.records("sign", *pictures, *arguments) if r["output"]
        ]
        copies_of(signed, COPIES[group], folder := work / f"honest-{group}")
        line = ("verify", folder, "--key", trial.public)
        runs = {
            "without": command.records(*line),
            "with": command.records(*line, "--records", store),
        }
        if args.release:
            runs["without, in the release"] = released(args.release, *line)
        for name, found in runs.items():
            others = (sum(are(verdict, found)) for verdict in OTHERS)
            rows.append([group, name, share(are("verified", found)), *others])
            print(*(row["path"] for row in found if row["verdict"] == "altered"), sep="\n")
    report.table("Honest copies", ["pictures", "records", "verified", *OTHERS], rows)
