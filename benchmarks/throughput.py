"""How the command scales: with cores, with the number of files, and with their size.

python -m benchmarks throughput PHOTOS
"""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import baselines, command
from benchmarks.arguments import add_peers, parser_for
from benchmarks.photos import by_size, enlarged, photos_in, spread
from benchmarks.report import Report

SIZES = ((3000, 2000), (6000, 4000), (9504, 6336), (13416, 8944))


def filled(folder: Path, photos: list[Path], count: int) -> Path:
    folder.mkdir()
    for index, photo in zip(range(count), itertools.cycle(photos), strict=False):
        shutil.copyfile(photo, folder / f"{index:06}{photo.suffix}")
    return folder


def both(source: Path, keys: tuple[Path, Path], cores: list[int]) -> list[float]:
    """Seconds and peak megabytes to sign, then to verify, start-up included."""
    command.use_cores(cores)
    with tempfile.TemporaryDirectory() as out:
        signing = command.cost("sign", source, "--key", keys[0], "--out", out)
        return [*signing, *command.cost("verify", out, "--key", keys[1])]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=300, help="files; ten times as many follow")
    parser.add_argument("--scheme", choices=("robust", "paper"), default="robust")
    add_peers(parser)
    args = parser.parse_args()
    report, cores = Report(args.out, "throughput"), command.all_cores()
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        keys = command.keys(work, args.scheme)
        large = [enlarged(path, work / f"{path.stem}.jpg") for path in spread(camera, 8)]
        runs = [("small", small, args.count, n) for n in (cores[:1], cores)]
        runs += [("small", small, 10 * args.count, cores)]
        runs += [("12 MP", large, max(2, args.count // 3), n) for n in (cores[:1], cores)]
        rows, rates = [], {}
        for group, photos, count, used in (run for run in runs if run[1]):
            folder = filled(work / "in", photos, count)
            sign, sign_memory, verify, verify_memory = both(folder, keys, used)
            shutil.rmtree(folder)
            rows.append(
                [group, count, len(used), count / sign, sign_memory, count / verify, verify_memory]
            )
            rates[f"sign {count} {group}, {len(used)} core(s)"] = count / sign
        header = ["photos", "files", "cores", "signed a second", "peak MB"]
        header += ["verified a second", "peak MB to verify"]
        report.table("Folders, start-up included", header, rows)

        command.use_cores(cores[:1])
        others = {}
        for group, photos in (("small", spread(small, 20)), ("12 MP", large)):
            others[f"floor, {group}"] = [
                baselines.seconds(baselines.resave, path) for path in photos
            ]
        for peer in () if not (args.peers and small) else baselines.PEERS:
            found = baselines.peer_results(peer, spread(small, 8), args.out / "peers")
            others[f"{peer}, small"] = [result["seconds"][0] for result in found]
        rows = [
            [n, 1 / np.mean(t), *1000 * np.percentile(t, (50, 95))] for n, t in others.items() if t
        ]
        header = ["work", "files a second", "median (ms)", "95th percentile"]
        report.table("Baselines on one core", header, rows)
        rates |= {name: 1 / np.mean(times) for name, times in others.items() if times}
        report.bars(list(rates), {"rate": list(rates.values())}, "files a second", log=True)

        rows = []
        for size in SIZES:
            photo = enlarged((camera or small)[0], work / "big.jpg", size)
            megapixels = np.prod(size) / 1e6
            one, memory = both(filled(work / f"one-{size[0]}", [photo], 1), keys, cores[:1])[:2]
            five = both(filled(work / f"five-{size[0]}", [photo], 5), keys, cores[:1])[0]
            rows.append(
                [megapixels, one, (five - one) / 4, 250 * (five - one) / megapixels, memory]
            )
        header = ["megapixels", "one, cold (s)", "each further (s)", "ms a megapixel", "peak MB"]
        report.table("Signing by size", header, rows)
    command.use_cores(cores)
    report.table(
        "Start-up", ["--help (s)"], [[np.median([command.cost("--help")[0] for _ in range(5)])]]
    )
