"""Stores at a URL. Every host here is one that the test starts, on loopback."""

import json
import socket
import threading
from base64 import b64decode
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
from pictures import photo, posted, stored

import readme_jax
from benchmarks.credentials import store_in
from readme_jax import ReadmeError
from readme_jax.records import remote
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.remote import Host

ID = bytes(16)


@pytest.fixture
def serve(monkeypatch):
    """Starts a host whose answer to a path is a status, a body, and perhaps headers."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                status, body, *headers = answer(self.path)
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body if self.command == "GET" else b"")

            do_HEAD = do_GET

            def log_message(self, *_):
                pass

        server, asked = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler)), []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        stack.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}", asked

    with ExitStack() as stack:
        yield start


def test_a_static_host_serves_both_lookups(serve, recorded, robust):
    def answer(path):
        file = recorded.store / path.removeprefix("/records/")
        return (200, file.read_bytes()) if "?" not in path and file.is_file() else (404, b"")

    url, asked = serve(answer)
    verify = readme_jax.Verifier(robust.public, records=f"{url}/records/", quick=True).verify
    for copy in (recorded.image, posted(photo("coffee", (1350, 900)), 50, 800)):
        result = verify(copy)
        assert (result.basis, result.record.caption) == ("record", recorded.caption)
    assert len(asked) == 4 and max(map(len, asked)) < 200
    assert verify(recorded.data).basis == "exact" and len(asked) == 4


def test_the_resolution_api_is_asked_by_id(serve, recorded, robust):
    def answer(path):
        if path == "/manifests/urn%3Ac2pa%3A..%2F1":
            return 200, store_in(recorded.data)
        query = parse_qs(urlsplit(path).query)
        assert query["alg"] == [MARK]
        assert b64decode(query["value"][0]).hex() == recorded.result.mark_id
        return 200, json.dumps({"matches": [{"manifestId": "urn:c2pa:../1"}]}).encode()

    verifier = readme_jax.Verifier(robust.public, records=serve(answer)[0])
    assert verifier.verify(recorded.image).basis == "record"


def matching(*endpoints):
    matches = [{"manifestId": "a", "endpoint": endpoint} for endpoint in endpoints]
    return 200, json.dumps({"matches": matches}).encode()


def test_a_matchs_endpoint_is_used_only_on_the_same_host(serve):
    other, asked = serve(lambda _: (200, b"another's"))

    def answer(path):
        if path.startswith("/v1/matches"):
            return matching(other, f"{url}/archive/")
        return (200, b"record") if path == "/archive/manifests/a" else (404, b"")

    url, _ = serve(answer)
    assert Host(f"{url}/v1").manifests(MARK, ID) == [b"record"]
    for elsewhere in (other, other.removeprefix("http:"), "file:///"):
        with pytest.raises(ReadmeError, match="never followed"):
            Host(serve(lambda _, to=elsewhere: matching(to))[0]).manifests(MARK, ID)
    assert asked == []


@pytest.mark.parametrize("binding", [(MARK, ID), (FINGERPRINT, bytes(32))], ids=["mark", "look"])
def test_403_is_a_refusal_unless_the_host_is_a_bucket_that_serves_a_store(serve, binding):
    refusing = {
        "everything": lambda _: (403, b""),
        "queries": lambda path: (403 if "matches" in path else 404, b""),
        "records": lambda path: matching(None) if "matches" in path else (403, b""),
    }
    for answer in refusing.values():
        with pytest.raises(ReadmeError, match="refuses access"):
            Host(serve(answer)[0]).manifests(*binding)
    bucket, _ = serve(lambda path: (200, bytes(48)) if path.endswith(".bin") else (403, b""))
    assert Host(bucket).manifests(*binding) == []


def test_a_host_that_fails_leaves_the_verdict_to_the_pixels(serve, recorded, robust):
    url, _ = serve(lambda _: (500, b"\x1b[2J"))
    result = readme_jax.Verifier(robust.public, records=url).verify(recorded.image)
    assert (result.verdict, result.basis) == ("verified", "seal")
    assert "no record could be looked up: its host answered with status 500" in result.notes


def test_a_redirect_is_followed_only_on_the_same_host(serve):
    other, asked = serve(lambda _: (200, b"record"))
    with pytest.raises(ReadmeError, match="redirects to another"):
        Host(serve(lambda _: (302, b"", ("Location", other)))[0]).manifests(MARK, ID)
    assert asked == []
    url, _ = serve(lambda p: (200, b"record") if p == "/new" else (301, b"", ("Location", "/new")))
    assert Host(url).manifests(MARK, ID) == [b"record"]


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((302, b"", ("Location", "/again")), "too often"),
        ((200, b"", ("Content-Length", 10**10)), "over the limit"),
        ((200, b"half", ("Content-Length", 8)), "cut short"),
    ],
)
def test_a_reply_that_breaks_a_limit_is_refused(serve, reply, message):
    with pytest.raises(ReadmeError, match=message):
        Host(serve(lambda _: reply)[0]).manifests(MARK, ID)


def test_a_host_that_never_answers_is_given_up(serve, monkeypatch):
    monkeypatch.setattr(remote, "TIMEOUT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        host = Host(f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(ReadmeError, match="took more than"):
            host.manifests(MARK, ID)


@pytest.mark.parametrize(
    "url", ["ftp://127.0.0.1/", "http://", "http://a:b@127.0.0.1/", "http://127.0.0.1/?a=b"]
)
def test_a_url_that_cannot_serve_is_refused_before_any_request(url):
    with pytest.raises(ReadmeError, match="the URL for records"):
        Host(url)


def test_nothing_inside_a_picture_causes_a_request(serve, robust):
    url, asked = serve(lambda _: (404, b""))
    xmp = f"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
xmlns:dcterms="http://purl.org/dc/terms/" dcterms:provenance="{url}/a.c2pa"/>
</rdf:RDF></x:xmpmeta>"""
    data = stored(photo("chelsea"), "JPEG", quality=92, xmp=xmp.encode())
    signer = readme_jax.Signer(robust.key, c2pa=True, caption=url)
    signed = signer.sign_bytes(signer.sign_bytes(data).data).data  # so that it is a parent too
    assert robust.verify(signed).basis == "exact" and robust.verify(data).key_id is None
    assert asked == []
