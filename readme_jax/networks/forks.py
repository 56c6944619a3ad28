"""Letting a forked child go on working, as a data loader's does. It inherits no thread."""

import ctypes
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import cv2


def in_each_child(action: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def abandon(thing: Any) -> None:
    """Keeps it from being freed, even at exit: it would wait for threads that are not there."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def _rest_opencv_across_forks() -> None:
    """Its pool would crash the child that resizes it, or exits. It starts again on demand."""
    restores: list[Callable[[], None]] = []

    def stop() -> None:
        restores.append(partial(cv2.setNumThreads, cv2.getNumThreads()))
        cv2.setNumThreads(1)

    def restore() -> None:
        restores.pop()()

    os.register_at_fork(before=stop, after_in_parent=restore, after_in_child=restore)


if hasattr(os, "register_at_fork"):
    _rest_opencv_across_forks()
