"""Runs a job on Ray: creates the actors, shares out the GPUs, and starts a loopback-only Ray."""

import logging
import os
import pickle
import site
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple

import cv2

from readme_jax.batch.jobs import CRASHED, AnyJob, with_options
from readme_jax.batch.pipeline import Pipeline
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import MAX_DEATHS, Workers
from readme_jax.errors import ReadmeError, reason
from readme_jax.hashing import sha256
from readme_jax.networks.device import choose_device

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
try:
    import ray
    import ray.data
    from ray._private import ray_constants
    from ray.experimental.internal_kv import _internal_kv_get, _internal_kv_put
except ImportError:
    raise ReadmeError("Ray is not installed: pip install 'ray[data]' (the `ray` extra)") from None

QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# The most files that an actor takes at once, and so the most that are repeated if it dies.
FILES_PER_BLOCK = 16
# A dataset is split into at least this many blocks for each core, if it has enough rows.
MIN_BLOCKS_PER_CORE = 4
# The number of actors that share one GPU. One actor cannot keep a GPU busy, because image decoding
# on the CPU is its bottleneck. The number is small because each has a CUDA context in GPU memory.
WORKERS_PER_GPU = 4
GPU_TRIAL_SECONDS = 120  # how long to wait for a free GPU on which to test CUDA

log = logging.getLogger("readme_jax")


class Actor:
    """Runs a job on one core, with the models loaded once. It transfers files while it computes."""

    def __init__(self, job: AnyJob) -> None:
        cv2.setNumThreads(1)
        self.job = job
        context = ray.get_runtime_context()
        if context.was_current_actor_reconstructed:
            job.watch = DeathWatch(str(context.get_actor_id()))
        job.load()
        self.pipeline = Pipeline(Workers(job, 1, processes=False))


class DeathWatch:
    """Finds the picture that kills an actor, which Ray would otherwise try again for ever.

    Ray restarts a dead actor under the same id, and gives it the same pictures. From then on the
    actor records each picture before it starts on it, in Ray's key-value store, which outlives the
    actor. An actor that has never died records nothing, so a healthy cluster pays nothing.
    """

    def __init__(self, actor_id: str) -> None:
        self._name = f"readme-jax deaths {actor_id}"
        noted = _internal_kv_get(self._name)
        self._deaths: Counter[bytes] = pickle.loads(noted) if noted else Counter()

    @contextmanager
    def __call__(self, task: Task) -> Iterator[None]:
        # The picture is identified by its hash, since one from a dataset's column has no name.
        picture = sha256(task.data or b"")
        if self._deaths[picture] >= MAX_DEATHS:
            # The cause may be a lack of memory and not a bad file, and Ray does not say which. So
            # this is a general error, which lets a later run try the picture again.
            raise ReadmeError(f"{task.name} {CRASHED}")
        # Count this picture as having killed the actor before the work starts, since a dead actor
        # can record nothing. The `finally` clause restores the old count if the actor survives.
        self._note(self._deaths + Counter([picture]))
        try:
            yield
        finally:
            self._note(self._deaths)

    def _note(self, deaths: Counter[bytes]) -> None:
        _internal_kv_put(self._name, pickle.dumps(deaths), overwrite=True)


def for_actors(job: AnyJob, workers: int | None) -> tuple[AnyJob, dict[str, Any]]:
    """Returns the job as an actor should run it, and the resources that each actor reserves."""
    if _workers_on_gpus(job.wanted_device(), workers):
        resources = {"num_cpus": 1, "num_gpus": 1 / WORKERS_PER_GPU}
        return with_options(job, threads=1, device=job.wanted_device()), resources
    return with_options(job, threads=1, device="cpu"), {"num_cpus": 1}


def in_pool(
    dataset: Any,
    actor: type,
    job: AnyJob,
    workers: int | None,
    batch_format: str,
    split: "Split | None" = None,
) -> Any:
    """Returns the dataset with a stage that runs `actor` on each block.

    The stage has `workers` actors. If that is None, it has as many as the cluster can hold.
    """
    job, resources = for_actors(job, workers)
    on_gpus = WORKERS_PER_GPU * resource("GPU") if "num_gpus" in resources else 0
    size: dict[str, Any] = {"min_size": 1}
    if workers:
        # Ray Data would wait for ever for actors that the GPUs cannot hold.
        size = {"size": min(workers, on_gpus or workers)}
    elif split:
        size["initial_size"] = max(1, min(split.blocks, on_gpus or split.blocks, resource("CPU")))
    if split and not split.may_queue:
        size["max_tasks_in_flight_per_actor"] = 1
    return dataset.map_batches(
        actor,
        fn_constructor_args=(job,),
        compute=ray.data.ActorPoolStrategy(**size),
        batch_size=1 if on_gpus else None,  # None takes whole blocks; a GPU stage needs a number
        batch_format=batch_format,
        **resources,
    )


class Split(NamedTuple):
    """How many blocks a dataset needs to keep every core busy, as each block goes to one actor."""

    blocks: int
    # Whether Ray may queue several blocks on one actor. It is false when blocks are few or slow,
    # because the first actor to start would take them all and leave the others idle.
    may_queue: bool

    @classmethod
    def of(cls, rows: int, has_shards: bool) -> "Split":
        least = max(1, MIN_BLOCKS_PER_CORE * resource("CPU"))
        if has_shards or rows <= least * FILES_PER_BLOCK:
            return cls(rows if has_shards else min(rows, least), may_queue=False)
        return cls(rows // FILES_PER_BLOCK, may_queue=True)


def resource(name: str) -> int:
    return int(ray.cluster_resources().get(name, 0))


def _workers_on_gpus(device: str, workers: int | None) -> int:
    """Returns how many actors the cluster's GPUs can hold, or 0 if they should use the CPU.

    This must be settled before the actors start, as Ray hides a GPU from one that reserved none.
    """
    most = 0 if device == "cpu" else WORKERS_PER_GPU * resource("GPU")
    if device == "cuda" and not most:
        raise ReadmeError("CUDA was asked for, but Ray's cluster has no GPU; use the device `cpu`")
    if most and (problem := _problem_with_cuda()):
        if device == "cuda":
            raise ReadmeError(f"on Ray's cluster, {problem}")
        return 0
    if device == "auto" and 0 < most < (workers or resource("CPU")):
        log.warning("the GPUs hold only %d workers, so the device `cpu` may be faster", most)
    return most


def _problem_with_cuda() -> str | None:
    """Returns why CUDA does not start on one of the cluster's GPUs, or None if it does.

    Ray's count of GPUs is not enough, since it includes Apple's, AMD's and Intel's.
    """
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
    """Sets environment variables for the duration of the block."""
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
    """Stops a Ray started inside this context from querying cloud metadata services.

    Ray queries them even with usage statistics off, unless it finds a cluster's configuration file
    in the home folder. So it is given a temporary home folder that holds an empty one.
    """
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    with _environment(HOME=home, USERPROFILE=home, PYTHONUSERBASE=site.getuserbase()):
        yield


@contextmanager
def _on_loopback_only() -> Iterator[None]:
    """Binds a Ray started inside this context to loopback, so no other host can send it code.

    Ray replaces 127.0.0.1 with the machine's external address unless `ENABLE_RAY_CLUSTER` is off.
    It is turned off both in this process, and in the environment that Ray's processes inherit.
    """
    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        with _environment(**{ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0"}):
            yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def local_ray(cores: int | None, gpus: int | None = None) -> Iterator[None]:
    """Runs a local Ray cluster that listens only on loopback and contacts no other address."""
    with tempfile.TemporaryDirectory() as home:
        # By default Ray lowers its workers' priority, and any other busy process starves them.
        unstarved = _environment(RAY_worker_niceness="0")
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
