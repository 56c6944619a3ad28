import os
import signal
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import psutil
import pytest
from folders import assert_all_signed, fill, start, statuses, wait_for_outputs

from readme_jax import ReadmeError
from readme_jax.batch.jobs import SignJob, VerifyJob
from readme_jax.batch.pipeline import Pipeline
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import Workers
from readme_jax.files import storage
from readme_jax.keys.lists import keyring_of
from readme_jax.options import SignOptions, VerifyOptions


def test_done_means_the_same_input_output_key_and_options(command, robust, tmp_path):
    fill(tmp_path / "in", 4)
    (tmp_path / "in/03.jpg").write_bytes(b"broken")
    line = ["sign", "in", "--out", "out", "--json", "--key", robust.private]
    assert statuses(command(*line)) == ["signed", "signed", "signed", "error"]
    (tmp_path / "in/03.jpg").unlink()
    for retouched in ("in/01.jpg", "out/02.jpg"):
        with open(tmp_path / retouched, "ab") as file:
            file.write(b"\0")
    assert statuses(command(*line)) == ["skipped", "error", "error"]
    assert statuses(command(*line, "--force")) == ["skipped", "signed", "signed"]
    assert statuses(command(*line, "--strip")) == ["error"] * 3
    command("keygen", "other")
    assert statuses(command(*line[:-1], "other.key")) == ["error"] * 3


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=str)
def test_an_interrupted_run_finishes_when_run_again(command, robust, tmp_path, how):
    fill(tmp_path / "in", 16)
    with start(tmp_path, "--key", robust.private, "--jobs", 2) as process:
        wait_for_outputs(tmp_path, process, 2)
        workers = psutil.Process(process.pid).children()
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=120)[1]  # waits for workers too
    assert len(workers) >= 2
    assert process.returncode == (130 if how == signal.SIGINT else -9)
    before = {path: path.read_bytes() for path in tmp_path.glob("out/*.jpg")}
    done = command("sign", "in", "--out", "out", "--json", "--key", robust.private)
    assert done.returncode == 0 and statuses(done).count("skipped") == len(before) < 16
    assert all(path.read_bytes() == data for path, data in before.items())
    assert_all_signed(robust, tmp_path, 16)


@dataclass
class CrashingJob:
    """Its worker dies on one file, as it would if a decoder crashed."""

    folder: Path
    options: ClassVar = SignOptions(threads=1)

    def __call__(self, task):
        if task.path == "7":
            os._exit(1)
        (self.folder / task.path).touch(exist_ok=False)  # no other file is done twice
        return task.path

    def failure(self, task, message):
        return message


def test_workers_outlive_a_file_that_crashes_one(tmp_path):
    with closing(Workers(CrashingJob(tmp_path), 2, processes=True)) as workers:
        found = list(Pipeline(workers).rows([Task(str(n)) for n in range(16)]))
    assert "crashed its worker" in found.pop(7)
    assert found == [str(n) for n in range(16) if n != 7]


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_write_replaces_only_when_asked(tmp_path, monkeypatch, unnamed_files):
    if not unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)  # as on macOS and Windows
    storage.write_file(path := tmp_path / "a", b"first")
    with pytest.raises(ReadmeError, match="already exists"):
        storage.write_file(path, b"second")
    assert path.read_bytes() == b"first"
    storage.write_file(path, b"third", replace=True)
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"third"]


@pytest.mark.skipif(
    not os.path.isdir("/sys/kernel"), reason="needs a folder that root cannot write"
)
def test_a_read_only_folder_is_named(command, robust, tmp_path):
    fill(tmp_path / "in", 2)
    done = command("sign", "in", "--out", "/sys/kernel", "--json", "--key", robust.private)
    assert statuses(done) == ["error"] * 2 and "cannot write" in done.stderr


def test_the_command_outlives_its_only_worker(robust, tmp_path):
    fill(tmp_path / "in", 8)
    with start(tmp_path, "--key", robust.private, "--jobs", 1) as process:
        wait_for_outputs(tmp_path, process, 1)
        psutil.Process(process.pid).children()[-1].kill()
        output, errors = process.communicate(timeout=120)
    assert (process.returncode, output.count("\n")) == (0, 8), errors
    assert_all_signed(robust, tmp_path, 8)


def test_a_local_file_imports_no_library_for_urls_or_shards(robust, tmp_path):
    fill(tmp_path / "in", 2)
    code = "import sys; from readme_jax.cli.app import main; assert not main(); print(*sys.modules)"
    line = [sys.executable, "-c", code, "sign", "in", "--out", "out", "--key", robust.private]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"fsspec", "s3fs", "pyarrow", "tarfile", "filelock"} & set(done.stdout.split())


def test_auto_keeps_the_robust_scheme_off_the_gpu(robust, paper):
    for keys, device in ((robust, "cpu"), (paper, "auto")):
        assert SignJob(str(keys.private), SignOptions(device="auto")).wanted_device() == device
        assert (
            VerifyJob(keyring_of(keys.public), VerifyOptions(device="auto")).wanted_device()
            == device
        )
    assert SignJob(str(robust.private), SignOptions(device="cuda")).wanted_device() == "cuda"
