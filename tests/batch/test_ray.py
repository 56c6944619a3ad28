import contextlib
import itertools
import json
import os
import time
from ipaddress import ip_address

import psutil
import pyarrow as pa
import pytest
import ray
from folders import assert_all_signed, fill, jpeg, start, statuses, tar, untar, wait_for_outputs

from readme_jax import ExternalKey, ReadmeError
from readme_jax.batch import cluster
from readme_jax.batch.jobs import SignJob
from readme_jax.batch.ray_executor import RayExecutor
from readme_jax.batch.tasks import Task
from readme_jax.keys.files import private_pem
from readme_jax.networks.device import gpu_count
from readme_jax.options import SignOptions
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


def test_the_commands_own_ray_keeps_to_loopback_and_outlives_a_worker(
    command, robust, agent, tmp_path, monkeypatch
):
    fill(tmp_path / "in", 16)
    monkeypatch.setenv("SSH_AUTH_SOCK", agent["SSH_AUTH_SOCK"])
    with start(tmp_path, "--key", robust.public, "--jobs", 1, "--ray") as process:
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
def shared_ray(s3_server):
    """Its GPU is only a number that Ray schedules by. It starts with the S3 server's address."""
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


@pytest.mark.parametrize("workers", [3, None])
def test_the_command_asks_for_more_actors_than_the_cluster_has_room_for(
    shared_ray, robust, monkeypatch, workers
):
    """An autoscaler adds machines for actors that wait. This cluster has two cores."""
    monkeypatch.setattr(RayExecutor, "_connect", lambda self: None)
    job = SignJob(str(robust.private), SignOptions())
    executor = RayExecutor(job, "auto", workers, lambda: None)
    endless = (Task(f"{number}.jpg", error="none to sign") for number in itertools.count())
    try:
        for row in itertools.islice(executor.rows(endless), 100_000):
            assert row.error == "none to sign" and not os.path.isabs(row.path)
            if len(executor._actors) > 2:
                break
        assert len(executor._actors) == 3
    finally:
        for actor in executor._actors:
            ray.kill(actor)


def test_ray_stages_for_a_users_own_dataset(shared_ray, robust, s3, tmp_path):
    s3.fill("ray-records", {})
    rows = [row | {"id": n, "model": f"m{n}"} for n, row in enumerate(rows_for(tmp_path, 3))]
    (tmp_path / "in/02.jpg").write_bytes(b"")
    both = {"workers": 1, "records": "s3://ray-records/store"}
    words = {
        "creator": "Ada",
        "id_column": "id",
        "source": "ai-edited",
        "generator_column": "model",
    }
    stage = sign_dataset(ray.data.from_items(rows), robust.private, **words, **both)
    signed = stage.take_all()
    outputs = ray.data.from_items([{"path": row["output"]} for row in rows])
    checked = verify_dataset(outputs, robust.public, device="cpu", **both).take_all()
    assert {row["id"]: row["status"] for row in signed} == {0: "signed", 1: "signed", 2: "error"}
    assert sorted(row["verdict"] for row in checked) == ["error", "verified", "verified"]
    found = [(row["basis"], row["record"]["creator"]) for row in checked if row["record"]]
    assert found == [("exact", "Ada")] * 2
    assert sorted(row["record"]["id"] for row in checked if row["record"]) == ["0", "1"]
    made = {(row["source"], row["record"]["generator"]) for row in checked if row["record"]}
    assert made == {("ai-edited", "m0"), ("ai-edited", "m1")}


def mortal_key(robust, folder):
    """A key that waits until two workers use it, and then kills one of them, once."""
    folder.mkdir()
    secret = robust.key.private_bytes_raw()

    def sign(data):
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        (folder / str(os.getpid())).touch()
        deadline = time.monotonic() + 120
        while len(os.listdir(folder)) < 2:
            if time.monotonic() > deadline:
                raise TimeoutError("the other core is idle")
            time.sleep(0.05)
        with contextlib.suppress(FileExistsError):
            (folder / "killed").touch(exist_ok=False)
            os._exit(1)
        return Ed25519PrivateKey.from_private_bytes(secret).sign(data)

    return ExternalKey(robust.public, sign)


def test_shards_in_a_bucket_use_both_cores_and_outlive_a_worker(shared_ray, robust, s3, tmp_path):
    members = {"0.jpg": jpeg(0), "0.txt": b"A cup", "1.jpg": jpeg(1)}
    s3.fill("ray", {"a.tar": tar(members), "b.tar": tar(members)})
    columns = {
        "path": ["s3://ray/a.tar", "s3://ray/b.tar"],
        "output": ["s3://ray/out/a.tar", str(tmp_path / "b.tar")],
        "member": ["mine", "yours"],
    }
    key = mortal_key(robust, tmp_path / "workers")
    rows = sign_dataset(ray.data.from_arrow(pa.table(columns)), key).take_all()
    assert sorted((row["member"], row["readme_jax_member"], row["status"]) for row in rows) == [
        (owner, name, "signed") for owner in columns["member"] for name in ("0.jpg", "1.jpg")
    ]
    assert (tmp_path / "workers/killed").exists()
    assert robust.verify(untar(s3.objects("ray")["out/a.tar"].value)["1.jpg"])


def test_a_column_of_bytes_uses_both_cores_and_outlives_a_worker(shared_ray, robust, tmp_path):
    columns = {
        "id": [0, 1, 2, 3],
        "photo": [jpeg(0), jpeg(1), None, b"broken"],
        "text": ["A cup", None, "", ""],
        "source": ["a crawl"] * 4,  # which nobody names, so it is neither signed nor replaced
    }
    words = {"records": tmp_path / "store", "caption_column": "text"}
    key, one_block = (
        mortal_key(robust, tmp_path / "workers"),
        ray.data.from_arrow(pa.table(columns)),
    )
    signed = sign_dataset(one_block, key, column="photo", workers=2, caption="None", **words)
    rows = sorted(signed.take_all(), key=lambda row: row["id"])
    assert [row["status"] for row in rows] == ["signed", "signed", "error", "error"]
    assert [row["photo"] for row in rows[2:]] == columns["photo"][2:]
    assert (tmp_path / "workers/killed").exists()
    pictures = ray.data.from_items([{name: row[name] for name in columns} for row in rows[:2]])
    found = verify_dataset(
        pictures, robust.public, column="photo", workers=1, records=tmp_path / "store"
    ).take_all()
    assert sorted((row["record"]["caption"], row["source"]) for row in found) == [
        ("A cup", "a crawl"),
        ("None", "a crawl"),
    ]
    assert [(row["verdict"], row["readme_jax_source"]) for row in found] == [("verified", None)] * 2
    with pytest.raises(ReadmeError, match="has no column image"):
        verify_dataset(pictures, robust.public, column="image")


def test_a_stage_names_the_pictures_that_it_does_not_sign(robust):
    def staged(column):
        stage = object.__new__(_Stage)  # outside Ray, which is not what this tests
        stage.job = SignJob(str(robust.private), SignOptions(threads=1), column=column)
        return stage(pa.table({"page": [{"n": 1, "scan": jpeg()}], "more": [[jpeg()]]}))

    (row,) = staged("page.scan").to_pylist()
    assert robust.verify(row["page"]["scan"]) and "column more holds" in row["notices"][-1]
    with pytest.raises(ReadmeError, match="one picture from each row"):
        staged("more")


def test_a_file_that_kills_its_worker_gets_an_error(shared_ray, robust, tmp_path):
    class Crashing(SignJob):
        def _work(self, task, source):
            if task.path.endswith("01.jpg"):
                os._exit(1)  # as a decoder might
            return super()._work(task, source)

    files = ray.data.from_items(rows_for(tmp_path, 3), override_num_blocks=1)
    job = Crashing(str(robust.private), SignOptions(device="cpu"))
    rows = cluster.in_pool(files, _Stage, job, 1, "pyarrow").take_all()
    assert [row["status"] for row in rows] == ["skipped", "error", "signed"]
    assert "01.jpg crashed its worker" in rows[1]["error"]


def test_a_worker_holds_a_gpu_only_where_it_is_of_use(shared_ray, robust, paper, monkeypatch):
    class Asking:
        def __init__(self, job):
            pass

        def __call__(self, batch):
            return {"gpus": [len(ray.get_gpu_ids())]}

    def holds(keys, device):
        job = SignJob(str(keys.private), SignOptions(device=device))
        stage = cluster.in_pool(ray.data.from_items([{"id": 0}]), Asking, job, 1, "numpy")
        return stage.take_all()[0]["gpus"]

    if not gpu_count():  # so Ray's GPU is as useless as a Mac's
        assert cluster._workers_on_gpus("auto", 1) == 0
        with pytest.raises(ReadmeError, match=r"on Ray's cluster, .* no NVIDIA GPU"):
            holds(robust, "cuda")
    monkeypatch.setattr(cluster, "_problem_with_cuda", lambda: None)
    assert (holds(robust, "auto"), holds(paper, "auto")) == (0, 1)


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
