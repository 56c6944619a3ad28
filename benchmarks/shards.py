"""Signing from tar shards, Parquet and S3, against the same pictures in a folder.

    python -m benchmarks shards PHOTOS [--only rates memory row-group]

`rates` runs the whole command on two cores. S3 is a server on the loopback address, which adds
50 ms to each request; its own CPU time, shared between the cores, is taken off the run's time.
`memory` gives the peak of the largest process for a shard, and for one ten times as long.
`row-group` gives how much that peak grows with the size of a Parquet file's one row group.
"""

import io
import os
import shutil
import statistics
import tarfile
import tempfile
import time
from collections.abc import Iterable
from itertools import cycle, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import command, object_store
from benchmarks.arguments import parser_for
from benchmarks.photos import by_size, load, photos_in, spread
from benchmarks.report import Report

CORES, DELAY, ROW_GROUP = 2, 0.05, 100
PADDING_MEGABYTES = 4


def write_tar(path: Path, pictures: Iterable[bytes]) -> None:
    with tarfile.open(path, "w") as archive:
        for number, picture in enumerate(pictures):
            for suffix, data in ((".jpg", picture), (".txt", b"A caption")):
                header = tarfile.TarInfo(f"{number:06}{suffix}")
                header.size = len(data)
                archive.addfile(header, io.BytesIO(data))


def write_parquet(path: Path, pictures: list[bytes]) -> None:
    table = pa.table({"image": pictures, "caption": ["A caption"] * len(pictures)})
    pq.write_table(table, path, row_group_size=ROW_GROUP, use_dictionary=False)


def rates(work: Path, key: Path, pictures: list[bytes], rounds: int) -> list[list[object]]:
    named = {f"in/{number:06}.jpg": data for number, data in enumerate(pictures)}
    (work / "in").mkdir()
    for name, data in named.items():
        (work / name).write_bytes(data)
    write_tar(work / "a.tar", pictures)
    write_parquet(work / "a.parquet", pictures)
    inputs = {
        "a folder": work / "in",
        "one tar shard": work / "a.tar",
        "one Parquet file": work / "a.parquet",
        "S3 to S3": "s3://photos/in/",
    }
    taken: dict[str, list[command.Times]] = {name: [] for name in inputs}
    command.use_cores(command.all_cores()[:CORES])
    with object_store.serving() as store:
        store.fill("photos", named)
        store.delay = DELAY
        for turn in range(rounds):
            for name, source in inputs.items():
                out = f"{work}/out/" if isinstance(source, Path) else f"s3://photos/out{turn}/"
                line = [command.COMMAND, "sign", source, "--out", out, "--key", key]
                before = time.process_time()
                times = command.times([[*line, "--jobs", CORES]])
                server = time.process_time() - before
                taken[name].append(times._replace(seconds=times.seconds - server / CORES))
                shutil.rmtree(work / "out", ignore_errors=True)
    medians = [[statistics.median(part) for part in zip(*t, strict=True)] for t in taken.values()]
    return [
        [name, len(pictures) / seconds, medians[0][0] / seconds, medians[0][1] / cpu]
        for name, (seconds, cpu) in zip(taken, medians, strict=True)
    ]


def memory(
    work: Path, key: Path, picture: bytes, most: int, kinds: list[str]
) -> list[list[object]]:
    rows: list[list[object]] = []
    for kind in kinds:
        for count in (most // 10, most):
            shard = work / f"{count}.{kind}"
            (write_tar if kind == "tar" else write_parquet)(shard, [picture] * count)
            line = ["sign", shard, "--out", f"{work}/long/", "--key", key, "--jobs", CORES]
            rows.append([kind, f"{count:,}", command.cost(*line)[1]])
    return rows


def row_group(work: Path, key: Path, picture: bytes, megabytes: int) -> list[list[object]]:
    """Returns the peak memory for one large row group, and for a few row groups of one picture."""
    # Random bytes after a small picture make it large and unique, and it is still quick to sign.
    count = megabytes // PADDING_MEGABYTES
    pictures = [picture + os.urandom(PADDING_MEGABYTES * 10**6) for _ in range(count)]

    def peak_megabytes(values: list[bytes], **layout: object) -> float:
        pq.write_table(pa.table({"image": values}), shard := work / "group.parquet", **layout)
        line = ["sign", shard, "--out", f"{work}/group/", "--key", key, "--jobs", CORES, "--force"]
        return command.cost(*line)[1]

    least = peak_megabytes(pictures[: 8 * CORES], row_group_size=1)
    layouts = {
        "one page, as pyarrow writes by default": {},
        "a page for each picture": {"use_dictionary": False, "write_batch_size": 1},
    }
    peaks = {name: peak_megabytes(pictures, **layout) for name, layout in layouts.items()}
    return [[name, least, peak, (peak - least) / megabytes] for name, peak in peaks.items()]


def main() -> None:
    parser = parser_for(__doc__, most=32, sections=("rates", "memory", "row-group"))
    parser.add_argument("--count", type=int, default=600, help="pictures in a timed run")
    parser.add_argument("--rounds", type=int, default=1, help="of timed runs, taken in turn")
    parser.add_argument("--longest", type=int, default=10_000, help="pictures, for the memory")
    parser.add_argument("--megabytes", type=int, default=400, help="of the large row group")
    parser.add_argument("--kinds", nargs="+", choices=("tar", "parquet"), default=["tar"])
    parser.add_argument("--size", choices=("small", "camera"), default="small", help="of photos")
    args = parser.parse_args()
    camera, small = by_size([p for p in photos_in(args.photos) if p.suffix.lower() != ".png"])
    photos = spread(camera if args.size == "camera" else small, args.most)
    report = Report(args.out, "shards")
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        key = command.keys(work, "robust")[0]
        if "rates" in args.only:
            pictures = list(islice(cycle(path.read_bytes() for path in photos), args.count))
            header = [
                "source",
                "pictures a second",
                "of the folder's rate",
                "the same, by CPU time",
            ]
            title = f"Signing {args.count} photos ({args.size}) on two cores"
            report.table(title, header, rates(work, key, pictures, args.rounds))
        load(photos[0]).resize((320, 320)).save(buffer := io.BytesIO(), "JPEG", quality=90)
        if "memory" in args.only:
            rows = memory(work, key, buffer.getvalue(), args.longest, args.kinds)
            report.table("Peak memory", ["shard", "pictures", "MB"], rows)
        if "row-group" in args.only:
            header = [
                "the pictures lie in",
                "MB with tiny row groups",
                "MB",
                "growth, in row groups",
            ]
            rows = row_group(work, key, buffer.getvalue(), args.megabytes)
            report.table(f"Peak memory for a row group of {args.megabytes} MB", header, rows)
