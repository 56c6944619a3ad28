"""The answers other than 200."""

from http import HTTPStatus

RETRY_SECONDS = 2


class Failure(Exception):
    """Its message is sent to the client, so it holds nothing of the server's own."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message

    @property
    def headers(self) -> dict[str, str]:
        retry = self.status == HTTPStatus.SERVICE_UNAVAILABLE
        return {"Retry-After": str(RETRY_SECONDS)} if retry else {}


def busy() -> Failure:
    return Failure(HTTPStatus.SERVICE_UNAVAILABLE, "the server is busy; try again in a moment")
