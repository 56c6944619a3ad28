"""Settings for the whole process, which the command may choose and the library may not."""

import atexit
import ctypes
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST_KEPT, MOST_KEPT = 32 << 20, 256 << 20  # bytes; older glibc accepts no larger array


def set_up() -> None:
    # Our JAX work is too small for a GPU, and JAX would take the memory that onnxruntime needs.
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on our cores
    atexit.register(gc.freeze)  # a last search for garbage among JAX's objects takes 0.2 s
    if not sys.warnoptions:
        warnings.simplefilter("ignore")  # Pillow's, about damaged metadata, name no file
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands large arrays back at once, and mapping them again takes a sixth of signing."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)
        mallopt(M_TRIM_THRESHOLD, MOST_KEPT)


@contextmanager
def importing() -> Iterator[None]:
    """Modules live for ever, so searching them for garbage is wasted, now and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def with_quick_exit(main: Callable[[], int]) -> int:
    """Once all else is wound up, leaves without freeing each module, a twentieth of a short run."""
    status: int | None = None

    @atexit.register  # first, so it is called last
    def leave() -> None:
        if status is not None:
            with suppress(OSError, ValueError):  # Python then reports it in the usual way
                for stream in filter(None, (sys.stdout, sys.stderr)):
                    stream.flush()
                os._exit(status)

    status = main()
    return status
