"""Signing or verifying the pictures inside a shard, with only a few of them in memory at a time."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, BinaryIO

from readme_jax.batch import locations
from readme_jax.batch.jobs import Outcome, SignJob, VerifyJob
from readme_jax.batch.lists import leads_outside
from readme_jax.batch.rows import SignRow, SpooledRows
from readme_jax.batch.shards import Member, Shard, is_tar, open_shard
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import Workers
from readme_jax.errors import ReadmeError, Refusal

# Other members wait behind a picture that is being signed, so that the order is kept. This bounds
# how many, in a shard that has few pictures.
MAX_WAITING_MEMBERS = 4096
UNSAFE_NAME = "its name would lead out of a folder that the shard is unpacked in"


class ShardWork:
    """Hands a shard's pictures to the workers. Several threads may each bring a shard.

    Args:
        pictures_in_memory: how many of one shard's pictures may be with the workers at once.
        advance: is called as each picture is finished.
    """

    def __init__(
        self, workers: Workers, pictures_in_memory: int, advance: Callable[[], None]
    ) -> None:
        self._workers, self._job, self._advance = workers, workers.job, advance
        self._in_memory = pictures_in_memory
        # Shards take turns at the workers, so that one is signed while others are transferred.
        self._turn = threading.Lock()

    def verify(self, job: VerifyJob, task: Task) -> SpooledRows:
        """Returns a row for each of the shard's pictures."""
        rows = SpooledRows()
        with locations.opened(task.path) as file, self._worked_on(task, file) as (_, results):
            for _, picture, outcome in results:
                if picture:
                    rows.add(job.with_map(picture, outcome))
        return _not_empty(rows)

    def selection(self, task: Task, file: BinaryIO) -> dict[str, Any]:
        """Returns the options that decide which of this shard's pictures are signed.

        They count in the shard's receipt. An exclusion counts only if it matches a picture here.
        """
        if not is_tar(locations.name_of(task.path)):
            return {"column": self._job.column}
        patterns: set[str] = set()
        for member in self._open(task, file).members() if self._job.excluded else ():
            if member.is_picture:
                patterns.update(self._job.exclusions_of(member.name))
        return {"exclude": sorted(patterns)}

    def plan(self, job: SignJob, task: Task, file: BinaryIO) -> SpooledRows:
        """Returns a dry run's row for each of the shard's pictures."""
        rows = SpooledRows()
        for member in self._open(task, file).members():
            if picture := self._task_for(task, member):
                problem = member.problem and f"{picture.name} {member.problem}"
                rows.add(job.failure(picture, problem) if problem else job.planned(picture))
        return _not_empty(rows)

    def sign(self, job: SignJob, task: Task, file: BinaryIO, output: BinaryIO) -> SpooledRows:
        """Writes the signed copy of the shard into `output`, and returns a row for each picture.

        Raises:
            ReadmeError: if a picture failed through no fault of its own. The copy is then useless.
        """
        rows = SpooledRows()
        with self._worked_on(task, file) as (shard, results), shard.copying(output) as add:
            for member, picture, (row, data, retry) in results:
                if retry:
                    error_type = row.fault or ReadmeError
                    raise error_type(f"{task.name} is left for the next run: {row.error}")
                add(member, data)
                if picture:
                    rows.add(_as_in_shard(job, row))
        return _not_empty(rows)

    def _open(self, task: Task, file: BinaryIO) -> Shard:
        return open_shard(file, locations.name_of(task.path), self._job.column)

    @contextlib.contextmanager
    def _worked_on(self, task: Task, file: BinaryIO) -> Iterator[tuple[Shard, Iterator[Any]]]:
        """Yields the shard, and an iterator over its members, each with its task and outcome."""
        shard = self._open(task, file)
        waiting: deque[tuple[Member, Task | None, Future[Outcome] | None]] = deque()

        def results() -> Generator[tuple[Member, Task | None, Outcome], None, None]:
            pictures = 0
            with self._turn:
                for member in shard.members():
                    picture = self._task_for(task, member)
                    future = self._workers.work(picture) if picture and not member.problem else None
                    waiting.append((replace(member, data=None), picture, future))
                    pictures += picture is not None
                    while pictures > self._in_memory or len(waiting) > MAX_WAITING_MEMBERS:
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
        has_name = is_tar(locations.name_of(shard.path))
        if not member.is_picture or (has_name and self._job.exclusions_of(member.name)):
            return None
        task = replace(shard, member=member.name, data=member.data)
        if isinstance(self._job, SignJob) or not shard.output:
            return task
        # A shard's maps go into a folder of the shard's name.
        error = f"{task.name} gets no map: {UNSAFE_NAME}" if leads_outside(member.name) else None
        output = locations.join(shard.output, f"{member.name}.png")
        return replace(task, output=output, format="PNG", error=error)


def _not_empty(rows: SpooledRows) -> SpooledRows:
    if not rows.count:
        raise Refusal("holds no pictures")
    return rows


def _as_in_shard(job: SignJob, row: SignRow) -> SignRow:
    """Returns the row, with a warning if its picture was copied unsigned or has an unsafe name."""
    if row.error:
        unstripped = ", with its metadata, since --strip could not apply" if job.strip else ""
        return replace(row, error=f"{row.error}; it was copied unchanged{unstripped}")
    if leads_outside(str(row.member)):
        return replace(row, notices=(*row.notices, f"{UNSAFE_NAME}; the name was kept"))
    return row
