"""Middleware for every request: security headers, an access log, and a clean close."""

import asyncio
import logging
import time
from contextlib import suppress
from urllib.parse import quote

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
HEADERS = [
    (b"content-security-policy", POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cross-origin-opener-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cache-control", b"no-store"),  # never cached, since an answer may hold the upload
]
# The rest of a refused upload is read and discarded for at most `LINGER_SECONDS`, or until no data
# has arrived for `LINGER_SILENCE_SECONDS`.
LINGER_SECONDS = 10
LINGER_SILENCE_SECONDS = 1
LOGGED_CHARACTERS = 200

log = logging.getLogger(__name__)


def guarded(app: ASGIApp) -> ASGIApp:
    """Wraps `app` to add the security headers to each response, and to log it.

    If a response is sent before the request's body was read, the rest of the body is drained and
    the connection is closed.
    """

    async def handle(scope: Scope, receive: Receive, send: Send) -> None:
        headers, started = Headers(scope=scope), time.monotonic()
        unread = "transfer-encoding" in headers or int(headers.get("content-length", 0)) > 0

        async def receiving() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                closing = [(b"connection", b"close")] if unread else []
                message = {**message, "headers": [*message["headers"], *HEADERS, *closing]}
                _log(scope, message["status"], time.monotonic() - started)
            elif unread and not message.get("more_body"):
                await send({**message, "more_body": True})
                await _linger(receive)
                message = {"type": "http.response.body"}
            await send(message)

        await app(scope, receiving, sending)

    return handle


async def _linger(receive: Receive) -> None:
    """Reads and discards the rest of a refused upload, for a limited time.

    Closing a socket with unread data resets the connection, and the client could then lose the
    error response.
    """
    with suppress(TimeoutError):
        async with asyncio.timeout(LINGER_SECONDS):
            while (await asyncio.wait_for(receive(), LINGER_SILENCE_SECONDS)).get("more_body"):
                pass


def _log(scope: Scope, status: int, seconds: float) -> None:
    """Logs one line for a request. The query string is left out, since it may hold a file name."""
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    client = (scope.get("client") or "-")[0]
    words = (
        quote(word, "/:")[:LOGGED_CHARACTERS] for word in (client, scope["method"], scope["path"])
    )
    log.info("%s %s %s %s %d %.0f ms", now, *words, status, 1000 * seconds)
