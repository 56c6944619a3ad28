"""The interface that every kind of store offers."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple

# The size of one part of a transfer. S3 allows 10,000 parts, which limits a file to 156 GiB.
CHUNK_BYTES = 16 << 20


class Info(NamedTuple):
    """What a store says about one file."""

    size: int | None = None
    # Text that changes whenever the file's bytes do, or None if the store has no such thing.
    version: str | None = None
    labels: Mapping[str, str] = {}  # user metadata that was stored with the file


class Entry(NamedTuple):
    """One item of a listing."""

    name: str  # relative to the folder that was listed
    size: int = 0
    is_folder: bool = False


class MissingBucket(FileNotFoundError):
    """The whole bucket does not exist, as opposed to one file in it."""


class Store(ABC):
    """Reads and writes files by their URLs, and retries a request whose failure may be temporary.

    Every method raises `OSError`, whatever the client raised: `FileNotFoundError` for a missing
    file, and `PermissionError` for a denial.
    """

    takes_labels = False  # whether `write` can store text with a file, in the same request

    @abstractmethod
    def canonical(self, url: str) -> str:
        """Returns one text for all spellings of a URL, such as `s3a://b//x/../y` and `s3://b/y`."""

    @abstractmethod
    def info(self, url: str) -> Info:
        """Describes a file without downloading it. A folder counts as a missing file."""

    @abstractmethod
    def is_folder(self, url: str) -> bool: ...

    @abstractmethod
    def listing(self, url: str, *, recursive: bool = True, prefix: str = "") -> Iterator[Entry]:
        """Yields a folder's entries whose names start with `prefix`, in order of name.

        A recursive listing has the files at every depth, and no folders.
        """

    @abstractmethod
    def read(self, url: str, max_bytes: int) -> tuple[bytes, Info]:
        """Returns the file's first `max_bytes` bytes, and describes the version that was read."""

    @abstractmethod
    def download(self, url: str, file: BinaryIO) -> Info:
        """Copies a file of any size into `file`, and never mixes two versions if it is replaced."""

    @abstractmethod
    def write(
        self,
        url: str,
        file: BinaryIO,
        *,
        replace: bool,
        labels: Mapping[str, str] | None = None,
        media_type: str | None = None,
    ) -> str | None:
        """Uploads the whole file, so that it appears complete or not at all. Returns its version.

        Raises:
            FileExistsError: if `replace` is false and the name is taken. Where the store has
                conditional writes, only one of several simultaneous writers succeeds.
        """

    @abstractmethod
    def delete(self, url: str) -> None: ...

    def check_bucket(self, url: str) -> None:  # noqa: B027 (not every store can tell)
        """Raises `MissingBucket` if the URL's bucket is known not to exist."""

    def predicted_version(self, data: bytes) -> str | None:
        """Returns the version that a file with these bytes usually gets, if that is predictable."""
        return None

    def exists(self, url: str) -> bool:
        try:
            self.info(url)
        except FileNotFoundError:
            return False
        return True

    def _refuse_existing(self, url: str) -> None:
        if self.exists(url):
            raise FileExistsError(errno.EEXIST, "exists")


def changed_meanwhile() -> OSError:
    """Returns the error for a file that was replaced during its download. It is worth a retry."""
    return OSError(errno.EAGAIN, "it was replaced while it was being downloaded")
