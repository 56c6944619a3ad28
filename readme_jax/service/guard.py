"""What every request passes through: security headers, a line in the log, and a clean close."""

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
    (b"cache-control", b"no-store"),  # an answer may hold a copy of the upload
]
LINGER_SECONDS, LINGER_SILENCE = 10, 1  # in all, and with nothing arriving
LOGGED_CHARACTERS = 200

log = logging.getLogger(__name__)


def guarded(app: ASGIApp) -> ASGIApp:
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
    """Discards a refused upload for a while: closing on it would reset away the refusal too."""
    with suppress(TimeoutError):
        async with asyncio.timeout(LINGER_SECONDS):
            while (await asyncio.wait_for(receive(), LINGER_SILENCE)).get("more_body"):
                pass


def _log(scope: Scope, status: int, seconds: float) -> None:
    """With no query, which may hold a file's name."""
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    client = (scope.get("client") or "-")[0]
    words = (
        quote(word, "/:")[:LOGGED_CHARACTERS] for word in (client, scope["method"], scope["path"])
    )
    log.info("%s %s %s %s %d %.0f ms", now, *words, status, 1000 * seconds)
