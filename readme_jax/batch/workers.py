"""The processes or threads that keep every core busy with a job's pictures.

Processes are used where possible, because threads contend for Python's global lock between calls to
decoders and networks. The standard process pool is not used: one crash fails every task that it
holds, and on Windows it takes only 61 workers.
"""

import atexit
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cv2

from readme_jax.batch.jobs import CRASHED, AnyJob, Outcome
from readme_jax.batch.tasks import Task
from readme_jax.errors import InternalFailure
from readme_jax.records.places import is_url

# A spawned process, unlike a forked one, must import everything again. So where forking is not
# possible, threads are used unless there are at least this many files for each worker.
MIN_FILES_PER_SPAWNED_WORKER = 8
# A picture gets an error after this many workers have died on it. One death may be a coincidence.
MAX_DEATHS = 2
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
EXIT_SECONDS = 5  # how long to wait for the exit code of a worker whose pipe has closed
KILLED_EXIT_CODE = -9  # how `multiprocessing` reports SIGKILL


class Workers:
    """Runs a job on `count` cores. Any thread may hand it a picture."""

    def __init__(self, job: AnyJob, count: int, processes: bool) -> None:
        self.job, self.count = job, count
        self._processes = [_Process(job) for _ in range(count if processes else 0)]
        # At exit, `multiprocessing` would send SIGTERM, which workers ignore, and wait for them.
        atexit.register(self.close)
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        for process in self._processes:
            self._idle.put(process)
        # Each thread waits for one of the processes, or does the work itself if there are none.
        self._threads = ThreadPoolExecutor(count)

    @classmethod
    def best_for(cls, job: AnyJob, count: int, pictures: float) -> "Workers":
        """Returns workers that are processes, unless threads suit this job better."""
        # Normally the job is loaded first, so that forked workers share its models. If the C2PA
        # records are in a bucket, each worker loads after the fork instead, because loading starts
        # the bucket client's thread, and a process with several threads cannot safely fork.
        loads_later = is_url(str(job.options.records)) and job.wanted_device() == "cpu"
        on_gpu = not loads_later and job.load() == "cuda"  # only threads can share a GPU session
        worthwhile = _can_fork() or pictures >= MIN_FILES_PER_SPAWNED_WORKER * count
        return cls(job, count, processes=worthwhile and not on_gpu)

    def run(self, task: Task) -> "Future[Any]":
        """Starts on a local file, which the worker reads and writes itself. The result is a row."""
        return self._threads.submit(self._call, "__call__", task)

    def run_block(self, tasks: list[Task]) -> "Future[Any]":
        """Starts on several local files in one call. The result is a list of their rows."""
        return self._threads.submit(self._call_for_block, tasks)

    def work(self, task: Task) -> "Future[Outcome]":
        """Starts on a picture that is in memory."""
        return self._threads.submit(self._call, "work", task)

    def close(self) -> None:
        """Drops the pictures that have not started, and kills the processes.

        That is safe in the middle of a picture, since an output appears whole or not at all.
        """
        atexit.unregister(self.close)
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.end()

    def _call_for_block(self, tasks: list[Task]) -> Any:
        if self._processes:
            process = self._idle.get()
            try:
                if (rows := process.call("run_all", tasks)) is not None:
                    return rows
            finally:
                self._idle.put(process)
        # There are no processes, or one crashed. Running the files singly isolates the bad one.
        return [self._call("__call__", task) for task in tasks]

    def _call(self, method: str, task: Task) -> Any:
        if not self._processes:
            return getattr(self.job, method)(task)
        process = self._idle.get()
        try:
            for _ in range(MAX_DEATHS):
                if (answer := process.call(method, task)) is not None:
                    return answer
            was_killed = process.was_killed
        finally:
            self._idle.put(process)
        row = self.job.failure(task, f"{task.name} {CRASHED}")
        if was_killed:
            row = replace(row, fault=InternalFailure)
        return Outcome(row, retry=was_killed) if method == "work" else row


class _Process:
    """One worker process, which is replaced if it dies."""

    def __init__(self, job: AnyJob) -> None:
        self._job = job
        # Whether the last death was by SIGKILL, which Linux sends when memory runs out. A decoder
        # that crashes on a damaged picture dies of another signal.
        self.was_killed = False
        self._has_ended = False
        self._restarting = threading.Lock()  # `end` is called from another thread than `call`
        self._start()

    def call(self, method: str, task: Task | list[Task]) -> Any:
        """Returns the result of the job's method, or None if the process died."""
        try:
            self._pipe.send((method, task))
            return self._pipe.recv()
        except (EOFError, OSError):
            with self._restarting:
                if self._has_ended:
                    raise InternalFailure("the batch was stopped") from None
                self._process.join(EXIT_SECONDS)
                self.was_killed = self._process.exitcode == KILLED_EXIT_CODE
                self._kill()
                self._pipe.close()
                self._start()
            return None

    def end(self) -> None:
        """Kills the process for good."""
        with self._restarting:
            self._has_ended = True
            self._kill()

    def _kill(self) -> None:
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        forking = _can_fork()
        context: Any = multiprocessing.get_context("fork" if forking else "spawn")
        self._pipe, theirs = context.Pipe()
        # A spawned process gets a fresh copy of the job, without the loaded models.
        job = self._job if forking else replace(self._job)
        self._process = context.Process(target=_serve, args=(job, theirs), daemon=True)
        with _stop_signals_blocked(spawning=not forking):
            self._process.start()
        theirs.close()


@contextmanager
def _stop_signals_blocked(spawning: bool) -> Iterator[None]:
    """Blocks SIGINT and SIGTERM while a worker starts, so Ctrl-C prints no traceback from it."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    if spawning:
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # now, since starting it unblocks the signals
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _can_fork() -> bool:
    """Returns whether this is Linux and the process has one thread.

    A forked child would wait for ever on any lock that another thread held at the time.
    """
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _serve(job: AnyJob, pipe: Any) -> None:
    """Runs in a worker process, and answers the parent's calls until it is killed."""
    cv2.setNumThreads(job.options.threads or 1)
    # A terminal or a scheduler signals the whole group of processes. The worker carries on, so that
    # the parent can let it finish its picture.
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    while True:
        try:
            method, task = pipe.recv()
            pipe.send(getattr(job, method)(task))
        except (EOFError, OSError):  # the parent has gone
            os._exit(1)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
