"""What it costs to skip a finished file, as the receipts in its folder grow.

    python -m benchmarks resume PHOTOS

A few small photos are signed, and their receipts are shuffled among made-up ones.
"""

import random
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import command
from benchmarks.arguments import parser_for
from benchmarks.photos import by_size, photos_in, spread
from benchmarks.report import Report
from readme_jax.batch import ledger, receipts
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.tasks import Task
from readme_jax.options import SignOptions

SIZES = (1000, 1_000_000)
ROUNDS = 25


def padded(real: list[bytes], size: int) -> bytes:
    chance, text = random.Random(0), real[0][: -ledger.KEY_DIGITS]
    lines = [*real, *(text + chance.randbytes(32).hex().encode() for _ in range(size - len(real)))]
    chance.shuffle(lines)
    return b"\n".join(lines) + b"\n"


def milliseconds(job: SignJob, tasks: list[Task], status: str) -> float:
    """Of CPU time, for each file."""
    started = time.process_time()
    if wrong := [row for row in map(job, tasks) if row.status != status]:
        raise SystemExit(f"not {status}: {wrong[0]}")
    return 1000 * (time.process_time() - started) / len(tasks)


def main() -> None:
    parser = parser_for(__doc__, most=16)
    args = parser.parse_args()
    photos = spread(by_size(photos_in(args.photos))[1], args.most)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        job = SignJob(str(command.keys(Path(folder), "robust")[0]), SignOptions(threads=1))
        tasks = [Task(str(photo), f"{folder}/{photo.name}") for photo in photos]
        milliseconds(job, tasks, "signed")
        path = Path(folder, receipts.NAME)
        real = path.read_bytes().splitlines()
        for size in SIZES:
            path.write_bytes(padded(real, size))
            first = milliseconds(job, tasks[:1], "skipped")
            each = np.median([milliseconds(job, tasks, "skipped") for _ in range(ROUNDS)])
            rows.append([f"{size:,}", path.stat().st_size / 1e6, first, each])
    header = ["receipts", "MB", "the first file ever, which makes the index", "each further file"]
    Report(args.out, "resume").table("Skipping a small photo (ms)", header, rows)
