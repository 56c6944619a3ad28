"""Starting and ending the process. Only the command may change such global settings."""

import atexit
import ctypes
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from readme_jax.cli import signals

# The numbers of two of glibc's `mallopt` settings.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
# Allocations up to this size come from the heap, and larger ones from `mmap`. It is the highest
# threshold that older glibc accepts.
MAX_HEAP_BLOCK_BYTES = 32 << 20
MAX_FREE_HEAP_BYTES = 256 << 20  # freed memory that is kept for reuse

_abandons_threads = False


def set_up() -> None:
    # Our JAX work is too small for a GPU, and JAX would take the memory that onnxruntime needs.
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would busy-wait
    atexit.register(gc.freeze)  # skips the last garbage collection, which takes 0.2 s with JAX
    if not sys.warnoptions:
        # Pillow's warnings about damaged metadata name no file, so they help nobody in a batch.
        warnings.simplefilter("ignore")
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Makes glibc keep freed memory for reuse.

    By default it returns large arrays to the system at once, and mapping fresh pages for the next
    picture takes a sixth of the time of signing.
    """
    with suppress(AttributeError, OSError, TypeError):  # the C library is not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, MAX_HEAP_BLOCK_BYTES)
        mallopt(M_TRIM_THRESHOLD, MAX_FREE_HEAP_BYTES)


@contextmanager
def importing() -> Iterator[None]:
    """Pauses garbage collection during slow imports, then exempts the new objects from it.

    Modules last as long as the process, so searching them for garbage is wasted time.
    """
    gc.disable()
    try:
        with signals.exiting_at_once():
            yield
    finally:
        gc.freeze()
        gc.enable()


def abandon_threads() -> None:
    """Lets the process exit without joining its threads, which a stalled store may hold up."""
    global _abandons_threads
    _abandons_threads = True


def with_quick_exit(main: Callable[[], int]) -> int:
    """Runs `main`, and arranges for the process to exit without freeing its modules one by one.

    That saves a twentieth of a short run. Other exit handlers still run first.
    """
    status: int | None = None

    @atexit.register  # handlers run in reverse order, so this one is the last
    def leave() -> None:
        if status is not None:
            with suppress(OSError, ValueError):  # if flushing fails, Python exits as usual
                for stream in filter(None, (sys.stdout, sys.stderr)):
                    stream.flush()
                os._exit(status)

    status = main()
    # Run the exit handlers now, because a normal exit would first wait for any stuck threads.
    if _abandons_threads:
        atexit._run_exitfuncs()
    return status
