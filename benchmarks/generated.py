"""`sign_files` on a batch of arrays, beside the command on the same pictures as files.

    python -m benchmarks generated PHOTOS

Both write labelled files on all cores. The command's time includes starting it, and `sign_files`
has its signer ready, as in a server. Times are the best of the rounds, which take the two in turn.
"""

import argparse
import os
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks.command import COMMAND, Times, keys, times
from benchmarks.photos import load, photos_in
from benchmarks.report import Report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--count", type=int, default=32, help="pictures in the batch")
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--formats", nargs="+", default=["jpg", "png"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for suffix in args.formats for row in _compared(args, Path(folder), suffix)]
    header = ["format", "way", "seconds", "CPU seconds", "share of the command's seconds"]
    title = f"Signing {args.count} float32 pictures of {args.side} px into files"
    Report(args.out, "generated").table(title, header, rows)


def _compared(args: argparse.Namespace, folder: Path, suffix: str) -> list[list[object]]:
    """Returns a row for the command and one for `sign_files`, both writing this format."""
    import jax

    import readme_jax
    import readme_jax.jax as rj

    paths = islice(cycle(photos_in(args.photos, args.count)), args.count)
    photos = [load(path).resize((args.side, args.side)) for path in paths]
    names, inputs = [f"{index}.{suffix}" for index in range(args.count)], folder / suffix
    inputs.mkdir()
    for photo, name in zip(photos, names, strict=True):
        photo.save(inputs / name, quality=95, subsampling=0, compress_level=1)
    pixels = np.stack([np.asarray(photo) for photo in photos])
    images = jax.block_until_ready(jax.device_put(pixels / np.float32(127.5) - 1))
    key, _ = keys(folder, "robust")
    signer = readme_jax.Signer(key, source="generated", generator="Dreamer")
    signer.sign(photos[0])
    line = [
        COMMAND,
        "sign",
        inputs,
        "--key",
        key,
        "--source",
        "generated",
        "--generator",
        "Dreamer",
    ]

    by_command, by_function = [], []
    for round_number in range(args.rounds):
        out = folder / f"{suffix}-{round_number}"
        by_command.append(times([[*line, "--out", f"{out}{os.sep}"]]))
        outputs = [out / "arrays" / name for name in names]
        started, cpu_started = time.perf_counter(), time.process_time()
        results = rj.sign_files(images, signer, outputs, value_range=(-1, 1))
        by_function.append(Times(time.perf_counter() - started, time.process_time() - cpu_started))
        if failures := [each for each in results if isinstance(each, Exception)]:
            raise failures[0]
    best = {"the command": min(by_command), "sign_files": min(by_function)}
    baseline = best["the command"].seconds
    return [[suffix, way, *took, took.seconds / baseline] for way, took in best.items()]
