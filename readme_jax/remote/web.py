"""Files on web servers, which are read but never listed or written."""

import errno
import io
import string
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO
from urllib.parse import quote

import aiohttp
import fsspec
from fsspec.asyn import sync

from readme_jax.remote import retries
from readme_jax.remote.retries import error_for_status, retried
from readme_jax.remote.store import Entry, Info, Store


class WebStore(Store):
    """Sends each URL as it was given, and only with GET, since a presigned URL allows no other.

    It reports no file versions, because a server's ETag may be made from only a file's time and
    size, and so may stay the same when the bytes change.
    """

    def __init__(self) -> None:
        users_settings = fsspec.config.conf.get("http", {}).get("client_kwargs", {})
        silence = retries.SILENCE_SECONDS
        settings = {
            "timeout": aiohttp.ClientTimeout(total=None, sock_connect=silence, sock_read=silence),
            "trust_env": True,  # obeys HTTP_PROXY, HTTPS_PROXY and NO_PROXY
            "requote_redirect_url": False,  # a redirect often leads to a presigned URL
        }
        self._system = fsspec.filesystem(
            "http", encoded=True, client_kwargs=settings | users_settings, skip_instance_cache=True
        )

    def canonical(self, url: str) -> str:
        return url

    def info(self, url: str) -> Info:
        return self.read(url, 0)[1]

    def is_folder(self, url: str) -> bool:
        return False

    def listing(self, url: str, *, recursive: bool = True, prefix: str = "") -> Iterator[Entry]:
        raise OSError(errno.EINVAL, "a web server's folders cannot be listed")

    def read(self, url: str, max_bytes: int) -> tuple[bytes, Info]:
        buffer = io.BytesIO()
        info = retried(lambda: sync(self._system.loop, self._get, url, buffer, max_bytes))
        return buffer.getvalue()[:max_bytes], info

    def download(self, url: str, file: BinaryIO) -> Info:
        info: Info = retried(lambda: sync(self._system.loop, self._get, url, file, float("inf")))
        return info

    def write(
        self,
        url: str,
        file: BinaryIO,
        *,
        replace: bool,
        labels: Mapping[str, str] | None = None,
        media_type: str | None = None,
    ) -> str | None:
        raise _read_only()

    def delete(self, url: str) -> None:
        raise _read_only()

    async def _get(self, url: str, file: BinaryIO, max_bytes: float) -> Info:
        """Writes the reply's body into the file, from its start, until it has `max_bytes`."""
        file.seek(0)
        file.truncate()
        # Only what a request cannot hold is escaped: spaces, and characters outside ASCII.
        address = self._system.encode_url(quote(url, string.punctuation, errors="surrogateescape"))
        session: Any = await self._system.set_session()
        async with session.get(address, **self._system.kwargs) as reply:
            if not reply.ok:
                raise error_for_status(reply.status, f"the server answered {reply.status}")
            while file.tell() < max_bytes and (chunk := await reply.content.readany()):
                file.write(chunk)
            return Info(reply.content_length)


def _read_only() -> OSError:
    return OSError(errno.EINVAL, "a web address can only be read")
