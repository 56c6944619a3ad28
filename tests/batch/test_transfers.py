"""Web servers, proxies, stalls and other clouds' clients. Every server here is on loopback."""

import io
import os
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import Mock

import fsspec
import pytest
from folders import jpeg, planned
from fsspec.implementations.memory import MemoryFileSystem

from readme_jax.remote import retries, store_for
from readme_jax.remote.s3 import S3Store
from readme_jax.remote.web import WebStore
from readme_jax.urls import without_credentials

PRESIGNED = "/a%2Fb/c%7E.jpg?id=7&X-Amz-Credential=AKIA%2F2026&X-Amz-Signature=5ec%2Bret%3D"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = {PRESIGNED: jpeg(), "/slow": b"0123456789"}.get(self.path)
        self.send_response(200 if body else 403)
        self.send_header("Content-Length", len(body or b""))
        self.end_headers()
        for piece in map(bytes, zip(body)) if self.path == "/slow" else [body or b""]:
            self.wfile.write(piece)
            time.sleep(0.15 * (self.path == "/slow"))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_presigned_url_is_sent_as_given_and_never_shown(command, robust, web, tmp_path):
    expired = PRESIGNED.replace("c%7E", "d")
    lines = f"{web.url}{PRESIGNED}\n{web.url.replace('//', '//ada:5ec@')}{expired}\n"
    line = ["sign", "--list", "-", "--out", "out", "--key", robust.private, "--json"]
    done = command(*line, input=lines)
    assert sorted(web.asked) == [PRESIGNED, expired]
    assert [(row["path"], row["status"]) for row in done.records] == [
        (f"{web.url}/a%2Fb/c%7E.jpg?id=7", "signed"),
        (f"{web.url}/a%2Fb/d.jpg?id=7", "error"),
    ]
    written = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    everything = (
        done.stdout + done.stderr + "".join(p.name + p.read_text("latin-1") for p in written)
    )
    assert "access is denied" in done.stderr
    assert not any(secret in everything for secret in ("5ec%2B", "5ec@", "AKIA%2F"))


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://h/my photo.jpg?sv=1&sig=abc: denied", "https://h/my photo.jpg?sv=1: denied"),
        ("https://h/a?x=0123456789abcdef and http://i/b?token=1", "https://h/a and http://i/b"),
        ("sftp://ada:secret@h/a.jpg", "sftp://ada@h/a.jpg"),
        ("s3://b/a.jpg?versionId=0123456789abcdef", "s3://b/a.jpg?versionId=0123456789abcdef"),
        ("abfs://photos@account/a.jpg", "abfs://photos@account/a.jpg"),
    ],
)
def test_only_credentials_are_removed_from_a_url(text, shown):
    assert without_credentials(text) == shown


def test_the_usual_proxy_variable_is_obeyed(web, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HTTP_PROXY", web.url)
    with pytest.raises(PermissionError):
        WebStore().read(f"{web.url}/a.jpg", 9)
    assert web.asked == [f"{web.url}/a.jpg"]  # only a proxy is sent the whole address


def test_a_slow_download_has_no_time_limit(web, monkeypatch):
    monkeypatch.setattr(retries, "SILENCE_SECONDS", 1)
    WebStore().download(f"{web.url}/slow", file := io.BytesIO())
    assert file.getvalue() == b"0123456789"


@pytest.mark.parametrize("what", ["web download", "S3 download", "S3 upload"])
def test_a_silent_store_times_out(monkeypatch, what):
    monkeypatch.setattr(retries, "SILENCE_SECONDS", 0.2)
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(retries, "OUTAGE_SECONDS", 0)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        with pytest.raises(OSError, match="the store was silent"):
            if what == "web download":
                WebStore().read(f"{url}/a.jpg", 9)
            elif what == "S3 download":
                S3Store().read("s3://b/a.jpg", 9)
            else:
                S3Store().write("s3://b/a.jpg", io.BytesIO(bytes(15 << 20)), replace=True)


class AzureLike(MemoryFileSystem):
    """Takes `scheme://container@account/path` apart as Azure's client does."""

    protocol = "azurelike"

    def __init__(self, account_name):
        super().__init__()
        self.account_name = account_name

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account_name": url.partition("@")[2].partition("/")[0]}

    @classmethod
    def _strip_protocol(cls, url):
        container, has_account, rest = url.removeprefix("azurelike://").partition("@")
        return f"/{container}/{rest.partition('/')[2]}".rstrip("/") if has_account else url


def test_a_url_with_an_account_in_it_keeps_its_spelling():
    fsspec.register_implementation("azurelike", AzureLike, clobber=True)
    url = "azurelike://box@one/in/a.jpg"
    store_for(url).write(url, io.BytesIO(b"1"), replace=True)
    (task,) = planned(["azurelike://box@one/in/*.jpg"], "azurelike://box@two/in/")
    assert (task.path, task.output, task.error) == (url, "azurelike://box@two/in/a.jpg", None)


@pytest.mark.parametrize(
    "error",
    [
        OSError("Forbidden: b/a.jpg\nada does not have storage.objects.get access"),  # gcsfs
        type("HttpError", (Exception,), {"code": 401})("Anonymous caller"),  # gcsfs
        type("HttpResponseError", (Exception,), {"status_code": 403})("Not authorized"),  # Azure
        type("ClientAuthenticationError", (Exception,), {})("No token"),  # Azure
    ],
    ids=lambda error: type(error).__name__,
)
def test_other_clouds_denials_are_named_and_not_retried(error):
    request = Mock(side_effect=error)
    with pytest.raises(PermissionError, match="access is denied"):
        retries.retried(request)
    assert request.call_count == 1
