"""Signing or verifying the pictures inside a shard, with only a few of them in memory at a time."""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, BinaryIO

from readme_jax.batch import locations
from readme_jax.batch.jobs import Outcome, SignJob, VerifyJob
from readme_jax.batch.lists import leads_outside
from readme_jax.batch.rows import Row, SignRow, SpooledRows
from readme_jax.batch.shards import Member, Shard, is_tar, open_shard
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import Workers
from readme_jax.errors import ReadmeError, Refusal
from readme_jax.urls import without_credentials

# To keep a shard's order, the files after a picture wait in a queue until it has been signed. This
# limits the queue's length, which matters in a shard that has few pictures and many other files.
MAX_WAITING_MEMBERS = 4096
UNSAFE_NAME = "its name would lead out of a folder that the shard is unpacked in"

log = logging.getLogger(__name__)


class ShardWork:
    """Hands a shard's pictures to the workers. Several threads may use it, one shard each.

    Args:
        pictures_in_memory: how many of one shard's pictures may be with the workers at once.
        advance: is called as each picture is finished.
    """

    def __init__(
        self, workers: Workers, pictures_in_memory: int, advance: Callable[[], None]
    ) -> None:
        self._workers, self._job, self._advance = workers, workers.job, advance
        self._in_memory = pictures_in_memory
        # Only the shard that holds this lock sends pictures to the workers, so that one shard is
        # signed while others are downloaded or uploaded.
        self._turn = threading.Lock()

    def verify(self, job: VerifyJob, task: Task) -> SpooledRows:
        """Returns a row for each of the shard's pictures."""
        report = _Report(task)
        with locations.opened(task.path) as file, self._worked_on(task, file) as (_, results):
            for member, picture, outcome in results:
                report.add(member, job.with_map(picture, outcome) if picture else None)
        return report.finished()

    def selection(self, task: Task, file: BinaryIO) -> dict[str, Any]:
        """Returns the options that decide which of this shard's pictures are signed.

        They are hashed into the shard's receipt, along with the sources of its captions and ids, so
        changing one makes the output out of date. An `--exclude` pattern is included only if it
        matches a picture that could be signed, since any other leaves the output the same.
        """
        fields = self._job.shard_fields()
        sources = {f"{option}_from": field for option, field in fields.words}
        if not _is_tar(task):
            # A single column is stored as a string and not as a list, so that the receipts of
            # earlier versions still match.
            names = sorted(fields.columns)
            return {"column": names[0] if len(names) == 1 else names} | sources
        patterns: set[str] = set()
        for member in self._open(task, file).members() if self._job.excluded else ():
            if member.is_picture and not member.is_other_format:
                patterns.update(self._job.exclusions_of(member.name))
        return {"exclude": sorted(patterns)} | sources

    def left_undone(self, task: Task, source: BinaryIO, output: BinaryIO) -> list[str]:
        """Returns a message for each mistake that version 0.3 or earlier made in a signed shard."""
        # Imported here so that a run with no shards does not load `tarfile`.
        from readme_jax.batch.shards.audit import parquet_faults, tar_faults

        if _is_tar(task):
            return list(tar_faults(source, output, self._job.exclusions_of))
        return list(parquet_faults(source, output, self._job.shard_fields()))

    def plan(self, job: SignJob, task: Task, file: BinaryIO) -> SpooledRows:
        """Returns a dry run's row for each of the shard's pictures."""
        report = _Report(task)
        for member in self._open(task, file).members():
            if (picture := self._task_for(task, member)) and member.problem:
                report.add(member, job.failure(picture, f"{picture.name} {member.problem}"))
            else:
                report.add(member, job.planned(picture) if picture else None)
        return report.finished()

    def sign(self, job: SignJob, task: Task, file: BinaryIO, output: BinaryIO) -> SpooledRows:
        """Writes the signed copy of the shard into `output`, and returns a row for each picture.

        Raises:
            ReadmeError: if a picture failed through no fault of its own. The copy is then useless.
        """
        report = _Report(task)
        with self._worked_on(task, file) as (shard, results), shard.copying(output) as add:
            for member, picture, (row, data, retry) in results:
                if retry:
                    error_type = row.fault or ReadmeError
                    raise error_type(f"{task.name} is left for the next run: {row.error}")
                add(member, data)
                report.add(member, _as_in_shard(job, row) if picture else None)
        return report.finished()

    def _open(self, task: Task, file: BinaryIO) -> Shard:
        return open_shard(file, locations.name_of(task.path), self._job.shard_fields())

    @contextlib.contextmanager
    def _worked_on(self, task: Task, file: BinaryIO) -> Iterator[tuple[Shard, Iterator[Any]]]:
        """Yields the shard, and an iterator over its members, each with its task and outcome."""
        shard = self._open(task, file)
        waiting: deque[tuple[Member, Task | None, Future[Outcome] | None]] = deque()

        def is_first_due(pictures: int) -> bool:
            """Returns whether to take the oldest member off the queue now.

            That is so if its work is finished, or if the queue is too long to add more.
            """
            if pictures > self._in_memory or len(waiting) > MAX_WAITING_MEMBERS:
                return True
            return bool(waiting) and ((future := waiting[0][2]) is None or future.done())

        def results() -> Generator[tuple[Member, Task | None, Outcome], None, None]:
            pictures = 0
            with self._turn:
                for member in shard.members():
                    picture = self._task_for(task, member)
                    future = self._workers.work(picture) if picture and not member.problem else None
                    waiting.append((replace(member, data=None), picture, future))
                    pictures += picture is not None
                    while is_first_due(pictures):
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
        """Returns the task for a member, or None if it is not a picture or is excluded."""
        # Only a tar's members can be excluded. A Parquet row has a number, and no name to match.
        if not member.is_picture or (_is_tar(shard) and self._job.exclusions_of(member.name)):
            return None
        words = tuple(dict(shard.words + member.words).items())  # the picture's own take priority
        task = replace(shard, member=member.name, data=member.data, words=words)
        if isinstance(self._job, SignJob) or not shard.output:
            return task
        # When verifying, the change maps go into a folder that is named after the shard.
        error = f"{task.name} gets no map: {UNSAFE_NAME}" if leads_outside(member.name) else None
        output = locations.join(shard.output, f"{member.name}.png")
        return replace(task, output=output, format="PNG", error=error)


class _Report:
    """Gathers a shard's rows, and delivers its members' warnings.

    When signing, a warning is attached to the next picture's row. Warnings left over at the end,
    and all warnings when verifying, are logged.
    """

    def __init__(self, shard: Task) -> None:
        self._shard, self._rows = shard, SpooledRows()
        self._warnings: list[str] = []

    def add(self, member: Member, row: Row | None) -> None:
        """Takes the next member, with its row if it is a picture that was not excluded."""
        if row is not None or not member.is_picture:
            self._warnings += member.warnings
        if isinstance(row, SignRow):
            row = replace(row, notices=(*row.notices, *self._warnings))
            self._warnings.clear()
        if row is not None:  # a `VerifyRow` is false unless it is verified
            self._rows.add(row)

    def finished(self) -> SpooledRows:
        """Returns the rows. A tar with no pictures is an error, as it is probably the wrong file.

        A Parquet file with none is normal: Spark and others write one for an empty partition.
        """
        if not self._rows.count:
            if _is_tar(self._shard):
                raise Refusal("holds no pictures")
            self._warnings.append("it holds no pictures")
        for warning in self._warnings:
            log.warning("%s: %s", without_credentials(self._shard.path), warning)
        return self._rows


def _is_tar(shard: Task) -> bool:
    return is_tar(locations.name_of(shard.path))


def _as_in_shard(job: SignJob, row: SignRow) -> SignRow:
    """Returns the row, with a warning if its picture was copied unsigned or has an unsafe name."""
    if row.error:
        unstripped = ", with its metadata, since --strip could not apply" if job.strip else ""
        return replace(row, error=f"{row.error}; it was copied unchanged{unstripped}")
    if leads_outside(str(row.member)):
        return replace(row, notices=(*row.notices, f"{UNSAFE_NAME}; the name was kept"))
    return row
