"""Measuring latency and throughput on this machine. All is done in memory, with a throwaway key."""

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

BUILT_IN, BUILT_IN_SIZE = "(built-in)", (1024, 1024)
ROUNDS = 3  # each time is the median of so many
SLOW = 1.0  # seconds; a call that takes longer is timed only once
RATE_SECONDS, RATE_PICTURES = 1.5, 8  # each worker signs at most so many, for at least that long
START_SECONDS = 120  # that a worker may take to load its models

_ready: Any = None  # in a worker: the barrier at which all start together


@dataclass(frozen=True)
class Measured:
    """One picture's times. The floor is that of decoding and saving it again, with no mark."""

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
    """A signer and a verifier that each use one thread."""

    def __init__(self, scheme: SchemeName = "robust", device: Device = "auto") -> None:
        self.key = entry_named(scheme).generate_key()
        self.signer = Signer(self.key, device=device, threads=1)
        self.verifier = Verifier(self.key.public_key(), device=device, threads=1)
        self._warm = False

    def measure(self, name: str, data: bytes) -> Measured:
        """Times `Signer.sign_bytes` on a file, and `Verifier.verify` on what that gives."""
        with naming(name):
            size, sign = decode(data).size, partial(_sign, self.signer, data, name)
            if not self._warm:  # the first calls open the networks
                self.verifier.verify(sign())
                self._warm = True
            signed, signing = _median_run(sign)
            result, verifying = _median_run(partial(self.verifier.verify, signed))
            if not result:
                raise ReadmeError(f"{name} was signed, but is {result.verdict}")
            return Measured(name, size, signing, verifying, _median_run(partial(_resave, data))[1])

    def agrees_with(self, device: Device, data: bytes) -> bool:
        """Whether that device and this one each verify what the other has signed."""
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
    """The whole report, as `bench --json` gives it. It sets OpenCV to use one thread."""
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
    """The median and 95th percentile, and each stage's share of all the time."""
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
    """Files a second, warm. The workers are processes, or threads where they share a GPU."""
    pool: Executor
    if device == "cuda" or jobs == 1:
        pool = ThreadPoolExecutor(jobs, "bench", _join, (threading.Barrier(jobs),))
    else:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(jobs, context, _join, (context.Barrier(jobs),))
    try:
        with pool:
            return sum(pool.map(partial(_own_rate, scheme, device), [files] * jobs))
    except (BrokenExecutor, threading.BrokenBarrierError):
        raise ReadmeError(f"{jobs} workers could not run at once; try fewer --jobs") from None


def _join(barrier: Any) -> None:
    global _ready
    _ready = barrier
    cv2.setNumThreads(1)


def _own_rate(scheme: SchemeName, device: Device, files: list[bytes]) -> float:
    signer = Signer(entry_named(scheme).generate_key(), device=device, threads=1)
    _sign(signer, files[0])
    _ready.wait(START_SECONDS)
    count, started = 0, time.perf_counter()
    while (seconds := time.perf_counter() - started) < RATE_SECONDS:
        for data in files:
            _sign(signer, data)
        count += len(files)
    return count / seconds


def machine() -> dict[str, Any]:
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
    """A JPEG with a photo's statistics: detail at every scale, and a calmer sky above it."""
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
    """Each file, and the pictures that lie directly in each folder."""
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
    name = format_of(data[:HEAD_BYTES])
    return "PNG" if name in READ_ONLY else name


def _sign(signer: Signer, data: bytes, name: str = "the image") -> bytes:
    return signer.sign_bytes(data, format=_output_format(data), name=name).data


def _resave(data: bytes) -> None:
    name = _output_format(data)
    encode(fitted_to_format(decode(data), name), name)


def _median_run(call: Callable[[], Any]) -> tuple[Any, Timing]:
    timings: list[Timing] = []
    while len(timings) < ROUNDS and not (timings and timings[0].total > SLOW):
        with measuring() as timing:
            result = call()
        timings.append(timing)
    return result, sorted(timings, key=lambda timing: timing.total)[len(timings) // 2]


def _ms(seconds: Any) -> float:
    return round(1000 * float(seconds), 2)
