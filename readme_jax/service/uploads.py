"""Receiving a request's body into memory, within the limits on size and time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

from starlette.requests import Request

from readme_jax.service.failures import Failure, busy
from readme_jax.service.settings import Limits


class Uploads:
    """Counts bytes as they arrive, so that a slow client holds no place that others need."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._held = limits, 0

    @asynccontextmanager
    async def received(
        self, request: Request, most: int | None = None, unusable: int = HTTPStatus.BAD_REQUEST
    ) -> AsyncIterator[bytearray]:
        """Gives a body of at most `most` bytes. A form is refused with the status `unusable`."""
        most = most or self._limits.upload_bytes
        too_large = Failure(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"the upload is too large; the limit is {most:,} bytes",
        )
        if int(request.headers.get("content-length", 0)) > most:
            raise too_large
        if request.headers.get("content-type", "").startswith("multipart/"):
            advice = "send the file's bytes as the body, not a form: curl --data-binary @photo.jpg"
            raise Failure(unusable, advice)
        body = bytearray()
        try:
            deadline, more = asyncio.get_running_loop().time() + self._limits.seconds, True
            while more:
                chunk, more = await self._next_chunk(request, deadline)
                if len(body) + len(chunk) > most:
                    raise too_large
                if self._held + len(chunk) > self._limits.held_bytes:
                    raise busy()
                body += chunk
                self._held += len(chunk)
            yield body
        finally:
            self._held -= len(body)
            body.clear()  # at once, since an error's traceback may keep this frame

    async def _next_chunk(self, request: Request, deadline: float) -> tuple[bytes, bool]:
        stalled = asyncio.get_running_loop().time() + self._limits.stall_seconds
        try:
            async with asyncio.timeout_at(min(stalled, deadline)):
                message = await request.receive()
        except TimeoutError:
            cause = (
                "stalled" if stalled < deadline else f"took over {self._limits.seconds:g} seconds"
            )
            raise Failure(HTTPStatus.REQUEST_TIMEOUT, f"the upload {cause}") from None
        if message["type"] == "http.disconnect":
            raise Failure(HTTPStatus.BAD_REQUEST, "the upload was cut short")
        return message.get("body", b""), message.get("more_body", False)
