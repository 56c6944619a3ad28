"""What runs a batch's tasks, and the rule for giving up on a batch."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from readme_jax.batch.rows import Row
from readme_jax.batch.tasks import Task
from readme_jax.errors import KeyFailure

MAX_FAILURES_IN_A_ROW = 10
SHARD_FAILURE_WEIGHT = 4  # a shard wastes far more work than a picture, so three of them suffice


class Executor(Protocol):
    """Runs one job on a stream of tasks. `Pipeline` does so here, and `RayExecutor` on Ray."""

    def rows(self, tasks: Iterable[Task]) -> Iterator[Row]:
        """Yields a row for each picture. It takes only a bounded number of tasks ahead."""

    def stop(self) -> Iterator[Row]:
        """Ends `rows` early. Yields the rows of the work that finishes within a few seconds."""

    def close(self) -> None:
        """Ends the workers, without waiting for any work."""


class FailureStreak:
    """Counts consecutive failures that are not the pictures' own, as from a dead key or store."""

    def __init__(self) -> None:
        self._weight = 0
        self._is_the_keys = False

    def add(self, row: Row) -> None:
        if row.fault:
            is_shard = row.member is None and Task(row.path).is_shard
            self._weight += SHARD_FAILURE_WEIGHT if is_shard else 1
            self._is_the_keys = row.fault is KeyFailure
        elif row.outcome == "signed" or not self._is_the_keys:
            # A skipped or damaged picture shows that the storage works, but never uses the key.
            self._weight = 0

    @property
    def ends_the_batch(self) -> bool:
        return self._weight >= MAX_FAILURES_IN_A_ROW
