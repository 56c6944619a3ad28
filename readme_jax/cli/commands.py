"""What `sign` and `verify` do, once their arguments are parsed."""

import os
import sys
from collections.abc import Sequence
from contextlib import closing, redirect_stdout
from dataclasses import dataclass, fields, replace
from typing import Any

import cv2

from readme_jax.batch.jobs import Job, SignJob, VerifyJob
from readme_jax.batch.plan import STREAM, Plan, Task, plan
from readme_jax.cli import streams, terminal
from readme_jax.cli.credentials import unlock
from readme_jax.errors import ReadmeError
from readme_jax.files.names import format_named
from readme_jax.keys.files import private_pem
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import usable_cores
from readme_jax.records.places import from_anywhere

PLACES = ("records", "certificate")


@dataclass(frozen=True)
class Run:
    """The options that both commands take."""

    json: bool
    force: bool
    jobs: int | None
    device: str
    model: str | None
    ray: str | None


def parted(chosen: dict[str, Any]) -> tuple[dict[str, Any], Run]:
    """The options for `Signer` or `Verifier`, and those for the run."""
    options = dict(chosen)
    run = Run(**{field.name: options.pop(field.name) for field in fields(Run)})
    options |= {name: from_anywhere(name, options[name]) for name in PLACES if name in options}
    model = None if run.model is None else os.path.abspath(run.model)
    return options | {"model": model, "device": run.device, "threads": 1}, run


def sign(
    inputs: Sequence[str],
    key: str,
    out: str,
    format_name: str | None,
    strip: bool,
    options: dict[str, Any],
    run: Run,
) -> int:
    streams.check(inputs, out, run.json, run.ray)
    job = SignJob(private_pem(unlock(key)), options, run.force, strip)
    name = None if format_name is None else format_named(format_name)
    work = plan(inputs, out, name, wrote=_on_cpu(job).wrote)
    job.single = work.single
    if out == STREAM:
        return _sign_to_standard_output(job, streams.with_input(work.tasks[0]), run)
    return _execute(job, work, run)


def verify(
    inputs: Sequence[str],
    keys: Sequence[str],
    map_path: str | None,
    options: dict[str, Any],
    run: Run,
) -> int:
    if map_path == STREAM:
        raise ReadmeError("--map needs a file or a folder, since verdicts take standard output")
    streams.check(inputs, map_path, run.json, run.ray)
    if options.pop("explain"):  # in this process, so that each file's steps stay together
        terminal.explain()
        run = replace(run, jobs=1, ray=None)
    job = VerifyJob(keyring_of(keys), options, run.force)
    work = plan(inputs, map_path, default_format="PNG", wrote=job.wrote)
    job.among_inputs = work.among_inputs
    return _execute(job, work, run)


def _on_cpu(job: Job) -> Job:
    """A copy to ask questions of. Only a cluster's workers need have the device."""
    return replace(job, options=job.options | {"device": "cpu"})


def _share_cores(job: Job, count: int, run: Run) -> int:
    """Gives the number of workers. With fewer files than cores, each has several threads."""
    cores = run.jobs or usable_cores()
    workers = min(cores, count)
    threads = min(cores // workers, usable_cores())
    job.options = job.options | {"threads": threads}
    cv2.setNumThreads(threads)
    return workers


def _sign_to_standard_output(job: SignJob, task: Task, run: Run) -> int:
    _share_cores(job, 1, run)
    with redirect_stdout(sys.stderr):
        job.load()
        row, data = (job.failure(task, task.error), b"") if task.error else job.in_memory(task)
    streams.write(data)
    with redirect_stdout(sys.stderr):
        return terminal.report([row], 1, as_json=False)


def _execute(job: Job, work: Plan, run: Run) -> int:
    workers = _share_cores(job, len(work.tasks), run)
    here = _on_cpu(job) if run.ray not in (None, "local") else job
    here.load()  # so that a bad option, model or device fails once, and not for every file
    newest = here.signer.format_version if isinstance(here, SignJob) else None
    for why, paths in (("not a picture", work.passed_over), ("hidden", work.hidden)):
        if paths:
            others = f" and {len(paths) - 1} more" if paths[1:] else ""
            terminal.complain(f"{why}, so passed over: {paths[0]}{others}")
    rows: Any
    if run.ray:
        from readme_jax.batch import cluster

        rows = cluster.run(job, work.tasks, run.ray, run.jobs)
    elif len(work.tasks) == 1:
        rows = (job(streams.with_input(task)) for task in work.tasks)
    else:
        from readme_jax.batch import pool

        rows = pool.run(job, [streams.with_input(task) for task in work.tasks], workers)
    with closing(rows):
        return terminal.report(rows, len(work.tasks), run.json, newest)
