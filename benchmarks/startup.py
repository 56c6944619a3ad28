"""The whole command on one small photo, from a cold process, beside the release.

    python -m benchmarks startup PHOTOS --release CHECKOUT

Both run with the same libraries, and with their compiled Python files kept, as after an install.
"""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks import command
from benchmarks.arguments import add_release, parser_for
from benchmarks.photos import by_size, photos_in, spread
from benchmarks.report import Report


def sign_and_verify(checkout: Path, photo: Path, keys: tuple[Path, Path]) -> list[command.Times]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, photo.name)
        changed = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
        lines = (
            [*command.program(checkout), "sign", photo, "--key", keys[0], "--out", output],
            [*command.program(checkout), "verify", output, "--key", keys[1]],
        )
        return [command.times([line], **changed) for line in lines]


def main() -> None:
    parser = parser_for(__doc__, most=16)
    add_release(parser, required=True)
    args = parser.parse_args()
    photos = spread(by_size(photos_in(args.photos))[1], args.most)
    checkouts = args.release.resolve(), Path(__file__).resolve().parents[1]
    report, cores = Report(args.out, "startup"), command.all_cores()
    with tempfile.TemporaryDirectory() as folder:
        keys = command.keys(Path(folder), "robust")
        for used in (cores, cores[:1]):
            command.use_cores(used)
            runs = defaultdict(list)
            for photo in photos[:1] + photos:  # in turn, so that a busy moment slows both alike
                for checkout in checkouts:
                    runs[checkout].append(sign_and_verify(checkout, photo, keys))
            old, new = (np.array(runs[checkout][1:]) for checkout in checkouts)
            rows = []
            for name, steps in (("sign", [0]), ("verify", [1]), ("both", [0, 1])):
                before, now = (np.median(each[:, steps].sum(1), 0) for each in (old, new))
                rows.append([name, 1000 * before[0], 1000 * now[0], *before / now])
            header = ["work", "release (ms)", "now (ms)", "times as fast", "by CPU time"]
            report.table(f"Median of {len(photos)} photos, {len(used)} core(s)", header, rows)
