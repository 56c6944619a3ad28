"""What records confirm, find and cost, through the command, on the camera-size photos.

python -m benchmarks records PHOTOS [--only validators platforms ...]
"""

import io
import os
import shutil
import subprocess
import tempfile
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import readme_jax
from benchmarks import command, copies, credentials
from benchmarks.arguments import parser_for
from benchmarks.copies import Region, in_turn, posted
from benchmarks.forger import Forger, plant, steal, with_means_of
from benchmarks.forgery import options, pairs
from benchmarks.geometry import FRAMES
from benchmarks.photos import as_shown, by_size, enlarged, photos_in, spread
from benchmarks.report import Report, share
from benchmarks.survival import CAMERA
from readme_jax.imaging.geometry import extent, overlap
from readme_jax.keys.lists import keyring_of
from readme_jax.records.bindings import FINGERPRINT, MARK, fingerprint
from readme_jax.records.certificate import own_certificate
from readme_jax.records.lookup import lookup_in, records_in
from readme_jax.records.record import unchecked_statements
from readme_jax.records.store import INDEX, Store, index_entry, relative_path

CAPTION = "As it was"
HARSH = posted(50, 800)
OTHER_RECORDS = 100_000
LINKS = 1000  # names for one file; a disk allows only so many
SHIFTS = (0.0025, 0.01, 0.03)  # of the width: the next frame of a burst
QUALITIES = (50, 40, 30, 25, 20, 15, 10)  # tried in turn, to find the harshest that is accepted
SEEN = 8  # levels by which a pixel must differ, to count as part of an edit
Row = dict[str, Any]
Case = tuple[Any, Image.Image | bytes]  # a label, and the copy


class Run:
    """Signed photos and their store stay in `work`, so that another run skips signing them."""

    def __init__(self, camera: list[Path], small: list[Path], out: Path) -> None:
        self.camera, self.small, self.report = camera, small, Report(out, "records")
        self.work, self.store = out / "work-records", out / "work-records/store"
        self.work.mkdir(exist_ok=True)
        self.private, self.public = command.keys(self.work, "robust")
        self.key: Any = readme_jax.load_private_key(self.private)
        self.random = np.random.default_rng(0)
        self.signed = self.sign(camera, "signed", "--caption", CAPTION)

    def sign(self, photos: Iterable[Path], name: str, *options: object) -> list[Path]:
        out = ("--out", f"{self.work / name}/", "--force", "--records", self.store, "--c2pa")
        rows = command.records("sign", *photos, "--key", self.private, *out, *options)
        return [Path(row["output"]) for row in rows]

    def verify(
        self, cases: Iterable[Case], store: Path | None = None, quick: bool = False
    ) -> list[tuple[Any, Row]]:
        with tempfile.TemporaryDirectory() as folder:
            labels: list[Any] = []
            for label, copy in cases:
                Path(folder, f"{len(labels):06}.png").write_bytes(_file(copy))
                labels.append(label)
            options = "--key", self.public, "--records", store or self.store, *["--quick"] * quick
            return list(zip(labels, command.records("verify", folder, *options), strict=True))

    def tally(self, title: str, found: list[tuple[Any, Row]]) -> None:
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        for label, row in found:
            counts[label][row["verdict"] + (f" ({row['basis']})" if row["basis"] else "")] += 1
        rows = [[n, ", ".join(f"{k} {v}" for v, k in c.most_common())] for n, c in counts.items()]
        self.report.table(title, ["copy", "verdicts (basis)"], rows)


def _file(copy: Image.Image | bytes) -> bytes:
    if isinstance(copy, bytes):
        return copy
    if "file" not in copy.info:
        copy.save(stored := io.BytesIO(), "PNG", compress_level=0)
        return stored.getvalue()
    return copy.info["file"]


def _on_record(row: Row) -> bool:
    return (row["verdict"], row["basis"]) == ("verified", "record")


def _id_of(signed: Path) -> str:
    return next(unchecked_statements(credentials.store_in(signed.read_bytes())))[1]["mark_id"]


def validators(run: Run) -> None:
    anchor, few, rows = own_certificate(run.key), spread(run.camera, 4), []
    (folder := run.work / "credited").mkdir(exist_ok=True)
    for path in few:
        (folder / path.name).write_bytes(credentials.signed_by_a_stranger(path.read_bytes()))
    groups = {
        "JPEG": run.signed,
        "PNG": run.sign(few, "png", "--format", "png", "--records", run.work / "apart"),
        "WebP": run.sign(few, "webp", "--format", "webp", "--records", run.work / "apart"),
        "signed by c2pa-python first": run.sign([folder], "child", "--records", run.work / "apart"),
    }
    for name, paths in groups.items():
        files = [path.read_bytes() for path in paths]
        first, second = zip(*(credentials.accepted(file, anchor) for file in files), strict=True)
        parent = [len(credentials.read_by_c2pa(f, anchor)["manifests"]) > 1 for f in files]
        exact = [row["basis"] == "exact" for _, row in run.verify((name, f) for f in files)]
        rows.append([name, *map(share, (first, second, parent, exact))])
    header = ["output", "c2pa-python trusts", "encypher-c2pa trusts", "has a parent", "exact"]
    run.report.table("Other validators", header, rows)


def _copies(run: Run, steps: dict[str, Any]) -> Iterator[Case]:
    for path in run.signed:
        image, random = as_shown(path), np.random.default_rng(zlib.crc32(path.stem.encode()))
        yield from ((name, _file(step(image, random))) for name, step in steps.items())


def platforms(run: Run) -> None:
    found = run.verify(_copies(run, CAMERA))
    run.tally("Copies with no metadata", found)
    unmarked = ["matched_by_look" in row["note_codes"] for _, row in found]
    row = [share([_on_record(row) for _, row in found]), share(unmarked)]
    run.report.table("All of those", ["verified on the record", "found with no mark"], [row])


def geometry(run: Run) -> None:
    def tilted(image: Image.Image, random: copies.Random) -> Image.Image:
        return copies.trimmed(image.rotate(random.uniform(-3, 3), Image.Resampling.BICUBIC), random)

    steps = {name: step for name, (step, _) in FRAMES.items()} | {"tilted and cut": tilted}
    if not copies.browser():
        del steps["a Chromium screenshot"]
    posts = {name: in_turn(step, posted(85, 1600)) for name, step in steps.items()}
    run.tally("Reshaped, then 1600 px and JPEG 85", run.verify(_copies(run, posts)))


def near_misses(run: Run) -> None:
    """Each photo's middle is signed too, and the frames that lie beside it are not."""

    def frame(image: Image.Image, shift: float) -> Image.Image:
        left, top, by = image.width // 25, image.height // 25, round(shift * image.width)
        return image.crop((left + by, top, image.width - left + by, image.height - top))

    (folder := run.work / "middles").mkdir(exist_ok=True)
    for path in run.camera:
        frame(as_shown(path), 0).save(folder / f"{path.stem}.jpg", quality=95)
    middles = run.sign([folder / f"{path.stem}.jpg" for path in run.camera], "signed-middles")

    def unsigned() -> Iterator[Case]:
        for image in map(as_shown, run.camera):
            for shift in SHIFTS:
                yield f"a frame {shift:.2%} to the side", HARSH(frame(image, shift), run.random)
            yield "the whole frame, mirrored", HARSH(copies.mirrored(image, run.random), run.random)
        yield from (("another photo", path.read_bytes()) for path in run.small)

    run.tally("Pictures that were never signed", run.verify(unsigned()))
    found = run.verify((_id_of(p), HARSH(as_shown(p), run.random)) for p in run.signed + middles)
    own = [_on_record(row) and row["mark_id"] == mark_id for mark_id, row in found]
    wrong = [row["mark_id"] not in (mark_id, None) for mark_id, row in found]
    title = "A photo and its separately signed crop, at 800 px and JPEG 50"
    header = ["verified on its own record", "given the other's"]
    run.report.table(title, header, [[share(own), share(wrong)]])


def _crowded(run: Run, folder: Path) -> None:
    """The store, and another key's records under the fingerprints of pieces of the small photos."""
    shutil.copytree(run.store, folder)
    stranger = readme_jax.Signer(readme_jax.generate_key(), c2pa=True)
    record = credentials.store_in(stranger.sign_bytes(run.camera[0].read_bytes()).data)
    photos, entries = [np.asarray(as_shown(p).resize((160, 160))) for p in run.small], []
    for number in range(OTHER_RECORDS):
        left, top, side = *run.random.integers(0, 48, 2), run.random.integers(64, 113)
        piece = photos[number % len(photos)][top : top + side, left : left + side]
        mark_id = run.random.bytes(16).hex()
        entries.append(index_entry(fingerprint(np.ascontiguousarray(piece)), mark_id))
        (path := folder / relative_path(mark_id)).parent.mkdir(exist_ok=True)
        if not (linked := folder.with_name(str(number // LINKS))).exists():
            linked.write_bytes(record)
        os.link(linked, path)
    with (folder / INDEX).open("ab") as file:
        file.write(b"".join(entries))


def lookups(run: Run) -> None:
    keys, plain = keyring_of(run.public), readme_jax.Verifier(run.public, threads=1)
    spent: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory(dir=run.work) as name:
        _crowded(run, folder := Path(name, "store"))
        look = lookup_in(folder)
        for path in run.signed:
            image = as_shown(path)
            copy, small = _file(posted(70, 1600)(image, run.random)), HARSH(image, run.random)
            mark = bytes.fromhex(_id_of(path))
            for label, binding in (("mark", MARK), ("fingerprint", FINGERPRINT)):
                started = time.process_time()
                value = mark if binding == MARK else fingerprint(np.asarray(small))
                assert [r for each in look(binding, value) for r in records_in(each, keys) if r]
                spent[f"a lookup by {label}"].append(time.process_time() - started)
            started = time.process_time()
            plain.verify(copy)
            spent["a verify with no record"].append(time.process_time() - started)
        steps = {"1600 px, JPEG 70": posted(70, 1600), "800 px, JPEG 50": HARSH}
        run.tally(f"Among {OTHER_RECORDS:,} other records", run.verify(_copies(run, steps), folder))
    rows = [[label, 1000 * float(np.median(times))] for label, times in spent.items()]
    run.report.table("Time in that store", ["step", "median CPU ms"], rows)


def _changed(before: Image.Image, after: Image.Image) -> Region:
    gap = np.abs(np.asarray(before, np.int16) - np.asarray(after)).max(2)
    return Image.fromarray(gap > SEEN).getbbox() or (0, 0, *before.size)


def _report_edits(run: Run, title: str, found: list[tuple[Any, Row]]) -> None:
    """An edit is located if a region touches it. Overlap is intersection over union."""
    groups: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for (name, box), row in found:
        both = [np.prod(np.clip(extent(overlap(box, r)), 0, None)) for r in row["regions"]]
        total = np.prod(extent(box)) + sum(np.prod(extent(r)) for r in row["regions"])
        groups[name].append((row["verdict"], sum(both) / (total - sum(both))))
    rows = [
        [
            name,
            share([verdict == "altered" and fit > 0 for verdict, fit in cases]),
            share([verdict == "verified" for verdict, _ in cases]),
            float(np.median([fit for _, fit in cases])),
        ]
        for name, cases in groups.items()
    ]
    run.report.table(title, ["edit", "altered and located", "verified", "median overlap"], rows)


def forgeries(run: Run) -> None:
    """Each is pushed inside the seal's bins. One that keeps the seal open is the seal's best."""

    def cases() -> Iterator[Case]:
        for photo, other in pairs(run.signed):
            forger = Forger(np.asarray(photo))
            for name, wish in options(photo, other).items():
                forged = Image.fromarray(forger.forged(np.asarray(wish)))
                yield (name, _changed(photo, wish)), forged

    made = [(label, _file(copy)) for label, copy in cases()]
    with tempfile.TemporaryDirectory() as empty:
        beaten = [row["verdict"] == "verified" for _, row in run.verify(made, Path(empty))]
    found = run.verify(made)
    _report_edits(run, "Forgeries against the seal", found)
    best = [(("any", box), row) for ((_, box), row), won in zip(found, beaten, strict=True) if won]
    _report_edits(run, "Those that are verified with no record", best)


def pastes(run: Run, each: int = 4) -> None:
    def cases() -> Iterator[Case]:
        for path, donor in zip(run.signed, run.signed[1:] + run.signed[:1], strict=True):
            (photo := as_shown(path)).thumbnail((1600, 1600), Image.Resampling.LANCZOS)
            other, pixels = as_shown(donor).resize(photo.size), np.asarray(photo)
            message = steal(pixels)
            for _ in range(each):
                edit, box = copies.edited(photo, "pasted", 0.0005, other, run.random)
                forged = Image.fromarray(plant(message, np.asarray(edit)))
                yield ("0.05% of 1600 px, embedded again", box), posted(85)(forged, run.random)
                crop = copies.trimmed(photo, run.random)
                edit, box = copies.edited(crop, "pasted", 0.005, other, run.random)
                yield ("0.5% of a crop", box), posted(85)(edit, run.random)

    _report_edits(run, "Pastes, then JPEG 85", run.verify(cases()))


def erased(run: Run, each: int = 4) -> None:
    """The unsigned original stands for a perfect erasure: it has no mark, and no damage."""
    originals = [as_shown(path) for path in run.camera]
    for image in originals:
        image.thumbnail((800, 800), Image.Resampling.LANCZOS)
    harshest: dict[tuple[int, int], int] = {}
    tries = ((n, side, q) for n in range(len(originals)) for side in (800, 400) for q in QUALITIES)
    honest = (((n, side, q), posted(q, side)(originals[n], run.random)) for n, side, q in tries)
    for (number, side, quality), row in run.verify(honest, quick=True):
        if row["verdict"] == "verified":
            harshest[number, side] = quality

    def cases() -> Iterator[Case]:
        for (number, side), quality in harshest.items():
            photo, post = originals[number], posted(quality, side)
            for turn in range(each):
                edit, box = copies.edited(photo, "pasted", 0.01, originals[number - 1], run.random)
                if turn % 2:  # a forger matches the paste's light and colour to its place
                    edit = Image.fromarray(with_means_of(np.asarray(photo), np.asarray(edit), 32))
                gap = np.asarray(edit.crop(box), float) - np.asarray(photo.crop(box))
                label = f"{side} px, {('plain', 'toned')[turn % 2]}"
                yield (label, float(np.sqrt(np.mean(gap**2)))), post(edit, run.random)

    counts = Counter((side, quality) for (_, side), quality in harshest.items())
    rows = [[*key, count] for key, count in sorted(counts.items())]
    run.report.table("The harshest JPEG that is accepted", ["px", "quality", "photos"], rows)
    found = run.verify(cases(), quick=True)
    run.tally("A paste of 1% with no mark, at that quality", [(n, row) for (n, _), row in found])
    passed = [label for label, row in found if row["verdict"] == "verified"]
    run.report.table("Those that passed", ["copy", "RMS change in the paste, in levels"], passed)


def _flipped(data: bytes, at: int) -> bytes:
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def tampering(run: Run) -> None:
    """Each bad record is offered in the file, and the swapped ones in a store as well."""
    few = spread(run.signed, 4)
    (chain := run.work / "brief.pem").write_text(
        credentials.certificate_for(run.key, "Brief", lasting := timedelta(seconds=60))
    )
    ends, apart = time.time() + lasting.total_seconds() + 1, ("--records", run.work / "apart")
    shutil.rmtree(run.work / "brief", ignore_errors=True)
    brief = run.sign(run.camera[:2], "brief", "--certificate", chain, *apart)

    def cases() -> Iterator[Case]:
        for path, other in zip(few, few[1:] + few[:1], strict=True):
            data = path.read_bytes()
            store, bare = credentials.store_in(data), credentials.without_manifest(data)
            theirs = credentials.store_in(other.read_bytes())
            yield "another picture's record, in the file", credentials.rewrapped(theirs, bare)
            yield "rewrapped with wider exclusions", credentials.rewrapped(store, bare, wider=True)
            reference = credentials.reference_in(store)
            for at in run.random.integers(0, len(reference) - 32, 6):
                if data.count(piece := reference[at : at + 32]) == 1:
                    yield "a byte of the reference changed", _flipped(data, data.index(piece))
            for start in (data.index(CAPTION.encode()), data.rindex(CAPTION.encode())):
                at = start + int(run.random.integers(len(CAPTION)))
                yield "a byte of the caption changed", _flipped(data, at)
        time.sleep(max(0, ends - time.time()))
        yield from (("past its certificate's date", path.read_bytes()) for path in brief)

    with tempfile.TemporaryDirectory() as empty:
        found = run.verify(cases(), Path(empty))
        for path, other in zip(few, few[1:] + few[:1], strict=True):
            record, look = credentials.store_in(other.read_bytes()), np.asarray(as_shown(path))
            Store(empty).add(_id_of(path), record, fingerprint(look))
        label, steps = "another picture's record, in the store", (posted(70, 1600), HARSH)
        offered = ((label, step(as_shown(path), run.random)) for path in few for step in steps)
        found += run.verify(offered, Path(empty))
    shown = [(f"{label}: words {'shown' if r['record'] else 'withheld'}", r) for label, r in found]
    run.tally("Records that were tampered with", shown)


def cost(run: Run) -> None:
    """CPU time in one process, in turns, since the command's start would hide the difference."""
    columns: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        plain = readme_jax.Signer(run.key, threads=1)
        recording = readme_jax.Signer(run.key, threads=1, records=folder, c2pa=True)
        recording.sign_bytes(run.camera[0].read_bytes())  # the first loads the libraries
        for path in run.camera:
            for name, file in (
                ("as given", path),
                ("12 MP", enlarged(path, Path(folder, "a.jpg"))),
            ):
                data, times = file.read_bytes(), []
                for signer in (plain, recording):
                    started = time.process_time()
                    result = signer.sign_bytes(data)
                    times.append(time.process_time() - started)
                columns[f"{name}: KB"].append(os.path.getsize(str(result.record)) / 1000)
                columns[f"{name}: CPU ms to sign with none"].append(1000 * times[0])
                columns[f"{name}: % more with a record"].append(100 * (times[1] / times[0] - 1))
    rows = [[name, float(np.median(v)), float(max(v))] for name, v in columns.items()]
    run.report.table("What a record costs", ["", "median", "most"], rows)


def kills(run: Run, times: int = 12) -> None:
    """Each kill falls at a random moment after the run's first picture appears."""
    found: list[bool] = []
    for _ in range(times):
        with tempfile.TemporaryDirectory() as name:
            out, store = Path(name, "out"), Path(name, "store")
            options = "--key", run.private, "--out", f"{out}/", "--records", store
            line = map(str, (command.COMMAND, "sign", *run.small[:40], *options))
            with subprocess.Popen([*line], stdout=subprocess.DEVNULL) as process:
                while process.poll() is None and not any(out.glob("[!.]*")):
                    time.sleep(0.005)
                time.sleep(run.random.uniform(0, 1))
                process.kill()
            rows = run.verify((("", path.read_bytes()) for path in out.glob("[!.]*")), store)
            found += [row["basis"] == "exact" for _, row in rows]
    header = ["kills", "pictures left that have their record"]
    run.report.table("Killed while signing", header, [[times, share(found)]])


SECTIONS: tuple[Callable[[Run], None], ...] = (
    *(validators, platforms, lookups, near_misses, forgeries),
    *(pastes, erased, tampering, cost, kills, geometry),
)


def main() -> None:
    names = [section.__name__ for section in SECTIONS]
    parser = parser_for(__doc__, most=100, sections=names)
    args = parser.parse_args()
    camera, small = (spread(paths, args.most) for paths in by_size(photos_in(args.photos)))
    if min(len(camera), len(small)) < 2:
        raise SystemExit("it needs two camera-size photos and two small ones")
    run = Run(camera, small, args.out.absolute())
    for section in SECTIONS:
        if section.__name__ in args.only:
            run.random = np.random.default_rng(0)
            section(run)
