"""What `sign` and `verify` do, once their arguments are parsed."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2

from readme_jax.batch import lists, locations
from readme_jax.batch.jobs import AnyJob, Outcome, SignJob, VerifyJob, with_options
from readme_jax.batch.plan import Plan, plan
from readme_jax.batch.tasks import STREAM, Task
from readme_jax.cli import streams, terminal
from readme_jax.cli.credentials import unlock
from readme_jax.errors import ReadmeError, naming
from readme_jax.files.names import format_named
from readme_jax.files.storage import refusing_unreadable
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_pem
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import usable_cores
from readme_jax.options import NEED_RECORD, SignOptions, VerifyOptions
from readme_jax.records.places import is_url


@dataclass(frozen=True)
class Run:
    """The arguments that both commands take."""

    inputs: tuple[str, ...]
    list_path: str | None
    exclude: tuple[str, ...]
    column: str | None
    json: bool
    force: bool
    jobs: int | None
    ray: str | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Run":
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})


def sign(
    key: str,
    key_command: str | None,
    out: str,
    format_name: str | None,
    strip: bool,
    dry_run: bool,
    arguments: dict[str, Any],
) -> int:
    options, run = SignOptions.among(arguments | {"threads": 1}), Run.among(arguments)
    streams.check(run.inputs, run.list_path, out, run.json, run.ray)
    if dry_run:
        run = replace(run, ray=None)
    listed = _listed(run.list_path)
    if not options.makes_record:
        listed = _without_ids(listed)
        for entry in listed:
            if words := sorted(dict(entry.words).keys() & NEED_RECORD):
                raise ReadmeError(f"the list gives a {words[0]}, which needs --c2pa or --records")
    unlocked = unlock(key, key_command)
    held = unlocked if isinstance(unlocked, ExternalKey) else private_pem(unlocked)
    job = SignJob(held, options, run.force, strip, dry_run, column=run.column, excluded=run.exclude)
    name = None if format_name is None else format_named(format_name)
    make_plan = partial(plan, format_name=name, wrote=_on_cpu(job).wrote)
    if out == STREAM:
        return _sign_to_standard_output(job, make_plan(run.inputs, out, listed=listed), run)
    return _execute(job, make_plan, out, listed, run)


def verify(keys: Sequence[str], map_path: str | None, arguments: dict[str, Any]) -> int:
    options, run = VerifyOptions.among(arguments | {"threads": 1}), Run.among(arguments)
    if map_path == STREAM:
        raise ReadmeError("--map needs a file or a folder, since verdicts take standard output")
    streams.check(run.inputs, run.list_path, map_path, run.json, run.ray)
    if arguments["explain"]:  # on one core, so that each picture's steps stay together
        terminal.explain()
        run = replace(run, jobs=1, ray=None)
    listed = [lists.Entry(entry.path) for entry in _listed(run.list_path)]
    job = VerifyJob(keyring_of(keys), options, run.force, column=run.column, excluded=run.exclude)
    make_plan = partial(plan, default_format="PNG", wrote=job.wrote)
    return _execute(job, make_plan, map_path, listed, run)


def _listed(path: str | None) -> list[lists.Entry]:
    if path is None:
        return []
    name = "standard input" if path == STREAM else path
    with naming(f"the list {name}"), refusing_unreadable():
        if path == STREAM:
            data = sys.stdin.buffer.read()
        elif is_url(path := locations.parsed(path)):
            with locations.opened(path) as file:
                data = file.read()
        else:
            data = Path(path).read_bytes()  # it may be a pipe
    return lists.parse(data, name)


def _without_ids(listed: list[lists.Entry]) -> list[lists.Entry]:
    """Drops the list's ids with a warning. Many lists have an `id` column for other purposes."""
    if any("id" in dict(entry.words) for entry in listed):
        terminal.complain("the list's `id` column is not signed without --c2pa or --records")
    return [replace(each, words=tuple(w for w in each.words if w[0] != "id")) for each in listed]


def _on_cpu(job: AnyJob) -> AnyJob:
    """Gives a copy to ask questions of. Only a cluster's workers need have the device."""
    on_cpu: AnyJob = with_options(job, device="cpu")
    return on_cpu


def _share_cores(job: AnyJob, pictures: float, run: Run) -> int:
    """Gives the number of workers. With fewer pictures than cores, each has several threads."""
    cores = run.jobs or usable_cores()
    workers = int(min(cores, pictures))
    threads = min(cores // workers, usable_cores())
    job.options = with_options(job, threads=threads).options
    cv2.setNumThreads(threads)
    return workers


def _sign_to_standard_output(job: SignJob, work: Plan, run: Run) -> int:
    _share_cores(job, 1, run)
    task = streams.with_input(work.tasks[0])
    with redirect_stdout(sys.stderr):
        job.load()
        if task.error:
            outcome = Outcome(job.failure(task, task.error))
        else:
            outcome = Outcome(job.row(task, "planned")) if job.dry_run else job.in_memory(task)
    streams.write(outcome.data or b"")
    with redirect_stdout(sys.stderr):
        return terminal.report([outcome.row], as_json=False)


def _execute(
    job: AnyJob,
    make_plan: Callable[..., Plan],
    out: str | None,
    listed: Sequence[lists.Entry],
    run: Run,
) -> int:
    with ExitStack() as stack:
        named = (*run.inputs, out or "", *(entry.path for entry in listed))
        workers = None
        if not run.ray and any(is_url(locations.parsed(each)) for each in named):
            # They are forked now, because planning starts the threads of a store's client.
            workers = stack.enter_context(closing(_workers(job, math.inf, run)))
        work = make_plan(run.inputs, out, listed=listed, excluded=run.exclude)
        tasks = [streams.with_input(task) for task in work.tasks]
        total = None if any(task.is_shard for task in tasks) else len(tasks)
        if not workers:
            _share_cores(job, total or math.inf, run)
        here = _on_cpu(job) if run.ray not in (None, "local") else job
        here.load()  # so that a bad option, model or device fails once, and not for every file
        newest = here.signer.format_version if isinstance(here, SignJob) else None
        for why, paths in work.omitted.items():
            if paths:
                others = f" and {len(paths) - 1} more" if paths[1:] else ""
                terminal.complain(f"{why}, so passed over: {paths[0]}{others}")
        if total == 1 and not (run.ray or workers):
            return terminal.report(map(job, tasks), run.json, newest)
        if not (run.ray or workers):
            workers = stack.enter_context(closing(_workers(job, total or math.inf, run)))
        advance = stack.enter_context(terminal.progress(total))
        rows = stack.enter_context(closing(_rows(job, tasks, workers, advance, run)))
        return terminal.report(rows, run.json, newest)


def _workers(job: AnyJob, pictures: float, run: Run) -> Any:
    from readme_jax.batch.workers import Workers

    count = _share_cores(job, pictures, run)
    if terminal.is_explaining():  # a spawned process would not log
        return Workers(job, count, processes=False)
    return Workers.best_for(job, count, pictures)


def _rows(
    job: AnyJob, tasks: list[Task], workers: Any, advance: Callable[[], None], run: Run
) -> Any:
    if run.ray:
        from readme_jax.batch import cluster

        return cluster.run(job, tasks, run.ray, run.jobs, advance)
    from readme_jax.batch.pipeline import Pipeline

    return Pipeline(workers, advance).rows(tasks)
