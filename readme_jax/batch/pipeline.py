"""Moving pictures from their sources, through the workers, to their outputs.

A worker reads and writes a local file itself. For a URL or a shard, threads do the reading and
writing, so that no core waits for a transfer. Only a few pictures are in memory at a time.
"""

import contextlib
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, BinaryIO

from readme_jax.batch import locations, receipts
from readme_jax.batch.jobs import NO_RECEIPT, Outcome, SignJob, VerifyJob, message_for
from readme_jax.batch.lists import leads_outside
from readme_jax.batch.plan import Task
from readme_jax.batch.receipts import Receipt
from readme_jax.batch.rows import Row, SignRow
from readme_jax.batch.search import is_excluded
from readme_jax.batch.shards import Member, Shard, is_tar, open_shard
from readme_jax.batch.workers import Workers
from readme_jax.errors import ReadmeError, Refusal, StorageFailure, naming, reason
from readme_jax.records.places import is_url

QUEUED_PER_WORKER = 8  # names, not pictures: enough that one slow file idles no core
PICTURES_PER_WORKER = 4  # in memory, on their way from a shard or a URL
MORE_TRANSFERS = 4  # than that, since a store's delay does not shrink with the number of cores
OPEN_SHARDS = 3  # one arrives and one leaves, while one is signed
MOST_WAITING_MEMBERS = 4096  # behind a picture, in a shard with few of them
ROWS_IN_MEMORY = 1 << 18  # bytes; a longer report waits in a temporary file
UNSAFE_NAME = "its name would lead out of a folder that the shard is unpacked in"


class Pipeline:
    """Runs the workers' job. `advance` is called, from any thread, as each picture is finished."""

    def __init__(self, workers: Workers, advance: Callable[[], None] = lambda: None) -> None:
        self._workers, self._job, self._advance = workers, workers.job, advance
        self._in_memory = PICTURES_PER_WORKER * workers.count
        self._reading = threading.Lock()  # shards take turns, so that their transfers are staggered

    def rows(self, tasks: Iterable[Task]) -> Generator[Row, None, None]:
        """Gives a row for each picture, in order."""
        with contextlib.closing(self.reports(tasks)) as reports:
            for report in reports:
                yield from report

    def reports(self, tasks: Iterable[Task]) -> Generator[Iterable[Row], None, None]:
        """Gives each task's rows, in order. A shard's come once its output is in place."""
        transfers = ThreadPoolExecutor(self._in_memory + MORE_TRANSFERS)
        shards = ThreadPoolExecutor(OPEN_SHARDS)

        def start(task: Task) -> "Future[Any]":
            if task.is_shard:
                return shards.submit(self._shard, task)
            if task.is_remote:
                return transfers.submit(self._job, task, lambda t: self._workers.work(t).result())
            return self._workers.run(task)

        def finished(task: Task, future: "Future[Any]") -> Iterable[Row]:
            if task.is_shard:
                return iter(future.result())
            row = future.result()
            self._advance()
            return [row]

        running: deque[tuple[Task, Future[Any]]] = deque()
        try:
            for task in tasks:
                running.append((task, start(task)))
                if len(running) > QUEUED_PER_WORKER * self._workers.count + MORE_TRANSFERS:
                    yield finished(*running.popleft())
            while running:
                yield finished(*running.popleft())
        finally:  # after an interruption, a thread ends when it next asks the closed workers
            for pool in (transfers, shards):
                pool.shutdown(wait=False, cancel_futures=True)

    def _shard(self, task: Task) -> Iterable[Row]:
        """Gives a row for each picture, or a single error if the shard is abandoned."""
        try:
            if task.error:
                raise ReadmeError(task.error)
            if isinstance(self._job, SignJob):
                return self._sign_shard(self._job, task)
            return self._verify_shard(self._job, task)
        except Exception as error:  # one bad shard never stops the rest
            return [self._job.failure(task, message_for(task, error))]

    def _verify_shard(self, job: VerifyJob, task: Task) -> Iterable[Row]:
        report = _Report()
        with locations.opened(task.path) as file, self._worked_on(task, file) as (_, results):
            for _, picture, outcome in results:
                if picture:
                    report.add(job.with_map(picture, outcome))
        return report.completed()

    def _sign_shard(self, job: SignJob, task: Task) -> Iterable[Row]:
        output = str(task.output)
        job.check_apart(task)
        job.signer_for(task)
        is_there = locations.exists(output)
        if job.dry_run and not is_there and is_url(task.path) and locations.exists(task.path):
            return [job.row(task, "planned")]  # which saves the download
        with locations.opened(task.path) as file:
            source_hash = receipts.hash_of(file)
            choices = dict(task.words) | self._selection(task, file)
            origin = job.settings.including(choices).origin(source_hash, None)
            if is_there and (done := _skipped_shard(job, task, source_hash, origin)):
                return done
            if job.dry_run:
                return self._planned_shard(job, task, file)
            return self._write_shard(job, task, file, origin)

    def _selection(self, task: Task, file: BinaryIO) -> dict[str, Any]:
        """Gives the options that decide which of this shard's pictures are signed."""
        if not is_tar(locations.name_of(task.path)):
            return {"column": self._job.column}
        patterns: set[str] = set()
        for member in self._open(task, file).members() if self._job.excluded else ():
            if member.is_picture:
                patterns |= {p for p in self._job.excluded if is_excluded(member.name, [p])}
        return {"exclude": sorted(patterns)}

    def _planned_shard(self, job: SignJob, task: Task, file: BinaryIO) -> Iterable[Row]:
        report = _Report()
        for member in self._open(task, file).members():
            if picture := self._task_for(task, member):
                row = job.row(picture, "planned")
                problem = member.problem and f"{picture.name} {member.problem}"
                report.add(job.failure(picture, problem) if problem else row)
        return report.completed()

    def _write_shard(self, job: SignJob, task: Task, file: BinaryIO, origin: str) -> Iterable[Row]:
        report = _Report()
        with (
            self._worked_on(task, file) as (shard, results),
            locations.drafting(str(task.output), job.force) as draft,
        ):
            with shard.copying(draft) as add:
                for member, picture, (row, data, retry) in results:
                    if retry:
                        raise Refusal(f"is left for the next run: {row.error}")
                    add(member, data)
                    if picture:
                        report.add(_as_in_shard(job, row))
            rows, output_hash = report.completed(), receipts.hash_of(draft)
            job.receipts_for(task).write_for_shard(
                origin, output_hash, lambda: (_receipt_in_shard(job, row) for row in rows)
            )
        return report

    def _open(self, task: Task, file: BinaryIO) -> Shard:
        return open_shard(file, locations.name_of(task.path), self._job.column)

    @contextlib.contextmanager
    def _worked_on(self, task: Task, file: BinaryIO) -> Iterator[tuple[Shard, Iterator[Any]]]:
        """Gives the shard, and each of its members in order, with its task and its outcome."""
        shard = self._open(task, file)
        waiting: deque[tuple[Member, Task | None, Future[Outcome] | None]] = deque()

        def results() -> Generator[tuple[Member, Task | None, Outcome], None, None]:
            pictures = 0
            with self._reading:
                for member in shard.members():
                    picture = self._task_for(task, member)
                    future = self._workers.work(picture) if picture and not member.problem else None
                    waiting.append((replace(member, data=None), picture, future))
                    pictures += picture is not None
                    while pictures > self._in_memory or len(waiting) > MOST_WAITING_MEMBERS:
                        pictures -= waiting[0][1] is not None
                        yield self._result(*waiting.popleft())
            while waiting:
                yield self._result(*waiting.popleft())

        try:
            with contextlib.closing(results()) as each:
                yield shard, each
        finally:
            for _, _, future in waiting:
                if future:
                    future.cancel()

    def _result(
        self, member: Member, picture: Task | None, future: "Future[Outcome] | None"
    ) -> tuple[Member, Task | None, Outcome]:
        if picture is None:
            return member, None, Outcome(None)
        if future:
            outcome = future.result()
        else:
            outcome = Outcome(self._job.failure(picture, f"{picture.name} {member.problem}"))
        self._advance()
        return member, picture, outcome

    def _task_for(self, shard: Task, member: Member) -> Task | None:
        """Gives None for a member that is no picture, or is excluded."""
        named = is_tar(locations.name_of(shard.path))  # a row's number is no name to match
        if not member.is_picture or (named and is_excluded(member.name, self._job.excluded)):
            return None
        task = replace(shard, member=member.name, data=member.data)
        if isinstance(self._job, SignJob) or not shard.output:
            return task
        # A shard's maps go into a folder of the shard's name.
        error = f"{task.name} gets no map: {UNSAFE_NAME}" if leads_outside(member.name) else None
        output = locations.join(shard.output, f"{member.name}.png")
        return replace(task, output=output, format="PNG", error=error)


def _as_in_shard(job: SignJob, row: SignRow) -> SignRow:
    """Adds what a user must know about a picture because it stays in a shard."""
    if row.error:
        unstripped = ", with its metadata, since --strip could not apply" if job.strip else ""
        return replace(row, error=f"{row.error}; it was copied unchanged{unstripped}")
    if leads_outside(str(row.member)):
        return replace(row, notices=(*row.notices, f"{UNSAFE_NAME}; the name was kept"))
    return row


def _receipt_in_shard(job: SignJob, row: Any) -> Receipt:
    """An error is kept without the shard's path, which the next run may spell otherwise."""
    error = row.error and row.error.removeprefix(Task(row.path, member=row.member).name).strip()
    return replace(job.receipt_of(row), error=error)


def _skipped_shard(job: SignJob, task: Task, source_hash: bytes, origin: str) -> "_Report | None":
    """Gives the rows of a shard that is done, or None if its output may be replaced."""
    why, report = NO_RECEIPT, _Report()
    with naming(task.output), locations.opened(str(task.output)) as existing:
        output_hash = receipts.hash_of(existing)
    for receipt in job.receipts_for(task).of_shard(origin, output_hash):
        picture = replace(task, member=receipt.member or "")
        row = job.row(picture, "skipped", receipt)
        if row.record and not row.record.exists():
            why = f"the record of {picture.member} is not in {job.options.records}"
            break
        error = receipt.error and f"{picture.name} {receipt.error}"
        report.add(job.failure(picture, error) if error else row)
    else:
        if report.count:
            return report
    job.check_replaceable(task, why, output_hash == source_hash)
    return None


class _Report:
    """A shard's rows, which are held back until it is certain that the shard is not abandoned."""

    def __init__(self) -> None:
        self._file, self.count = tempfile.SpooledTemporaryFile(ROWS_IN_MEMORY), 0  # noqa: SIM115

    def add(self, row: Row) -> None:
        try:
            pickle.dump(row, self._file)
            self._file.flush()
        except OSError as error:
            folder = tempfile.gettempdir()
            raise StorageFailure(f"cannot write in {folder}: {reason(error)}") from None
        self.count += 1

    def completed(self) -> "_Report":
        if not self.count:
            raise Refusal("holds no pictures")
        return self

    def __iter__(self) -> Iterator[Row]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self.count))

    def __del__(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
