"""Resting NumPy's BLAS threads while ours fill the cores.

They spin between calls, and so would take all that a second core gains.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

import numpy  # noqa: F401  (The controller knows only the libraries that are already loaded.)
from threadpoolctl import ThreadpoolController

_libraries = ThreadpoolController().select(user_api="blas")
_lock, _limit, _users = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so where batches overlap, the last to end lifts it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries.limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
