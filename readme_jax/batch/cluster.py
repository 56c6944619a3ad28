"""Running a job on a Ray cluster, in a pool of actors that each load the models once."""

import logging
import os
import pickle
import site
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import cv2

from readme_jax.batch.jobs import Job
from readme_jax.batch.plan import Task
from readme_jax.batch.rows import PATH_FIELDS, Row
from readme_jax.errors import ReadmeError, reason

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
try:
    import ray
    import ray.data
    from ray._private import ray_constants
except ImportError:
    raise ReadmeError("Ray is not installed: pip install 'ray[data]' (the `ray` extra)") from None

QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
FILES_PER_BLOCK = 16  # what a worker takes at once, and the most that its death makes Ray repeat
WORKERS_PER_GPU = 4  # decoding, not the network, is the limit; each holds its own copy of CUDA

log = logging.getLogger("readme_jax")


class Worker:
    def __init__(self, job: Job) -> None:
        cv2.setNumThreads(1)
        self.job = job
        context = ray.get_runtime_context()
        if context.was_current_actor_reconstructed:
            from readme_jax.batch.deaths import DeathWatch

            job.watch = DeathWatch(str(context.get_actor_id()))
        job.load()


class _CommandWorker(Worker):
    """Tasks and rows travel as bytes, since Arrow's strings cannot hold every file name."""

    def __call__(self, batch: dict[str, Any]) -> dict[str, list[bytes]]:
        return {"row": [pickle.dumps(self.job(pickle.loads(task))) for task in batch["task"]]}


def in_pool(dataset: Any, worker: type, job: Job, workers: int | None, batch_format: str) -> Any:
    on_gpus = _workers_on_gpus(job.options["device"], workers)
    size: dict[str, Any] = {"min_size": 1}
    if workers:
        size = {"size": min(workers, on_gpus or workers)}  # Ray would wait for ever for the rest
    return dataset.map_batches(
        worker,
        fn_constructor_args=(replace(job, options=job.options | {"threads": 1}),),
        compute=ray.data.ActorPoolStrategy(**size),
        batch_size=FILES_PER_BLOCK if on_gpus else None,
        batch_format=batch_format,
        num_cpus=1,
        num_gpus=1 / WORKERS_PER_GPU if on_gpus else None,
    )


def _workers_on_gpus(device: str, workers: int | None) -> int:
    """How many the cluster's GPUs can hold, or 0 to use none. Ray hides an unreserved GPU."""
    resources = {} if device == "cpu" else ray.cluster_resources()
    most = int(WORKERS_PER_GPU * resources.get("GPU", 0))
    if device == "cuda" and not most:
        raise ReadmeError("CUDA was asked for, but Ray's cluster has no GPU; use the device `cpu`")
    if device == "auto" and 0 < most < (workers or resources.get("CPU", 0)):
        log.warning("the GPUs hold only %d workers, so the device `cpu` may be faster", most)
    return most


@contextmanager
def _environment(**changed: str) -> Iterator[None]:
    before = {name: os.environ[name] for name in changed if name in os.environ}
    os.environ.update(changed)
    try:
        yield
    finally:
        for name in changed:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _without_cloud_probes(home: str) -> Iterator[None]:
    """Keeps a Ray that starts meanwhile from asking the clouds' metadata services where it is.

    It asks even with usage statistics off, unless it finds a cluster's configuration in its home
    folder. So it gets a home with one.
    """
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    with _environment(HOME=home, USERPROFILE=home, PYTHONUSERBASE=site.getuserbase()):
        yield


@contextmanager
def _on_loopback_only() -> Iterator[None]:
    """Keeps a Ray that starts meanwhile from listening on the network, where it would run any code.

    Given 127.0.0.1, it swaps that for the machine's outer address, unless its switch for clusters
    is off, as on macOS. Its processes read the switch from the environment, as this one did once.
    """
    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        with _environment(**{ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0"}):
            yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def local_ray(cores: int | None, gpus: int | None = None) -> Iterator[None]:
    """A Ray on the loopback address that makes no request to any other."""
    with tempfile.TemporaryDirectory() as home:
        unstarved = _environment(RAY_worker_niceness="0")  # or any busy process outranks them
        with _without_cloud_probes(home), _on_loopback_only(), unstarved:
            ray.init(
                "local",
                num_cpus=cores,
                num_gpus=gpus,
                include_dashboard=False,
                _node_ip_address="127.0.0.1",
                **QUIET,
            )
        try:
            if not all(ip_address(node["NodeManagerAddress"]).is_loopback for node in ray.nodes()):
                raise ReadmeError("this version of Ray would not keep to the loopback address")
            yield
        finally:
            ray.shutdown()


def run(job: Job, tasks: Sequence[Task], address: str, workers: int | None) -> Iterator[Row]:
    """One row for each task, as they finish. `local` starts a Ray on this machine."""
    os.environ.setdefault("RAY_BACKEND_LOG_LEVEL", "fatal")  # its chatter would fill the terminal
    connection = ExitStack()
    try:
        connection.enter_context(
            local_ray(workers) if address == "local" else ray.init(address, **QUIET)
        )
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise ReadmeError(f"cannot reach Ray at {address}: {reason(error)}") from None
    try:
        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        ray.data.DataContext.get_current().enable_progress_bars = False
        cores = int(ray.cluster_resources().get("CPU", 1))
        if address == "local" or workers:
            workers = max(1, min(workers or cores, cores, len(tasks)))
        blocks = min(len(tasks), max(4 * cores, len(tasks) // FILES_PER_BLOCK))
        rows = [{"task": pickle.dumps(_absolute(task))} for task in tasks]
        dataset = ray.data.from_items(rows, override_num_blocks=blocks)
        given = {os.path.abspath(n): n for task in tasks for n in (task.path, task.output) if n}
        for sent in in_pool(dataset, _CommandWorker, job, workers, "numpy").iter_rows():
            row = pickle.loads(sent["row"])
            paths = {name: getattr(row, name, None) for name in PATH_FIELDS}
            as_given: dict[str, Any] = {name: given[path] for name, path in paths.items() if path}
            yield replace(row, **as_given)
    except ray.exceptions.RayError as error:
        raise ReadmeError(f"Ray failed: {str(error).strip().splitlines()[-1]}") from None
    finally:
        connection.close()


def _absolute(task: Task) -> Task:
    """Workers do not share the command's working folder."""
    output = task.output and os.path.abspath(task.output)
    return replace(task, path=os.path.abspath(task.path), output=output)
