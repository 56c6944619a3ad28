import contextlib
import json
import os
import signal
import subprocess
import time
from dataclasses import dataclass
from functools import partial

import psutil
import pytest
import ray
from conftest import COMMAND
from pictures import photo

from readme_jax import ReadmeError
from readme_jax.batch import pool
from readme_jax.batch.cluster import local_ray
from readme_jax.batch.plan import Task, plan
from readme_jax.files import storage
from readme_jax.ray import sign_dataset, verify_dataset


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


@pytest.mark.parametrize(
    ("how", "jobs"), [(signal.SIGKILL, 2), (signal.SIGINT, 2), (signal.SIGKILL, 5)], ids=str
)
def test_an_interrupted_run_finishes_when_run_again(command, robust, tmp_path, how, jobs):
    fill(tmp_path / "in", 40)
    with start(tmp_path, "--key", robust.private, "--jobs", jobs) as process:
        wait_for_outputs(tmp_path, process, 5)
        workers = psutil.Process(process.pid).children()
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=120)[1]  # waits for workers too
    assert bool(workers) == (jobs > 4)
    assert process.returncode == (130 if how == signal.SIGINT else -9)
    before = {path: path.read_bytes() for path in tmp_path.glob("out/*.jpg")}
    done = command("sign", "in", "--out", "out", "--json", "--key", robust.private)
    assert done.returncode == 0 and statuses(done).count("skipped") == len(before) < 40
    assert all(path.read_bytes() == data for path, data in before.items())
    assert_all_signed(robust, tmp_path, 40)


@dataclass
class CrashingJob:
    """Its worker dies on one file, as it would if a decoder crashed."""

    def load(self):
        return "cpu"

    def __call__(self, task):
        if task.path == "7":
            os._exit(1)
        return task.path

    def failure(self, task, message):
        return message


def test_a_pool_outlives_a_file_that_crashes_its_worker():
    found = list(pool.run(CrashingJob(), [Task(str(n)) for n in range(40)], 5))
    assert "crashed its worker" in found.pop(7)
    assert found == [str(n) for n in range(40) if n != 7]


def ray_workers(process):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] if "_CommandWorker" in " ".join(child.cmdline()) else []
    return found


def test_ray_finishes_though_a_worker_is_killed(command, robust, tmp_path):
    fill(tmp_path / "in", 40)
    with start(tmp_path, "--key", robust.private, "--jobs", 2, "--ray") as process:
        wait_for_outputs(tmp_path, process, 4)
        while len(workers := ray_workers(process)) < 2:
            assert process.poll() is None, process.stderr.read()
        workers[0].kill()
        output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    paths = sorted(json.loads(line)["path"] for line in output.splitlines())
    assert paths == [f"in/{index:02}.jpg" for index in range(40)]
    assert_all_signed(robust, tmp_path, 40)
    again = command("sign", "in", "--out", "out", "--json", "--key", robust.private)
    assert set(statuses(again)) == {"skipped"}


def test_ray_stages_for_a_users_own_dataset(robust, tmp_path):
    fill(tmp_path / "in", 3)
    (tmp_path / "in/02.jpg").write_bytes(b"")
    rows = [
        {"id": n, "path": str(tmp_path / f"in/0{n}.jpg"), "output": str(tmp_path / f"out/{n}.png")}
        for n in range(3)
    ]
    with local_ray(2):
        family = [c for c in psutil.Process().children() if c.status() != psutil.STATUS_ZOMBIE]
        (reporter,) = (child for child in family if "dashboard.py" in " ".join(child.cmdline()))
        # With this file, Ray does not ask the clouds' metadata services where it is.
        assert os.path.exists(f"{reporter.environ()['HOME']}/ray_bootstrap_config.yaml")
        signed = sign_dataset(ray.data.from_items(rows), robust.private, workers=1).take_all()
        outputs = ray.data.from_items([{"path": row["output"]} for row in rows])
        checked = verify_dataset(outputs, robust.public, workers=1).take_all()
    assert {row["id"]: row["status"] for row in signed} == {0: "signed", 1: "signed", 2: "error"}
    assert sorted(row["verdict"] for row in checked) == ["error", "verified", "verified"]


def test_two_inputs_never_get_one_name(tmp_path):
    for name in ("a.jpg", "A.png", "b.jpg"):
        (tmp_path / name).touch()
    tasks = plan([str(tmp_path)], str(tmp_path / "out"), "WebP").tasks
    assert ["would both be" in (task.error or "") for task in tasks] == [True, True, False]


def test_an_output_never_replaces_another_input(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("sub/a.jpg", "a.png"):
        (tmp_path / name).touch()
    tasks = plan([str(tmp_path / "sub/a.jpg"), str(tmp_path / "a.png")], str(tmp_path), "PNG").tasks
    assert all("is an input" in task.error for task in tasks)


def test_the_search_goes_by_content_and_ends_on_a_loop(tmp_path):
    photo().save(tmp_path / "download", "JPEG")
    photo().save(tmp_path / "raw.NEF", "TIFF")
    (tmp_path / "._download.jpg").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    found = plan([str(tmp_path)], None)
    assert ([task.path for task in found.tasks], found.passed_over) == (
        [str(tmp_path / "download")],
        [str(tmp_path / "raw.NEF")],
    )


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
