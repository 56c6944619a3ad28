"""S3, and the stores that speak its protocol.

s3fs finds the credentials and holds the connections. The requests are made here, because its file
interface hides what a batch needs: entity tags, conditions, and listings that come page by page.
"""

import asyncio
import contextlib
import errno
import hashlib
import io
import os
import posixpath
import time
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, BinaryIO

import fsspec
from fsspec.asyn import sync

from readme_jax.errors import reason
from readme_jax.remote import retries
from readme_jax.remote.retries import denied, retried
from readme_jax.remote.store import (
    CHUNK_BYTES,
    Entry,
    Info,
    MissingBucket,
    Store,
    changed_meanwhile,
)
from readme_jax.urls import VERSION_SUFFIX

CLIENT_SETTINGS = {
    "max_pool_connections": 256,  # the default of 10 would starve a large machine
    # Without these two, the client spends a sixth of each request on checking its arguments and
    # on building its User-Agent header.
    "parameter_validation": False,
    "user_agent": "readme-jax",
    # `retried` does the retrying. Retries at several levels would multiply the wait for a timeout.
    "retries": {"total_max_attempts": 1},
}
# The permissions that an "access is denied" error tells the user to grant. Reading needs
# `ListBucket` too, because without it S3 reports a missing object as "denied".
TO_READ = "s3:GetObject, and s3:ListBucket to learn that an object is missing"
PERMISSIONS = {
    "head_object": TO_READ,
    "get_object": TO_READ,
    "list_objects_v2": "s3:ListBucket",
    "delete_object": "s3:DeleteObject",
}
# The permission that is named for any request that is not in the table above.
TO_WRITE = "s3:PutObject"


class _ConditionFailed(FileExistsError):
    """The object is not in the state that `If-Match` or `If-None-Match` asked for."""


class S3Store(Store):
    """One bucket. An object's version is its entity tag."""

    takes_labels = True

    def __init__(self) -> None:
        users_settings = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        settings = CLIENT_SETTINGS | {"read_timeout": retries.SILENCE_SECONDS} | users_settings
        self._system = fsspec.filesystem("s3", skip_instance_cache=True, config_kwargs=settings)
        self._system.retries = 1  # s3fs tries each request once, since `retried` does the retrying
        self._bucket_was_checked = False

    def canonical(self, url: str) -> str:
        return f"s3://{posixpath.normpath(url.partition('://')[2].partition(VERSION_SUFFIX)[0])}"

    def info(self, url: str) -> Info:
        reply = self._request("head_object", **self._address(url))
        return _as_info(reply, reply["ContentLength"])

    def is_folder(self, url: str) -> bool:
        if VERSION_SUFFIX in url:
            return False
        folder = self._folder(url)
        try:
            reply = self._request("list_objects_v2", MaxKeys=1, **folder)
        except FileNotFoundError:
            return False
        return bool(reply.get("Contents")) or not folder["Prefix"]

    def check_bucket(self, url: str) -> None:
        if not self._bucket_was_checked:
            # A role that may not list the bucket may still be allowed to write in it.
            with contextlib.suppress(PermissionError):
                self._request("list_objects_v2", MaxKeys=1, **self._folder(url))
            self._bucket_was_checked = True

    def listing(self, url: str, *, recursive: bool = True, prefix: str = "") -> Iterator[Entry]:
        query: dict[str, Any] = self._folder(url) | ({} if recursive else {"Delimiter": "/"})
        start = len(query["Prefix"])
        query["Prefix"] += prefix
        while True:
            page = self._request("list_objects_v2", **query)
            # A key that ends in a slash is the placeholder that consoles make for a folder.
            files = (each for each in page.get("Contents", ()) if not each["Key"].endswith("/"))
            folders = (each["Prefix"] for each in page.get("CommonPrefixes", ()))
            entries = [Entry(each["Key"][start:], each["Size"]) for each in files]
            yield from sorted(entries + [Entry(each[start:-1], 0, True) for each in folders])
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, url: str, max_bytes: int) -> tuple[bytes, Info]:
        try:
            reply = self._request("get_object", Range=_range(0, max_bytes), **self._address(url))
        except OSError as error:
            if error.errno == errno.EINVAL and (info := self.info(url)).size == 0:
                return b"", info  # S3 refuses any range of an empty object
            raise
        whole_size = reply.get("ContentRange", "").partition("/")[2] or reply["ContentLength"]
        return reply["Body"][:max_bytes], _as_info(reply, int(whole_size))

    def download(self, url: str, file: BinaryIO) -> Info:
        """Copies the object in ranges, so that a failure repeats only one of them.

        Each range must have the first one's entity tag. Otherwise the download starts again.
        """
        for _ in range(retries.MAX_TRIES):
            file.seek(0)
            file.truncate()
            first, info = self.read(url, CHUNK_BYTES)
            file.write(first)
            del first
            get = partial(self._request, "get_object", IfMatch=info.version, **self._address(url))
            with contextlib.suppress(_ConditionFailed):
                while file.tell() < (info.size or 0):
                    reply = get(Range=_range(file.tell(), CHUNK_BYTES))
                    if reply.get("ETag") != info.version or not reply["Body"]:
                        raise _ConditionFailed  # some stores ignore the condition
                    file.write(reply["Body"])
                return info
        raise changed_meanwhile()

    def write(
        self,
        url: str,
        file: BinaryIO,
        *,
        replace: bool,
        labels: Mapping[str, str] | None = None,
        media_type: str | None = None,
    ) -> str | None:
        if VERSION_SUFFIX in url:
            raise OSError(errno.EINVAL, "a version of an object can only be read")
        # A random id in the object's metadata identifies this upload if S3's reply is lost.
        upload_id = os.urandom(8).hex()
        about: dict[str, Any] = {"Metadata": {**(labels or {}), "readme-jax-upload": upload_id}}
        if media_type:
            about["ContentType"] = media_type
        try:
            return self._upload(url, file, about, {} if replace else {"IfNoneMatch": "*"})
        except OSError as error:
            if error.errno == errno.ENOSYS and not replace:  # the store lacks conditional writes
                self._refuse_existing(url)
                return self._upload(url, file, about, {})
            if isinstance(error, FileExistsError | FileNotFoundError):
                # A retry gets these errors if an earlier try succeeded but its reply was lost. If
                # the object has this upload's id, the write counts as a success.
                with contextlib.suppress(OSError):
                    if (info := self.info(url)).labels.get("readme-jax-upload") == upload_id:
                        return info.version
            raise

    def delete(self, url: str) -> None:
        self._request("delete_object", **self._address(url))

    def predicted_version(self, data: bytes) -> str | None:
        """Returns the MD5 hash, which is the entity tag unless KMS or several parts are used."""
        return f'"{hashlib.md5(data, usedforsecurity=False).hexdigest()}"'

    def _upload(
        self, url: str, file: BinaryIO, about: dict[str, Any], condition: dict[str, str]
    ) -> str | None:
        """Uploads a small file in one request, and a large one in parts. Returns its entity tag."""
        request: Any = partial(self._request, **self._address(url))
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if size <= CHUNK_BYTES:
            return _as_info(request("put_object", file.read(), **about, **condition), size).version
        request = partial(request, UploadId=request("create_multipart_upload", **about)["UploadId"])
        try:
            parts = []
            for number, chunk in enumerate(iter(partial(file.read, CHUNK_BYTES), b""), 1):
                tag = request("upload_part", chunk, PartNumber=number)["ETag"]
                parts.append({"PartNumber": number, "ETag": tag})
            done = request(
                "complete_multipart_upload", MultipartUpload={"Parts": parts}, **condition
            )
            return _as_info(done, size).version
        except OSError:
            with contextlib.suppress(OSError):
                request("abort_multipart_upload")
            raise

    def _address(self, url: str) -> dict[str, Any]:
        """Returns the arguments that name the URL's object, and its version if it has one."""
        path, has_version, version = url.partition(VERSION_SUFFIX)
        if has_version and not version:
            raise OSError(errno.EINVAL, "its versionId is empty")
        bucket, key, _ = self._system.split_path(path)
        if not key:
            raise FileNotFoundError(errno.ENOENT, "it names a bucket, and no object")
        return {"Bucket": bucket, "Key": key} | ({"VersionId": version} if version else {})

    def _folder(self, url: str) -> dict[str, Any]:
        """Returns the arguments that list the URL as a folder."""
        bucket, key, _ = self._system.split_path(url.rstrip("/"))
        return {"Bucket": bucket, "Prefix": key and f"{key}/"}

    def _request(self, method: str, body: bytes | None = None, **arguments: Any) -> dict[str, Any]:
        """Calls one method of S3's API, with retries. A reply's `Body` is read into bytes."""

        def attempt() -> Any:
            try:
                return sync(self._system.loop, self._call, method, body, arguments)
            except OSError as error:
                raise _explained(error, method, arguments["Bucket"]) from None

        reply: dict[str, Any] = retried(attempt)
        return reply

    async def _call(self, method: str, body: bytes | None, arguments: dict[str, Any]) -> Any:
        call = partial(self._system._call_s3, method, **self._system.req_kw, **arguments)
        if body is not None:
            watched = _WatchedBody(body)
            return await watched.unless_stalled(call(Body=watched))
        reply = await call()
        if stream := reply.get("Body"):
            with contextlib.closing(stream):
                reply["Body"] = await stream.read()
        return reply


class _WatchedBody(io.BytesIO):
    """An upload's body, which records when the HTTP client last read from it, to detect a stall.

    The client's own timeout starts only once everything is sent, so it would wait for ever on a
    store that stops reading.
    """

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._last_read = time.monotonic()

    def read(self, size: int | None = -1) -> bytes:
        self._last_read = time.monotonic()
        return super().read(size)

    async def unless_stalled(self, request: Any) -> Any:
        """Awaits the upload request, and raises `TimeoutError` if it stops reading this body."""
        task = asyncio.ensure_future(request)
        while (seconds_left := self._last_read + retries.SILENCE_SECONDS - time.monotonic()) > 0:
            await asyncio.wait([task], timeout=seconds_left)
            if task.done():
                return task.result()
        task.cancel()
        raise TimeoutError


def _explained(error: OSError, method: str, bucket: str) -> OSError:
    """Returns a more exact error than s3fs's, from the S3 error code that lies behind it."""
    code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
    if code == "NoSuchBucket":
        return MissingBucket(errno.ENOENT, f"the bucket {bucket} does not exist")
    if code in ("PreconditionFailed", "412"):
        return _ConditionFailed(errno.EEXIST, "exists")
    if code in ("AccessDenied", "403"):
        return denied(f"{reason(error)}; it needs {PERMISSIONS.get(method, TO_WRITE)}")
    return error


def _range(start: int, length: int) -> str:
    return f"bytes={start}-{start + length - 1}"


def _as_info(reply: dict[str, Any], size: int) -> Info:
    labels = {name.lower(): text for name, text in reply.get("Metadata", {}).items()}
    return Info(size, reply.get("ETag"), labels)
