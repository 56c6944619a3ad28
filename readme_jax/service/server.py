"""Runs the HTTP server, and shuts it down without dropping requests in progress."""

import asyncio
import logging
import math
import os
import signal
import socket
from contextlib import closing
from typing import Any

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from readme_jax.errors import ReadmeError, reason
from readme_jax.records.store import Store
from readme_jax.service.app import create_app
from readme_jax.service.settings import STALL_SECONDS, Settings
from readme_jax.service.workers import Workers

BACKLOG = 2048  # pending connections; large, so that a burst gets 503s and not connection resets
DOWNLOAD_SECONDS = 60  # enough for a client to fetch a 1 MB preview over a poor mobile link
# A request has three phases, each with the full time limit: the upload, the wait for a worker, and
# the check. A graceful shutdown waits long enough for all three.
TIMED_PHASES = 3

log = logging.getLogger(__name__)


class _TimeLimitedProtocol(H11Protocol):
    """HTTP/1.1 that disconnects a client which never finishes its headers or reads its answer.

    By itself, uvicorn would keep such a connection open for ever.
    """

    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_request()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._await_request()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._timer:
            self._timer.cancel()

    def _await_request(self) -> None:
        """Restarts the timer within which the next request's headers must arrive."""
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(STALL_SECONDS, self._close_if_idle)

    def _close_if_idle(self) -> None:
        """Closes the connection if no request is in progress, and aborts it if closing stalls."""
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()  # waits until the buffered answer has been sent
            self._timer = self.loop.call_later(DOWNLOAD_SECONDS, self.transport.abort)


def serve(settings: Settings, host: str, port: int, version: str) -> None:
    """Serves until SIGTERM, and returns once every request in progress has been answered."""
    store = None if settings.records is None else Store(settings.records)
    with _listen(host, port) as listener, closing(Workers(settings)) as workers:
        config = uvicorn.Config(
            create_app(settings, store, workers, version),
            http=_TimeLimitedProtocol,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=math.ceil(TIMED_PHASES * settings.limits.seconds),
        )
        server = uvicorn.Server(config)
        # uvicorn raises SIGTERM again after its graceful shutdown. The default handler would then
        # kill this process before the workers are closed.
        signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
        address, port = listener.getsockname()[:2]
        log.info("listening at http://%s:%d/", f"[{address}]" if ":" in address else address, port)
        server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    """Returns a listening socket, or raises `ReadmeError` with the cause.

    Call it before loading the models. A port that is in use then fails at once, and a client that
    connects early waits instead of being refused.
    """
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=BACKLOG)
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else reason(error)
        raise ReadmeError(f"cannot listen at {host}, port {port}: {cause}") from None
