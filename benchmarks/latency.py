"""Time for each picture and each stage on one core, cold and warm, beside the baselines.

    python benchmarks/latency.py PHOTOS [--release CHECKOUT]

Camera-size photos are enlarged to 12-megapixel JPEGs; small ones are used as they are.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it
import cv2
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import baselines, command
from benchmarks.baselines import seconds
from benchmarks.copies import posted
from benchmarks.photos import as_shown, by_size, enlarged, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.stages import STAGES, Clock
from readme_jax import Signer, Verifier
from readme_jax.networks.backbone import load_backbone

Timings = list[dict[str, float]]


def median(timings: Timings, name: str = "total") -> float:
    return 1000 * float(np.median([timing[name] for timing in timings]))


def survival(verifier: Verifier, path: Path) -> list[bool]:
    """As it is, after JPEG 75, and after JPEG 75 at three-quarter size."""
    signed, random = as_shown(path), np.random.default_rng()
    copies = [signed, *(posted(75, scale=scale)(signed, random) for scale in (1, 0.75))]
    return [bool(verifier.verify(copy)) for copy in copies]


class Bench:
    def __init__(self, work: Path, report: Report) -> None:
        self.work, self.report, self.clock = work, report, Clock()
        self.totals: dict[str, float] = {}

    def output(self, path: Path) -> Path:
        return self.work / f"signed{path.suffix}"

    def both(self, signer: Signer, verifier: Verifier, path: Path) -> tuple[dict[str, float], ...]:
        signing = self.clock.measure(partial(signer.sign_file, force=True), path, self.output(path))
        return signing, self.clock.measure(verifier.verify, self.output(path))

    def scheme(self, scheme: str, group: str, paths: list[Path]) -> tuple[float, float, list[Any]]:
        """Prints its tables. Gives the median times to sign and verify, and what survived."""
        private, public = command.keys(self.work, scheme)
        signer, verifier = Signer(private, threads=1), Verifier(public, threads=1)
        with tempfile.TemporaryDirectory() as folder:
            cold_output = Path(folder, paths[0].name)
            cold = [command.cost("sign", paths[0], "--key", private, "--out", cold_output)]
            cold.append(command.cost("verify", cold_output, "--key", public))
        self.both(signer, verifier, paths[0])
        compiled, rows, survived = self.clock.compilations, [], []
        runs: dict[str, Timings] = {}
        for path in paths:  # in turn, so that a busy moment slows every contender alike
            found = dict(zip(("sign", "verify"), self.both(signer, verifier, path), strict=True))
            floor = seconds(baselines.resave, path)
            decode = seconds(baselines.decode, self.output(path))
            times = found["sign"]["total"], floor, found["verify"]["total"], decode
            rows.append([path.name, *(1000 * time for time in times)])
            survived.append(survival(verifier, self.output(path)))
            if find_spec("torch"):
                with baselines.eager_pytorch(load_backbone(signer.scheme, None, "auto", 1)):
                    if not runs:
                        self.both(signer, verifier, path)
                    found["sign, eager"], found["verify, eager"] = self.both(signer, verifier, path)
            for name, timing in found.items():
                runs.setdefault(name, []).append(timing)
        title = f"{scheme}, {group}"
        header = ["file", "sign", "floor", "verify", "full decode"]
        self.report.table(f"{title}: each picture, warm (ms)", header, rows)
        self.stage_table(title, runs, cold)
        sign, floor, verify, decode = np.median([row[1:] for row in rows], 0)
        ratios = [["sign / floor", sign / floor], ["verify / full decode", verify / decode]]
        for name in ("sign", "verify"):
            outside = 1 - median(runs[name], "networks") / median(runs[name])
            ratios.append([f"{name}: share outside the networks", outside])
            for part in ("total", "networks") if f"{name}, eager" in runs else ():
                speed_up = median(runs[f"{name}, eager"], part) / median(runs[name], part)
                ratios.append([f"{name}: eager PyTorch / ours, {part}", speed_up])
        if scheme == "robust":
            quick = Verifier(public, quick=True, threads=1)
            costs = [
                seconds(verifier.verify, path) / seconds(quick.verify, path)
                for path in paths[:1] + paths
            ][1:]
            ratios += [
                ["unsigned: search / direct read, median", np.median(costs)],
                ["and at most", max(costs)],
            ]
        ratios.append(["compilations after the first picture", self.clock.compilations - compiled])
        self.report.table(f"{title}: ratios", ["of medians", "value"], ratios)
        self.totals |= {
            f"{title}: sign": sign,
            f"{title}: verify": verify,
            f"floor, {group}": floor,
        }
        return sign, verify, survived

    def against_release(self, group: str, paths: list[Path], checkout: Path) -> None:
        """Both in fresh processes, in turn; with the peak memory of one whole command."""
        keys, here = command.keys(self.work, "robust"), Path(__file__).parents[1]
        with baselines.release(checkout, *keys) as old, baselines.release(here, *keys) as new:
            times = [[run(path, self.output(path)) for run in (old, new)] for path in paths * 2]
        medians = 1000 * np.median(times[len(paths) :], 0)
        peaks: tuple[list[float], ...] = ([], [])
        for tree, row in zip((checkout, here), peaks, strict=True):
            (output := self.output(paths[0])).unlink()
            for line in (("sign", paths[0], "--out", output), ("verify", output)):
                row.append(command.cost(*line, "--key", keys[line[0] == "verify"], tree=tree)[1])
        rows = [
            [name, old_ms, new_ms, old_ms / new_ms, *memory]
            for name, (old_ms, new_ms), *memory in zip(
                ("sign", "verify"), medians.T, *peaks, strict=True
            )
        ]
        header = ["work", "release (ms)", "now (ms)", "times as fast", "release (MB)", "now (MB)"]
        self.report.table(f"Against the release, {group}", header, rows)

    def stage_table(
        self, title: str, runs: dict[str, Timings], cold: list[tuple[float, float]]
    ) -> None:
        rows = [
            [name, *(median(t, name) for t in runs.values())]
            for name in (*STAGES, "the rest", "total")
        ]
        slow = (np.percentile([timing["total"] for timing in t], 95) for t in runs.values())
        rows.append(["95th percentile", *(1000 * time for time in slow)])
        blank = ["–"] * (len(runs) - 2)
        rows.append(["cold: the whole command", *(1000 * time for time, _ in cold), *blank])
        rows.append(["its peak memory (MB)", *(memory for _, memory in cold), *blank])
        self.report.table(f"{title}: median of each stage (ms)", ["stage", *runs], rows)

    def peers(
        self, group: str, paths: list[Path], ours: tuple[float, float, list[Any]], environment: Path
    ) -> None:
        survived = map(share, np.transpose(ours[2]))
        rows = [["readme-jax", "1536, signed", ours[0], 1.0, ours[1], *survived]]
        for peer in baselines.PEERS:
            found = baselines.peer_results(peer, paths, environment)
            mark, read = 1000 * np.median([result["seconds"] for result in found], 0)
            survived = map(share, np.transpose([result["survived"] for result in found]))
            rows.append([peer, "64", mark, mark / ours[0], read, *survived])
            self.totals[f"{peer}, {group}: mark"] = mark
        header = ["tool", "bits", "mark (ms)", "against ours", "read (ms)"]
        header += ["own output", "JPEG 75", "3/4 size, JPEG 75"]
        self.report.table(f"Peers, {group}", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--most", type=int, default=16, help="photos of each size")
    parser.add_argument(
        "--schemes", nargs="+", choices=("robust", "paper"), default=["robust", "paper"]
    )
    parser.add_argument("--release", type=Path, help="a checkout of it, as a baseline")
    parser.add_argument("--no-peers", action="store_true", help="they need a download")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    command.use_cores(command.all_cores()[:1])
    cv2.setNumThreads(1)
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), Report(args.out, "latency"))
        large = [enlarged(path, bench.work / f"{path.stem}.jpg") for path in camera]
        for group, paths in (("12 MP", large), ("small", small)):
            if paths and "robust" in args.schemes:
                ours = bench.scheme("robust", group, paths)
                if args.release:
                    bench.against_release(group, paths, args.release)
                if not args.no_peers:  # they take minutes over a large photo
                    bench.peers(
                        group, paths[:2] if paths is large else paths, ours, args.out / "peers"
                    )
        if "paper" in args.schemes:
            bench.scheme("paper", "small" if small else "12 MP", spread(small or large, 5))
        bench.report.bars(
            list(bench.totals), {"median": list(bench.totals.values())}, "ms", log=True
        )


if __name__ == "__main__":
    main()
