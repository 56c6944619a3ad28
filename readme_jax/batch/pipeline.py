"""The local executor, which moves pictures from their sources, through the workers, to outputs.

A worker reads and writes a local file itself. For a URL or a shard, threads do the reading and
writing, so that no core waits for a transfer. Only a few pictures are in memory at a time.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby, islice
from typing import Any

from readme_jax.batch.jobs import SignJob
from readme_jax.batch.rows import Row, SpooledRows
from readme_jax.batch.shard_signing import ShardSigning
from readme_jax.batch.shard_work import ShardWork
from readme_jax.batch.tasks import Task
from readme_jax.batch.workers import Workers
from readme_jax.errors import ReadmeError

# The queue is long enough that one slow file does not leave the other cores idle. That costs little
# memory, since a queued task holds only file names.
QUEUED_TASKS_PER_WORKER = 8
# How many pictures from shards or URLs may be held in memory for each worker.
PICTURES_PER_WORKER = 4
# The number of download and upload threads that are started on top of the per-worker ones. They
# hide a store's latency on a machine that has few cores.
EXTRA_TRANSFERS = 4
OPEN_SHARDS = 3  # one is downloaded and one is uploaded, while a third is signed
# In a dry run, handing a file to a worker costs more than the work, so files are sent in blocks.
DRY_RUN_BLOCK_TASKS = 32
STOP_GRACE_SECONDS = 2  # how long a stopped run waits for the pictures that are under way


class Pipeline:
    """An `Executor` on this machine's cores. It yields rows in the order of the tasks.

    Args:
        advance: is called, from any thread, as each picture is finished.
    """

    def __init__(self, workers: Workers, advance: Callable[[], None] = lambda: None) -> None:
        self._workers, self._job, self._advance = workers, workers.job, advance
        in_memory = PICTURES_PER_WORKER * workers.count
        self._max_running = QUEUED_TASKS_PER_WORKER * workers.count + EXTRA_TRANSFERS
        self._shard_work = ShardWork(workers, in_memory, advance)
        self._transfers = ThreadPoolExecutor(in_memory + EXTRA_TRANSFERS)
        self._shards = ThreadPoolExecutor(OPEN_SHARDS)
        # The work whose rows have not been yielded yet. Each result is one row, or several.
        self._running: deque[Future[Any]] = deque()
        # The remaining rows of the finished task that `rows` is yielding.
        self._current: Iterator[Row] = iter(())

    def rows(self, tasks: Iterable[Task]) -> Iterator[Row]:
        # The loop avoids `yield from`, which would close `_current` on an interruption. `stop`
        # still has to yield the rest of it.
        for self._current in self.reports(tasks):  # noqa: B020
            for row in self._current:  # noqa: UP028
                yield row

    def reports(self, tasks: Iterable[Task]) -> Iterator[Iterator[Row]]:
        """Yields each task's rows together. A shard's come once its output is in place.

        In a dry run, the rows of several local files may come together.
        """
        for future in self._started(tasks):
            self._running.append(future)
            if len(self._running) > self._max_running:
                yield self._oldest()
        while self._running:
            yield self._oldest()

    def stop(self) -> Iterator[Row]:
        for future in self._running:
            future.cancel()  # which has no effect on one that has started
        deadline = time.monotonic() + STOP_GRACE_SECONDS
        yield from self._current
        while self._running:
            future = self._running.popleft()
            with suppress(CancelledError, TimeoutError):
                result = future.result(max(0, deadline - time.monotonic()))
                yield from _as_rows(result)

    def close(self) -> None:
        for pool in (self._transfers, self._shards):
            pool.shutdown(wait=False, cancel_futures=True)
        self._workers.close()  # a transfer thread then ends when it next asks for a worker

    def _started(self, tasks: Iterable[Task]) -> Iterator["Future[Any]"]:
        """Yields a future for each task, and starts a task only when its future is requested."""
        if not (isinstance(self._job, SignJob) and self._job.dry_run):
            yield from map(self._start, tasks)
            return
        for is_slow, group in groupby(tasks, lambda task: task.is_shard or task.is_remote):
            if is_slow:
                yield from map(self._start, group)
            else:
                while block := list(islice(group, DRY_RUN_BLOCK_TASKS)):
                    yield self._workers.run_block(block)

    def _start(self, task: Task) -> "Future[Any]":
        if task.is_shard:
            return self._shards.submit(self._shard, task)
        if task.is_remote:
            return self._transfers.submit(self._job, task, self._work)
        return self._workers.run(task)

    def _work(self, task: Task) -> Any:
        return self._workers.work(task).result()

    def _oldest(self) -> Iterator[Row]:
        """Waits for the oldest task, and returns its rows."""
        result = self._running[0].result()
        self._running.popleft()  # only now, so that `stop` finds it if the wait is interrupted
        rows = _as_rows(result)
        if isinstance(rows, list):  # a shard's pictures were counted as they were finished
            for _ in rows:
                self._advance()
        return iter(rows)

    def _shard(self, task: Task) -> Iterable[Row]:
        """Returns a row for each picture, or a single error if the shard is abandoned."""
        try:
            if task.error:
                raise ReadmeError(task.error)
            if isinstance(self._job, SignJob):
                return ShardSigning(self._job, self._shard_work, task).run()
            return self._shard_work.verify(self._job, task)
        except Exception as error:  # one bad shard never stops the rest
            return [self._job.failure_from(task, error)]


def _as_rows(result: Any) -> Iterable[Row]:
    return result if isinstance(result, list | SpooledRows) else [result]
