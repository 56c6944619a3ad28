"""Reading and writing a file that is on a disk or at a URL, by the same calls.

A location is a path or a URL, as text. fsspec is imported only when a URL is used.
"""

import io
import os
import re
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import BinaryIO
from urllib.parse import unquote

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, naming, reason
from readme_jax.files import storage
from readme_jax.files.codec import read_picture_file
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.records.places import is_url

LOCAL_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?(?:/(?=[a-z]:))?", re.IGNORECASE)
CHAINED_URL = re.compile(r"(?:^[\w+.-]+::.*|::[\w+.-]+)://")


def remote() -> ModuleType:
    from readme_jax.batch import remote

    return remote


def parsed(given: str) -> str:
    """Turns a `file://` URL into its path, so that a file is known by every spelling."""
    if CHAINED_URL.search(given):
        raise ReadmeError(f"{given} is a chain of URLs; name the store's own URL")
    if found := LOCAL_URL.match(given):
        path = os.path.expanduser(given[found.end() :])
        return (
            unquote(path) if not os.path.lexists(path) and os.path.lexists(unquote(path)) else path
        )
    scheme, mark, rest = given.partition("://")
    return scheme.lower() + mark + rest if is_url(given) else given


def join(folder: str, name: str) -> str:
    if is_url(folder):
        return f"{folder.rstrip('/')}/{name.replace(os.sep, '/')}"
    return os.path.join(folder, name)


def name_of(location: str) -> str:
    """Gives the last part, without a web address's query."""
    if location.startswith(("http://", "https://")):
        return unquote(os.path.basename(location.partition("?")[0]))
    return os.path.basename(location)


def absolute(location: str) -> str:
    return location if is_url(location) else os.path.abspath(location)


def identity(location: str | int) -> Hashable | None:
    """Gives the same value for every name of a file. It also takes a file descriptor."""
    if isinstance(location, str) and is_url(location):
        return str(remote().canonical(location))
    try:
        status = os.stat(location)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def same(a: str, b: str) -> bool:
    return (own := identity(a)) is not None and own == identity(b)


def exists(location: str) -> bool:
    """A link that leads nowhere exists, since it takes up the name."""
    return _remote_kind(location) == "file" if is_url(location) else os.path.lexists(location)


def is_folder(location: str) -> bool:
    if location.startswith(("http://", "https://")):
        return False  # a web server has no listing to trust
    return _remote_kind(location) == "directory" if is_url(location) else os.path.isdir(location)


def _remote_kind(url: str) -> str | None:
    with naming(url), storage.refusing_unreadable():
        kind: str | None = remote().kind(url)
        return kind


def read_picture(location: str) -> bytes:
    return _read_url(location) if is_url(location) else read_picture_file(Path(location))


def _read_url(url: str) -> bytes:
    with storage.refusing_unreadable():
        data: bytes = remote().read(url, MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise Refusal(f"is too long; the limit is {MAX_FILE_BYTES:,} bytes")
    return data


def read_if_there(location: str) -> bytes | None:
    """Gives None where there is no file. An error names the location."""
    with naming(location):
        if is_url(location):
            with storage.refusing_unreadable():
                try:
                    return bytes(remote().read(location, MAX_FILE_BYTES))
                except FileNotFoundError:
                    return None
        if not os.path.exists(location):
            return b"" if os.path.lexists(location) else None
        return storage.read_file(Path(location), MAX_FILE_BYTES)


@contextmanager
def opened(location: str) -> Iterator[BinaryIO]:
    """Gives a file in which to seek. A URL is downloaded to a temporary one first."""
    with (
        tempfile.TemporaryFile() if is_url(location) else storage.open_file(Path(location)) as file
    ):
        if is_url(location):
            with storage.refusing_unreadable():
                remote().download(location, file)
                file.seek(0)
        yield file


def write(location: str, data: bytes, replace: bool, label: str | None = None) -> None:
    """Makes the file appear whole or not at all. Only some stores take a `label`."""
    if not is_url(location):
        return storage.write_file(Path(location), data, replace=replace)
    with _writing(location):
        if label is not None:
            remote().put_labelled(location, data, label, replace)
        else:
            _upload(location, io.BytesIO(data), replace)


@contextmanager
def drafting(location: str, replace: bool) -> Iterator[BinaryIO]:
    """Gives a file that is put at the location only if the block ends without an error."""
    if not is_url(location):
        with storage.drafting(Path(location), replace=replace) as file:
            yield file
        return
    with _writing(location), tempfile.TemporaryFile() as file:
        yield file
        _upload(location, file, replace)


def _upload(url: str, file: BinaryIO, replace: bool) -> None:
    if not replace and exists(url):
        raise FileExistsError
    remote().upload(url, file)


@contextmanager
def _writing(url: str) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise storage.AlreadyExists(f"{url} already exists") from None
    except OSError as error:
        raise StorageFailure(f"cannot write {url}: {reason(error)}") from None
