"""Printing a batch's rows and its summary, and working out the exit status."""

import json
import time
from collections import Counter
from typing import TextIO

from readme_jax.batch.executor import FailureStreak
from readme_jax.batch.rows import Row
from readme_jax.cli import signals
from readme_jax.cli.terminal import complain, plain
from readme_jax.cli.wording import describe

GOOD_OUTCOMES = ("signed", "skipped", "planned", "verified")
NOT_VERIFIED_STATUS = 1
ERROR_STATUS = 2
# Repeated key or storage errors are not printed at once, since they usually share one cause. They
# are printed after this many rows in a row have no such error, or when this many have built up.
MAX_HELD_ROWS = 100


class Report:
    """Prints results on `output`, and errors, notices and the summary on standard error.

    Args:
        newest: the format version that signing writes, so that older outputs can be counted.

    Attributes:
        status: the exit status for the rows so far.
        streak: counts consecutive key or storage failures, which may stop the batch.
    """

    def __init__(self, output: TextIO, as_json: bool, newest: int | None = None) -> None:
        self._output, self._as_json, self._newest = output, as_json, newest
        self._counts: Counter[str] = Counter()
        self._older, self._started = 0, time.monotonic()
        self.streak = FailureStreak()
        # The distinct errors of recent failures of the key or the storage. Only the first has been
        # printed. If these failures stop the batch, the rest would only repeat its cause.
        self._held: dict[str, None] = {}
        self._rows_since_failure = 0
        self._was_stopped = False
        self.status = 0

    def add(self, row: Row) -> None:
        with signals.deferred():
            self._counts[row.outcome] += 1
            if row.error:
                self.status = ERROR_STATUS
            elif row.outcome not in GOOD_OUTCOMES:
                self.status = max(self.status, NOT_VERIFIED_STATUS)
            if self._newest and row.format_version and row.format_version < self._newest:
                self._older += 1
            self._print(row)

    def finish(self, *, always: bool = False) -> None:
        """Prints the summary, which a single row gets only if `always` is set."""
        if not self._was_stopped:
            self._print_held()
        if (total := self._counts.total()) > 1 or always:
            seconds = max(time.monotonic() - self._started, 1e-6)
            tally = ", ".join(f"{name}: {count}" for name, count in self._counts.most_common())
            complain(f"{tally or 'done: 0'}; {seconds:.1f} s ({total / seconds:.1f} pictures/s)")
        if self._older:
            complain(
                f"skipped outputs in an older format: {self._older}; to have them in version "
                f"{self._newest}, delete them and run this again"
            )

    def _print(self, row: Row) -> None:
        if self._as_json:
            self._write(json.dumps({"path": row.path} | row.to_dict()))
        elif row.outcome != "error":
            self._write("\n".join(map(plain, describe(row))))
        for notice in getattr(row, "notices", ()):
            member = "" if row.member is None else f" [{row.member}]"
            complain(f"{row.path}{member}: {notice}")
        self.streak.add(row)
        self._was_stopped |= self.streak.ends_the_batch
        self._rows_since_failure = 0 if row.fault else self._rows_since_failure + 1
        if max(self._rows_since_failure, len(self._held)) > MAX_HELD_ROWS and not self._was_stopped:
            self._print_held()
        if row.error and not (row.fault and self._held):
            complain(row.error)
        if row.error and row.fault:
            self._held[row.error] = None

    def _write(self, text: str) -> None:
        self._output.write(text + "\n")  # one write, so that parallel runs can share a file
        self._output.flush()

    def _print_held(self) -> None:
        for error in list(self._held)[1:]:
            complain(error)
        self._held.clear()
