"""What tracing adds to the time and memory of verifying, as the index grows. It has no `main`."""

import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np

from benchmarks import command
from benchmarks.archive import Archive, Source
from benchmarks.photos import as_shown, spread
from benchmarks.pieces import PIECES, TO_A_FEED
from benchmarks.report import Report
from readme_jax import Verifier
from readme_jax.records.bindings import ID_BYTES
from readme_jax.records.store import ENTRY_BYTES, INDEX
from readme_jax.tracing.index import INDEX_NAME, ids_digest, open_to_write
from readme_jax.tracing.indexing import INDEXED_LANDMARKS
from readme_jax.tracing.landmarks import CODE_BITS
from readme_jax.tracing.voting import POSE_BITS

MANY_RECORDS = 200_000
TRACED, UNRELATED, DECODED = "a traced copy", "an unrelated photo", "a copy whose mark decodes"
# Makes random landmarks in the order of their codes, which is far quicker than filing real ones.
RANDOM_LANDMARKS = """
WITH RECURSIVE counter(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM counter LIMIT :count)
INSERT INTO landmarks SELECT n * :gap + abs(random() % :gap), :first + abs(random() % :places)
FROM counter
"""


def grown_store(archive: Archive) -> Path:
    """Gives a store whose fingerprints and index have random entries added, to `MANY_RECORDS`."""
    store = archive.folder / "grown"
    if store.exists():
        return store
    draft = archive.folder / "growing"
    shutil.rmtree(draft, ignore_errors=True)
    shutil.copytree(archive.store, draft, copy_function=os.link)
    for name in (INDEX, INDEX_NAME):
        (draft / name).unlink()
    listing = (archive.store / INDEX).read_bytes()
    count = MANY_RECORDS - len(listing) // ENTRY_BYTES
    listing += np.random.default_rng(0).bytes(count * ENTRY_BYTES)
    (draft / INDEX).write_bytes(listing)
    ids = np.frombuffer(listing, np.uint8).reshape(-1, ENTRY_BYTES)[:, -ID_BYTES:]
    with open_to_write(draft / INDEX_NAME):
        pass
    with closing(sqlite3.connect(draft / INDEX_NAME)) as index:
        index.execute("PRAGMA journal_mode = OFF")
        index.execute("ATTACH ? AS real", (str(archive.store / INDEX_NAME),))
        first = index.execute("SELECT max(number) + 1 FROM real.pictures").fetchone()[0]
        landmarks = count * INDEXED_LANDMARKS
        spans = {"first": first << POSE_BITS, "places": count << POSE_BITS}
        index.execute(
            RANDOM_LANDMARKS, {"count": landmarks, "gap": 2**CODE_BITS // landmarks, **spans}
        )
        rows = ((each.tobytes(), first + n) for n, each in enumerate(ids[-count:]))
        index.executemany("INSERT INTO records VALUES (?, ?, randomblob(192))", rows)
        index.execute("INSERT INTO pictures SELECT picture, mark_id FROM records")
        for table in ("pictures", "records", "landmarks"):
            index.execute(f"INSERT INTO {table} SELECT * FROM real.{table}")
        index.execute("UPDATE about SET ids = ?", (ids_digest(ids),))
        index.commit()
    return draft.rename(store)


def copies_in(folder: Path, sources: list[Source], others: list[Path]) -> dict[str, list[Path]]:
    random, makers = np.random.default_rng(0), list(PIECES.values())
    unrelated = [as_shown(path) for path in spread(others, len(sources))]
    images = {
        TRACED: [
            makers[n % len(makers)](each.load(), random, unrelated[n % len(unrelated)])
            for n, each in enumerate(sources)
        ],
        UNRELATED: [TO_A_FEED(each, random) for each in unrelated],
        DECODED: [each.load() for each in sources],
    }
    paths = {
        kind: [folder / f"{kind} {n}.jpg" for n in range(len(images[kind]))] for kind in images
    }
    for kind in images:
        for image, path in zip(images[kind], paths[kind], strict=True):
            image.save(path, quality=95)
    return paths


def seconds(verifier: Verifier, path: Path) -> float:
    started = time.process_time()
    verifier.verify(path)
    return time.process_time() - started


def measure(report: Report, archive: Archive, sources: list[Source], others: list[Path]) -> None:
    """Times each copy with no index, the store's own, and the grown one, in turn."""
    count = (archive.store / INDEX).stat().st_size // ENTRY_BYTES
    stores = {f"{count:,} records": archive.store, f"{MANY_RECORDS:,}": grown_store(archive)}
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as folder:
        copies = copies_in(Path(folder), sources, others)
        no_index = Verifier(archive.keys, records=archive.store, index=f"{folder}/none", threads=1)
        verifiers = [
            no_index,
            *(Verifier(archive.keys, records=s, threads=1) for s in stores.values()),
        ]
        for verifier in verifiers:  # loads the networks
            verifier.verify(copies[TRACED][0])
        rows: list[list[object]] = []
        for kind, paths in copies.items():
            times = np.array([[seconds(each, path) for each in verifiers] for path in paths])
            cells = (f"{np.median(each):.2f} ({each.max():.2f})" for each in times.T)
            rows.append([f"{kind}: CPU seconds, median (most)", *cells])
        line = ["verify", *copies[TRACED][:3], "--key", archive.keys, "--jobs", 1, "--records"]
        peaks = [command.cost(*line, store, statuses=(0, 1))[1] for store in stores.values()]
    rows.append(["the command's peak memory, MB", "–", *peaks])
    sizes = [(store / INDEX_NAME).stat().st_size / 1000 for store in stores.values()]
    rows.append(["the index, KB a record", "–", sizes[0] / count, sizes[1] / MANY_RECORDS])
    report.table("The cost of tracing", ["", "no index", *stores], rows)
