"""The server under many clients, on loopback, and what a long list of keys costs.

python -m benchmarks load PHOTOS
"""

import argparse
import http.client
import itertools
import json
import random
import re
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicNumbers
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import readme_jax
from benchmarks import command
from benchmarks.arguments import parser_for
from benchmarks.photos import by_size, load, photos_in, spread
from benchmarks.report import Report
from benchmarks.throughput import filled

POSTED_SIDE, POSTED_QUALITY = 1600, 85
BATCH_FILES = 25  # for each worker and second, so that the command runs about as long
PATIENCE = 300  # seconds; longer than the server lets any request take


class Answer(NamedTuple):
    at: float
    seconds: float
    status: int
    right: bool


def posted_copies(photos: list[Path], key: Path, folder: Path) -> list[Path]:
    """Each has a `mark_id` of its own, so an answer that went astray would show."""
    folder.mkdir()
    signer = readme_jax.Signer(key)
    for number, photo in enumerate(photos):
        image = signer.sign(load(photo))
        image.thumbnail((POSTED_SIDE, POSTED_SIDE))
        image.save(folder / f"{number:03}.jpg", quality=POSTED_QUALITY)
    return sorted(folder.iterdir())


def batch(folder: Path, options: list[str]) -> tuple[float, list[dict[str, Any]]]:
    """The command's seconds, and its results."""
    started = time.perf_counter()
    results = command.records("verify", folder, "--require=seal", *options)
    return time.perf_counter() - started, sorted(results, key=lambda row: row["path"])


@contextmanager
def server(options: list[str], log: Path) -> Iterator[tuple[psutil.Process, int]]:
    line = [command.COMMAND, "serve", "--port=0", *options]
    with log.open("w") as file, subprocess.Popen(line, stderr=file) as process:
        try:
            while not (listening := re.search(r"listening at \S+:(\d+)/", log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.1)
            yield psutil.Process(process.pid), int(listening[1])
        finally:
            process.terminate()


def client(
    number: int, port: int, cases: list[tuple[bytes, dict[str, Any]]], end: float
) -> list[Answer]:
    """Sends one picture after another. A status of 0 is a broken connection."""
    answers = []
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        for turn in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
            (data, expected), name = cases[(number + turn) % len(cases)], f"{number}-{turn}"
            started = time.monotonic()
            try:
                connection.request("POST", f"/verify?name={name}", data)
                response = connection.getresponse()
                status, right = (
                    response.status,
                    json.load(response) == expected | {"path": name, "seconds": None},
                )
            except (OSError, http.client.HTTPException, ValueError):
                status, right = 0, False
            answers.append(Answer(time.monotonic(), time.monotonic() - started, status, right))
            if status != 200:
                connection.close()
                time.sleep(int(response.getheader("Retry-After", "1")) if status else 1)
    return answers


def under_load(report: Report, copies: list[Path], key: Path, args: argparse.Namespace) -> bool:
    """Whether every answer was either the right one or a 503."""
    work, options = copies[0].parents[1], [f"--key={key}", f"--jobs={args.jobs}"]
    few, expected = batch(copies[0].parent, options)
    count = len(copies) + round(BATCH_FILES * args.jobs * args.seconds)
    many, _ = batch(filled(work / "many", copies, count), options)
    rate = (count - len(copies)) / (many - few)  # the two runs have the same start-up
    cases = [(path.read_bytes(), row) for path, row in zip(copies, expected, strict=True)]
    with server(options, work / "log") as (process, port), ThreadPoolExecutor(args.clients) as pool:
        family, memory = [process, *process.children()], []
        before, started = [sum(each.cpu_times()[:2]) for each in family], time.monotonic()
        end = started + args.seconds
        clients = [pool.submit(client, n, port, cases, end) for n in range(args.clients)]
        while wait(clients, timeout=0.25).not_done:
            memory.append(sum(each.memory_info().rss for each in family) / 1e6)
        spent = np.subtract([sum(each.cpu_times()[:2]) for each in family], before)
    answers = [answer for each in clients for answer in each.result()]
    served = [answer for answer in answers if answer.status == 200]
    served_rate = len(served) / (max(answer.at for answer in served) - started)
    statuses, wrong = Counter(a.status for a in answers), sum(not a.right for a in served)
    peaks = [part.max() for part in np.array_split(memory, min(4, len(memory)))]
    report.table(
        f"{args.clients} clients for {args.seconds:g} s, on {args.jobs} worker(s)",
        ["measure", "value"],
        [
            ["the command, pictures a second, start-up left out", rate],
            [f"the same, with the start-up for {count} files", count / many],
            ["the server, pictures a second", served_rate],
            ["the server's share of the command's rate", f"{served_rate / rate:.0%}"],
            ["the share of its CPU time that is not the workers'", f"{spent[0] / spent.sum():.1%}"],
            ["median seconds to an answer", float(np.median([a.seconds for a in served]))],
            ["statuses", ", ".join(f"{n} × {status}" for status, n in sorted(statuses.items()))],
            ["answers that differ from the command's", wrong],
            ["peak MB of all processes, in each quarter", ", ".join(f"{p:.0f}" for p in peaks)],
        ],
    )
    return not wrong and set(statuses) <= {200, 503}


def stranger(scheme: str) -> Any:
    """An RSA key takes long to make, and any odd number of its size costs as much to try."""
    if scheme == "robust":
        return readme_jax.generate_key().public_key()
    return RSAPublicNumbers(65537, random.getrandbits(2048) | 1 << 2047 | 1).public_key()


def with_many_keys(
    scheme: str, signed: list[Path], unsigned: Path, key: Path, count: int
) -> Iterator[list[Any]]:
    """CPU time, interleaved. The signer is the last on the list."""
    keys = [*(stranger(scheme) for _ in range(count - 1)), readme_jax.load_public_key(key)]
    lines = (each.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode() for each in keys)
    signers = key.with_name(f"{scheme}_signers")
    signers.write_text("".join(f"signer-{n} {line}\n" for n, line in enumerate(lines)))
    readme_jax.Verifier(key, threads=1).verify(signed[0])  # pays for the imports
    loads, verifiers = [], []
    for given in (key, signers):
        started = time.process_time()
        verifiers.append(readme_jax.Verifier(given, threads=1))
        loads.append(time.process_time() - started)
    for kind, pictures in (("signed", signed), ("unsigned", [unsigned])):
        seconds = np.zeros((2, len(pictures), 2))
        for turn, picture, which in np.ndindex(seconds.shape):
            started = time.process_time()
            result = verifiers[which].verify(pictures[picture])
            seconds[turn, picture, which] = time.process_time() - started
            if bool(result.key_id) != (kind == "signed"):
                raise SystemExit(f"{pictures[picture]} is {kind}, but gave {result.verdict}")
        one, many = 1000 * seconds.min(0).mean(0)
        yield [f"{scheme}, {kind}", one, many, many / one, 1000 * (loads[1] - loads[0])]


def main() -> int:
    parser = parser_for(__doc__, most=8)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=len(command.all_cores()))
    parser.add_argument("--keys", type=int, default=1000, help="in the long list")
    args = parser.parse_args()
    report = Report(args.out, "load")
    camera, small = by_size(photos_in(args.photos))
    photos = spread(camera, args.most)
    photos += spread(small, 2 * args.most - len(photos))
    if len(photos) < 2:
        raise SystemExit("it takes two photos to see whether an answer goes astray")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        private, public = command.keys(work, "robust")
        copies = posted_copies(photos, private, work / "posted")
        sound = under_load(report, copies, public, args)
        rows = [*with_many_keys("robust", copies, photos[-1], public, args.keys)]
        private, public = command.keys(work, "paper")
        readme_jax.Signer(private).sign_file(photos[-1], work / "paper.png")
        rows += with_many_keys("paper", [work / "paper.png"], photos[-1], public, args.keys)
    header = ["picture", "one key (ms)", f"{args.keys} keys (ms)", "ratio", "to read the list (ms)"]
    report.table("A verify with many keys", header, rows)
    return 0 if sound else 1
