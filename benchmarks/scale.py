"""How a batch scales with its length, and its rate beside a release's.

    python -m benchmarks scale PHOTOS [--release CHECKOUT] [--only plans first rates]

`plans` makes dry runs over a list, a tree of folders and one flat folder. Their files are hard
links to one small JPEG. Memory is the peak of the largest process, and CPU time is that of all.
`first` times the first output of a real run over the longest tree.
`rates` signs a folder, a tar shard and a bucket. The bucket is a server on the loopback address.
"""

import io
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

from benchmarks import command, object_store
from benchmarks.arguments import add_release, parser_for
from benchmarks.photos import by_size, load, photos_in, spread
from benchmarks.report import Report
from benchmarks.shards import CORES, DELAY, write_tar

FILES_PER_FOLDER = 1000
LINKS_PER_FILE = 50_000  # ext4 allows 65,000
SHAPES = ("list", "tree", "flat")


def inputs(work: Path, shape: str, count: int, picture: bytes) -> list[object]:
    """Makes the inputs if they are not there yet, and returns the arguments that name them."""
    top = work / f"{'flat' if shape == 'flat' else 'tree'}-{count}"
    listing = top.with_suffix(".txt")
    if not top.exists():
        with listing.open("w") as lines:
            for number in range(count):
                folder = top if shape == "flat" else top / f"{number // FILES_PER_FOLDER:04}"
                if number % FILES_PER_FOLDER == 0:
                    folder.mkdir(parents=True, exist_ok=True)
                path = f"{folder}/{number:07}.jpg"
                if number % LINKS_PER_FILE == 0:
                    (original := Path(path)).write_bytes(picture)
                else:
                    os.link(original, path)
                print(path, file=lines)
    return ["--list", listing] if shape == "list" else [top]


def measured(arguments: list[object], tree: Path | None) -> tuple[float, float, float]:
    """Returns a run's seconds, CPU seconds and peak megabytes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, megabytes = command.cost(*arguments, "--jobs", CORES, tree=tree)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, megabytes


def plans(
    work: Path, key: Path, picture: bytes, counts: list[int], trees: dict[str, Path | None]
) -> list[list[object]]:
    rows: list[list[object]] = []
    for shape in SHAPES:
        for count in counts:
            named = inputs(work, shape, count, picture)
            line = ["sign", *named, "--key", key, "--out", work / "planned", "--dry-run"]
            for name, tree in trees.items():
                rows.append([shape, f"{count:,}", name, *measured(line, tree)])
    return rows


def seconds_to_first_output(work: Path, key: Path, picture: bytes, count: int) -> float:
    named = inputs(work, "tree", count, picture)
    line = [command.COMMAND, "sign", *named, "--key", key, "--out", work / "first", "--json"]
    started = time.perf_counter()
    with subprocess.Popen(list(map(str, line)), stdout=subprocess.PIPE) as process:
        row = process.stdout.readline() if process.stdout else b""
        seconds = time.perf_counter() - started
        process.kill()
    if b'"signed"' not in row:
        raise SystemExit(f"the first picture was not signed: {row!r}")
    return seconds


def rates(
    work: Path, key: Path, pictures: list[bytes], rounds: int, trees: dict[str, Path | None]
) -> list[list[object]]:
    named = {f"in/{number:06}.jpg": data for number, data in enumerate(pictures)}
    (work / "in").mkdir()
    for name, data in named.items():
        (work / name).write_bytes(data)
    write_tar(work / "a.tar", pictures)
    sources = {"a folder": work / "in", "a shard": work / "a.tar", "a bucket": "s3://photos/in/"}
    runs: dict[tuple[str, str], list[tuple[float, float, float]]] = {}
    with object_store.serving() as store:
        store.fill("photos", named)
        store.delay = DELAY
        for turn in range(rounds):
            for kind, source in sources.items():
                for name, tree in trees.items():
                    is_local = isinstance(source, Path)
                    out = f"{work}/out/" if is_local else f"s3://photos/{name}{turn}/"
                    line = ["sign", source, "--out", out, "--key", key]
                    runs.setdefault((kind, name), []).append(measured(line, tree))
                    shutil.rmtree(work / "out", ignore_errors=True)
    rows: list[list[object]] = []
    for (kind, name), results in runs.items():
        seconds, cpu_seconds, _ = map(statistics.median, zip(*results, strict=True))
        rows.append([kind, name, len(pictures) / seconds, 1000 * cpu_seconds / len(pictures)])
    return rows


def main() -> None:
    parser = parser_for(__doc__, most=32, sections=("plans", "first", "rates"))
    add_release(parser)
    parser.add_argument("--inputs", type=int, nargs="+", default=[10_000, 1_000_000])
    parser.add_argument("--count", type=int, default=200, help="pictures in a run of `rates`")
    parser.add_argument("--rounds", type=int, default=2, help="of `rates`, taken in turn")
    args = parser.parse_args()
    small = by_size([path for path in photos_in(args.photos) if path.suffix.lower() != ".png"])[1]
    load(small[0]).resize((320, 320)).save(buffer := io.BytesIO(), "JPEG", quality=90)
    trees = ({"release": args.release} if args.release else {}) | {"now": None}
    report = Report(args.out, "scale")
    command.use_cores(command.all_cores()[:CORES])
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        key = command.keys(work, "robust")[0]
        if "plans" in args.only:
            header = ["inputs", "count", "code", "seconds", "CPU seconds", "peak MB"]
            rows = plans(work, key, buffer.getvalue(), args.inputs, trees)
            report.table("Dry runs", header, rows)
        if "first" in args.only:
            count = max(args.inputs)
            seconds = seconds_to_first_output(work, key, buffer.getvalue(), count)
            report.table("The first output", ["inputs", "seconds"], [[f"{count:,}", seconds]])
        if "rates" in args.only:
            photos = (path.read_bytes() for path in spread(small, args.most))
            pictures = list(islice(cycle(photos), args.count))
            header = ["source", "code", "pictures a second", "CPU ms a picture"]
            rows = rates(work, key, pictures, args.rounds, trees)
            report.table("Signing small photos on two cores", header, rows)
