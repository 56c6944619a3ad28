"""The executor for `--ray`, which feeds blocks of tasks to a pool of actors as they come free.

It does not use Ray Data, which needs every task before it starts, and would hold them in memory.
"""

import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import Any

from readme_jax.batch import cluster
from readme_jax.batch.cluster import FILES_PER_BLOCK, ray
from readme_jax.batch.jobs import AnyJob
from readme_jax.batch.locations import absolute
from readme_jax.batch.pipeline import STOP_GRACE_SECONDS
from readme_jax.batch.rows import PATH_FIELDS, Row
from readme_jax.batch.tasks import Task
from readme_jax.errors import InternalFailure, ReadmeError, reason
from readme_jax.networks.device import usable_cores

# Blocks start at one file, and grow by one for every `FILES_PER_GROWTH_STEP` files sent per actor.
# So a short batch is spread evenly over the actors, and a long one needs few remote calls.
FILES_PER_GROWTH_STEP = 8
# The fraction by which the pool grows once all its actors have started. Pending actors make Ray's
# autoscaler add machines. On a cluster of fixed size they just stay pending.
GROWTH_SHARE = 0.25
WAIT_SECONDS = 0.5  # Ray notices a signal only between waits


class _CommandWorker(cluster.Actor):
    def started(self) -> None:
        """Returns at once, which tells the caller that the actor has a core and its models."""

    def run(self, block: list[Task]) -> list[Row]:
        return list(self.pipeline.rows(block))


class RayExecutor:
    """An `Executor` on a Ray cluster. It yields rows as they finish, in any order.

    Args:
        address: the cluster's, or `local` to start a Ray on this machine.
        workers: the most actors to use. By default it is as many as the cluster can hold.
        advance: is called as each picture is finished.
    """

    def __init__(
        self, job: AnyJob, address: str, workers: int | None, advance: Callable[[], None]
    ) -> None:
        self._job, self._address, self._advance = job, address, advance
        self._max_actors = workers or (usable_cores() if address == "local" else None)
        self._connection = ExitStack()
        self._actors: list[Any] = []
        self._idle: list[Any] = []
        # Maps the `ObjectRef` of each call in progress to its actor and its block of tasks. The
        # block is None for the call that waits for an actor to start.
        self._calls: dict[Any, tuple[Any, list[Task] | None]] = {}
        self._finished: deque[Row] = deque()

    def rows(self, tasks: Iterable[Task]) -> Iterator[Row]:
        self._connect()
        try:
            yield from self._rows(tasks)
        except ray.exceptions.RayError as error:
            raise InternalFailure(f"Ray failed: {str(error).strip().splitlines()[-1]}") from None

    def stop(self) -> Iterator[Row]:
        deadline = time.monotonic() + STOP_GRACE_SECONDS
        try:
            while self._is_working() and time.monotonic() < deadline:
                self._collect()
        except ray.exceptions.RayError:  # the signal may have ended Ray's own processes too
            pass
        yield from self._finished

    def close(self) -> None:
        self._connection.close()

    def _connect(self) -> None:
        os.environ.setdefault("RAY_BACKEND_LOG_LEVEL", "fatal")  # its log would fill the terminal
        our_handler = signal.getsignal(signal.SIGTERM)
        try:
            if self._address == "local":
                self._connection.enter_context(cluster.local_ray(self._max_actors))
            else:
                self._connection.enter_context(ray.init(self._address, **cluster.QUIET))
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise ReadmeError(f"cannot reach Ray at {self._address}: {reason(error)}") from None
        signal.signal(signal.SIGTERM, our_handler)  # Ray's handler would skip the final report

    def _rows(self, tasks: Iterable[Task]) -> Iterator[Row]:
        job, resources = cluster.for_actors(self._job, self._max_actors)
        # Ray restarts a dead actor and retries its block without limit. The actor's `DeathWatch`
        # fails a picture that keeps killing it, so the retries do end.
        as_actor: Any = ray.remote(max_restarts=-1, max_task_retries=-1, **resources)
        actor_class = as_actor(_CommandWorker)
        shared_job = ray.put(job)
        wanted = self._max_actors or max(1, cluster.resource("CPU"))
        blocks, waiting = self._blocks(tasks), deque[list[Task]]()
        while True:
            starting = sum(block is None for _, block in self._calls.values())
            if not self._max_actors and not starting and len(self._actors) >= wanted:
                wanted += max(1, int(GROWTH_SHARE * wanted))
            # Keep a block ready for every actor that is not working, or has yet to be made.
            free = wanted - len(self._actors) + starting + len(self._idle)
            waiting.extend(islice(blocks, max(0, free - len(waiting))))
            while waiting and self._idle:
                actor, block = self._idle.pop(), waiting.popleft()
                self._calls[actor.run.remote(list(map(_absolute, block)))] = actor, block
            for _ in range(min(len(waiting) - starting, wanted - len(self._actors))):
                self._actors.append(actor := actor_class.remote(shared_job))
                self._calls[actor.started.remote()] = actor, None
            if not waiting and not self._is_working():
                return
            self._collect()
            while self._finished:
                yield self._finished.popleft()

    def _blocks(self, tasks: Iterable[Task]) -> Iterator[list[Task]]:
        """Yields the tasks in blocks. A shard ends its block, so that no actor gets two at once."""
        block = []
        for count, task in enumerate(tasks):
            block.append(task)
            steps = count // (FILES_PER_GROWTH_STEP * max(1, len(self._actors)))
            if task.is_shard or len(block) >= min(1 + steps, FILES_PER_BLOCK):
                yield block
                block = []
        if block:
            yield block

    def _is_working(self) -> bool:
        return any(block is not None for _, block in self._calls.values())

    def _collect(self) -> None:
        """Waits briefly for calls to end, queues their rows, and marks their actors as idle."""
        references = list(self._calls)
        ray.wait(references, timeout=WAIT_SECONDS)
        for reference in ray.wait(references, num_returns=len(references), timeout=0)[0]:
            rows = ray.get(reference)
            actor, block = self._calls.pop(reference)
            self._idle.append(actor)
            for row in _as_given(rows, block) if block else ():
                self._finished.append(row)
                self._advance()


def _absolute(task: Task) -> Task:
    """Returns the task with absolute paths, since an actor has another working folder."""
    output = task.output and absolute(task.output)
    return replace(task, path=absolute(task.path), output=output)


def _as_given(rows: list[Row], block: list[Task]) -> Iterator[Row]:
    """Yields the rows with their paths spelled as the user gave them."""
    given = {absolute(path): path for task in block for path in (task.path, task.output) if path}
    for row in rows:
        paths = {name: getattr(row, name, None) for name in PATH_FIELDS}
        changes: dict[str, Any] = {name: given[p] for name, p in paths.items() if p in given}
        yield replace(row, **changes)
