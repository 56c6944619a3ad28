"""Listening, and stopping without dropping what was begun."""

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

BACKLOG = 2048  # connections not yet accepted, so that a burst is told 503 and not reset
DOWNLOAD_SECONDS = 60  # a preview of a megabyte, on a poor mobile link
STEPS = 3  # that a request may still have before it: the upload, the wait and the check

log = logging.getLogger(__name__)


class _Impatient(H11Protocol):
    """Drops a client that never ends its request's head, or never reads its answer.

    uvicorn would hold either for ever.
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
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(STALL_SECONDS, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()  # which first waits for the answer to be sent
            self._timer = self.loop.call_later(DOWNLOAD_SECONDS, self.transport.abort)


def serve(settings: Settings, host: str, port: int, version: str) -> None:
    """Returns after SIGTERM, once every request that had begun has its answer."""
    store = None if settings.records is None else Store(settings.records)
    with _listen(host, port) as listener, closing(Workers(settings)) as workers:
        config = uvicorn.Config(
            create_app(settings, store, workers, version),
            http=_Impatient,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=math.ceil(STEPS * settings.limits.seconds),
        )
        server = uvicorn.Server(config)
        # uvicorn raises the signal again when it has finished, which by default would kill us.
        signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
        address, port = listener.getsockname()[:2]
        log.info("listening at http://%s:%d/", f"[{address}]" if ":" in address else address, port)
        server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    """Before the models load: a taken port fails at once, and an early client only waits."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=BACKLOG)
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else reason(error)
        raise ReadmeError(f"cannot listen at {host}, port {port}: {cause}") from None
