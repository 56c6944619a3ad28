"""What a server is started with."""

from dataclasses import dataclass, field, replace
from typing import Any

from readme_jax.keys.keyring import Keyring

STALL_SECONDS = 10  # of silence from a client; a phone between two masts is quiet for less
CUDA_WORKERS = 2  # each has a context of its own, which takes hundreds of megabytes of the GPU
UPLOADS_HELD = 8  # of the largest size, in memory at once; hundreds of ordinary photos


@dataclass(frozen=True)
class Limits:
    upload_bytes: int
    pixels: int
    seconds: float  # for each of: the upload, the wait for a worker, and the check
    queue: int  # pictures that may wait for a worker

    @property
    def stall_seconds(self) -> float:
        return min(STALL_SECONDS, self.seconds)

    @property
    def held_bytes(self) -> int:
        return UPLOADS_HELD * self.upload_bytes


@dataclass(frozen=True)
class Settings:
    keys: Keyring
    options: dict[str, Any]  # for `Verifier`
    limits: Limits
    workers: int = 1
    records: str | None = None
    examples: list[tuple[str, bytes]] = field(default_factory=list, repr=False)

    def for_worker(self, number: int) -> "Settings":
        """Gives one worker's settings. Unless CUDA was asked for, only the first few may use it."""
        on_cpu = self.options["device"] == "auto" and number >= CUDA_WORKERS
        options = self.options | {"device": "cpu"} if on_cpu else self.options
        return replace(self, options=options, examples=[])


def default_workers(device: str, cores: int) -> int:
    return min(cores, CUDA_WORKERS) if device == "cuda" else cores
