"""Feeds mutated files to the parsers, in a child process that is replaced if it dies.

A file must be read, or refused with a `ReadmeError`, within the caps on time and memory. Each
that is not is saved. A file depends only on the seed and its number, so `--start` resumes a run
or repeats a failure. The caps need Linux.
"""

import argparse
import io
import logging
import multiprocessing
import os
import resource
import signal
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from random import Random

from PIL import Image

from readme_jax import ReadmeError, load_private_key
from readme_jax.batch import lists
from readme_jax.batch.shards import open_shard
from readme_jax.errors import naming
from readme_jax.files import limits
from readme_jax.files.codec import FORMATS, decode, encode, fitted_to_format
from readme_jax.files.images import to_picture
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.view import view_of
from readme_jax.keys.lists import keyring_of
from readme_jax.records.embedded import embedded_in
from readme_jax.records.lookup import records_in
from tests.fuzz import seeds
from tests.fuzz.mutations import mutated

CPU_SECONDS, WAITING_SECONDS = 5, 60  # for one file
MEMORY = 1 << 30  # bytes, resident
PIXELS = 1_000_000  # in place of the real limit, under which a tiny file may ask for gigabytes
SHARES = {
    "JPEG": 5,
    "PNG": 5,
    "TIFF": 5,
    "WebP": 2,
    "AVIF": 2,
    "HEIC": 1,
    "GIF": 1,
    "BMP": 1,
    "key": 2,
    "record": 1,
    "list": 2,
    "tar": 2,
    "Parquet": 1,
}
WRITERS = {"JPEG": 30, "PNG": 15, "TIFF": 30, "WebP": 10, "AVIF": 1, "HEIC": 0.3}  # slow ones less
# Errors that say that a parser of ours went wrong, though they end as a refusal.
SLIPS = (AttributeError, NameError, RecursionError, MemoryError)
THROUGH_PILLOW = 0.2  # the share of pictures that also come in as `Image.open` gives them
REPORT_EVERY = 10_000
OUTCOMES = ("read", "refused", "failed")


def case(files, seed, number):
    random = Random(f"{seed} {number}")
    (name,) = random.choices(list(files), [SHARES[name] for name in files])
    return name, mutated(name, random.choice(files[name]), random), random


def opened_by_pillow(data):
    try:
        return Image.open(io.BytesIO(data))
    except Exception:  # the caller's own trouble, which never reaches us
        return None


def try_picture(data, random):
    if random.random() < THROUGH_PILLOW and (image := opened_by_pillow(data)):
        with suppress(ReadmeError):
            view_of(to_picture(image))
    picture = decode(data)
    viewers_differ(picture, view_of(picture).full)
    if max(picture.size) <= 64:
        (name,) = random.choices(list(WRITERS), list(WRITERS.values()))
        output, notices = encode(fitted_to_format(picture, name), name)
        assert all(line.isprintable() for line in (*notices, *picture.unchecked))
        try:
            assert decode(output).size == picture.size
        except ReadmeError as error:
            raise AssertionError(f"our own {name} {error}") from error


def try_key(data, path):
    path.write_bytes(data)
    if b"PRIVATE" in data:
        load_private_key(path)
    else:
        keyring_of(path)


def try_record(data):
    embedded = embedded_in(data)
    if not embedded or not any(records_in(embedded.store, keyring_of(seeds.KEY.public_key()))):
        raise ReadmeError("it holds no record")


def try_list(data, random):
    """A mutated list may name any file or URL, so nothing in it is opened."""
    usual = "a.jsonl" if b"{" in data[:9] else "a.csv"
    for entry in lists.parse(io.BytesIO(data), random.choice((usual, usual, usual, "a.txt"))):
        assert entry.path and "\0" not in entry.path
        assert os.path.normpath(os.path.join("/out/", entry.output or "a", "a")).startswith("/out/")


def try_shard(data, name):
    """Whatever is read must also be copied, with the same members and the pictures replaced."""
    with naming("the shard"):
        shard, copy, expected = open_shard(io.BytesIO(data), name, None), io.BytesIO(), []
        with shard.copying(copy) as add:
            for member in shard.members():
                new = member.data and member.data + b"signed"
                add(member, new or None)
                expected.append((member.name, new))
    try:
        found = [(member.name, member.data) for member in open_shard(copy, name, None).members()]
    except ReadmeError as error:
        raise AssertionError(f"our own copy {error}") from error
    assert found == expected


def outcome(name, data, random, folder):
    try:
        if name == "key":
            try_key(data, folder / "key")
        elif name == "record":
            try_record(data)
        elif name == "list":
            try_list(data, random)
        elif name in ("tar", "Parquet"):
            try_shard(data, f"a.{name}")
        else:
            try_picture(data, random)
    except ReadmeError as error:
        if isinstance(error.__context__, SLIPS):
            raise error.__context__ from None
        return "refused"
    return "read"


def save(options, number, name, data, why):
    options.out.mkdir(parents=True, exist_ok=True)
    (path := options.out / f"{options.seed}-{number}.{name.lower()}").write_bytes(data)
    print(f"{path}: {why}", flush=True)


def tally(counts):
    return ", ".join(f"{count:,} {name}" for name, count in zip(OUTCOMES, counts, strict=True))


def work(files, options, at, counts):
    limits.MAX_PIXELS = PIXELS
    resource.setrlimit(resource.RLIMIT_DATA, (4 * MEMORY, 4 * MEMORY))  # most is never touched
    warnings.simplefilter("ignore")
    logging.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the codecs' own complaints
    with tempfile.TemporaryDirectory() as folder:
        while at.value < options.count:
            name, data, random = case(files, options.seed, at.value)
            # Neither signal is handled, so it ends the process even inside a codec.
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            signal.alarm(WAITING_SECONDS)
            try:
                result = outcome(name, data, random, Path(folder))
            except Exception:
                save(options, at.value, name, data, traceback.format_exc(-2))
                result = "failed"
            if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 > MEMORY:
                os.kill(os.getpid(), signal.SIGKILL)
            counts[OUTCOMES.index(result)] += 1
            at.value += 1
            if at.value % REPORT_EVERY == 0 and at.value < options.count:
                print(f"{tally(counts)}; to resume here, --start {at.value}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="stop before this file")
    parser.add_argument("--start", type=int, default=0, help="the first file's number")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/fuzz"), help="for what fails")
    parser.add_argument("--only", nargs="+", choices=SHARES, default=SHARES, help="kinds of file")
    options = parser.parse_args()
    files = seeds.pictures() | {"key": seeds.keys(), "record": seeds.records()}
    files |= {"list": seeds.lists(), "tar": seeds.tars(), "Parquet": seeds.parquet_files()}
    assert files.keys() == {*FORMATS, *SHARES}, "every format needs seeds"
    for data in files["record"]:
        try_record(data)  # or no mutation would get past the signature
    files = {name: files[name] for name in SHARES if name in options.only}
    context = multiprocessing.get_context("spawn")
    at, counts = context.RawValue("q", options.start), context.RawArray("q", len(OUTCOMES))
    while at.value < options.count:
        child = context.Process(target=work, args=(files, options, at, counts))
        child.start()
        child.join()
        if child.exitcode:
            name, data, _ = case(files, options.seed, at.value)
            save(options, at.value, name, data, f"the process ended with {child.exitcode}")
            counts[OUTCOMES.index("failed")] += 1
            at.value += 1
    print(tally(counts))
    return bool(counts[OUTCOMES.index("failed")])
