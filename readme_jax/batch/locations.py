"""Reading and writing a file that is on a disk or at a URL, by the same calls.

A location is a path or a URL, as text. The code for URLs is imported only when one is used.
"""

import io
import os
import re
import tempfile
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple
from urllib.parse import quote, unquote

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, Unreadable, naming, reason
from readme_jax.files import storage
from readme_jax.files.codec import read_picture_file
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.names import sniff
from readme_jax.records.places import is_url
from readme_jax.urls import VERSION_SUFFIX, is_web, without_credentials

if TYPE_CHECKING:
    from readme_jax.remote import Store

LOCAL_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?(?:/(?=[a-z]:))?", re.IGNORECASE)
# fsspec's syntax for one store on top of another, such as `simplecache::s3://bucket/key`.
CHAINED_URL = re.compile(r"(?:^[\w+.-]+::.*|::[\w+.-]+)://")


class Denied(StorageFailure):
    """A store refused to say whether a file or a folder exists."""


class Existing(NamedTuple):
    """A file that exists. Only one in a bucket has a version (ETag) or user metadata."""

    version: str | None = None
    labels: Mapping[str, str] = {}


def store_for(url: str) -> "Store":
    from readme_jax import remote

    return remote.store_for(url)


def parsed(given: str) -> str:
    """Returns the usual spelling of a location: a `file://` URL becomes a path."""
    if "://" not in given:
        return given
    if CHAINED_URL.search(given) and not is_web(given.lower()):
        shown = without_credentials(given)
        raise ReadmeError(f"{shown} is a chain of URLs; name the store's own URL")
    if found := LOCAL_URL.match(given):
        path = os.path.expanduser(given[found.end() :])
        is_escaped = not os.path.lexists(path) and os.path.lexists(unquote(path))
        return unquote(path) if is_escaped else path
    if is_web(given.lower()):
        # A space would hide the rest of the query from `without_credentials`. The request is the
        # same, since it cannot hold a space either.
        address, mark, query = given.partition("?")
        given = address + mark + re.sub(r"\s", lambda space: quote(space[0]), query)
    scheme, mark, rest = given.partition("://")
    return scheme.lower() + mark + rest if is_url(given) else given


def join(folder: str, name: str) -> str:
    if is_url(folder):
        return f"{folder.rstrip('/')}/{name.replace(os.sep, '/')}"
    return os.path.join(folder, name)


def without_query(location: str) -> str:
    """Returns the location without a web address's query or an S3 object's version."""
    if is_web(location):
        return location.partition("?")[0].partition("#")[0]
    return location.partition(VERSION_SUFFIX)[0] if "://" in location else location


def name_of(location: str) -> str:
    """Returns the file's own name, which is the last part of its path."""
    name = os.path.basename(without_query(location))
    return unquote(name) if is_web(location) else name


def absolute(location: str) -> str:
    return location if is_url(location) else os.path.abspath(location)


def identity(location: str | int) -> Hashable | None:
    """Returns a value that is equal for all names of one file, or None if a local one is missing.

    It also takes a file descriptor. A URL is judged by its text alone.
    """
    if isinstance(location, str) and is_url(location):
        return store_for(location).canonical(location)
    try:
        status = os.stat(location)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def same(a: str, b: str) -> bool:
    return (own := identity(a)) is not None and own == identity(b)


@contextmanager
def reading(url: str) -> Iterator["Store"]:
    """Yields the URL's storage client, and converts its `OSError`s into this library's errors.

    A missing file, or a permanent HTTP error from a web server, affects one file and becomes a
    `Refusal`. Any other error suggests that the whole store is failing, and becomes `Unreadable`.
    """
    store = store_for(url)
    from readme_jax.remote.retries import is_permanent

    try:
        yield store
    except FileNotFoundError:
        raise Refusal("does not exist") from None
    except OSError as error:
        message = f"cannot be read: {reason(error)}"
        if is_web(url) and is_permanent(error):
            raise Refusal(message) from None
        raise Unreadable(message) from None


def existing(location: str, *, denial_means_missing: bool = False) -> Existing | None:
    """Describes the file without reading it, or returns None if there is none.

    A broken link counts as a file, since it takes up the name.

    Args:
        denial_means_missing: for a role that may not list a bucket, S3 answers "denied" for a
            missing object. Set this where it is safe to go on as if the object were missing.
    """
    if not is_url(location):
        return Existing() if os.path.lexists(location) else None
    on_denial = suppress(Denied) if denial_means_missing else nullcontext()
    with on_denial, _asking(location) as store, suppress(FileNotFoundError):
        info = store.info(location)
        return Existing(info.version, info.labels)
    return None


def exists(location: str) -> bool:
    return existing(location) is not None


def is_folder(location: str, *, denial_means_missing: bool = False) -> bool:
    if not is_url(location):
        return os.path.isdir(location)
    with suppress(Denied) if denial_means_missing else nullcontext(), _asking(location) as store:
        return store.is_folder(location)
    return False


@contextmanager
def _asking(url: str) -> Iterator["Store"]:
    """Yields the URL's storage client. Errors name the URL, and "access denied" raises `Denied`."""
    shown = without_credentials(url)
    with naming(shown), reading(url) as store:
        try:
            yield store
        except PermissionError as error:
            raise Denied(f"{shown} cannot be read: {reason(error)}") from None


def check_bucket(location: str) -> None:
    """Raises an error if the location is in a bucket that does not exist."""
    if is_url(location):
        with _writing(location) as store:
            store.check_bucket(location)


def read_picture(location: str) -> tuple[bytes, str | None]:
    """Returns a picture's bytes, and their version if it is at a URL whose store has versions."""
    if not is_url(location):
        try:
            return read_picture_file(Path(location)), None
        except Unreadable as error:  # usually this one file's permissions, and not a failing disk
            raise Refusal(str(error)) from None
    with reading(location) as store:
        data, info = store.read(location, MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise Refusal(f"is too long; the limit is {MAX_FILE_BYTES:,} bytes")
    return data, info.version


def read_head(location: str) -> bytes:
    """Returns a file's first bytes, which are enough to tell its format."""
    if is_url(location):
        with reading(location) as store:
            return store.read(location, storage.HEAD_BYTES)[0]
    with storage.refusing_unreadable(), storage.open_file(Path(location), buffering=0) as file:
        return file.read(storage.HEAD_BYTES)


def read_if_there(location: str) -> tuple[bytes, Existing] | None:
    """Returns the file's bytes and description, or None if there is no file.

    An error names the location.
    """
    with naming(without_credentials(location)):
        if is_url(location):
            with reading(location) as store, suppress(FileNotFoundError):
                data, info = store.read(location, MAX_FILE_BYTES)
                return data, Existing(info.version, info.labels)
            return None
        if not os.path.exists(location):  # a broken link counts as an empty file
            return (b"", Existing()) if os.path.lexists(location) else None
        return storage.read_file(Path(location), MAX_FILE_BYTES), Existing()


@contextmanager
def opened_with_version(location: str) -> Iterator[tuple[BinaryIO, str | None]]:
    """Yields a seekable file, and its version if any. A URL is downloaded to a temporary file."""
    if not is_url(location):
        with storage.open_file(Path(location)) as file:
            yield file, None
        return
    with tempfile.TemporaryFile() as download:
        with reading(location) as store:
            version = store.download(location, download).version
            download.seek(0)
        yield download, version


@contextmanager
def opened(location: str) -> Iterator[BinaryIO]:
    """Yields a seekable file with the location's bytes."""
    with opened_with_version(location) as (file, _):
        yield file


def write(
    location: str, data: bytes, replace: bool, labels: Mapping[str, str] | None = None
) -> str | None:
    """Writes a file atomically, and returns its version (ETag) if its store has versions.

    `labels` become the object's user metadata, if its store supports that.
    """
    if not is_url(location):
        storage.write_file(Path(location), data, replace=replace)
        return None
    format_name = sniff(data[: storage.HEAD_BYTES])
    media_type = format_name and f"image/{format_name.lower()}"
    with _writing(location) as store:
        file = io.BytesIO(data)
        return store.write(location, file, replace=replace, labels=labels, media_type=media_type)


class Draft:
    """A file that is being written. `version` is set once it is in place, if it has one."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.version: str | None = None


@contextmanager
def drafting(location: str, replace: bool) -> Iterator[Draft]:
    """Yields a draft that is put at the location only if the block ends without an error."""
    if not is_url(location):
        with storage.drafting(Path(location), replace=replace) as file:
            yield Draft(file)
        return
    with _writing(location) as store, tempfile.TemporaryFile() as temporary:
        draft = Draft(temporary)
        yield draft
        draft.version = store.write(location, temporary, replace=replace)


@contextmanager
def _writing(url: str) -> Iterator["Store"]:
    """Yields the URL's storage client. An `OSError` becomes `AlreadyExists` or `StorageFailure`."""
    try:
        yield store_for(url)
    except FileExistsError:
        raise storage.AlreadyExists(f"{without_credentials(url)} already exists") from None
    except OSError as error:
        raise StorageFailure(f"cannot write {without_credentials(url)}: {reason(error)}") from None
