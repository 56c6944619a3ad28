"""Limits NumPy's BLAS to one thread while our own threads use every core.

Idle BLAS threads busy-wait between calls, which would use up the time that a second core gains.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

import numpy  # noqa: F401  (The controller knows only the libraries that are already loaded.)
from threadpoolctl import ThreadpoolController

_libraries = ThreadpoolController().select(user_api="blas")
_lock = Lock()
_limit = ExitStack()  # holds the limit on threads while any batch is running
_users = 0  # the number of batches that are running


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread within the block.

    The limit applies to the whole process. If several threads are in such a block, it is lifted
    only when the last of them leaves.
    """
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
