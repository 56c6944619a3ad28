"""Knowing which outputs are done, so that a run can be repeated.

A receipt is one hash over the input's bytes, the output's bytes, the key and the options. It is
written before the output, so a kill between the two costs only that picture's work.
"""

import contextlib
import mmap
import os
import sys
from pathlib import Path

from readme_jax.errors import ReadmeError, reason
from readme_jax.hashing import sha256

NAME = ".readme-jax-receipts"


def receipt(source: bytes, output: bytes, settings: str) -> bytes:
    return sha256(sha256(source), sha256(output), settings.encode()).hex().encode()


def ledger_for(output: Path, single: bool) -> Path:
    """Beside a folder's outputs, where every machine sees it. One file leaves no litter."""
    if not single:
        return output.parent / NAME
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(cache, "readme-jax", "receipts")


def holds(ledger: Path, wanted: bytes) -> bool:
    try:
        with (
            ledger.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
        ):
            return text.find(wanted) >= 0
    except (OSError, ValueError):  # no ledger, or an empty one
        return False


def record(ledger: Path, line: bytes) -> None:
    try:
        ledger.parent.mkdir(parents=True, exist_ok=True)
        with ledger.open("ab") as file:
            if sys.platform != "win32":
                import fcntl

                # Appends over NFS need the lock, but not every disk has one.
                with contextlib.suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_EX)
            file.write(line + b"\n")
    except OSError as error:
        if ledger.name == NAME:  # a home folder that cannot be written must not stop one picture
            raise ReadmeError(f"cannot write in {ledger.parent}: {reason(error)}") from None
