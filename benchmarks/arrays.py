"""`sign_batch` and a jitted, vmapped `sign`, beside a loop of `Signer.sign` on one core.

    python -m benchmarks arrays PHOTOS

Each number of cores gets a process of its own, so this needs Linux. Times are the best of the
rounds, which take the ways in turn. `--cpu` counts CPU time, for a machine that is not quiet.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.photos import load, photos_in
from benchmarks.report import Report

LOOP = "loop of Signer.sign"


def timings(args: argparse.Namespace, cores: int) -> dict[tuple[int, str], float]:
    """The seconds for a picture, by its side and the way that it is signed."""
    # These size their thread pools as they load, so they are imported in the confined process.
    import jax

    import readme_jax
    import readme_jax.jax as rj

    warnings.simplefilter("ignore", rj.FragileMarkWarning)
    clock = time.process_time if args.cpu else time.perf_counter
    signer, best = readme_jax.Signer(readme_jax.generate_key()), dict[tuple[int, str], float]()
    photos = [load(path) for path in photos_in(args.photos, args.count)]
    for side in args.sides:
        pixels = np.stack([np.asarray(photo.resize((side, side))) for photo in photos])
        host = pixels if args.type == "uint8" else pixels / np.float32(255)
        images = jax.block_until_ready(jax.device_put(host))
        start = clock()
        jitted = jax.jit(jax.vmap(partial(rj.sign, signer=signer))).lower(images).compile()
        best[side, "compiling sign, once"] = (clock() - start) / len(host)
        ways: dict[str, Any] = {
            "sign_batch": partial(rj.sign_batch, signer=signer),
            "jit(vmap(sign))": jitted,
        }
        if cores == 1:
            ways[LOOP] = lambda batch: [signer.sign(image) for image in np.asarray(batch)]
        signer.sign(host[0])
        for _ in range(args.rounds):
            for name, way in ways.items():
                start = clock()
                jax.block_until_ready(way(images))
                seconds = (clock() - start) / len(host)
                best[side, name] = min(seconds, best.get((side, name), seconds))
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--count", type=int, default=32, help="pictures in a batch")
    parser.add_argument("--sides", type=int, nargs="+", default=[512, 1024])
    parser.add_argument("--cores", type=int, nargs="*", default=[2], help="besides one")
    parser.add_argument("--type", choices=("float32", "uint8"), default="float32")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    os.environ.pop("OPENBLAS_NUM_THREADS", None)  # a program that imports us does not set it
    available, found = sorted(os.sched_getaffinity(0)), {}
    for cores in (1, *args.cores):
        os.sched_setaffinity(0, available[-cores:])  # which the new process inherits
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            found[min(cores, len(available))] = process.submit(timings, args, cores).result()
    rows = [
        [side, cores, name, 1000 * seconds, seconds / found[1][side, LOOP]]
        for cores, times in found.items()
        for (side, name), seconds in times.items()
    ]
    header = ["side", "cores", "way", "ms a picture", "share of the loop's time on one core"]
    title = f"Signing {args.count} {args.type} pictures, by {'CPU' if args.cpu else 'wall'} time"
    Report(args.out, "arrays").table(title, header, rows)
