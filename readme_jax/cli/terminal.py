"""Everything the command prints. Users' text stays text: no escape or markup in it is obeyed."""

import io
import json
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, TextIO

from readme_jax.cli.wording import describe
from readme_jax.secrecy import censored

if TYPE_CHECKING:
    from readme_jax.batch.rows import Row

GOOD = ("signed", "skipped", "planned", "verified")
REDRAW_SECONDS = 0.1

_steps = logging.getLogger("readme_jax.verdict")


def plain(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(message: str) -> None:
    print(f"readme-jax: {plain(censored(message))}", file=sys.stderr, flush=True)


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(record.getMessage())


def set_up() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("readme_jax")
    log.handlers, log.propagate = [_Complaints()], False
    logging.getLogger("PIL").setLevel(logging.CRITICAL)


def explain() -> None:
    """Shows each step towards a verdict, as the library logs it."""
    _steps.setLevel(logging.DEBUG)


def is_explaining() -> bool:
    return _steps.level == logging.DEBUG


def report(rows: Iterable["Row"], as_json: bool, newest: int | None = None) -> int:
    """Prints each row as it comes, then a summary. Gives the exit status.

    Args:
        newest: the format version that signing writes.
    """
    counts: Counter[str] = Counter()
    status, older, started = 0, 0, time.monotonic()
    with _standard_output_reserved() as output:
        for row in rows:
            counts[row.outcome] += 1
            status = max(status, 2 if row.error else int(row.outcome not in GOOD))
            older += bool(newest and row.format_version and row.format_version < newest)
            if as_json:
                print(json.dumps({"path": row.path} | row.to_dict()), file=output, flush=True)
            elif row.outcome != "error":
                print(*map(plain, describe(row)), sep="\n", file=output, flush=True)
            for notice in getattr(row, "notices", ()):
                member = "" if row.member is None else f" [{row.member}]"
                complain(f"{row.path}{member}: {notice}")
            if row.error:
                complain(row.error)
    if (total := counts.total()) > 1:
        seconds = time.monotonic() - started
        tally = ", ".join(f"{outcome}: {count}" for outcome, count in counts.most_common())
        complain(f"{tally}; {seconds:.1f} s ({total / seconds:.1f} pictures/s)")
    if older:
        complain(
            f"skipped outputs in an older format: {older}; to have them in version {newest}, "
            "delete them and run this again"
        )
    return status


@contextmanager
def _standard_output_reserved() -> Iterator[TextIO]:
    """What a library prints, as Ray does when a worker dies, goes to standard error."""
    output = sys.stdout
    with redirect_stdout(sys.stderr):
        yield output


@contextmanager
def progress(total: int | None) -> Iterator[Callable[[], None]]:
    """Gives a function that counts a picture, from any thread. Shards leave `total` unknown."""
    if total == 1 or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[rate]:.1f} pictures/s"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        auto_refresh=False,  # each picture redraws it
        redirect_stdout=sys.stdout.isatty(),  # else results would leave a pipe for the terminal
    )
    task = bar.add_task("", total=total, rate=0.0)
    drawn = 0.0

    def advance() -> None:
        nonlocal drawn
        bar.advance(task)
        if time.monotonic() - drawn > REDRAW_SECONDS:
            bar.update(task, rate=bar.tasks[0].speed or 0.0, refresh=True)
            drawn = time.monotonic()

    with bar:
        yield advance
