"""The command's messages and its progress display.

File names and captions come from strangers, so control characters in them are escaped, and the
terminal never obeys them.
"""

import io
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from readme_jax.secrecy import censored
from readme_jax.urls import without_credentials

REDRAW_SECONDS = 0.1  # the least time between two drawings of the progress bar
# In a log file, a line of progress comes after this long. The interval then doubles, up to a limit.
FIRST_LINE_SECONDS = 10
MAX_LINE_INTERVAL_SECONDS = 60

_steps = logging.getLogger("readme_jax.verdict")


def plain(text: str) -> str:
    """Returns the text with every unprintable character written as an escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(message: str) -> None:
    """Prints one line on standard error, with any key or credential in it withheld."""
    sys.stderr.write(f"readme-jax: {plain(censored(without_credentials(message)))}\n")
    sys.stderr.flush()


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(record.getMessage())


def set_up() -> None:
    """Makes any text printable in any encoding, and shows the library's warnings as our own."""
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


@contextmanager
def progress(total: int | Callable[[], int | None] | None) -> Iterator[Callable[[], None]]:
    """Shows progress during the block, and yields a function to call after each picture.

    Args:
        total: the number of pictures, or None if it is unknown. It may be a function that returns
            either, for a number that becomes known later.
    """
    get_total = total if callable(total) else lambda: total
    if get_total() == 1:
        yield lambda: None
        return
    with (_bar if sys.stderr.isatty() else _lines)(get_total) as advance:
        yield advance


@contextmanager
def _lines(get_total: Callable[[], int | None]) -> Iterator[Callable[[], None]]:
    """Prints a line now and then, for a log file. It does so even if nothing has been finished."""
    done, started = 0, time.monotonic()
    counting, ended = threading.Lock(), threading.Event()

    def advance() -> None:
        nonlocal done
        with counting:
            done += 1

    def print_lines() -> None:
        interval = FIRST_LINE_SECONDS
        while not ended.wait(interval):
            total, seconds = get_total(), time.monotonic() - started
            count = f"{done:,}" if total is None else f"{done:,} of {total:,}"
            complain(f"progress: {count} in {seconds:.0f} s ({done / seconds:.1f} pictures/s)")
            interval = min(2 * interval, MAX_LINE_INTERVAL_SECONDS)

    threading.Thread(target=print_lines, daemon=True).start()
    try:
        yield advance
    finally:
        ended.set()


@contextmanager
def _bar(get_total: Callable[[], int | None]) -> Iterator[Callable[[], None]]:
    """Draws a progress bar on the terminal. Lines for standard error appear above it."""
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[rate]:.1f} pictures/s"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        auto_refresh=False,  # `advance` redraws it, so it needs no thread of its own
        redirect_stdout=False,
    )
    task = bar.add_task("", total=get_total(), rate=0.0)
    drawn = 0.0

    def advance() -> None:
        nonlocal drawn
        bar.advance(task)
        if time.monotonic() - drawn > REDRAW_SECONDS:
            bar.update(task, total=get_total(), rate=bar.tasks[0].speed or 0.0, refresh=True)
            drawn = time.monotonic()

    with bar:
        yield advance
