"""Running a job on a Ray cluster, in a pool of actors that each load the models once."""

import logging
import os
import pickle
import site
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple

import cv2

from readme_jax.batch.jobs import CRASHED, AnyJob, with_options
from readme_jax.batch.locations import absolute
from readme_jax.batch.pipeline import Pipeline
from readme_jax.batch.rows import PATH_FIELDS, Row
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import MAX_DEATHS, Workers
from readme_jax.errors import ReadmeError, Refusal, reason
from readme_jax.hashing import sha256
from readme_jax.networks.device import choose_device, usable_cores

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
try:
    import ray
    import ray.data
    from ray._private import ray_constants
    from ray.experimental.internal_kv import _internal_kv_get, _internal_kv_put
except ImportError:
    raise ReadmeError("Ray is not installed: pip install 'ray[data]' (the `ray` extra)") from None

QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
FILES_PER_BLOCK = 16  # what a worker takes at once, and the most that its death makes Ray repeat
BLOCKS_PER_CORE = 4  # at least, where there are enough rows
WORKERS_PER_GPU = 4  # decoding, not the network, is the limit; each holds its own copy of CUDA
GPU_TRIAL_SECONDS = 120

log = logging.getLogger("readme_jax")


class Actor:
    """Holds the models on one core. Its transfers overlap with its work, as the command's do."""

    def __init__(self, job: AnyJob) -> None:
        cv2.setNumThreads(1)
        self.job = job
        context = ray.get_runtime_context()
        if context.was_current_actor_reconstructed:
            job.watch = DeathWatch(str(context.get_actor_id()))
        job.load()
        self.pipeline = Pipeline(Workers(job, 1, processes=False))


class _CommandWorker(Actor):
    """Tasks and rows travel as bytes, since Arrow's strings cannot hold every file name."""

    def __call__(self, batch: dict[str, Any]) -> dict[str, list[bytes]]:
        rows = self.pipeline.rows(map(pickle.loads, batch["task"]))
        return {"row": [pickle.dumps(row) for row in rows]}


class DeathWatch:
    """Finds the picture that kills an actor, which Ray would otherwise try again for ever.

    Ray restarts a dead actor under the same id, and gives it the same pictures. From then on the
    actor notes each picture before it starts on it, in Ray's own store, where the note outlives it.
    So a cluster whose actors never die pays nothing.
    """

    def __init__(self, actor_id: str) -> None:
        self._name = f"readme-jax deaths {actor_id}"
        noted = _internal_kv_get(self._name)
        self._deaths: Counter[bytes] = pickle.loads(noted) if noted else Counter()

    @contextmanager
    def __call__(self, task: Task) -> Iterator[None]:
        picture = sha256(task.data or b"")  # one in a column has no name
        if self._deaths[picture] >= MAX_DEATHS:
            raise Refusal(CRASHED)
        self._note(self._deaths + Counter([picture]))  # true unless it is taken back
        try:
            yield
        finally:
            self._note(self._deaths)

    def _note(self, deaths: Counter[bytes]) -> None:
        _internal_kv_put(self._name, pickle.dumps(deaths), overwrite=True)


def in_pool(
    dataset: Any,
    actor: type,
    job: AnyJob,
    workers: int | None,
    batch_format: str,
    split: "Split | None" = None,
) -> Any:
    """Maps the dataset's blocks through a pool of `workers` actors, or one that grows."""
    on_gpus = _workers_on_gpus(job.wanted_device(), workers)
    size: dict[str, Any] = {"min_size": 1}
    if workers:
        size = {"size": min(workers, on_gpus or workers)}  # Ray would wait for ever for the rest
    elif split:
        size["initial_size"] = max(1, min(split.blocks, on_gpus or split.blocks, _resource("CPU")))
    if split and not split.may_queue:
        size["max_tasks_in_flight_per_actor"] = 1
    device = job.wanted_device() if on_gpus else "cpu"
    return dataset.map_batches(
        actor,
        fn_constructor_args=(with_options(job, threads=1, device=device),),
        compute=ray.data.ActorPoolStrategy(**size),
        batch_size=1 if on_gpus else None,  # with a GPU, Ray asks for a size
        batch_format=batch_format,
        num_cpus=1,
        num_gpus=1 / WORKERS_PER_GPU if on_gpus else None,
    )


class Split(NamedTuple):
    """How rows are shared out, so that every core is busy. A block goes to one actor."""

    blocks: int
    may_queue: bool  # with few or long blocks, the first actor to start must not take several

    @classmethod
    def of(cls, rows: int, has_shards: bool) -> "Split":
        least = max(1, BLOCKS_PER_CORE * _resource("CPU"))
        if has_shards or rows <= least * FILES_PER_BLOCK:
            return cls(rows if has_shards else min(rows, least), may_queue=False)
        return cls(rows // FILES_PER_BLOCK, may_queue=True)


def _resource(name: str) -> int:
    return int(ray.cluster_resources().get(name, 0))


def _workers_on_gpus(device: str, workers: int | None) -> int:
    """Gives how many the cluster's GPUs can hold, or 0 to use none. Ray hides an unreserved GPU."""
    most = 0 if device == "cpu" else WORKERS_PER_GPU * _resource("GPU")
    if device == "cuda" and not most:
        raise ReadmeError("CUDA was asked for, but Ray's cluster has no GPU; use the device `cpu`")
    if most and (problem := _problem_with_cuda()):
        if device == "cuda":
            raise ReadmeError(f"on Ray's cluster, {problem}")
        return 0
    if device == "auto" and 0 < most < (workers or _resource("CPU")):
        log.warning("the GPUs hold only %d workers, so the device `cpu` may be faster", most)
    return most


def _problem_with_cuda() -> str | None:
    """Tries CUDA on one of the cluster's GPUs, since Ray also counts Apple's, AMD's and Intel's."""
    trial = ray.remote(num_cpus=0, num_gpus=1 / WORKERS_PER_GPU)(_start_cuda).remote()
    try:
        ray.get(trial, timeout=GPU_TRIAL_SECONDS)
    except ray.exceptions.GetTimeoutError:
        ray.cancel(trial)
        return f"no GPU came free within {GPU_TRIAL_SECONDS} seconds"
    except ray.exceptions.RayError as error:
        return reason(getattr(error, "cause", error))
    return None


def _start_cuda() -> None:
    choose_device("cuda")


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
    """Runs a Ray on the loopback address, which makes no request to any other."""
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


def run(
    job: AnyJob,
    tasks: Sequence[Task],
    address: str,
    workers: int | None,
    advance: Callable[[], None],
) -> Iterator[Row]:
    """Gives a row for each picture, as they finish. `local` starts a Ray on this machine."""
    os.environ.setdefault("RAY_BACKEND_LOG_LEVEL", "fatal")  # its chatter would fill the terminal
    connection = ExitStack()
    try:
        connection.enter_context(
            local_ray(workers or usable_cores())
            if address == "local"
            else ray.init(address, **QUIET)
        )
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise ReadmeError(f"cannot reach Ray at {address}: {reason(error)}") from None
    try:
        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        ray.data.DataContext.get_current().enable_progress_bars = False
        cores = int(ray.cluster_resources().get("CPU", 1))
        if address == "local" or workers:
            workers = max(1, min(workers or cores, cores, len(tasks)))
        split = Split.of(len(tasks), any(task.is_shard for task in tasks))
        rows = [{"task": pickle.dumps(_absolute(task))} for task in tasks]
        dataset = ray.data.from_items(rows, override_num_blocks=split.blocks)
        given = {absolute(n): n for task in tasks for n in (task.path, task.output) if n}
        for sent in in_pool(dataset, _CommandWorker, job, workers, "numpy", split).iter_rows():
            row = pickle.loads(sent["row"])
            paths = {name: getattr(row, name, None) for name in PATH_FIELDS}
            as_given: dict[str, Any] = {name: given.get(p, p) for name, p in paths.items() if p}
            advance()
            yield replace(row, **as_given)
    except ray.exceptions.RayError as error:
        raise ReadmeError(f"Ray failed: {str(error).strip().splitlines()[-1]}") from None
    finally:
        connection.close()


def _absolute(task: Task) -> Task:
    """Workers do not share the command's working folder."""
    output = task.output and absolute(task.output)
    return replace(task, path=absolute(task.path), output=output)
