"""Time for each picture and each stage on one core, cold and warm, beside the baselines.

    python -m benchmarks latency PHOTOS [--release CHECKOUT] [--peers]

Small photos are used as they are. Camera-size ones are enlarged to stand in for 12-megapixel
JPEGs, and are named so. To time your own files unchanged, use `readme-jax bench`.
"""

import os
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it
import cv2
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))  # it also runs as a script
from benchmarks import baselines, command
from benchmarks.arguments import add_peers, add_release, parser_for
from benchmarks.copies import posted
from benchmarks.photos import as_shown, by_size, enlarged, photos_in, spread
from benchmarks.report import Report, share
from readme_jax import Verifier
from readme_jax.bench import WORKS, Bench, Measured, summary
from readme_jax.networks.backbone import load_backbone
from readme_jax.schemes import SchemeName

HERE = Path(__file__).resolve().parents[1]
ROUNDS = 2  # against the release, after one to warm up


def measured_by(bench: Bench, paths: list[Path]) -> list[Measured]:
    return [bench.measure(path.name, path.read_bytes()) for path in paths]


def median(measured: Sequence[Measured], work: str, part: str = "total") -> float:
    return 1000 * float(np.median([getattr(getattr(each, work), part) for each in measured]))


def stages(report: Report, title: str, scheme: SchemeName, paths: list[Path]) -> dict[str, float]:
    """Prints the tables of one scheme on one kind of photo, and gives the medians."""
    bench = Bench(scheme)
    measured = measured_by(bench, paths)
    rows = [[*each.to_dict().values()] for each in measured]
    report.table(f"{title}: each picture, warm (ms)", ["file", "width", "height", *WORKS], rows)
    rows = []
    for work in WORKS[:2]:
        timings = [getattr(each, work) for each in measured]
        found = summary(timings)
        for name, part in found["stages"].items():
            rows.append([work, name, 1000 * np.median([t.stages[name] for t in timings]), part])
        networks = median(measured, work, "networks")
        rows.append([work, "in the networks, at any stage", networks, found["in_networks"]])
        rows.append([work, "whole picture", found["median_ms"], 1.0])
        rows.append([work, "95th percentile", found["p95_ms"], "–"])
    report.table(f"{title}: each stage", ["work", "stage", "median (ms)", "share"], rows)

    ratios = [["sign / floor", median(measured, "sign") / median(measured, "floor")]]
    if scheme == "robust":
        quick = Verifier(bench.key.public_key(), quick=True, threads=1)
        costs = [
            baselines.seconds(bench.verifier.verify, path) / baselines.seconds(quick.verify, path)
            for path in paths[:1] + paths
        ][1:]
        ratios += [["unsigned: search / direct read", np.median(costs)], ["at most", max(costs)]]
    if find_spec("torch"):
        with baselines.eager_pytorch(load_backbone(scheme, None, "auto", 1)):
            eager = measured_by(Bench(scheme), spread(paths, 3))
        ours = [each for each in measured if each.path in {other.path for other in eager}]
        for work in WORKS[:2]:
            for part in ("total", "networks"):
                ratio = median(eager, work, part) / median(ours, work, part)
                ratios.append([f"{work}: eager PyTorch / ours, {part}", ratio])
    report.table(f"{title}: ratios", ["of medians", "value"], ratios)
    return {f"{title}: {work}": median(measured, work) for work in WORKS}


def cold(report: Report, groups: dict[str, list[Path]], trees: list[Path], work: Path) -> None:
    """The whole command on each group's first photo, from each checkout."""
    private, public = command.keys(work, "robust")
    rows = []
    for group, paths in groups.items():
        costs: list[list[float]] = [[], []]
        for tree in trees:
            output = Path(tempfile.mkdtemp(dir=work), paths[0].name)
            costs[0] += command.cost("sign", paths[0], "--out", output, "--key", private, tree=tree)
            costs[1] += command.cost("verify", output, "--key", public, tree=tree)
        rows += [[f"sign {group}", *costs[0]], [f"verify {group}", *costs[1]]]
    names = ["release", "now"][-len(trees) :]
    header = ["work", *(f"{name} ({unit})" for name in names for unit in ("s", "peak MB"))]
    report.table("The whole command, cold", header, rows)


def against_release(
    report: Report, groups: dict[str, list[Path]], checkout: Path, work: Path
) -> None:
    """Both in fresh processes and in turn, so that a busy moment slows both alike."""
    keys, rows = command.keys(work, "robust"), []
    for group, paths in groups.items():
        with baselines.release(checkout, *keys) as old, baselines.release(HERE, *keys) as new:
            times, floors = [], []
            for path in paths[:1] + paths * ROUNDS:
                times.append([run(path, work / f"signed{path.suffix}") for run in (old, new)])
                if path.suffix != ".npy":
                    floors.append(1000 * baselines.seconds(baselines.resave, path))
        before, now = 1000 * np.median(times[1:], 0)
        for step, name in enumerate(("sign", "verify")):
            floor = np.median(floors) if floors and name == "sign" else "–"
            gains = before[step] / now[step]
            rows.append([f"{name} {group}", before[step, 0], now[step, 0], *gains, floor])
    header = ["work", "release (ms)", "now (ms)", "times as fast", "by CPU time", "floor (ms)"]
    report.table("Against the release, warm", header, rows)


def peers(report: Report, group: str, paths: list[Path], environment: Path) -> None:
    """Each tool's times, and whether its mark is read as it is and after two kinds of post."""
    bench, random, survived = Bench(), np.random.default_rng(), []
    measured = measured_by(bench, paths)
    for path in paths:
        signed = bench.signer.sign(as_shown(path))
        copies = [signed, *(posted(75, scale=scale)(signed, random) for scale in (1, 0.75))]
        survived.append([bool(bench.verifier.verify(copy)) for copy in copies])
    ours = median(measured, "sign"), 1.0, median(measured, "verify")
    rows: list[Any] = [["readme-jax", "1536, signed", *ours, *map(share, np.transpose(survived))]]
    for peer in baselines.PEERS:
        found = baselines.peer_results(peer, paths, environment)
        mark, read = 1000 * np.median([result["seconds"] for result in found], 0)
        kept = map(share, np.transpose([result["survived"] for result in found]))
        rows.append([peer, "64", mark, mark / ours[0], read, *kept])
    header = ["tool", "bits", "mark (ms)", "against ours", "read (ms)"]
    report.table(f"Peers, {group}", [*header, "own output", "JPEG 75", "3/4 size, JPEG 75"], rows)


def as_array(path: Path, folder: Path) -> Path:
    np.save(target := folder / f"{path.stem}.npy", np.asarray(as_shown(path).resize((1024, 1024))))
    return target


def main() -> None:
    parser = parser_for(__doc__, most=16, sections=("stages", "cold", "release"))
    schemes = ("robust", "paper")
    parser.add_argument("--schemes", nargs="+", choices=schemes, default=schemes)
    add_release(parser)
    add_peers(parser)
    args = parser.parse_args()
    command.use_cores(command.all_cores()[:1])
    cv2.setNumThreads(1)
    camera, small = by_size(photos_in(args.photos))
    report = Report(args.out, "latency")
    with tempfile.TemporaryDirectory() as folder:
        work, medians = Path(folder), dict[str, Any]()
        large = [
            enlarged(path, work / f"{path.stem}-enlarged-to-12MP.jpg")
            for path in spread(camera, max(1, args.most // 2))
        ]
        both = (("12 MP", large), ("small", spread(small, args.most)))
        groups = {group: paths for group, paths in both if paths}
        if "stages" in args.only:
            for group, paths in groups.items() if "robust" in args.schemes else ():
                medians |= stages(report, f"robust, {group}", "robust", paths)
            if "paper" in args.schemes:
                group, paths = list(groups.items())[-1]
                medians |= stages(report, f"paper, {group}", "paper", spread(paths, 5))
            report.bars(list(medians), {"median": list(medians.values())}, "ms", log=True)
        if "cold" in args.only:
            cold(report, groups, [args.release, HERE] if args.release else [HERE], work)
        if "release" in args.only and args.release:
            arrays = [as_array(path, work) for path in spread(camera or small, args.most)]
            against_release(report, groups | {"1024×1024 array": arrays}, args.release, work)
        for group, paths in groups.items() if args.peers else ():
            # They take minutes over a large photo.
            peers(report, group, paths[:2] if paths is large else paths, args.out / "peers")


if __name__ == "__main__":
    main()
