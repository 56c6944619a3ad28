"""How visible `--strength faint` is, and whether its copies are still verified or traced.

python -m benchmarks faint PHOTOS [--most N]

The camera-size photos are signed at their own size and at 1024 px. Each is signed twice, and a
traced copy counts only if it names the right one of the two signings.
"""

import tempfile
import zlib
from pathlib import Path

import numpy as np
from PIL import Image
from ssimulacra2 import compute_ssimulacra2

from benchmarks import command
from benchmarks.arguments import parser_for
from benchmarks.copies import posted
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.report import Report, share
from readme_jax import index_records

SIZES = {"camera-size": None, "1024 px": 1024}
PIECE_AREA_SHARE = 0.5
GOOD_COPY = posted(85)
POSTED_COPY = posted(75, 1080)


def prepared(photos: list[Path], longer_side: int | None, folder: Path) -> Path:
    """Writes the photos in a new folder as sRGB PNGs, shrunk to `longer_side` if it is given."""
    folder.mkdir()
    for number, path in enumerate(photos):
        image = as_shown(path)
        if longer_side:
            image.thumbnail((longer_side, longer_side), Image.Resampling.LANCZOS)
        image.save(folder / f"{number:04}.png", compress_level=1)
    return folder


def piece_of(image: Image.Image, random: np.random.Generator) -> Image.Image:
    """Cuts a piece of the picture's own shape from a random place."""
    width, height = (round(side * PIECE_AREA_SHARE**0.5) for side in image.size)
    left, top = random.integers(0, np.subtract(image.size, (width, height)) + 1).tolist()
    return image.crop((left, top, left + width, top + height))


def row_for(photos: list[Path], longer_side: int | None, work: Path) -> list[object]:
    """Signs the photos, and returns the table's figures for them."""
    private, public = command.keys(work, "robust")
    originals, store = prepared(photos, longer_side, work / "originals"), work / "store"
    signing = ("sign", originals, "--key", private, "--strength", "faint", "--records", store)
    command.records(*signing, "--out", f"{work / 'rivals'}/")
    signed = command.records(*signing, "--out", f"{work / 'signed'}/")
    index_records(store)

    scores = []
    for name in ("whole", "pieces"):
        (work / name).mkdir()
    for row, photo in zip(signed, photos, strict=True):
        image, name = as_shown(Path(row["output"])), f"{Path(row['path']).stem}.jpg"
        scores.append(float(compute_ssimulacra2(row["path"], row["output"])))
        random = np.random.default_rng(zlib.crc32(photo.stem.encode()))
        piece = POSTED_COPY(piece_of(image, random), random)
        (work / "whole" / name).write_bytes(GOOD_COPY(image, random).info["file"])
        (work / "pieces" / name).write_bytes(piece.info["file"])
    whole = command.records("verify", work / "whole", "--key", public, "--require", "seal")
    pieces = command.records("verify", work / "pieces", "--key", public, "--records", store)
    named = [found["mark_id"] == row["mark_id"] for found, row in zip(pieces, signed, strict=True)]
    return [
        float(np.mean(scores)),
        min(scores),
        float(np.mean([row["psnr"] for row in signed])),
        share([found["verdict"] == "verified" for found in whole]),
        share(named),
        sum(found["verdict"] == "altered" for found in whole + pieces),
        " ".join(photo.name for photo, right in zip(photos, named, strict=True) if not right),
    ]


def main() -> None:
    args = parser_for(__doc__).parse_args()
    photos, rows = spread(by_size(photos_in(args.photos))[0], args.most), []
    if not photos:
        raise SystemExit(f"{args.photos} holds no camera-size photo")
    for size, longer_side in SIZES.items():
        with tempfile.TemporaryDirectory() as work:
            rows.append([size, *row_for(photos, longer_side, Path(work))])
    header = ["pictures", "SSIMULACRA 2", "lowest", "PSNR (dB)"]
    header += ["verified after JPEG 85, no record", "half named", "altered", "not named"]
    Report(args.out, "faint").table("The faint mark", header, rows)
