"""Receiving a request's body into memory, within the limits on size and time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

from starlette.requests import Request

from readme_jax.service.failures import Failure, busy
from readme_jax.service.settings import Limits


class Uploads:
    """Receives request bodies, within a limit on the memory that they hold together.

    Bytes are counted as they arrive and not reserved in advance, so a slow client cannot tie up
    capacity that others need.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits, self._held = limits, 0

    @asynccontextmanager
    async def received(
        self, request: Request, most: int | None = None, unusable: int = HTTPStatus.BAD_REQUEST
    ) -> AsyncIterator[bytearray]:
        """Yields the request's whole body, which is freed when the context ends.

        It raises `Failure` if the body is too large or too slow, or if the server is full.

        Args:
            most: The limit on the body's size in bytes. The default is the limit for an upload.
            unusable: The HTTP status with which to refuse a multipart form.
        """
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
            body.clear()  # frees the memory now, even if a traceback still refers to `body`

    async def _next_chunk(self, request: Request, deadline: float) -> tuple[bytes, bool]:
        """Returns the body's next chunk, and whether more follow.

        It raises `Failure` if the client stalls or disconnects, or once `deadline` has passed on
        the event loop's clock.
        """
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
