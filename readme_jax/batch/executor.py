"""The interface for running a batch's tasks, and the rule that aborts a failing batch."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from readme_jax.batch.rows import Row
from readme_jax.batch.tasks import Task
from readme_jax.errors import KeyFailure

MAX_FAILURES_IN_A_ROW = 10
# A failed shard (an archive of many pictures) counts as this many failures, because it wastes far
# more work than one picture. Three failed shards in a row therefore stop the batch.
SHARD_FAILURE_WEIGHT = 4


class Executor(Protocol):
    """Runs one job on a stream of tasks. It is `Pipeline` locally, or `RayExecutor` on Ray."""

    def rows(self, tasks: Iterable[Task]) -> Iterator[Row]:
        """Yields a row for each picture. It reads only a bounded number of tasks ahead."""

    def stop(self) -> Iterator[Row]:
        """Ends `rows` early. Yields the rows of the work that finishes within a few seconds."""

    def close(self) -> None:
        """Ends the workers, without waiting for any work."""


class FailureStreak:
    """Counts consecutive failures that no picture caused, such as a signing key or disk outage."""

    def __init__(self) -> None:
        self._weight = 0
        self._is_the_keys = False

    def add(self, row: Row) -> None:
        if row.fault:
            is_shard = row.member is None and Task(row.path).is_shard
            self._weight += SHARD_FAILURE_WEIGHT if is_shard else 1
            self._is_the_keys = row.fault is KeyFailure
        elif row.outcome == "signed" or not self._is_the_keys:
            # A streak of storage failures is ended by any other row, since even a skipped or
            # damaged picture shows that storage works. A streak of key failures is ended only by a
            # signed picture, since only signing uses the key.
            self._weight = 0

    @property
    def ends_the_batch(self) -> bool:
        return self._weight >= MAX_FAILURES_IN_A_ROW
