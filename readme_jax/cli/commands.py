"""What `sign` and `verify` do, once their arguments are parsed."""

import os
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cv2

from readme_jax.batch import pool
from readme_jax.batch.jobs import Job, SignJob, VerifyJob
from readme_jax.batch.plan import Plan, plan
from readme_jax.cli import terminal
from readme_jax.cli.credentials import unlock
from readme_jax.files.names import format_named
from readme_jax.keys.files import private_pem
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import usable_cores


@dataclass(frozen=True)
class Run:
    """The options that both commands take."""

    json: bool
    force: bool
    jobs: int | None
    device: str
    model: str | None
    ray: str | None


def sign(
    inputs: list[str],
    key: str,
    out: str,
    format_name: str | None,
    strip: bool,
    options: dict[str, Any],
    run: Run,
) -> int:
    private = private_pem(unlock(key))
    work = plan(inputs, out, None if format_name is None else format_named(format_name))
    return _execute(SignJob(private, options, run.force, strip, work.single), work, run)


def verify(
    inputs: list[str], keys: list[str], map_path: str | None, options: dict[str, Any], run: Run
) -> int:
    public = keyring_of(keys)
    work = plan(inputs, map_path, default_format="PNG")
    return _execute(VerifyJob(public, options, run.force), work, run)


def _execute(job: Job, work: Plan, run: Run) -> int:
    cores = run.jobs or usable_cores()
    workers = min(cores, len(work.tasks))
    threads = min(cores // workers, usable_cores())
    model = None if run.model is None else os.path.abspath(run.model)
    job.options |= {"model": model, "device": run.device, "threads": threads}
    if run.ray in (None, "local"):
        job.load()  # so that a bad model or device fails once, and not for every file
    if work.passed_over:
        first, others = work.passed_over[0], len(work.passed_over) - 1
        terminal.complain(
            f"not a picture, so passed over: {first}" + f" and {others} more" * bool(others)
        )
    cv2.setNumThreads(threads)
    rows: Any
    if run.ray:
        from readme_jax.batch import cluster

        rows = cluster.run(job, work.tasks, run.ray, run.jobs)
    else:
        rows = pool.run(job, work.tasks, workers)
    with closing(rows):
        return terminal.report(rows, len(work.tasks), run.json)
