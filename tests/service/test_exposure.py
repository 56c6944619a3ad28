"""What a server does with uploads that are too large, too slow or too many, and how it stops."""

import http.client
import io
import json
import os
import signal
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import tifffile
from pictures import stored
from PIL import Image
from serving import VECTORS, serving, until

KEY = VECTORS / "robust.pub"
PICTURE = (VECTORS / "robust-coarse.jpg").read_bytes()
MEGABYTE = 10**6


@pytest.fixture(scope="module")
def server():
    limits = ["--max-megabytes", 1, "--max-megapixels", 1, "--queue", 1]
    with serving("--key", KEY, *limits) as running:
        yield running
        assert os.listdir(running.folder) == ["log"]


def begun(server, length, sent=b""):
    """A connection that has promised `length` bytes, and sent only some."""
    connection = server.connect()
    connection.sendall(b"POST /verify HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % length)
    connection.sendall(sent)
    return connection


def answer(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.load(response)


def still_serves(server):
    response = server.verify(PICTURE)
    return response.status_code == 200 and response.json()["key_id"]


def test_an_oversized_upload_is_refused_before_it_is_sent(server):
    with begun(server, MEGABYTE + 1) as connection:
        status, result = answer(connection)
    assert (status, result["verdict"]) == (413, "error") and "1,000,000 bytes" in result["error"]
    assert server.verify(PICTURE.ljust(MEGABYTE, b"\0")).status_code == 200


def test_an_oversized_upload_that_declares_no_length_is_refused(server):
    assert server.verify(bytes(MEGABYTE // 2) for _ in range(20)).status_code == 413
    assert still_serves(server)


def test_a_client_that_sends_everything_before_it_listens_still_hears_the_refusal(server):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="413"):
        direct.open(f"{server.url}verify", bytes(30 * MEGABYTE))


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WebP", "TIFF", "AVIF"])
def test_a_small_file_of_many_pixels_is_refused(server, kind):
    options = {"compression": "tiff_deflate"} if kind == "TIFF" else {"speed": 10}
    response = server.verify(stored(Image.new("RGB", (1002, 1000)), kind, **options))
    assert response.status_code == 400 and "1 million pixels" in response.json()["error"]


def test_the_limit_on_pixels_also_bounds_a_tiffs_channels(server):
    file, samples = io.BytesIO(), np.zeros((1000, 1000, 8), np.uint8)
    tifffile.imwrite(file, samples, photometric="rgb", planarconfig="contig", compression="zlib")
    assert "8 channels, too many" in server.verify(file.getvalue()).json()["error"]


def test_a_truncated_upload_gets_no_verdict(server):
    response = server.verify(PICTURE[: len(PICTURE) // 2])
    assert response.status_code == 400 and "cut short" in response.json()["error"]
    refused = server.log().count("/verify 400")
    begun(server, len(PICTURE) + 1, PICTURE).close()
    until(lambda: server.log().count("/verify 400") > refused)
    assert still_serves(server)


def test_stalled_clients_are_dropped_and_keep_nobody_waiting(server):
    with ExitStack() as stack:
        stalled = [stack.enter_context(begun(server, 1000, b"\xff\xd8")) for _ in range(5)]
        silent, headless = (stack.enter_context(server.connect()) for _ in range(2))
        headless.sendall(b"POST /verify HTTP/1.1\r\nHo")
        assert still_serves(server)
        for connection in stalled:
            status, result = answer(connection)
            assert (status, result["error"]) == (408, "the upload stalled")
        assert [connection.recv(1) for connection in (*stalled, silent, headless)] == [b""] * 7


def test_uploads_share_a_budget_of_memory_which_is_given_back(server):
    refused = server.log().count("/verify 503")
    with ExitStack() as stack:
        for _ in range(9):
            stack.enter_context(begun(server, MEGABYTE, bytes(MEGABYTE - 1)))
        until(lambda: server.log().count("/verify 503") > refused)
    until(lambda: server.verify(PICTURE.ljust(MEGABYTE, b"\0")).status_code == 200)


def test_a_full_queue_says_when_to_come_back(server):
    (worker,) = server.workers()
    worker.suspend()
    with ThreadPoolExecutor(3) as pool:
        try:
            sent = {pool.submit(server.verify, PICTURE, name=name): name for name in "abc"}
            first = next(as_completed(sent))
            assert (first.result().status_code, first.result().headers["Retry-After"]) == (503, "2")
            assert server.http.get("health").status_code == 200
        finally:
            worker.resume()
    assert sorted(future.result().status_code for future in sent) == [200, 200, 503]
    assert all(future.result().json()["path"] == name for future, name in sent.items())


def test_a_worker_that_dies_is_replaced(server):
    (worker,) = server.workers()
    worker.suspend()
    with ThreadPoolExecutor(3) as pool:
        sent = [pool.submit(server.verify, PICTURE) for _ in range(3)]
        next(as_completed(sent))  # refused, so one is with the worker and one waits
        worker.kill()
    assert sorted(future.result().status_code for future in sent) == [200, 500, 503]
    assert "a worker crashed" in server.log()


def test_a_check_that_never_ends_is_given_up_and_its_worker_replaced():
    with serving("--key", KEY, "--timeout", 3) as server:
        (worker,) = server.workers()
        worker.suspend()
        response = server.verify(PICTURE)
        assert response.status_code == 504 and "3 seconds" in response.json()["error"]
        assert not worker.is_running()
        assert server.verify(b"").json()["error"] == "upload is empty"


def test_sigterm_finishes_what_was_begun_and_leaves_nothing_running():
    with serving("--key", KEY) as server, begun(server, len(PICTURE), PICTURE[:99]) as connection:
        workers = server.workers()
        assert server.http.get("health").status_code == 200  # so the earlier request has been seen
        os.killpg(server.process.pid, signal.SIGTERM)  # as systemd does
        sockets = psutil.Process(server.process.pid).net_connections
        until(lambda: all(one.status != psutil.CONN_LISTEN for one in sockets()))
        connection.sendall(PICTURE[99:])
        status, result = answer(connection)
        assert status == 200 and result["key_id"]
        assert server.process.wait() == 0 and not any(one.is_running() for one in workers)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--key", VECTORS / "locked.key"], "is a private key"),
        (["--example", VECTORS / "locked.key"], "is not a picture"),
        (["--records", "nowhere"], "does not exist"),
        (["--model", "nowhere"], "nowhere"),
        (["--host", "", "--records", "nowhere"], "--host is empty"),
    ],
)
def test_a_server_that_cannot_start_says_why(command, arguments, cause):
    done = command("serve", "--key", KEY, "--port", 0, "--jobs", 1, *arguments)
    assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1


def test_a_url_is_refused_as_the_store(command, server):
    before = server.log()
    done = command("serve", "--key", KEY, "--port", 0, "--records", server.url)
    assert done.returncode == 2 and "fetches no URL" in done.stderr and server.log() == before


def test_a_taken_port_is_named(command, server):
    done = command("serve", "--key", KEY, "--port", server.port)
    assert done.returncode == 2 and f"port {server.port}: Address already in use" in done.stderr


def test_without_the_extra_it_says_how_to_install_it():
    code = "import sys; sys.modules['fastapi'] = None; from readme_jax.cli.app import main; main()"
    line = [sys.executable, "-c", code, "serve", "--key", KEY]
    assert "the `serve` extra" in subprocess.run(line, capture_output=True, text=True).stderr
