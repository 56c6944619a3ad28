"""Files at URLs, through fsspec. Every request is retried while its failure may be a passing one.

The functions raise `OSError`, whatever the store's own client raised.
"""

import contextlib
import errno
import os
import posixpath
import random
import shutil
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

from readme_jax.errors import ReadmeError, reason
from readme_jax.files.names import sniff

try:
    import fsspec
except ImportError:
    raise ReadmeError("URLs need the `data` extra: pip install fsspec s3fs") from None

T = TypeVar("T")

MOST_TRIES, FIRST_PAUSE = 8, 0.1  # the pause, in seconds, doubles each time
PATIENCE = 10  # seconds of failure after which a third try is not made, as clients also retry
CHUNK = 16 << 20  # S3 takes 10,000 parts, so this allows a shard of 160 GiB
S3_SETTINGS = {
    "max_pool_connections": 256,  # the default of 10 would starve a large machine
    # Without these two, the client spends a sixth of each request checking and describing itself.
    "parameter_validation": False,
    "user_agent": "readme-jax",
}
LABEL = "readme-jax"  # the name of our entry in an S3 object's metadata
LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError)
LASTING_ERRNOS = (errno.EINVAL, errno.ENOSYS, errno.ENOSPC, errno.EFBIG, errno.EDQUOT)

_connecting = threading.Lock()


def canonical(url: str) -> str:
    """Gives the same text for all spellings of a URL, such as `s3a://b//x/../y` and `s3://b/y`."""
    system, path = _open(url)
    if _is_http(url):
        return url
    return f"{_protocols(system)[0]}://{posixpath.normpath(path.partition('?versionId=')[0])}"


def kind(url: str) -> str | None:
    """Gives `file` or `directory`, or None if nothing is there."""
    system, path = _open(url)
    try:
        return str(_retried(lambda: system.info(path))["type"])
    except FileNotFoundError:
        return None


def listing(url: str) -> dict[str, int]:
    """Gives the size of every file below a folder, by its name there."""
    system, path = _open(url)
    start = path.rstrip("/") + "/"
    found = _retried(lambda: system.find(path, detail=True))
    return {
        name[len(start) :]: info.get("size") or 0
        for name, info in sorted(found.items())
        if name.startswith(start) and info["type"] == "file" and not name.endswith("/")
    }


def matches(pattern: str) -> list[str]:
    """Gives the URLs that a pattern matches, spelled as the pattern is."""
    system, path = _open(pattern)
    found = sorted(_retried(lambda: system.glob(path)))
    start = "" if _is_http(pattern) else pattern.rstrip("/").removesuffix(path)
    return [start + name for name in found]


def read(url: str, most: int) -> bytes:
    """Gives the file's first `most` bytes. With a range, this takes one request and not two."""
    system, path = _open(url)
    try:
        return bytes(_retried(lambda: system.cat_file(path, start=0, end=most)))
    except OSError as error:
        if error.errno == errno.EINVAL and _retried(lambda: system.size(path)) == 0:
            return b""  # no range fits an empty file
        raise


def download(url: str, file: BinaryIO) -> None:
    """Copies in chunks, so that a failure repeats only one of them."""
    system, path = _open(url)
    size = _retried(lambda: system.size(path))
    if size is None or _is_http(url):  # a web server may ignore ranges

        def whole() -> None:
            file.seek(0)
            file.truncate()
            with system.open(path, "rb", block_size=0) as source:
                shutil.copyfileobj(source, file)

        return _retried(whole)
    for start in range(0, size, CHUNK):
        span = {"start": start, "end": min(size, start + CHUNK)}
        file.write(_retried(lambda span=span: system.cat_file(path, **span)))  # type: ignore[misc]


def upload(url: str, file: BinaryIO) -> None:
    """Writes the file in one transaction, so that it appears whole or not at all."""
    system, path = _open(url)

    def attempt() -> None:
        if not system.async_impl:  # not an object store, so it has real folders
            system.makedirs(posixpath.dirname(path), exist_ok=True)
        target = system.open(path, "wb", block_size=CHUNK, autocommit=False)
        try:
            file.seek(0)
            shutil.copyfileobj(file, target)
            target.close()
            target.commit()
        except BaseException:
            with contextlib.suppress(Exception):
                target.discard()
                target.closed = True  # or it would send what it holds when it is collected
            raise

    _retried(attempt)


def takes_labels(url: str) -> bool:
    """Whether a line of text can be stored with a file, in the same request."""
    return "s3" in _protocols(_open(url)[0])


def put_labelled(url: str, data: bytes, label: str, replace: bool) -> None:
    """Writes a picture, with its label and its media type, in one request."""
    system, path = _open(url)

    about = {"Metadata": {LABEL: label}, "ContentType": f"image/{sniff(data) or 'unknown'}".lower()}

    def put(mode: str) -> None:
        _retried(lambda: system.pipe_file(path, data, mode=mode, **about))

    try:
        put("overwrite" if replace else "create")
    except OSError as error:
        if error.errno == errno.ENOSYS:  # an older store, which has no conditional writes
            put("overwrite")
        elif replace or kind(url) != "file":
            raise
        elif read(url, len(data) + 1) != data:  # otherwise, only the answer to a try was lost
            raise FileExistsError(errno.EEXIST, "exists") from None


def label(url: str) -> str:
    system, path = _open(url)
    return str(_retried(lambda: system.metadata(path)).get(LABEL, ""))


def _is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _protocols(system: Any) -> tuple[str, ...]:
    return (system.protocol,) if isinstance(system.protocol, str) else tuple(system.protocol)


def _open(url: str) -> tuple[Any, str]:
    """Gives the URL's file system, and its path there."""
    scheme, _, rest = url.partition("://")
    try:
        with _connecting:
            system = _file_system(f"{scheme}://{urlsplit('//' + rest).netloc}/", os.getpid())
    except Exception as error:  # an unknown scheme, a missing client or a refused login
        raise ReadmeError(f"cannot open {url}: {reason(error)}") from None
    return system, system._strip_protocol(url)


@cache
def _file_system(root: str, process: int) -> Any:
    """There is one for each process, since a connection does not survive a fork."""
    options: dict[str, Any] = {"skip_instance_cache": True}
    if root.startswith(("s3://", "s3a://")):
        users = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = S3_SETTINGS | users
    system = fsspec.core.url_to_fs(root, **options)[0]
    system.dircache.use_listings_cache = False  # other workers write while we look
    return system


def _retried(request: Callable[[], T]) -> T:
    started, tries = time.monotonic(), 0
    while True:
        try:
            return request()
        except Exception as raised:  # the clients' errors share no base class
            error, tries = _as_os_error(raised), tries + 1
        lasting = isinstance(error, LASTING) or error.errno in LASTING_ERRNOS
        if lasting or tries == MOST_TRIES or (tries > 1 and time.monotonic() - started > PATIENCE):
            raise error
        time.sleep(FIRST_PAUSE * 2**tries * random.random())


def _as_os_error(error: Exception) -> OSError:
    # A web server's failure comes wrapped as a missing file, whatever it was.
    wrapped = error.__cause__ if isinstance(error, FileNotFoundError) else None
    if wrapped and type(wrapped).__module__.startswith("aiohttp"):
        return _as_os_error(wrapped)  # type: ignore[arg-type]
    status = getattr(error, "status", None)
    no_login = "Credential" in type(error).__name__
    if isinstance(error, PermissionError) or no_login or status in (401, 403):
        return PermissionError(errno.EACCES, f"access is denied ({reason(error)})")
    if isinstance(error, OSError):
        return error
    if status in (404, 410):
        return FileNotFoundError(errno.ENOENT, reason(error))
    if status in (400, 405, 416) or isinstance(error, ValueError | NotImplementedError):
        return OSError(errno.EINVAL, reason(error))
    return OSError(errno.EIO, reason(error))
