"""What a server is started with."""

from dataclasses import dataclass, field
from typing import Any

from readme_jax.keys.keyring import Keyring

STALL_SECONDS = 10  # of silence from a client; a phone between two masts is quiet for less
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
