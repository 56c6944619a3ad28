"""The files of a store of records, as objects under a URL such as `s3://bucket/records/`."""

import contextlib
import io
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import BinaryIO, NamedTuple, TypeVar

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, reason
from readme_jax.remote import Info, MissingBucket, Store, store_for
from readme_jax.urls import without_credentials

T = TypeVar("T")

PARALLEL_REQUESTS = 16
# S3's client would take `KEY:SECRET@bucket` for the bucket's name, and quote it in its errors.
S3_LOGIN = re.compile(r"s3a?://[^/@]*:.*@", re.IGNORECASE)
# How long a cached file is reused, if the server has no version tags to show that it changed.
UNVERSIONED_CACHE_SECONDS = 60
# The message for a failed read leaves out the URL, because `serve` shows it to visitors.
CANNOT_READ = "its bucket cannot be read"


class _Cached(NamedTuple):
    """A downloaded file, and what the server said of it at the time."""

    data: bytes
    info: Info
    time: float  # by `time.monotonic`

    def is_current(self, now: Info) -> bool:
        if now.version is None and time.monotonic() - self.time > UNVERSIONED_CACHE_SECONDS:
            return False
        return (now.size, now.version) == (self.info.size, self.info.version)


class Bucket:
    """Reads and writes files in a cloud bucket, like `Folder`, but cannot append or lock.

    Every failure of the server or the network is a `StorageFailure`. Threads may share one.
    """

    def __init__(self, url: str) -> None:
        # The error leaves out the URL, because a query or a login in it is likely to be a secret.
        if "?" in url.rpartition("@")[2] or S3_LOGIN.match(url):
            raise ReadmeError(
                "the URL for records cannot hold a query, or a login for S3; "
                "give credentials through the environment or fsspec's configuration"
            )
        self._root = url if url.endswith("/") else f"{url}/"
        self._cache: dict[str, _Cached] = {}
        self._caching = threading.Lock()
        with self._requesting(f"cannot open the store of records {self}") as client:
            client.check_bucket(self._root)

    def __str__(self) -> str:
        return without_credentials(self._root)

    def location(self, name: str) -> str:
        """Returns a file's URL without any password, so that it is safe to print."""
        return f"{self}{name}"

    def exists(self, name: str) -> bool:
        with self._requesting(CANNOT_READ) as client:
            return client.exists(self._root + name)

    def names(self, suffix: str) -> Iterator[str]:
        """Yields the sorted names of the files with this suffix in all two-letter subfolders."""
        with self._requesting(f"cannot list {self}") as client, _ignoring_missing_file():
            for entry in client.listing(self._root):
                folders = entry.name.split("/")[:-1]
                if entry.name.endswith(suffix) and [*map(len, folders)] == [2]:
                    yield entry.name

    def read(self, name: str, max_bytes: int) -> bytes | None:
        """Returns a file's bytes, or None if there is no such file."""
        with self._requesting(CANNOT_READ) as client, _ignoring_missing_file():
            data, _ = client.read(self._root + name, max_bytes + 1)
            _check_size(len(data), max_bytes)
            return data
        return None

    def read_cached(self, name: str, max_bytes: int) -> bytes | None:
        """Like `read`, but downloads the file again only if it has changed."""
        with self._requesting(CANNOT_READ) as client, _ignoring_missing_file():
            info = client.info(self._root + name)
            _check_size(info.size or 0, max_bytes)
            with self._caching:  # so that threads share one download
                if name not in self._cache or not self._cache[name].is_current(info):
                    info = client.download(self._root + name, file := io.BytesIO())
                    self._cache[name] = _Cached(file.getvalue(), info, time.monotonic())
                return self._cache[name].data
        return None

    def open(self, name: str, max_bytes: int) -> BinaryIO:
        """Downloads a file into memory, and returns it for reading. A missing one is empty."""
        return io.BytesIO(self.read(name, max_bytes) or b"")

    def write(self, name: str, data: bytes, *, replace: bool) -> None:
        with self._requesting(f"cannot write {self.location(name)}") as client:
            client.write(self._root + name, io.BytesIO(data), replace=replace)
        with self._caching:
            self._cache.pop(name, None)

    def delete(self, name: str) -> None:
        action = f"cannot delete {self.location(name)}"
        with self._requesting(action) as client, _ignoring_missing_file():
            client.delete(self._root + name)

    def map(self, function: Callable[[str], T], items: Iterable[str]) -> Iterator[T]:
        """Applies a function that makes requests to each item, several at a time and in order."""
        remaining = iter(items)
        with ThreadPoolExecutor(PARALLEL_REQUESTS) as threads:
            while batch := list(islice(remaining, PARALLEL_REQUESTS)):
                yield from threads.map(function, batch)

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Does nothing. No lock is needed for signing, which never writes a bucket's index."""
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def _requesting(self, failure: str) -> Iterator[Store]:
        """Yields the storage client, and turns its errors into `StorageFailure`.

        `failure` is the text with which such an error's message starts.
        """
        try:
            yield store_for(self._root)
        except OSError as error:
            raise StorageFailure(without_credentials(f"{failure}: {reason(error)}")) from None


@contextlib.contextmanager
def _ignoring_missing_file() -> Iterator[None]:
    """Suppresses the error for a missing file, but not the one for a missing bucket."""
    try:
        yield
    except MissingBucket:
        raise
    except FileNotFoundError:
        pass


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise Refusal(f"is over the limit of {max_bytes:,} bytes")
