"""Looking records up on a web server.

The server may offer C2PA's Soft Binding Resolution API, or serve a store's files as they are. It is
not trusted: it is sent only ids and fingerprints, and no text from it is ever shown to the user.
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

TIMEOUT_SECONDS = 10  # for all the requests of one lookup together
MAX_REPLY_BYTES = 1 << 20  # the size limit for the API's list of matches
MAX_INDEX_BYTES = 64 << 20  # enough for 1.4 million records; a larger store needs the API
MAX_ID_CHARACTERS = 256
INDEX_CACHE_SECONDS = 60  # how long a downloaded index is reused
MAX_REDIRECTS = 3
REDIRECT_STATUSES = (301, 302, 303, 307, 308)
ABSENT_STATUSES = (400, 404, 405, 410)  # a static server may answer any of these for an API path
FORBIDDEN_STATUS = 403
DEFAULT_PORTS = {"http": 80, "https": 443}
TOO_SLOW = f"its host took more than {TIMEOUT_SECONDS} seconds"


class _Forbidden(ReadmeError):
    """The server answered 403. An API means "access denied", but a bucket may mean "not found"."""


class Host:
    """A client for one server's records. Threads may share one.

    It tries the API first, until the answers show that the server only serves static files.
    """

    def __init__(self, url: str) -> None:
        try:
            parts, (scheme, name, _) = urlsplit(url), _origin(url)
            if not name or not url.isprintable() or " " in url:
                raise ValueError
            name.encode("idna")
        except ValueError:
            raise ReadmeError("the URL for records is malformed") from None
        if scheme not in DEFAULT_PORTS:
            raise ReadmeError("the URL for records must begin with http:// or https://")
        if "@" in parts.netloc or parts.query or parts.fragment:
            raise ReadmeError("the URL for records cannot hold a password, a query or a fragment")
        self._base = f"{scheme}://{parts.netloc}{quote(parts.path.rstrip('/'), safe='/%')}/"
        self._is_static = False
        self._index = (-float("inf"), b"")  # the time of the index's download, and its bytes
        # Unlike urllib's default opener, this one neither follows redirects nor opens local files.
        self._opener = urllib.request.OpenerDirector()
        for handler in ("ProxyHandler", "HTTPHandler", "HTTPSHandler", "UnknownHandler"):
            self._opener.add_handler(getattr(urllib.request, handler)())

    def manifests(self, algorithm: str, value: bytes) -> list[bytes]:
        """Returns the bytes of each record that the server offers for a soft binding.

        Raises:
            ReadmeError: if the server cannot be reached, is too slow, or sends too much.
        """
        deadline = time.monotonic() + TIMEOUT_SECONDS
        refusal = None
        if not self._is_static:
            try:
                if (urls := self._ask_api(algorithm, value, deadline)) is not None:
                    return [*filter(None, (self._get(u, MAX_RECORD_BYTES, deadline) for u in urls))]
            except _Forbidden as error:
                refusal = error
        return self._from_files(algorithm, value, deadline, refusal)

    def _ask_api(self, algorithm: str, value: bytes, deadline: float) -> list[str] | None:
        """Returns the URLs of the matching records, or None if the server has no such API."""
        query = urlencode({"alg": algorithm, "value": b64encode(value), "maxResults": MOST})
        reply = self._get(f"{self._base}matches/byBinding?{query}", MAX_REPLY_BYTES, deadline)
        with suppress(*MALFORMED):
            urls = []
            for match in json.loads(reply or b"")["matches"][:MOST]:
                name, endpoint = match["manifestId"], match.get("endpoint") or self._base
                if name.strip(".") and len(name) <= MAX_ID_CHARACTERS:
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
        """Downloads the matching records from a server that serves a store's files.

        Some buckets answer 403 for a missing file. So a 403 is ignored once the server has served
        any file of the store, and is raised otherwise. `refusal` is the 403 that the earlier
        request to the API got, if any, and is treated in the same way.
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
        """Returns the ids with a similar fingerprint, from a recent copy of the server's index."""
        if time.monotonic() - self._index[0] > INDEX_CACHE_SECONDS:
            fetched = self._get(self._base + INDEX, MAX_INDEX_BYTES, deadline)
            self._index = time.monotonic(), fetched or b""
        return nearest_in(self._index[1], fingerprint)

    def _get(self, url: str, limit: int, deadline: float, method: str = "GET") -> bytes | None:
        """Returns the body at a URL, of at most `limit` bytes, or None if nothing is there.

        The request runs in a thread so that the deadline always holds. A socket's own timeout
        covers neither the DNS lookup nor a server that sends its headers a byte at a time.
        """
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
        except (HTTPException, ValueError):  # their messages may quote the server's reply
            raise ReadmeError("its host's reply is malformed or cut short") from None
        except OSError as error:
            cause = reason(getattr(error, "reason", None) or error)  # type: ignore[arg-type]
            raise ReadmeError(f"its host cannot be reached: {cause}") from None

    def _follow(self, url: str, limit: int, deadline: float, method: str) -> bytes | None:
        """Makes the request, and follows redirects as long as they stay on the same host."""
        for _ in range(1 + MAX_REDIRECTS):
            request = urllib.request.Request(
                url, headers={"User-Agent": "readme-jax"}, method=method
            )
            with self._opener.open(request, timeout=_seconds_left(deadline)) as reply:
                if reply.status == 200:
                    return _body(reply, limit, deadline)
                if reply.status in ABSENT_STATUSES:
                    return None
                if reply.status == FORBIDDEN_STATUS:
                    raise _Forbidden(f"its host refuses access, with status {FORBIDDEN_STATUS}")
                if reply.status not in REDIRECT_STATUSES:
                    raise ReadmeError(f"its host answered with status {reply.status}")
                before, url = url, urljoin(url, reply.headers.get("Location", ""))
            if not _same_host(before, url):
                raise ReadmeError("its host redirects to another, which is never followed")
        raise ReadmeError("its host redirects too often")


def _same_host(url: str, other: str) -> bool:
    """Returns whether `other` has the same scheme, host and port, or only upgrades to HTTPS."""
    origin = _origin(url)
    secured = ("https", origin[1], 443) if origin[2] == 80 else origin
    return _origin(other) in (origin, secured) and "@" not in urlsplit(other).netloc


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or DEFAULT_PORTS.get(parts.scheme)


def _seconds_left(deadline: float) -> float:
    """Returns the time until the deadline, or raises `TimeoutError` if it has passed."""
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return seconds


def _body(reply: Any, limit: int, deadline: float) -> bytes:
    """Reads a reply's body in pieces, checking the size limit and the deadline after each."""
    body = bytearray()
    while len(body) + (reply.length or 0) <= limit:
        _seconds_left(deadline)
        if not (part := reply.read1(1 << 16)):
            if reply.length:
                raise HTTPException
            return bytes(body)
        body += part
    raise ReadmeError(f"its host's reply is over the limit of {limit:,} bytes")
