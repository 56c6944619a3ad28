"""Keeps the library working in a forked child, such as a data loader's worker.

A child inherits the parent's thread pools as objects, but none of their threads.
"""

import ctypes
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import cv2


def in_each_child(action: Callable[[], object]) -> None:
    """Runs `action` in every child that this process forks, on systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def abandon(thing: Any) -> None:
    """Leaks a reference to an object, so that it is never freed, even at exit.

    In a forked child, freeing an onnxruntime session would wait for ever for the parent's threads.
    """
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def _stop_opencv_threads_during_forks() -> None:
    """Stops OpenCV's thread pool before each fork, and restores its size afterwards.

    A child that inherited a running pool would crash when it resized the pool or exited.
    """
    restores: list[Callable[[], None]] = []

    def stop() -> None:
        restores.append(partial(cv2.setNumThreads, cv2.getNumThreads()))
        cv2.setNumThreads(1)

    def restore() -> None:
        restores.pop()()

    os.register_at_fork(before=stop, after_in_parent=restore, after_in_child=restore)


if hasattr(os, "register_at_fork"):
    _stop_opencv_threads_during_forks()
