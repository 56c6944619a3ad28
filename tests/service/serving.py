"""The installed command as a server on a free port of this machine, and a browser for it."""

import re
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest
from conftest import COMMAND, ROOT
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from benchmarks.copies import OFFLINE_BROWSER, browser

VECTORS = ROOT / "tests/vectors"
PATIENCE = 180  # seconds: only so that a broken test ends


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def listed(name, key, options=""):
    """A line of `allowed_signers`."""
    text = key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    return f'"{name}" {options} {text}\n'


def as_answered(row):
    """One of the command's rows as the API gives it, which does not time a picture."""
    return {name: None if name == "seconds" else value for name, value in row.items()}


class Server:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder
        until(lambda: "listening" in self.log() or process.poll() is not None)
        found = re.search(r"listening at (http://127\.0\.0\.1:(\d+)/)", self.log())
        assert found, self.log()
        self.url, self.port = found[1], int(found[2])
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)

    def log(self):
        return (self.folder / "log").read_text()

    def verify(self, data, **query):
        return self.http.post("verify", content=data, params=query)

    def workers(self):
        children = psutil.Process(self.process.pid).children()
        living = [child for child in children if child.status() != psutil.STATUS_ZOMBIE]
        return [child for child in living if "spawn_main" in " ".join(child.cmdline())]

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), PATIENCE)


@contextmanager
def serving(*arguments):
    with tempfile.TemporaryDirectory() as name, Path(name, "log").open("w") as log:
        line = [COMMAND, "serve", "--port", "0", "--jobs", "1", *map(str, arguments)]
        with subprocess.Popen(line, cwd=name, stderr=log, start_new_session=True) as process:
            try:
                server = Server(process, Path(name))
                yield server
                server.http.close()
                assert "Traceback" not in server.log(), server.log()
            finally:
                process.terminate()


@contextmanager
def chromium():
    """It can reach this machine's own address, and no other."""
    from playwright.sync_api import sync_playwright

    if not browser():
        pytest.skip("Chromium is not on PATH")
    flags = [
        f"{flag}, EXCLUDE 127.0.0.1" if flag.startswith("--host-resolver-rules") else flag
        for flag in OFFLINE_BROWSER
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=browser(), args=[*flags, "--no-proxy-server"], timeout=1000 * PATIENCE
        )
