"""The settings and limits that a server is started with."""

from dataclasses import dataclass, field, replace
from typing import Any

from readme_jax.keys.keyring import Keyring

# A client that sends nothing for this long is disconnected. It is long enough for a phone to switch
# between networks during an upload.
STALL_SECONDS = 10
CUDA_WORKERS = 2  # few, since each worker's CUDA context takes hundreds of megabytes of GPU memory
# All uploads together may use as much memory as this many uploads of the maximum size. That is
# enough for hundreds of ordinary photos.
UPLOADS_HELD = 8


@dataclass(frozen=True)
class Limits:
    """The limits on one upload's size and time, and on the queue."""

    upload_bytes: int
    pixels: int
    seconds: float  # applies separately to the upload, the wait for a worker, and the check
    queue: int  # pictures that may wait for a worker

    @property
    def stall_seconds(self) -> float:
        """How long an upload may go without sending any data."""
        return min(STALL_SECONDS, self.seconds)

    @property
    def held_bytes(self) -> int:
        """The most bytes that all uploads together may hold in memory."""
        return UPLOADS_HELD * self.upload_bytes


@dataclass(frozen=True)
class Settings:
    keys: Keyring
    options: dict[str, Any]  # keyword arguments for `Verifier`
    limits: Limits
    workers: int = 1
    records: str | None = None
    examples: list[tuple[str, bytes]] = field(default_factory=list, repr=False)
    # The path of the keypoint index that finds which signed picture a crop or photo came from.
    # Without one, the server does not attempt that search.
    index: str | None = None

    def for_worker(self, number: int) -> "Settings":
        """Returns the settings for worker `number`, without the example pictures.

        If the device is `auto`, workers after the first `CUDA_WORKERS` are kept on the CPU.
        """
        on_cpu = self.options["device"] == "auto" and number >= CUDA_WORKERS
        options = self.options | {"device": "cpu"} if on_cpu else self.options
        return replace(self, options=options, examples=[])


def default_workers(device: str, cores: int) -> int:
    """Returns the number of workers to start: one for each core, but only a few on CUDA."""
    return min(cores, CUDA_WORKERS) if device == "cuda" else cores
