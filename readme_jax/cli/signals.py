"""Stopping cleanly on Ctrl-C, and on the SIGTERM with which a scheduler ends a job.

Both signals raise `KeyboardInterrupt` in the main thread. This module imports nothing heavy, so
that the command can handle Ctrl-C from its first moment.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SHELL_SIGNAL_OFFSET = 128  # a shell reports death by signal N as the status 128 + N

received: signal.Signals | None = None  # the last signal that came
_is_deferring = False
_is_pending = False


def exit_status() -> int:
    """Returns the status of a command that was interrupted: 130 for Ctrl-C, 143 for SIGTERM."""
    return SHELL_SIGNAL_OFFSET + (received or signal.SIGINT)


def name() -> str:
    return "SIGTERM" if received == signal.SIGTERM else "Ctrl-C"


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    """Sets the SIGINT and SIGTERM handler for the block. An ignored signal stays ignored."""
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    if threading.current_thread() is not threading.main_thread():  # only that one may set handlers
        numbers = []
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def exiting_at_once() -> Iterator[None]:
    """Exits at once on SIGINT or SIGTERM. Use it around imports, which need no clean-up.

    Raising `KeyboardInterrupt` is unreliable during an import: a native module may turn it into an
    `ImportError`, or just print it.
    """
    with _handled_by(lambda number, frame: os._exit(SHELL_SIGNAL_OFFSET + number)):
        yield


@contextmanager
def interrupting() -> Iterator[None]:
    """Raises `KeyboardInterrupt` on SIGINT or SIGTERM, and notes which one it was."""

    def interrupt(number: int, frame: object) -> None:
        global received, _is_pending
        is_first, received = received is None, signal.Signals(number)
        if _is_deferring and is_first:  # a second signal gets through, in case the block is stuck
            _is_pending = True
        else:
            raise KeyboardInterrupt

    with _handled_by(interrupt):
        yield


@contextmanager
def deferred() -> Iterator[None]:
    """Holds an interruption back until the block ends, so that no line is printed only in part."""
    global _is_deferring, _is_pending
    _is_deferring = True
    try:
        yield
    finally:
        _is_deferring = False
    if _is_pending:
        _is_pending = False
        raise KeyboardInterrupt
