"""A table of tasks on disk, for the checks that compare each task with all the others."""

import marshal
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any, TypeAlias

from readme_jax.batch import locations, scratch
from readme_jax.batch.outputs import name_within, tidied
from readme_jax.batch.search import folded
from readme_jax.batch.tasks import STANDARD_INPUT, STANDARD_OUTPUT, STREAM, Task
from readme_jax.errors import ReadmeError
from readme_jax.records.places import is_url
from readme_jax.urls import without_credentials

# `claim` is a task's output name, normalised so that two names for one file are equal. Two rows
# with the same `claim` and `digest` are the same task given twice, and only the first is kept.
SCHEMA = """
CREATE TABLE tasks (
    number INTEGER PRIMARY KEY, claim BLOB, digest INTEGER, task BLOB,
    is_ours INTEGER, is_shard INTEGER, suspicion INTEGER,
    UNIQUE (claim, digest)
)
"""
OURS_IN_ORDER = """
SELECT task, claim, EXISTS (
    SELECT 1 FROM tasks AS other WHERE other.claim = tasks.claim AND other.number != tasks.number
) FROM tasks WHERE is_ours ORDER BY number
"""
RIVALS_NAMED = 3  # the most inputs that an error lists when several would have the same output

# A callback `wrote(path, task)` that returns whether an earlier run wrote the file at `path`.
# `task` is the task of this run whose output is that path, if there is one.
Wrote: TypeAlias = Callable[[str, Task | None], bool]


class Suspicion(IntEnum):
    """Whether an input that a search found may really be an earlier run's output."""

    NONE = 0
    # It lies in the output folder. It is left out if a receipt shows that we wrote it.
    IN_OUTPUT_FOLDER = 1
    # The user named a folder inside the output folder as an input, and the file was found there. It
    # is left out only if we wrote it and it is also the output of another task in this run.
    ASKED_FOR = 2


class TaskTable:
    """Collects tasks whose outputs go below `out`, and gives them back checked."""

    def __init__(self, out: str | None) -> None:
        self._out = out
        self._ignores_case = not is_url(out or "")  # a local disk may ignore case in names
        self._connection = scratch.database(SCHEMA)
        self._inputs: scratch.TextSet | None = None

    def add(
        self, task: Task, name: str, is_ours: bool = True, suspicion: Suspicion = Suspicion.NONE
    ) -> None:
        """Adds a task.

        Args:
            name: its output's path below the output folder.
            is_ours: the task is in this run's `--part`. Other parts' tasks are added only to
                detect clashes, and are never run.
        """
        fields = (task.path, task.output, task.format, task.error, task.words)
        # A task with no output gets a key that starts with NUL, which can equal no file's name.
        claim = self._claim(name) if task.output else scratch.encoded(f"\0{task.path}")
        self._connection.execute(
            "INSERT OR IGNORE INTO tasks VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            (claim, hash(fields), marshal.dumps(fields), is_ours, task.is_shard, int(suspicion)),
        )

    def drop_earlier_outputs(self, wrote: Wrote) -> None:
        """Removes each task whose input was found in the output folder, and was written by us."""
        execute = self._connection.execute
        suspects = execute("SELECT number, task, suspicion FROM tasks WHERE suspicion")
        for number, stored, suspicion in suspects:
            path = _loaded(stored).path
            folder = name_within(os.path.dirname(path), str(self._out)) or ""
            claim = self._claim(os.path.join(folder, os.path.basename(path)))
            source = next(self._claimants(claim), None)
            if (source or suspicion != Suspicion.ASKED_FOR) and wrote(path, source):
                execute("DELETE FROM tasks WHERE number = ?", (number,))

    def counts(self) -> tuple[int, int, int]:
        """Returns three counts: all tasks, those in this run's `--part`, and that part's shards."""
        query = "SELECT count(*), total(is_ours), total(is_ours AND is_shard) FROM tasks"
        everyone, ours, shards = self._connection.execute(query).fetchone()
        return everyone, int(ours), int(shards)

    def checked(self, **flags: Any) -> Iterator[Task]:
        """Yields this run's tasks in order, each with an error if its output must not be written.

        Args:
            flags: further fields for every task.
        """
        for stored, claim, is_contested in self._connection.execute(OURS_IN_ORDER):
            task = _loaded(stored, **flags)
            # An output folder that began empty holds no input, so the check is skipped. A URL is
            # always checked, since an odd spelling of an input's folder may list as empty.
            may_be_input = not task.new or is_url(task.output or "")
            if task.output and may_be_input and self._is_an_input(task.output):
                shown = "standard output" if task.output == STREAM else task.output
                task = replace(task, error=f"{shown} is an input; an output never replaces one")
            elif task.output and is_contested:
                rivals = " and ".join(rival.name for rival in self._claimants(claim))
                error = f"{rivals} would both be {without_credentials(task.output)}"
                task = replace(task, error=error)
            yield task

    def clear(self) -> None:
        self._connection.execute("DELETE FROM tasks")
        self._forget_inputs()

    def close(self) -> None:
        self._connection.close()
        self._forget_inputs()

    def _claim(self, name: str) -> bytes:
        return scratch.encoded(folded(tidied(name)) if self._ignores_case else tidied(name))

    def _claimants(self, claim: bytes) -> Iterator[Task]:
        query = "SELECT task FROM tasks WHERE claim = ? ORDER BY number LIMIT ?"
        rows = self._connection.execute(query, (claim, RIVALS_NAMED)).fetchall()
        return (_loaded(stored) for (stored,) in rows)

    def _is_an_input(self, output: str) -> bool:
        """Returns whether the output is, under any name, the input of a task in the table."""
        identity = _identity(output, STANDARD_OUTPUT)
        if identity is None:
            return False
        if self._inputs is None:  # looked up only now, since a first run's outputs do not exist
            self._inputs = scratch.TextSet()
            for (stored,) in self._connection.execute("SELECT task FROM tasks"):
                if each := _identity(marshal.loads(stored)[0], STANDARD_INPUT):
                    self._inputs.add(each)
        return identity in self._inputs

    def _forget_inputs(self) -> None:
        if self._inputs is not None:
            self._inputs.close()
        self._inputs = None


def _loaded(stored: bytes, **flags: Any) -> Task:
    return Task(*marshal.loads(stored), **flags)


def _identity(location: str, stream: int) -> str | None:
    """Returns a text that is equal for all names of a file, or None if there is no such file.

    For `-`, that is the file which a shell has redirected the `stream` to, if any.
    """
    if location == STREAM and not os.path.isfile(stream):
        return None
    with suppress(ReadmeError):  # a URL that cannot be opened gets its own error later
        identity = locations.identity(stream if location == STREAM else location)
        return None if identity is None else repr(identity)
    return None
