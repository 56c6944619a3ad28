import contextlib
import json
import os
from ipaddress import ip_address

import psutil
import pytest
import ray
from folders import assert_all_signed, fill, start, statuses, wait_for_outputs

from readme_jax import ReadmeError
from readme_jax.batch import cluster
from readme_jax.batch.jobs import SignJob
from readme_jax.keys.files import private_pem
from readme_jax.networks.device import gpu_count
from readme_jax.ray import _Stage, sign_dataset, verify_dataset


def running(process, word=""):
    found = []
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] if child.cmdline() and word in " ".join(child.cmdline()) else []
    return found


def listening(processes):
    addresses = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            addresses += [c.laddr for c in process.net_connections() if c.status == "LISTEN"]
    return addresses


def is_loopback(address):
    return ip_address(address.ip.removeprefix("::ffff:")).is_loopback


def test_the_commands_own_ray_keeps_to_loopback_and_outlives_a_worker(command, robust, tmp_path):
    fill(tmp_path / "in", 16)
    with start(tmp_path, "--key", robust.private, "--jobs", 1, "--ray") as process:
        wait_for_outputs(tmp_path, process, 1)
        driver = psutil.Process(process.pid)
        (worker,) = running(driver, "_CommandWorker")
        worker.suspend()  # so that it cannot finish meanwhile
        sockets = listening([driver, *running(driver)])
        worker.kill()
        output, errors = process.communicate(timeout=240)
    assert len(sockets) >= 5 and [found for found in sockets if not is_loopback(found)] == []
    assert process.returncode == 0, errors
    paths = sorted(json.loads(line)["path"] for line in output.splitlines())
    assert paths == [f"in/{index:02}.jpg" for index in range(16)]
    assert_all_signed(robust, tmp_path, 16)
    again = command("sign", "in", "--out", "out", "--json", "--key", robust.private)
    assert set(statuses(again)) == {"skipped"}


@pytest.fixture(scope="module")
def shared_ray():
    """Its GPU is only a number that Ray schedules by."""
    with cluster.local_ray(2, gpus=1):
        ray.data.DataContext.get_current().enable_progress_bars = False
        yield


def rows_for(tmp_path, count):
    fill(tmp_path / "in", count)
    names = ({"path": f"in/0{n}.jpg", "output": f"out/{n}.png"} for n in range(count))
    return [{column: str(tmp_path / name) for column, name in row.items()} for row in names]


def test_a_local_ray_asks_no_cloud_where_it_is(shared_ray):
    (reporter,) = running(psutil.Process(), "dashboard.py")
    assert os.path.exists(f"{reporter.environ()['HOME']}/ray_bootstrap_config.yaml")


def test_ray_stages_for_a_users_own_dataset(shared_ray, robust, tmp_path):
    rows = [row | {"id": n} for n, row in enumerate(rows_for(tmp_path, 3))]
    (tmp_path / "in/02.jpg").write_bytes(b"")
    both = {"workers": 1, "records": tmp_path / "store"}
    stage = sign_dataset(ray.data.from_items(rows), robust.private, creator="Ada", **both)
    signed = stage.take_all()
    outputs = ray.data.from_items([{"path": row["output"]} for row in rows])
    checked = verify_dataset(outputs, robust.public, device="cpu", **both).take_all()
    assert {row["id"]: row["status"] for row in signed} == {0: "signed", 1: "signed", 2: "error"}
    assert sorted(row["verdict"] for row in checked) == ["error", "verified", "verified"]
    found = [(row["basis"], row["record"]["creator"]) for row in checked if row["record"]]
    assert found == [("exact", "Ada")] * 2


def test_a_file_that_kills_its_worker_gets_an_error(shared_ray, robust, tmp_path):
    class Crashing(SignJob):
        def _signed(self, task, source):
            if task.path.endswith("01.jpg"):
                os._exit(1)  # as a decoder might
            return super()._signed(task, source)

    files = ray.data.from_items(rows_for(tmp_path, 3), override_num_blocks=1)
    job = Crashing(str(robust.private), {"device": "cpu"})
    rows = cluster.in_pool(files, _Stage, job, 1, "pyarrow").take_all()
    assert [row["status"] for row in rows] == ["skipped", "error", "signed"]
    assert "01.jpg crashed its worker" in rows[1]["error"]


@pytest.mark.parametrize(("device", "gpus"), [("cuda", 1), ("auto", 1), ("cpu", 0)])
def test_a_worker_holds_a_gpu_unless_told_not_to(shared_ray, device, gpus):
    class Asking:
        def __init__(self, job):
            pass

        def __call__(self, batch):
            return {"gpus": [len(ray.get_gpu_ids())]}

    job = SignJob(b"", {"device": device})
    stage = cluster.in_pool(ray.data.from_items([{"id": 0}]), Asking, job, 1, "numpy")
    assert stage.take_all() == [{"gpus": gpus}]


@pytest.mark.gpu
@pytest.mark.skipif(not gpu_count(), reason="needs an NVIDIA GPU")
def test_ray_signs_on_cuda(shared_ray, robust, tmp_path):
    files = ray.data.from_items(rows_for(tmp_path, 1))
    (row,) = sign_dataset(files, robust.private, workers=1, device="cuda").take_all()
    assert (row["status"], row["device"]) == ("signed", "cuda")


def test_cuda_on_a_cluster_with_no_gpu_fails_at_once(robust, monkeypatch):
    monkeypatch.setattr(ray, "cluster_resources", lambda: {"CPU": 8})
    with pytest.raises(ReadmeError, match="cluster has no GPU"):
        sign_dataset(None, robust.private, device="cuda")


def test_a_keys_text_is_not_sent_as_a_path(robust):
    with pytest.raises(ReadmeError, match="looks like a key's text"):
        sign_dataset(None, private_pem(robust.key).decode())
