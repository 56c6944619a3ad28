"""The files of a store of records, on a local or network disk."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from readme_jax.errors import ReadmeError, StorageFailure, reason
from readme_jax.files.storage import open_file, read_file, write_file

T = TypeVar("T")

LOCK_NAME = ".lock"
# On a disk without file locks, a writer holds the lock by creating this file.
MARKER_NAME = ".lock-held"
LOCK_TIMEOUT_SECONDS = 120
LOCK_POLL_SECONDS = 0.005


class Folder:
    """Reads and writes files by their names relative to one folder, which must exist."""

    def __init__(self, path: str) -> None:
        self.path = Path(os.path.abspath(path))
        if not os.path.isdir(self.path):
            state = "is not a folder" if os.path.lexists(self.path) else "does not exist"
            raise ReadmeError(f"the store of records {path} {state}")

    def __str__(self) -> str:
        return str(self.path)

    def location(self, name: str) -> Path:
        return self.path / name

    def exists(self, name: str) -> bool:
        return os.path.isfile(self.path / name)

    def names(self, suffix: str) -> list[str]:
        """Returns the sorted names of the files with this suffix in all two-letter subfolders."""
        return sorted(f"{each.parent.name}/{each.name}" for each in self.path.glob(f"??/*{suffix}"))

    def read(self, name: str, max_bytes: int) -> bytes | None:
        """Returns a file's bytes, or None if there is no such file."""
        path = self.path / name
        return read_file(path, max_bytes) if os.path.lexists(path) else None

    # The operating system already caches a local file that is read often.
    read_cached = read

    def open(self, name: str, max_bytes: int) -> BinaryIO:
        """Opens a file for reading. `max_bytes` is unused, since nothing is loaded yet."""
        return open_file(self.path / name)

    def write(self, name: str, data: bytes, *, replace: bool) -> None:
        """Writes a file atomically, and returns once it would survive a power cut."""
        path = self.path / name
        write_file(path, data, replace=replace)
        _sync_folder(path.parent)

    def append(self, name: str, entry: bytes) -> None:
        """Appends to a file of equally long entries, and returns once that is on the disk."""
        with self.locked(), (self.path / name).open("ab") as file:
            # A full disk can leave part of an entry at the end, which would shift all later ones.
            if partial_bytes := file.tell() % len(entry):
                file.truncate(file.tell() - partial_bytes)
            file.write(entry)
            file.flush()
            os.fsync(file.fileno())
        _sync_folder(self.path)

    def delete(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def map(self, function: Callable[[str], T], items: Iterable[str]) -> Iterator[T]:
        """Applies a function that reads files to each item, one after another."""
        return map(function, items)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other threads and processes from changing the index. Readers need no lock."""
        import filelock  # imported here because it is slow to import, and only writers need it

        waiting: dict[str, Any] = {
            "timeout": LOCK_TIMEOUT_SECONDS,
            "poll_interval": LOCK_POLL_SECONDS,
        }
        try:
            with contextlib.ExitStack() as held:
                try:
                    # filelock's automatic fallback is turned off. It treats the existence of
                    # `LOCK_NAME` as the lock, but a normal lock leaves that file behind, so the
                    # store would seem locked for ever.
                    lock = filelock.FileLock(self.path / LOCK_NAME, fallback_to_soft=False)
                    held.enter_context(lock.acquire(**waiting))
                except filelock.Timeout:
                    raise
                except (OSError, NotImplementedError):  # some network disks have no file locks
                    marker = filelock.SoftFileLock(self.path / MARKER_NAME)
                    held.enter_context(marker.acquire(**waiting))
                yield
        except filelock.Timeout as error:
            raise StorageFailure(
                f"cannot write in {self.path}: it has been locked for {LOCK_TIMEOUT_SECONDS} "
                f"seconds; if nothing else is writing there, delete {error.lock_file}"
            ) from None
        except OSError as error:
            raise StorageFailure(f"cannot write in {self.path}: {reason(error)}") from None


def _sync_folder(folder: Path) -> None:
    """Flushes a folder's list of names to the disk. Windows cannot, so a failure is ignored."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
