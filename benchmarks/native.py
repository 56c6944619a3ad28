"""`embed` and `read` in pure JAX: their speed, and their marks beside onnxruntime's after JPEG.

    python -m benchmarks native PHOTOS [--release CHECKOUT]

Each size of picture compiles anew, which is most of the time that this takes.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image

import readme_jax.jax as rj
from benchmarks.copies import posted
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.report import Report
from readme_jax.imaging.change import psnr
from readme_jax.imaging.picture import Picture
from readme_jax.interface import load_scheme
from readme_jax.robust.mark.cells import information

ROOT = Path(__file__).resolve().parents[1]
# A strength that suits the size, a usual copy, and one that is near the mark's limit.
GROUPS = {
    "camera-size": (
        -0.5,
        {"1600 px, JPEG 70": posted(70, 1600), "1600 px, JPEG 30": posted(30, 1600)},
    ),
    "small": (1.0, {"JPEG 75": posted(75), "JPEG 40": posted(40)}),
}
# In a process of its own, on one core, so that nothing is cached and either version can run it.
TIMING = """
import json, os, sys
from time import process_time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
import jax, numpy as np
jax.jit(lambda x: x + 1)(0)
seconds = {}
def timed(name, work):
    start = process_time()
    result = jax.block_until_ready(work())
    seconds[name] = process_time() - start
    return result
rj = timed("import", lambda: __import__("readme_jax.jax").jax)
random = np.random.default_rng(0)
pixels = random.integers(1, 255, (3024, 4032, 3), np.uint8)
image = jax.device_put(pixels if sys.argv[1] == "uint8" else pixels / np.float32(255))
for name, given in (("embed", (image, random.random((64, 64)) < 0.5)), ("read", (image,))):
    run = timed(f"compile {name}", lambda: jax.jit(getattr(rj, name)).lower(*given).compile())
    jax.block_until_ready(run(*given))
    timed(f"run {name}", lambda: run(*given))
print(json.dumps(seconds))
"""


def agreement(report: Report, group: str, paths: list[Path]) -> None:
    host, (strength, copies) = load_scheme("robust", threads=1), GROUPS[group]
    writers = {
        "onnxruntime": lambda x, bits: host.embed_bits(Picture(x), bits, strength).pixels,
        "JAX": lambda x, bits: np.asarray(rj.embed(x, bits, strength)),
    }
    readers = {
        "onnxruntime": lambda x: host.read_bits(Picture(x), strength),
        "JAX": lambda x: np.asarray(rj.read(x, strength)),
    }
    random = np.random.default_rng(0)
    found: dict[tuple[str, str, str], list[tuple[float, float, bool]]] = defaultdict(list)
    for path in paths:
        image, message = np.asarray(as_shown(path)), random.random(1536) < 0.5
        bits = np.pad(rj.ldpc_encode(message), (0, 128)).reshape(64, 64)
        for writer, write in writers.items():
            marked = write(image, bits)
            for name, step in copies.items():
                copy = np.asarray(step(Image.fromarray(marked), random))
                for reader, read in readers.items():
                    log_odds = read(copy)
                    whole = np.array_equal(rj.ldpc_decode(log_odds.ravel()[:3968])[0], message)
                    outcome = psnr(image, marked), information(log_odds, bits), whole
                    found[name, writer, reader].append(outcome)
    rows = []
    for key, outcomes in sorted(found.items()):
        decibels, held, decoded = np.transpose(outcomes)
        loss = np.array(found[key[0], "onnxruntime", "onnxruntime"])[:, 1] - held
        figures = f"{held.mean():.4f}", f"{loss.max():.4f}", f"{decoded.sum():.0f}/{len(paths)}"
        rows.append([*key, float(decibels.mean()), *figures])
    header = ["after", "written by", "read by", "PSNR", "bits a cell", "worst loss", "decoded"]
    report.table(f"{group} photos, strength {strength}", header, rows)


def speed(report: Report, release: Path | None, rounds: int, kind: str) -> None:
    folders = {"now": ROOT} | ({"release": release.resolve()} if release else {})
    runs: dict[Path, list[dict[str, float]]] = {folder: [] for folder in folders.values()}
    for _ in range(rounds):  # in turn, so that a busy moment slows both alike
        for folder, timings in runs.items():
            environment = os.environ | {"PYTHONPATH": str(folder), "JAX_PLATFORMS": "cpu"}
            line = [sys.executable, "-c", TIMING, kind]
            timings.append(json.loads(subprocess.check_output(line, cwd=folder, env=environment)))
    rows = [
        [name, *(float(np.median([run[name] for run in each])) for each in runs.values())]
        for name in runs[ROOT][0]
    ]
    report.table(f"CPU seconds at 12 MP of {kind}, on one core", ["work", *folders], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument(
        "--release", type=Path, help="a checkout of another release, to time against"
    )
    parser.add_argument("--most", type=int, default=16, help="photos of each size")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    report = Report(args.out, "native")
    for kind in ("float32", "uint8"):
        speed(report, args.release, args.rounds, kind)
    for group, paths in zip(GROUPS, by_size(photos_in(args.photos)), strict=True):
        if chosen := spread(paths, args.most):
            agreement(report, group, chosen)
