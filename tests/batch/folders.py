"""Folders of small pictures, and the command at work on them."""

import signal
import subprocess
import time
from functools import partial

from conftest import COMMAND
from pictures import photo


def fill(folder, count):
    folder.mkdir()
    for index in range(count):
        photo(size=(400 + index, 300)).save(folder / f"{index:02}.jpg")


def statuses(done):
    return [record["status"] for record in done.records]


def start(tmp_path, *arguments):
    line = [COMMAND, "sign", "in", "--out", "out", "--json", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(line, cwd=tmp_path, text=True, preexec_fn=listen, **pipes)


def wait_for_outputs(tmp_path, process, count):
    while len(list(tmp_path.glob("out/*.jpg"))) < count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


def assert_all_signed(robust, tmp_path, count):
    outputs = [path for path in (tmp_path / "out").iterdir() if path.name != ".readme-jax-receipts"]
    assert len(outputs) == count and all(map(robust.verify, outputs))
