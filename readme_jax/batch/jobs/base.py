"""What signing and verifying jobs share: timing, and turning an exception into a row."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

from readme_jax.batch import locations
from readme_jax.batch.exclusions import matching_patterns
from readme_jax.batch.rows import Fault, Row
from readme_jax.batch.shards import Fields
from readme_jax.batch.tasks import Task
from readme_jax.errors import (
    NEEDS_MEMORY,
    InternalFailure,
    KeyFailure,
    PictureError,
    ReadmeError,
    Refusal,
    StorageFailure,
    is_out_of_memory,
    reason,
)
from readme_jax.networks.device import Device

CRASHED = "crashed its worker, or used up the memory"


class Outcome(NamedTuple):
    """The result of the work on one picture in memory."""

    row: Any
    data: bytes | None = None  # the signed file; or when verifying, the drawn map of changes
    retry: bool = False  # it failed, but the picture is not at fault, so another run may succeed


Work: TypeAlias = Callable[[Task], Outcome]
# A hook that returns a context manager to wrap the work on one picture. It may raise to reject the
# picture, as is done for one that keeps crashing a Ray actor.
Watch: TypeAlias = Callable[[Task], AbstractContextManager[Any]]


def message_for(task: Task, error: Exception) -> str:
    """Returns the one line that a row's `error` holds."""
    if is_out_of_memory(error):
        return f"{task.name} {NEEDS_MEMORY}; try a lower --jobs"
    if isinstance(error, ReadmeError):
        return f"{task.name} {error}" if isinstance(error, Refusal) else str(error)
    return f"{task.name} met an unexpected {type(error).__name__}: {reason(error)}"


def _blames_picture(error: Exception) -> bool:
    """Returns whether the picture itself is at fault, so that another run would fail on it too."""
    return isinstance(error, PictureError | Refusal) and not isinstance(error, StorageFailure)


def fault_of(error: Exception) -> Fault:
    """Returns the class of a key, storage or internal failure, or None for a bad input."""
    for fault in (KeyFailure, StorageFailure, InternalFailure):
        if isinstance(error, fault):
            return fault
    return None if isinstance(error, ReadmeError) else InternalFailure


def with_data(task: Task) -> Task:
    """Returns the task with its picture read."""
    if task.data is not None:
        return task
    data, version = locations.read_picture(task.path)
    return replace(task, data=data, version=version)


@dataclass(kw_only=True)
class Job:
    """The base class of `SignJob` and `VerifyJob`."""

    column: str | Sequence[str] | None = None  # the column or columns of pictures, in Parquet
    # Where a shard keeps each picture's caption and id.
    caption_from: str | None = None
    id_from: str | None = None
    excluded: tuple[str, ...] = ()  # `--exclude` patterns, for a tar shard's members
    watch: Watch = nullcontext
    # The patterns in `excluded` that have matched so far. The user is warned about the others.
    matched_exclusions: set[str] = field(default_factory=set)

    def __call__(self, task: Task, work: Work | None = None) -> Any:
        """Returns the picture's row. If `work` is given, it is called in place of `self.work`."""
        started = time.perf_counter()
        try:
            row = self._run(task, work or self.work)
        except Exception as error:  # one bad file never stops the rest
            row = self.failure_from(task, error)
        # If another process did the work, keep the time that it measured. The time measured here
        # would include waiting for a free core.
        return row if work and row.seconds else _timed(row, started)

    def run_all(self, tasks: list[Task]) -> list[Row]:
        return [self(task) for task in tasks]

    def work(self, task: Task) -> Outcome:
        """Signs or verifies the task's `data`, and touches no output."""
        started = time.perf_counter()
        try:
            with self.watch(task):
                outcome = self._work(task, task.data or b"")
        except Exception as error:
            row = self.failure_from(task, error)
            outcome = Outcome(row, retry=not _blames_picture(error))
        return outcome._replace(row=_timed(outcome.row, started))

    def load(self) -> str:
        """Loads the keys and the models, and returns the name of the device that they run on."""
        raise NotImplementedError

    def failure(self, task: Task, message: str) -> Any:
        """Returns the row of a picture that failed, with no URL's credentials in its error."""
        raise NotImplementedError

    def failure_from(self, task: Task, error: Exception) -> Any:
        """Returns the row of a picture that failed with this exception."""
        row = self.failure(task, message_for(task, error))
        return replace(row, fault=fault_of(error))

    def exclusions_of(self, member: str) -> list[str]:
        """Returns the `--exclude` patterns that match the name of a shard's member."""
        patterns = matching_patterns(member, self.excluded)
        self.matched_exclusions.update(patterns)
        return patterns

    def shard_choices(self) -> list[Any]:
        """Returns the options that choose a shard's pictures, captions and ids, for use as JSON."""
        return [self.column, self.excluded, self.caption_from, self.id_from]

    def shard_fields(self) -> Fields:
        """Returns where a shard keeps its pictures, captions and ids."""
        columns = [self.column] if isinstance(self.column, str) else self.column or ()
        sources = {"caption": self.caption_from, "id": self.id_from}
        words = tuple((option, field) for option, field in sources.items() if field is not None)
        return Fields(tuple(dict.fromkeys(columns)), words)

    def _run(self, task: Task, work: Work) -> Row:
        raise NotImplementedError

    def _work(self, task: Task, data: bytes) -> Outcome:
        raise NotImplementedError


def _timed(row: Row, started: float) -> Row:
    return replace(row, seconds=round(time.perf_counter() - started, 6))


def device_for_schemes(device: Device, schemes: Any) -> Device:
    """Returns the device to use. `auto` becomes the CPU unless a key uses the `paper` scheme.

    The `robust` scheme spends only a tenth of its time in neural networks, so it gains more from a
    process on each core than from sharing a GPU.
    """
    return "cpu" if device == "auto" and "paper" not in schemes else device
