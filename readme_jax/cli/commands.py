"""What `sign` and `verify` do, once their arguments are parsed."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from dataclasses import dataclass, fields, replace
from typing import Any, BinaryIO, TextIO

import cv2

from readme_jax.batch import lists, locations
from readme_jax.batch.executor import Executor
from readme_jax.batch.jobs import AnyJob, Outcome, SignJob, VerifyJob, with_options
from readme_jax.batch.outputs import Part
from readme_jax.batch.plan import Plan, Request
from readme_jax.batch.tasks import STREAM, Task
from readme_jax.cli import signals, startup, streams, terminal
from readme_jax.cli.credentials import unlock
from readme_jax.cli.report import ERROR_STATUS, Report
from readme_jax.errors import ReadmeError, naming
from readme_jax.files.names import format_named
from readme_jax.files.storage import refusing_unreadable
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_pem
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import usable_cores
from readme_jax.options import NEED_AI_SOURCE, NEED_RECORD, SignOptions, VerifyOptions
from readme_jax.records.places import is_url
from readme_jax.sources import AI_SOURCES
from readme_jax.urls import without_credentials

STANDARD_ERROR = 2  # a file descriptor


@dataclass(frozen=True)
class Run:
    """The arguments that both commands take, apart from the library's options."""

    inputs: tuple[str, ...]
    list_path: str | None
    exclude: tuple[str, ...]
    column: tuple[str, ...]
    part: tuple[int, int]
    json: bool
    force: bool
    jobs: int | None
    ray: str | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Run":
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def request(self, out: str | None, **more: Any) -> Request:
        return Request(
            self.inputs, out, excluded=self.exclude, part=Part(*self.part), force=self.force, **more
        )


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
    listed = None if run.list_path is None else _listed(run.list_path)
    if listed and not options.makes_record:
        listed = _without_records(listed)
    if listed:
        listed = _without_stray_generators(listed, options.source)
    unlocked = unlock(key, key_command)
    held = unlocked if isinstance(unlocked, ExternalKey) else private_pem(unlocked)
    job = SignJob(
        held,
        options,
        run.force,
        strip,
        dry_run,
        column=run.column,
        caption_from=arguments["caption_from"],
        id_from=arguments["id_from"],
        excluded=run.exclude,
    )
    name = None if format_name is None else format_named(format_name)
    request = run.request(out, format_name=name, listed=listed)
    if out == STREAM:
        return _sign_to_standard_output(job, request, run)
    return _execute(job, request, run)


def verify(keys: Sequence[str], map_path: str | None, arguments: dict[str, Any]) -> int:
    options, run = VerifyOptions.among(arguments | {"threads": 1}), Run.among(arguments)
    if map_path == STREAM:
        raise ReadmeError("--map needs a file or a folder, since verdicts take standard output")
    streams.check(run.inputs, run.list_path, map_path, run.json, run.ray)
    if arguments["explain"]:  # on one core, so that each picture's steps stay together
        terminal.explain()
        run = replace(run, jobs=1, ray=None)
    listed = None if run.list_path is None else _listed(run.list_path)
    job = VerifyJob(keyring_of(keys), options, run.force, column=run.column, excluded=run.exclude)
    return _execute(job, run.request(map_path, listed=listed, verifying=True), run)


def _listed(path: str) -> Iterator[lists.Entry]:
    """Yields the entries of `--list`, which is opened only when the first is asked for."""
    name = "standard input" if path == STREAM else without_credentials(path)
    with naming(f"the list {name}"), refusing_unreadable(), _opened_list(path) as file:
        yield from lists.parse(file, name)


@contextmanager
def _opened_list(path: str) -> Iterator[BinaryIO]:
    if path == STREAM:
        yield sys.stdin.buffer
        return
    path = locations.parsed(path)
    # `locations.opened` would refuse a pipe, which a list may be.
    with locations.opened(path) if is_url(path) else open(path, "rb") as file:
        yield file


def _without_records(listed: Iterator[lists.Entry]) -> Iterator[lists.Entry]:
    """Yields the entries of `--list` for a run that makes no C2PA record to hold captions.

    A column that needs a record, such as `caption`, is an error. An `id` column is only dropped,
    with a warning, since many lists have one for other purposes.
    """
    has_warned = False
    for entry in listed:
        words = dict(entry.words)
        if words.pop("id", None) and not has_warned:
            terminal.complain("the list's `id` column is not signed without --c2pa or --records")
            has_warned = True
        if needy := sorted(words.keys() & NEED_RECORD):
            raise ReadmeError(f"the list gives a {needy[0]}, which needs --c2pa or --records")
        yield entry._replace(words=tuple(words.items()))


def _without_stray_generators(
    listed: Iterator[lists.Entry], default_source: str | None
) -> Iterator[lists.Entry]:
    """Yields the entries of `--list`, dropping the AI generator's name from non-AI pictures.

    This gives a warning and not an error, since a list may have a `generator` column for other
    purposes.
    """
    has_warned = False
    for entry in listed:
        if dict(entry.words).get("source", default_source) not in AI_SOURCES:
            words = tuple(pair for pair in entry.words if pair[0] not in NEED_AI_SOURCE)
            if words != entry.words and not has_warned:
                terminal.complain(
                    "the list's generator is left out where the source is not generated or "
                    "ai-edited; give --source, or a `source` column"
                )
                has_warned = True
            entry = entry._replace(words=words)
        yield entry


def _sign_to_standard_output(job: SignJob, request: Request, run: Run) -> int:
    _share_cores(job, 1, run)
    report = Report(sys.stderr, as_json=False)
    for task in map(streams.with_input, Plan(request)):
        with redirect_stdout(sys.stderr):
            job.load()
            if task.error:
                outcome = Outcome(job.failure(task, task.error))
            else:
                outcome = Outcome(job.planned(task)) if job.dry_run else job.in_memory(task)
        streams.write(outcome.data or b"")
        report.add(outcome.row)
    return report.status


def _execute(job: AnyJob, request: Request, run: Run) -> int:
    """Plans the request, runs the job on its tasks, and returns the exit status."""
    with signals.interrupting(), ExitStack() as stack:
        # What a library prints, as Ray does when a worker dies, must not get among the results.
        output = sys.stdout
        stack.enter_context(redirect_stdout(sys.stderr))
        workers = None
        if not run.ray and _may_meet_urls(request, job):
            # Fork the workers before planning. Planning may start a cloud client's threads, and a
            # process with several threads cannot safely fork.
            workers = stack.enter_context(closing(_workers(job, math.inf, run)))
        plan = Plan(request, _on_cpu(job).wrote)
        pictures = _picture_count(plan)
        if not workers:
            _share_cores(job, pictures or math.inf, run)
        here = _on_cpu(job) if run.ray not in (None, "local") else job
        here.load()  # so that a bad option, model or device fails once, and not for every file
        newest = here.signer.format_version if isinstance(here, SignJob) else None
        tasks = _tasks(plan, job, run)
        if pictures in (0, 1) and not (run.ray and pictures) and not workers:
            return _run_here(job, tasks, Report(output, run.json, newest))
        if not (run.ray or workers):
            workers = stack.enter_context(closing(_workers(job, pictures or math.inf, run)))
        advance = stack.enter_context(terminal.progress(lambda: _picture_count(plan)))
        executor = stack.enter_context(closing(_executor(job, workers, advance, run)))
        report = Report(_above_bar(output), run.json, newest)
        status = _run_batch(executor, tasks, report)
        # Ray's actors do not report which `--exclude` patterns matched inside a shard, so the
        # warning about unused patterns is given only for a local run.
        if plan.has_shards and plan.total is not None and not run.ray:
            _warn_of_unused_exclusions(plan, job)
        return status


def _above_bar(output: TextIO) -> TextIO:
    """Returns the stream for results: on a terminal, stderr, so they go above the progress bar."""
    return sys.stderr if output.isatty() and os.isatty(STANDARD_ERROR) else output


def _run_here(job: AnyJob, tasks: Iterator[Task], report: Report) -> int:
    """Runs a batch of at most one picture in this thread, which is quicker than any worker."""
    for task in tasks:
        report.add(job(task))
    report.finish()
    return report.status


def _run_batch(executor: Executor, tasks: Iterator[Task], report: Report) -> int:
    """Reports each row until the batch ends or has to stop, and returns the exit status."""
    status = ERROR_STATUS
    try:
        for row in executor.rows(tasks):
            report.add(row)
            if report.streak.ends_the_batch:
                why = "because failures like the one above keep recurring"
                break
        else:
            report.finish()
            return report.status
    except KeyboardInterrupt:
        why, status = f"by {signals.name()}", signals.exit_status()
    except ReadmeError as error:  # from the search, or from Ray
        why = f"because {error}"
    startup.abandon_threads()
    for row in executor.stop():
        report.add(row)
    terminal.complain(f"stopped {why}; run the same command again to finish")
    report.finish(always=True)
    return status


def _tasks(plan: Plan, job: AnyJob, run: Run) -> Iterator[Task]:
    """Yields the plan's tasks, and says what was left out as soon as the search has ended."""
    has_told = False

    def tell_once() -> None:
        nonlocal has_told
        if has_told or plan.total is None:
            return
        has_told = True
        for why, count in plan.omissions.counts.items():
            others = f" and {count - 1} more" if count > 1 else ""
            terminal.complain(f"{why}, so passed over: {plan.omissions.first[why]}{others}")
        if not plan.has_shards:
            _warn_of_unused_exclusions(plan, job)
        if not plan.total:
            terminal.complain("no input falls in the share {}/{}".format(*run.part))

    for task in plan:
        tell_once()
        yield streams.with_input(task)
    tell_once()


def _warn_of_unused_exclusions(plan: Plan, job: AnyJob) -> None:
    for pattern in plan.exclusions.patterns:
        if pattern not in plan.exclusions.matched | job.matched_exclusions:
            terminal.complain(f"--exclude {pattern} matches nothing")


def _picture_count(plan: Plan) -> int | None:
    """Returns the number of pictures, or None if the search is unfinished or has found a shard."""
    return None if plan.has_shards else plan.total


def _may_meet_urls(request: Request, job: AnyJob) -> bool:
    named = (*request.inputs, request.out or "", str(job.options.records))
    return request.listed is not None or any(is_url(locations.parsed(each)) for each in named)


def _on_cpu(job: AnyJob) -> AnyJob:
    """Returns a CPU copy of the job, for a machine that may lack the cluster's GPUs."""
    on_cpu: AnyJob = with_options(job, device="cpu")
    return on_cpu


def _share_cores(job: AnyJob, pictures: float, run: Run) -> int:
    """Sets the job's threads, and returns the number of workers.

    With fewer pictures than cores, each picture gets several threads.
    """
    cores = run.jobs or usable_cores()
    workers = int(min(cores, pictures))
    threads = min(cores // workers, usable_cores())
    job.options = with_options(job, threads=threads).options
    cv2.setNumThreads(threads)
    return workers


def _workers(job: AnyJob, pictures: float, run: Run) -> Any:
    from readme_jax.batch.workers import Workers

    count = _share_cores(job, pictures, run)
    if terminal.is_explaining():  # a spawned process would not log the steps
        return Workers(job, count, processes=False)
    return Workers.best_for(job, count, pictures)


def _executor(job: AnyJob, workers: Any, advance: Callable[[], None], run: Run) -> Executor:
    if run.ray:
        with signals.exiting_at_once():
            from readme_jax.batch.ray_executor import RayExecutor

        return RayExecutor(job, run.ray, run.jobs, advance)
    from readme_jax.batch.pipeline import Pipeline

    return Pipeline(workers, advance)
