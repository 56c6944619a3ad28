"""An S3 server on the loopback address, which can be made slow, flaky or forbidding."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# With these, no client looks for the user's own account, or asks a cloud where it is running.
OFFLINE = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
CODES = {403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}


def go_offline() -> None:
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        del os.environ[name]
    os.environ.update(OFFLINE)


class ObjectStore:
    """Moto's S3, as a WSGI application.

    Attributes:
        delay: seconds that are added to each request.
        refuse: given a request's method and path, gives the status to fail it with, or None.
        requests: the method and path of each request so far.
        moved_bytes: the total size of the requests' and the replies' bodies so far.
    """

    def __init__(self) -> None:
        self.url, self.delay = "", 0.0
        self.refuse: Callable[[str, str], int | None] = lambda method, path: None
        self.requests: list[tuple[str, str]] = []
        self.moved_bytes = 0
        self._app: Any = None
        self._backend: Any = None

    def load(self) -> None:
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.moto_server.werkzeug_app import create_backend_app
        from moto.s3.models import s3_backends

        self._app, self._backend = create_backend_app("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def __call__(self, request: dict[str, Any], respond: Any) -> Any:
        asked = request["REQUEST_METHOD"], request["PATH_INFO"]
        self.requests.append(asked)
        time.sleep(self.delay)
        if status := self.refuse(*asked):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(f"{status} {CODES[status]}", [("Content-Type", "application/xml")])
            said = f"<Code>{CODES[status]}</Code><Message>{CODES[status]}</Message>"
            return [] if asked[0] == "HEAD" else [f"<Error>{said}</Error>".encode()]
        reply = list(self._app(request, respond))
        self.moved_bytes += int(request.get("CONTENT_LENGTH") or 0) + sum(map(len, reply))
        return reply

    def fill(self, bucket: str, objects: dict[str, bytes]) -> None:
        """Puts objects in a bucket, which is made if need be, without any request."""
        if bucket not in self._backend.buckets:
            self._backend.create_bucket(bucket, "us-east-1")
        for key, data in objects.items():
            self._backend.put_object(bucket, key, data).set_acl(self._public())

    def keep_versions(self, bucket: str) -> None:
        """Makes a bucket that keeps each object's earlier versions."""
        self.fill(bucket, {})
        self._backend.put_bucket_versioning(bucket, "Enabled")

    def objects(self, bucket: str) -> dict[str, Any]:
        """Gives each object, which has a `value` and `metadata`, by its key."""
        return dict(self._backend.get_bucket(bucket).keys.items())

    @staticmethod
    def _public() -> Any:
        from moto.s3.models import get_canned_acl

        return get_canned_acl("public-read")


@contextmanager
def serving() -> Iterator[ObjectStore]:
    """Runs the server in threads, and points every client that starts meanwhile at it."""
    from werkzeug.serving import WSGIRequestHandler, make_server

    class Quiet(WSGIRequestHandler):
        def log(self, *arguments: Any) -> None:
            pass

    store = ObjectStore()
    server = make_server("127.0.0.1", 0, store, threaded=True, request_handler=Quiet)
    go_offline()
    store.url = os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{server.port}"
    store.load()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield store
    finally:
        server.shutdown()
        server.server_close()
