"""The exception that becomes an HTTP error response."""

from http import HTTPStatus

RETRY_SECONDS = 2


class Failure(Exception):
    """An HTTP error. Its message is sent to the client, so it must not reveal server details."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message

    @property
    def headers(self) -> dict[str, str]:
        """The response's extra headers: `Retry-After` for a 503, and otherwise none."""
        retry = self.status == HTTPStatus.SERVICE_UNAVAILABLE
        return {"Retry-After": str(RETRY_SECONDS)} if retry else {}


def busy() -> Failure:
    """Returns the 503 for a server that has no room for another request."""
    return Failure(HTTPStatus.SERVICE_UNAVAILABLE, "the server is busy; try again in a moment")
