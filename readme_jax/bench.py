"""Measures latency and throughput on this machine, in memory and with a throwaway key."""

import io
import multiprocessing
import os
import platform
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from readme_jax.errors import ReadmeError, naming
from readme_jax.files.codec import decode, encode, fitted_to_format, read_picture_file
from readme_jax.files.names import BY_EXTENSION, READ_ONLY, format_of
from readme_jax.files.storage import HEAD_BYTES
from readme_jax.networks.device import Device, usable_cores
from readme_jax.schemes import SchemeName, entry_named
from readme_jax.signer import Signer
from readme_jax.timing import Timing, measuring
from readme_jax.verifier import Verifier

BUILT_IN = "(built-in)"  # the name of the synthetic picture that is used if no photo is given
BUILT_IN_SIZE = (1024, 1024)
ROUNDS = 3  # each reported time is the median of this many calls
SLOW_CALL_SECONDS = 1.0  # a call that takes longer is timed only once
RATE_SECONDS = 1.5  # throughput is measured for at least this long
RATE_PICTURES = 8  # throughput is measured on at most this many different pictures
START_SECONDS = 120  # how long a worker may take to load its models

_start_barrier: Any = None  # set in each worker, so that all start timing together


@dataclass(frozen=True)
class Measured:
    """One picture's timings. `floor` is the time to decode and save it again without signing."""

    path: str
    size: tuple[int, int]
    sign: Timing
    verify: Timing
    floor: Timing

    def to_dict(self) -> dict[str, Any]:
        times = {f"{work}_ms": _ms(getattr(self, work).total) for work in WORKS}
        return {"path": self.path, "width": self.size[0], "height": self.size[1], **times}


WORKS = ("sign", "verify", "floor")


class Bench:
    """A single-threaded signer and verifier, with a throwaway key, to be timed."""

    def __init__(self, scheme: SchemeName = "robust", device: Device = "auto") -> None:
        self.key = entry_named(scheme).generate_key()
        self.signer = Signer(self.key, device=device, threads=1)
        self.verifier = Verifier(self.key.public_key(), device=device, threads=1)
        self._warm = False

    def measure(self, name: str, data: bytes) -> Measured:
        """Times signing a file's bytes, verifying the result, and resaving the file unsigned."""
        with naming(name):
            size, sign = decode(data).size, partial(_sign, self.signer, data, name)
            if not self._warm:  # the first calls load the networks, so they are not timed
                self.verifier.verify(sign())
                self._warm = True
            signed, signing = _median_run(sign)
            result, verifying = _median_run(partial(self.verifier.verify, signed))
            if not result:
                raise ReadmeError(f"{name} was signed, but is {result.verdict}")
            return Measured(name, size, signing, verifying, _median_run(partial(_resave, data))[1])

    def agrees_with(self, device: Device, data: bytes) -> bool:
        """Returns whether `device` and this bench's device each verify what the other signs."""
        signer = Signer(self.key, device=device, threads=1)
        verifier = Verifier(self.key.public_key(), device=device, threads=1)
        pairs = ((self.signer, verifier), (signer, self.verifier))
        return all(reader.verify(_sign(writer, data)) for writer, reader in pairs)


def run(
    photos: Sequence[str],
    scheme: SchemeName,
    device: Device,
    jobs: int | None,
    on_picture: Callable[[Measured], None],
) -> dict[str, Any]:
    """Runs the whole benchmark, and returns the report that `bench --json` prints.

    It calls `on_picture` as each picture is measured. As a side effect, it limits OpenCV to one
    thread.
    """
    cv2.setNumThreads(1)
    bench, measured, errors = Bench(scheme, device), [], []
    for name in list(_pictures_in(photos)) or [BUILT_IN]:
        try:
            measured.append(bench.measure(name, _bytes_of(name)))
        except ReadmeError as error:
            errors.append(str(error))
        else:
            on_picture(measured[-1])
    if not measured:
        raise ReadmeError(errors[0])
    step = -(-len(measured) // RATE_PICTURES)
    files, jobs = [_bytes_of(each.path) for each in measured[::step]], jobs or usable_cores()
    used: Any = bench.signer.device
    agree = all(bench.agrees_with("cpu", data) for data in files) if used == "cuda" else None
    return {
        "scheme": scheme,
        "device": used,
        "machine": machine(),
        "pictures": [each.to_dict() for each in measured],
        **{work: summary([getattr(each, work) for each in measured]) for work in WORKS},
        "jobs": jobs,
        "signed_per_second": round(signing_rate(files, scheme, used, jobs), 2),
        "devices_agree": agree,
        "errors": errors,
    }


def summary(timings: Sequence[Timing]) -> dict[str, Any]:
    """Returns the median and 95th percentile of the timings, and each stage's share of them."""
    totals = [timing.total for timing in timings]
    names = dict.fromkeys(name for timing in timings for name in timing.stages)
    spent = {name: sum(timing.stages.get(name, 0) for timing in timings) for name in names}
    return {
        "median_ms": _ms(np.median(totals)),
        "p95_ms": _ms(np.percentile(totals, 95)),
        "stages": {name: round(seconds / sum(totals), 3) for name, seconds in spent.items()},
        "in_networks": round(sum(timing.networks for timing in timings) / sum(totals), 3),
    }


def signing_rate(files: list[bytes], scheme: SchemeName, device: Device, jobs: int) -> float:
    """Returns how many files `jobs` workers sign per second in total, after warming up.

    The workers are processes, unless they share a GPU or there is only one, when they are threads.
    """
    pool: Executor
    if device == "cuda" or jobs == 1:
        pool = ThreadPoolExecutor(jobs, "bench", _init_worker, (threading.Barrier(jobs),))
    else:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(jobs, context, _init_worker, (context.Barrier(jobs),))
    try:
        with pool:
            return sum(pool.map(partial(_worker_rate, scheme, device), [files] * jobs))
    except (BrokenExecutor, threading.BrokenBarrierError):
        raise ReadmeError(f"{jobs} workers could not run at once; try fewer --jobs") from None


def _init_worker(barrier: Any) -> None:
    """Stores the barrier that the workers share, and limits OpenCV to one thread."""
    global _start_barrier
    _start_barrier = barrier
    cv2.setNumThreads(1)


def _worker_rate(scheme: SchemeName, device: Device, files: list[bytes]) -> float:
    """Returns one worker's files per second, timed from when all workers have warmed up."""
    signer = Signer(entry_named(scheme).generate_key(), device=device, threads=1)
    _sign(signer, files[0])
    _start_barrier.wait(START_SECONDS)
    count, started = 0, time.perf_counter()
    while (seconds := time.perf_counter() - started) < RATE_SECONDS:
        for data in files:
            _sign(signer, data)
        count += len(files)
    return count / seconds


def machine() -> dict[str, Any]:
    """Returns a description of this machine for the report."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(":")[2].strip()
    return {
        "processor": processor,
        "cores": usable_cores(),
        "system": platform.platform(),
        "python": platform.python_version(),
    }


def built_in_picture() -> bytes:
    """Returns a synthetic JPEG that resembles a photo: detail at every scale, and a smooth sky."""
    random, side = np.random.default_rng(0), BUILT_IN_SIZE[0]

    def noise(cells: int, channels: int) -> Any:
        values = random.standard_normal((cells, cells, channels), np.float32)
        return np.atleast_3d(cv2.resize(values, BUILT_IN_SIZE, interpolation=cv2.INTER_CUBIC))

    ground = np.linspace(-0.6, 2, side).clip(0.15, 1)[:, None, None]
    detail = sum(20 * cells**-0.25 * noise(cells, 1) for cells in (1 << n for n in range(3, 10)))
    pixels = (120, 130, 140) + 14 * noise(4, 3) + ground * detail
    stored = io.BytesIO()
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(stored, "JPEG", quality=92)
    return stored.getvalue()


def _pictures_in(photos: Sequence[str]) -> Iterator[str]:
    """Yields each path that is not a folder, and the pictures directly inside each folder."""
    for name in photos:
        if not os.path.isdir(name):
            yield name
        elif found := [p for p in Path(name).glob("[!.]*") if p.suffix.lower() in BY_EXTENSION]:
            yield from map(str, sorted(found))
        else:
            raise ReadmeError(f"{name} holds no picture; bench does not search its subfolders")


def _bytes_of(name: str) -> bytes:
    with naming(name):
        return built_in_picture() if name is BUILT_IN else read_picture_file(Path(name))


def _output_format(data: bytes) -> str:
    """Returns the file's own format, or PNG if that format cannot be written."""
    name = format_of(data[:HEAD_BYTES])
    return "PNG" if name in READ_ONLY else name


def _sign(signer: Signer, data: bytes, name: str = "the image") -> bytes:
    return signer.sign_bytes(data, format=_output_format(data), name=name).data


def _resave(data: bytes) -> None:
    """Decodes and encodes a file without signing it, which is the least that signing could cost."""
    name = _output_format(data)
    encode(fitted_to_format(decode(data), name), name)


def _median_run(call: Callable[[], Any]) -> tuple[Any, Timing]:
    """Times `call` a few times, and returns its last result and its median timing."""
    timings: list[Timing] = []
    while len(timings) < ROUNDS and not (timings and timings[0].total > SLOW_CALL_SECONDS):
        with measuring() as timing:
            result = call()
        timings.append(timing)
    return result, sorted(timings, key=lambda timing: timing.total)[len(timings) // 2]


def _ms(seconds: Any) -> float:
    return round(1000 * float(seconds), 2)
