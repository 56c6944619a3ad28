"""`--jobs 2`, beside two separate processes that each take half of the files.

    python -m benchmarks cores PHOTOS

One pair runs the command with `--jobs 1`. The other runs a bare loop over the library, with no
plan, receipts or report. Start-up is included.
"""

import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import command
from benchmarks.arguments import parser_for
from benchmarks.photos import by_size, enlarged, photos_in, spread
from benchmarks.report import Report
from benchmarks.throughput import filled

LOOP = """
import pathlib, sys, cv2, readme_jax
cv2.setNumThreads(1)
work, folder, _, key, *out = sys.argv[1:]
tool = (readme_jax.Signer if out else readme_jax.Verifier)(key, threads=1)
for path in sorted(pathlib.Path(folder).glob("[!.]*")):
    assert tool.sign_file(path, f"{out[1]}/{path.name}") if out else tool.verify(path)
"""
HALVES = ("a", "b")
CONTENDERS: dict[str, tuple[list[Any], tuple[str, ...], list[Any]]] = {
    "--jobs 2": ([command.COMMAND], ("",), ["--jobs", 2]),
    "two commands": ([command.COMMAND], HALVES, ["--jobs", 1]),
    "two loops": ([sys.executable, "-c", LOOP], HALVES, []),
}


def sign_and_verify(name: str, work: Path, keys: tuple[Path, Path]) -> list[command.Times]:
    program, parts, options = CONTENDERS[name]
    source, out = work / "in", work / "out"
    signing = [["sign", source / part, "--key", keys[0], "--out", out / part] for part in parts]
    verifying = [["verify", out / part, "--key", keys[1]] for part in parts]
    found = [
        command.times([[*program, *line, *options] for line in lines], OPENBLAS_NUM_THREADS="1")
        for lines in (signing, verifying)
    ]
    shutil.rmtree(out)
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=200, help="small files; a quarter at 12 MP")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    command.use_cores(command.all_cores()[:2])
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        keys = command.keys(work, "robust")
        large = [enlarged(path, work / f"{path.stem}.jpg") for path in spread(camera, 4)]
        groups = ("small", small, args.count // 2), ("12 MP", large, args.count // 8)
        for group, photos, half in (each for each in groups if all(each)):
            (work / "in").mkdir()
            for part in HALVES:  # the same photos, so that neither process waits for the other
                filled(work / "in" / part, photos, half)
            runs = defaultdict(list)
            for name in args.rounds * list(CONTENDERS):  # in turn, in case of a busy moment
                runs[name].append(sign_and_verify(name, work, keys))
            shutil.rmtree(work / "in")
            for step, label in enumerate(("sign", "verify")):
                seconds, cpu = np.transpose([np.median(runs[name], 0)[step] for name in runs])
                shares = min(seconds[1:]) / seconds[0], min(cpu[1:]) / cpu[0]
                rates = 2 * half / seconds
                rows.append([f"{label} {2 * half}, {group}", *rates, *map("{:.0%}".format, shares)])
    header = ["work", *CONTENDERS, "share of the faster pair's rate", "by CPU time"]
    Report(args.out, "cores").table("Files a second, on two cores", header, rows)
