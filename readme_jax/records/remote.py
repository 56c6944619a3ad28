"""A store at a URL: a static copy of a folder, or C2PA's Soft Binding Resolution API.

The host is not trusted. It is sent ids and fingerprints, and nothing that it says is shown.
"""

import json
import threading
import time
import urllib.request
from base64 import b64encode
from concurrent.futures import Future
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, urlencode, urljoin, urlsplit

from readme_jax.errors import ReadmeError, reason
from readme_jax.records.bindings import MARK
from readme_jax.records.record import MALFORMED
from readme_jax.records.store import (
    INDEX,
    MANIFEST_ID,
    MAX_RECORD_BYTES,
    MOST,
    nearest_in,
    relative_path,
)

SECONDS = 10  # for all the requests about one picture
MAX_REPLY_BYTES = 1 << 20
MAX_INDEX_BYTES = 64 << 20  # 1.4 million records; a larger store needs the API
MAX_ID_LENGTH = 256
INDEX_SECONDS = 60  # for which a static host's index is used again
MOST_REDIRECTS = 3
REDIRECTS = (301, 302, 303, 307, 308)
ABSENT = (400, 404, 405, 410)
FORBIDDEN = 403
PORTS = {"http": 80, "https": 443}
TOO_SLOW = f"its host took more than {SECONDS} seconds"


class _Forbidden(ReadmeError):
    """An API says this to a client that it refuses, and a bucket for a file that it lacks."""


class Host:
    """A client for one URL, which learns from the answers what is there. Threads may share one."""

    def __init__(self, url: str) -> None:
        try:
            parts, (scheme, name, _) = urlsplit(url), _origin(url)
            if not name or not url.isprintable() or " " in url:
                raise ValueError
            name.encode("idna")
        except ValueError:
            raise ReadmeError("the URL for records is malformed") from None
        if scheme not in PORTS:
            raise ReadmeError("the URL for records must begin with http:// or https://")
        if "@" in parts.netloc or parts.query or parts.fragment:
            raise ReadmeError("the URL for records cannot hold a password, a query or a fragment")
        self._base = f"{scheme}://{parts.netloc}{quote(parts.path.rstrip('/'), safe='/%')}/"
        self._is_static = False
        self._index = (-float("inf"), b"")  # when it was fetched, and its bytes
        self._opener = urllib.request.OpenerDirector()  # with no handler for redirects or files
        for handler in ("ProxyHandler", "HTTPHandler", "HTTPSHandler", "UnknownHandler"):
            self._opener.add_handler(getattr(urllib.request, handler)())

    def manifests(self, algorithm: str, value: bytes) -> list[bytes]:
        """Gives the records that the host proposes for a soft binding.

        Raises:
            ReadmeError: if it cannot be reached, or breaks a limit.
        """
        deadline = time.monotonic() + SECONDS
        refusal = None
        if not self._is_static:
            try:
                if (urls := self._ask_api(algorithm, value, deadline)) is not None:
                    return [*filter(None, (self._get(u, MAX_RECORD_BYTES, deadline) for u in urls))]
            except _Forbidden as error:
                refusal = error
        return self._from_files(algorithm, value, deadline, refusal)

    def _ask_api(self, algorithm: str, value: bytes, deadline: float) -> list[str] | None:
        """Gives the URLs of the matches, or None if the reply is not the API's."""
        query = urlencode({"alg": algorithm, "value": b64encode(value), "maxResults": MOST})
        reply = self._get(f"{self._base}matches/byBinding?{query}", MAX_REPLY_BYTES, deadline)
        with suppress(*MALFORMED):
            urls = []
            for match in json.loads(reply or b"")["matches"][:MOST]:
                name, endpoint = match["manifestId"], match.get("endpoint") or self._base
                if name.strip(".") and len(name) <= MAX_ID_LENGTH:
                    folder = urljoin(self._base, endpoint).rstrip("/")
                    urls.append(f"{folder}/manifests/{quote(name, safe='')}")
            here = [url for url in dict.fromkeys(urls) if _same_host(self._base, url)]
            if urls and not here:
                raise ReadmeError("its host names another for the record, which is never followed")
            return here
        return None

    def _from_files(
        self, algorithm: str, value: bytes, deadline: float, refusal: _Forbidden | None
    ) -> list[bytes]:
        """Asks the host as if it served a store's folder.

        Its 403 means absence only if it is known to be such a host, by a file that it does serve.
        """
        found = []
        ids = [value.hex()] if algorithm == MARK else self._search_index(value, deadline)
        for name in filter(MANIFEST_ID.fullmatch, ids[:MOST]):
            try:
                found.append(
                    self._get(self._base + relative_path(name), MAX_RECORD_BYTES, deadline)
                )
            except _Forbidden as error:
                refusal = error
        self._is_static |= any(found) or bool(self._index[1])
        if refusal and not self._is_static:
            if self._get(self._base + INDEX, 0, deadline, "HEAD") is None:
                raise refusal
            self._is_static = True
        return [*filter(None, found)]

    def _search_index(self, fingerprint: bytes, deadline: float) -> list[str]:
        if time.monotonic() - self._index[0] > INDEX_SECONDS:
            fetched = self._get(self._base + INDEX, MAX_INDEX_BYTES, deadline)
            self._index = time.monotonic(), fetched or b""
        return nearest_in(self._index[1], fingerprint)

    def _get(self, url: str, limit: int, deadline: float, method: str = "GET") -> bytes | None:
        """Fetches in a thread, since a socket's timeout covers neither DNS nor a dripped header."""
        reply: Future[bytes | None] = Future()

        def fetch() -> None:
            try:
                reply.set_result(self._follow(url, limit, deadline, method))
            except Exception as error:
                reply.set_exception(error)

        threading.Thread(target=fetch, daemon=True).start()
        try:
            return reply.result(deadline - time.monotonic())
        except TimeoutError:
            raise ReadmeError(TOO_SLOW) from None
        except (HTTPException, ValueError):  # their messages would quote the host
            raise ReadmeError("its host's reply is malformed or cut short") from None
        except OSError as error:
            cause = reason(getattr(error, "reason", None) or error)  # type: ignore[arg-type]
            raise ReadmeError(f"its host cannot be reached: {cause}") from None

    def _follow(self, url: str, limit: int, deadline: float, method: str) -> bytes | None:
        for _ in range(1 + MOST_REDIRECTS):
            request = urllib.request.Request(
                url, headers={"User-Agent": "readme-jax"}, method=method
            )
            with self._opener.open(request, timeout=_left(deadline)) as reply:
                if reply.status == 200:
                    return _body(reply, limit, deadline)
                if reply.status in ABSENT:
                    return None
                if reply.status == FORBIDDEN:
                    raise _Forbidden(f"its host refuses access, with status {FORBIDDEN}")
                if reply.status not in REDIRECTS:
                    raise ReadmeError(f"its host answered with status {reply.status}")
                before, url = url, urljoin(url, reply.headers.get("Location", ""))
            if not _same_host(before, url):
                raise ReadmeError("its host redirects to another, which is never followed")
        raise ReadmeError("its host redirects too often")


def _same_host(url: str, other: str) -> bool:
    """Allows the same scheme, name and port, or the usual step from HTTP up to HTTPS."""
    origin = _origin(url)
    secured = ("https", origin[1], 443) if origin[2] == 80 else origin
    return _origin(other) in (origin, secured) and "@" not in urlsplit(other).netloc


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or PORTS.get(parts.scheme)


def _left(deadline: float) -> float:
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return seconds


def _body(reply: Any, limit: int, deadline: float) -> bytes:
    body = bytearray()
    while len(body) + (reply.length or 0) <= limit:
        _left(deadline)
        if not (part := reply.read1(1 << 16)):
            if reply.length:
                raise HTTPException
            return bytes(body)
        body += part
    raise ReadmeError(f"its host's reply is over the limit of {limit:,} bytes")
