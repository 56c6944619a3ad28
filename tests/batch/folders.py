"""Folders of small pictures, and the command at work on them."""

import io
import signal
import subprocess
import tarfile
import time
from contextlib import closing
from functools import cache, partial

from conftest import COMMAND
from pictures import photo, stored

from readme_jax.batch.pipeline import Pipeline
from readme_jax.batch.plan import Plan, Request
from readme_jax.batch.workers import Workers


@cache
def jpeg(number=0):
    return stored(photo(size=(400 + number, 300)), "JPEG")


def tar(members):
    """Each member is given as its bytes, or as the fields of its header."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, given in members.items():
            header, data = tarfile.TarInfo(name), given if isinstance(given, bytes) else b""
            header.size, header.mtime, header.uname, header.mode = len(data), 1234.5, "ada", 0o640
            for field, value in ({} if given is data else given).items():
                setattr(header, field, value)
            archive.addfile(header, io.BytesIO(data))
    return buffer.getvalue()


def untar(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return {h.name: archive.extractfile(h).read() if h.isreg() else None for h in archive}


def planned(inputs, out, format_name=None, wrote=lambda path, task: False, **more):
    return list(Plan(Request(inputs, out, format_name, **more), wrote))


def rows_of(job, *tasks):
    """Runs the tasks in this process."""
    with closing(Pipeline(Workers(job, 1, processes=False))) as pipeline:
        return list(pipeline.rows(tasks))


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def fill(folder, count):
    folder.mkdir()
    for index in range(count):
        (folder / f"{index:02}.jpg").write_bytes(jpeg(index))


def statuses(done):
    return [record["status"] for record in done.records]


def start(tmp_path, *arguments, source="in"):
    line = [COMMAND, "sign", source, "--out", "out", "--json", *map(str, arguments)]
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
