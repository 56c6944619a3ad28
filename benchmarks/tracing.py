"""How often a piece is traced to its own signing, how seldom to another, and what that costs.

    python -m benchmarks tracing PHOTOS OTHERS [--release CHECKOUT]

Every photo in PHOTOS is signed twice. OTHERS are unrelated photos, which fill the store and lie
behind the collages. All is kept in `tracing/` under `--out`, so a run that is stopped can go on.
`--only speed` needs 3 GB there.
"""

import json
import re
import subprocess
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cv2
import numpy as np
from PIL import ImageOps

from benchmarks import command, tracing_speed
from benchmarks.archive import (
    Archive,
    Source,
    averages,
    burst_frame,
    filler,
    not_to_be_named,
    talk_slide,
    unsigned,
)
from benchmarks.arguments import add_release, parser_for
from benchmarks.copies import posted
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.pieces import PIECES, WHOLE
from benchmarks.report import Report, share
from readme_jax.files.names import format_of

Row: TypeAlias = dict[str, Any]

MAKERS = PIECES | WHOLE
CAMERA, SMALL, RELEASE = "camera-size", "small", "by the release"
MIRRORED = ", mirrored"
BURST_FRAMES = 3
CHANGED_IN_TONE = ("twice the contrast", "JPEG 40, half, dark")
PASTE_SHARE = 0.02
MAX_REGION_PER_PASTE = 6
COPIES_PER_COMMAND = 60
TIMED_PHOTOS = 9  # of each size
# The lines of `verify --explain` that begin a picture, and that give its highest scores.
VERIFYING = re.compile(r"verifying (.+)")
SCORED = re.compile(r"scored (\d+) signings; the highest: (.*)")


class Case(NamedTuple):
    """One copy to make and verify."""

    group: str
    number: int
    kind: str
    mirrored: bool
    source: Source
    paste: tuple[int, int, int] | None = None  # a square's left, top and side, in the copy

    @property
    def name(self) -> str:
        return f"{self.group}/{self.number}/{self.kind}/{self.mirrored}/{self.paste}"


def fill_store(archive: Archive, args: Any) -> tuple[dict[str, list[Source]], ...]:
    """Signs and indexes everything. Gives the pictures to trace, and those that could mislead."""
    camera, small = by_size(photos_in(args.photos))
    paths, others = camera + small, photos_in(args.others)
    first = dict(zip(paths, archive.sign("first", paths), strict=True))
    second = dict(zip(paths, archive.sign("second", paths), strict=True))
    # Half of the copies are the first customer's, and half the second's.
    either = {path: (first, second)[number % 2][path] for number, path in enumerate(paths)}
    plain = {
        CAMERA: [either[path] for path in spread(camera, args.most)],
        SMALL: [either[path] for path in spread(small, args.most)],
    }
    some = spread(camera, args.most // 10) + spread(small, args.most // 2)
    if args.release:
        old = spread(camera, args.most // 4) + spread(small, args.most // 4)
        archive.sign("release-first", old, release=args.release)
        plain[RELEASE] = archive.sign("release-second", old, release=args.release)

    frames = archive.saved(
        "frame", BURST_FRAMES * len(some), partial(burst_frame, some, BURST_FRAMES)
    )
    last_frames = frames[BURST_FRAMES - 1 :: BURST_FRAMES]
    slides = archive.saved("slide", args.most, partial(talk_slide, others[0]))
    popular = archive.saved("popular", 5 * args.most, lambda _: as_shown(small[1]))
    withdrawn = [each._replace(withdrawn=True) for each in archive.sign("withdrawn", some)]
    hard = {
        "an unsigned original": unsigned(spread(paths, 5 * args.most)),
        "its own record was withdrawn": withdrawn,
        "an average of two customers' copies": list(
            averages([first[path] for path in some], [second[path] for path in some])
        ),
        "a key outside its dates": not_to_be_named(archive.sign("retired", some, "retired")),
        "another key's signing": not_to_be_named(archive.sign("stranger", some, "stranger")),
        "a signed frame of a burst": archive.sign("burst", sorted({*frames} - {*last_frames})),
        "the next frame, unsigned": unsigned(last_frames),
        "a signed slide of a talk": archive.sign("slides", slides[len(slides) // 4 :]),
        "an unsigned slide of that talk": unsigned(slides[: len(slides) // 4]),
        f"one of {len(popular)} signings of a photo": archive.sign("popular", popular),
    }
    archive.sign("fillers", archive.saved("filler", args.fillers, partial(filler, others[::2])))
    archive.index(withdrawn)
    return plain, hard


def plain_cases(groups: dict[str, list[Source]]) -> list[Case]:
    return [
        Case(group, number, kind, mirrored, source)
        for group, sources in groups.items()
        for number, source in enumerate(sources)
        for kind in PIECES
        for mirrored in (False, True)
        if group != RELEASE or mirrored == number % 2
    ]


def hard_cases(groups: dict[str, list[Source]], each: int) -> list[Case]:
    """Gives so many copies for each group. Some are whole, and most are pieces."""
    kinds = [*PIECES, *WHOLE, *WHOLE]
    return [
        Case(group, number, kinds[number % len(kinds)], False, source)
        for group, sources in groups.items()
        for number, source in enumerate(sources[n * len(sources) // each] for n in range(each))
    ]


def pasted_cases(cases: list[Case], rows: list[Row], count: int) -> list[Case]:
    """Gives some of the traced copies again, each with a paste somewhere inside its outline."""
    random, pasted = np.random.default_rng(0), []
    traced = [(case, row) for case, row in zip(cases, rows, strict=True) if row["outline"]]
    for index in random.permutation(len(traced))[:count]:
        case, outline = traced[index][0], np.array(traced[index][1]["outline"], np.float32)
        side = round(np.sqrt(PASTE_SHARE * cv2.contourArea(outline)))
        while True:
            left, top = random.integers(outline.max(0).astype(int)).tolist()
            corners = product((left, left + side), (top, top + side))
            if all(cv2.pointPolygonTest(outline, corner, False) >= 0 for corner in corners):
                break
        pasted.append(case._replace(paste=(left, top, side)))
    return pasted


def write_copy(case: Case, others: list[Path], stem: Path) -> Path:
    random = np.random.default_rng([case.number, list(MAKERS).index(case.kind), case.mirrored])
    image = case.source.load()
    other = others[random.integers(len(others))]
    behind = as_shown(other) if "collage" in case.kind else image
    copy = MAKERS[case.kind](ImageOps.mirror(image) if case.mirrored else image, random, behind)
    if case.paste:
        left, top, side = case.paste
        x, y = random.integers(np.subtract(copy.size, side) + 1).tolist()
        donor = as_shown(others[random.integers(len(others))]).resize(copy.size)
        copy.paste(donor.crop((x, y, x + side, y + side)), (left, top))
        copy = posted(75)(copy, random)
    if data := copy.info.get("file"):
        (path := stem.with_suffix(f".{format_of(data).lower()}")).write_bytes(data)
    else:
        copy.save(path := stem.with_suffix(".png"), compress_level=1)
    return path


def verify(archive: Archive, cases: list[Case], others: list[Path]) -> list[Row]:
    """Verifies the copies through the command, unless an earlier run did."""
    log = archive.folder / "verified.jsonl"
    lines = log.read_text().splitlines() if log.exists() else []
    done = {row["name"]: row for row in map(json.loads, lines)}
    todo = [case for case in cases if case.name not in done]
    starts = range(0, len(todo), COPIES_PER_COMMAND)
    # With `--explain` a command uses one core, so several run at once.
    with ThreadPoolExecutor(len(command.all_cores())) as pool:
        chunks = (todo[start : start + COPIES_PER_COMMAND] for start in starts)
        for rows in pool.map(lambda chunk: verify_together(archive, chunk, others), chunks):
            with log.open("a") as file:
                file.write("".join(json.dumps(row) + "\n" for row in rows))
            done |= {row["name"]: row for row in rows}
    return [done[case.name] for case in cases]


def verify_together(archive: Archive, cases: list[Case], others: list[Path]) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(write_copy(c, others, Path(folder, str(n)))) for n, c in enumerate(cases)]
        options = [
            "--key",
            str(archive.keys),
            "--records",
            str(archive.store),
            "--json",
            "--explain",
        ]
        run = subprocess.run(
            [command.COMMAND, "verify", *paths, *options], capture_output=True, text=True
        )
    results = {row["path"]: row for row in map(json.loads, run.stdout.splitlines())}
    if len(results) < len(paths) or run.returncode > 1:
        raise SystemExit(run.stderr[-2000:])
    scorings, path = defaultdict(list), ""
    for line in run.stderr.splitlines():
        if begun := VERIFYING.search(line):
            path = begun[1]
        elif scored := SCORED.search(line):
            pairs = (each.split() for each in scored[2].split(", ") if each)
            scorings[path].append((int(scored[1]), {name: float(score) for name, score in pairs}))
    return [row_of(c, results[p], scorings[p]) for c, p in zip(cases, paths, strict=True)]


def row_of(case: Case, result: Row, scorings: list[tuple[int, dict[str, float]]]) -> Row:
    """Sums up one result. A wrong score is one against a signing whose mark the copy never had."""
    wrong = [
        (count - len(scores.keys() & case.source.marks), score)
        for count, scores in scorings
        for name, score in scores.items()
        if name not in case.source.marks
    ]
    named, source = result["mark_id"], case.source
    allowed = None if source.withdrawn and result["trace_score"] is not None else source.right
    return {
        "name": case.name,
        "right": named is not None and named == allowed,
        "wrong": named not in (None, allowed),
        "verdict": result["verdict"],
        "notes": result["note_codes"],
        "score": result["trace_score"],
        "outline": result["traced_outline"],
        "regions": result["regions"],
        # One copy may be scored several times against the same signings. They count once.
        "wrong pairs": max((count for count, _ in wrong), default=0),
        "highest wrong": max((score for _, score in wrong), default=0.0),
    }


def report_pieces(report: Report, cases: list[Case], rows: list[Row]) -> None:
    columns: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    scores: dict[str, list[float]] = defaultdict(list)
    for case, row in zip(cases, rows, strict=True):
        column = case.group + MIRRORED * (case.mirrored and case.group != RELEASE)
        columns[column][case.kind].append(row["right"])
        scores[case.kind] += [row["score"]] if row["right"] and row["score"] else []
    table = [
        [kind, *(share(each[kind]) for each in columns.values()), np.median(scores[kind] or np.nan)]
        for kind in PIECES
    ]
    report.table("The right signing is named", ["copy", *columns, "median score"], table)


def report_mistakes(report: Report, cases: list[Case], rows: list[Row]) -> None:
    groups = defaultdict(list)
    for case, row in zip(cases, rows, strict=True):
        groups[case.group].append(row)
    table = [
        [
            name,
            len(each),
            *(sum(row[field] for row in each) for field in ("right", "wrong", "wrong pairs")),
            max(row["highest wrong"] for row in each),
        ]
        for name, each in (groups | {"all": rows}).items()
    ]
    header = ["the copies are of", "copies", "named rightly", "named wrongly"]
    report.table("Wrong signings", [*header, "wrong pairs scored", "highest wrong score"], table)


def report_verdicts(
    report: Report, archive: Archive, cases: list[Case], others: list[Path], pastes: int
) -> None:
    """Counts honest traced copies that are `altered`, and pastes in them that are found."""
    rows = verify(archive, cases, others)
    verified = [
        row["verdict"] == "verified"
        for case, row in zip(cases, rows, strict=True)
        if case.kind != "twice the contrast"  # the only kind that is whole, and upright
    ]
    honest = [case for case in cases if not case.mirrored and case.kind not in CHANGED_IN_TONE]
    rows = verify(archive, honest, others)
    altered = [row["verdict"] == "altered" for row in rows if row["outline"]]
    pasted = pasted_cases(honest, rows, pastes)
    found = list(map(is_located, pasted, verify(archive, pasted, others)))
    header = ["honest and traced: altered", "not whole: verified", "a paste: altered and located"]
    report.table("Verdicts", header, [[share(altered), share(verified), share(found)]])


def is_located(case: Case, row: Row) -> bool:
    """Tells whether some region holds the paste's centre, and is not far larger than it."""
    left, top, side = case.paste or (0, 0, 0)
    return row["verdict"] == "altered" and any(
        x0 < left + side / 2 < x1
        and y0 < top + side / 2 < y1
        and (x1 - x0) * (y1 - y0) < MAX_REGION_PER_PASTE * side**2
        for x0, y0, x1, y1 in row["regions"]
    )


def main() -> None:
    parser = parser_for(__doc__, most=40, sections=("pieces", "verdicts", "mistakes", "speed"))
    parser.add_argument("others", type=Path, help="a folder of unrelated photos")
    parser.add_argument("--fillers", type=int, default=1100, help="further records for the store")
    add_release(parser)
    args = parser.parse_args()
    archive, report = Archive(args.out / "tracing"), Report(args.out, "tracing")
    plain, hard = fill_store(archive, args)
    others = photos_in(args.others)[1::2]  # the fillers are made from the rest
    cases: list[Case] = []
    if "pieces" in args.only:
        cases += plain_cases(plain)
        report_pieces(report, cases, verify(archive, cases, others))
    if "verdicts" in args.only:
        report_verdicts(report, archive, plain_cases(plain), others, 3 * args.most)
    if "mistakes" in args.only:
        cases += hard_cases(hard, 9 * args.most // 4)
        report_mistakes(report, cases, verify(archive, cases, others))
    if "speed" in args.only:
        sources = plain[CAMERA][:TIMED_PHOTOS] + plain[SMALL][:TIMED_PHOTOS]
        tracing_speed.measure(report, archive, sources, others)
