"""Any store that fsspec knows, such as Google's or Azure's, through fsspec's common interface."""

import contextlib
import errno
import posixpath
import re
import shutil
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import fsspec

from readme_jax.remote.retries import retried
from readme_jax.remote.store import CHUNK_BYTES, Entry, Info, Store, changed_meanwhile

VERSION_FIELDS = ("generation", "etag", "ETag")  # as Google, Azure and others name a version
TIME_FIELDS = ("mtime", "last_modified", "updated", "created")
# Matches a URL that asks for a specific version of a file. Such URLs are refused, because Google's
# and Azure's clients would silently read the newest version instead.
NAMES_A_VERSION = re.compile(r"[?&](versionid|generation)=|#\d+$", re.IGNORECASE)


class GenericStore(Store):
    def __init__(self, root: str) -> None:
        self._system = fsspec.core.url_to_fs(root, skip_instance_cache=True)[0]
        self._system.dircache.use_listings_cache = False  # other workers write while we look
        protocol = self._system.protocol
        self._protocols = (protocol,) if isinstance(protocol, str) else tuple(protocol)

    def canonical(self, url: str) -> str:
        # The client's paths leave out the Azure account or SFTP host, so it is added back here.
        owner = getattr(self._system, "account_name", None) or getattr(self._system, "host", None)
        path = posixpath.normpath(self._system._strip_protocol(url))
        return f"{self._protocols[0]}://{f'{owner}/' if owner else ''}{path}"

    def info(self, url: str) -> Info:
        return _as_info(self._details(url))

    def is_folder(self, url: str) -> bool:
        try:
            return bool(retried(lambda: self._system.info(self._path(url)))["type"] == "directory")
        except FileNotFoundError:
            return False

    def listing(self, url: str, *, recursive: bool = True, prefix: str = "") -> Iterator[Entry]:
        path = self._path(url)
        if recursive:
            found = retried(lambda: self._system.find(path, detail=True)).values()
        else:
            found = retried(lambda: self._system.ls(path, detail=True))
        start = path.rstrip("/") + "/"
        for details in sorted(found, key=lambda each: each["name"]):
            name, is_folder = details["name"], details["type"] == "directory"
            is_wanted = not recursive if is_folder else not name.endswith("/")
            if is_wanted and name.startswith(start + prefix) and name != start:
                yield Entry(name[len(start) :].rstrip("/"), details.get("size") or 0, is_folder)

    def read(self, url: str, max_bytes: int) -> tuple[bytes, Info]:
        # The version is fetched before the bytes. If the file is replaced in between, the caller
        # records the older version, so a later run notices the change and reads the file again.
        info, path = self.info(url), self._path(url)
        if info.size == 0:
            return b"", info  # a store refuses any range of an empty file
        return bytes(retried(lambda: self._system.cat_file(path, start=0, end=max_bytes))), info

    def download(self, url: str, file: BinaryIO) -> Info:
        def attempt() -> Info:
            before = self._details(url)
            file.seek(0)
            file.truncate()
            with self._system.open(self._path(url), "rb", block_size=CHUNK_BYTES) as source:
                shutil.copyfileobj(source, file, CHUNK_BYTES)
            after = self._details(url)
            if any(before.get(n) != after.get(n) for n in ("size", *VERSION_FIELDS, *TIME_FIELDS)):
                raise changed_meanwhile()
            return _as_info(before)

        return retried(attempt)

    def write(
        self,
        url: str,
        file: BinaryIO,
        *,
        replace: bool,
        labels: Mapping[str, str] | None = None,
        media_type: str | None = None,
    ) -> str | None:
        if not replace:
            self._refuse_existing(url)
        # Google's client turns the mode `x` into a conditional write. Other clients may lack it.
        mode = "xb" if not replace and "gs" in self._protocols else "wb"
        retried(lambda: self._upload(self._path(url), file, mode))
        with contextlib.suppress(OSError):
            return self.info(url).version
        return None

    def delete(self, url: str) -> None:
        retried(lambda: self._system.rm_file(self._path(url)))

    def _upload(self, path: str, file: BinaryIO, mode: str) -> None:
        if not self._system.async_impl:  # not an object store, so it has real folders
            self._system.makedirs(posixpath.dirname(path), exist_ok=True)
        target = self._system.open(path, mode, block_size=CHUNK_BYTES, autocommit=False)
        try:
            file.seek(0)
            shutil.copyfileobj(file, target)
            target.close()
            target.commit()
        except BaseException:
            with contextlib.suppress(Exception):
                target.discard()
                target.closed = True  # otherwise garbage collection would upload its buffer
            raise

    def _details(self, url: str) -> dict[str, Any]:
        details: dict[str, Any] = retried(lambda: self._system.info(self._path(url)))
        if details["type"] == "directory":
            raise FileNotFoundError(errno.ENOENT, "it is a folder")
        return details

    def _path(self, url: str) -> str:
        if NAMES_A_VERSION.search(url):
            raise OSError(errno.EINVAL, "an earlier version can be read only from S3")
        return str(self._system._strip_protocol(url))


def _as_info(details: dict[str, Any]) -> Info:
    version = next((str(details[name]) for name in VERSION_FIELDS if details.get(name)), None)
    return Info(details.get("size"), version)
