"""The processes or threads that keep every core busy with a job's pictures.

Threads wait for each other in all the Python between decoders and networks, so processes do the
work where they can. The standard pool is not used for them, because one crash fails all that it
holds, and on Windows it takes only 61 workers.
"""

import multiprocessing
import os
import queue
import signal
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cv2

from readme_jax.batch.jobs import CRASHED, AnyJob, Outcome
from readme_jax.batch.plan import Task

# A forked process is ready at once, but a spawned one must import everything again.
FILES_WORTH_SPAWNING = 8  # for each worker
MOST_DEATHS = 2  # on one picture; a single one may have had another cause
EXIT_SECONDS = 5  # how long to wait for the exit code of a worker whose pipe has closed
KILLED_EXIT_CODE = -9  # how `multiprocessing` reports SIGKILL


class Workers:
    """Runs a job on `count` cores. Any thread may hand it a picture."""

    def __init__(self, job: AnyJob, count: int, processes: bool) -> None:
        self.job, self.count = job, count
        self._processes = [_Process(job) for _ in range(count if processes else 0)]
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        for process in self._processes:
            self._idle.put(process)
        self._threads = ThreadPoolExecutor(count)  # each works itself, or waits for a process

    @classmethod
    def best_for(cls, job: AnyJob, count: int, pictures: float) -> "Workers":
        on_gpu = job.load() == "cuda"  # threads can share one
        worthwhile = _can_fork() or pictures >= FILES_WORTH_SPAWNING * count
        return cls(job, count, processes=worthwhile and not on_gpu)

    def run(self, task: Task) -> "Future[Any]":
        """Gives the row for a file that the worker reads and writes itself."""
        return self._threads.submit(self._call, "__call__", task)

    def work(self, task: Task) -> "Future[Outcome]":
        """Gives the outcome for a picture in memory."""
        return self._threads.submit(self._call, "work", task)

    def close(self) -> None:
        """Drops what has not started, and waits for the rest."""
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            process.end()

    def _call(self, method: str, task: Task) -> Any:
        if not self._processes:
            return getattr(self.job, method)(task)
        process = self._idle.get()
        try:
            for _ in range(MOST_DEATHS):
                if (answer := process.call(method, task)) is not None:
                    return answer
            was_killed = process.was_killed
        finally:
            self._idle.put(process)
        row = self.job.failure(task, f"{task.name} {CRASHED}")
        return Outcome(row, retry=was_killed) if method == "work" else row


class _Process:
    """One worker process, which is replaced if it dies."""

    def __init__(self, job: AnyJob) -> None:
        self._job = job
        # Whether the last death was by SIGKILL, which Linux sends when memory runs out. A decoder
        # that crashes on a damaged picture dies of another signal.
        self.was_killed = False
        self._start()

    def call(self, method: str, task: Task) -> Any:
        """Gives the method's result, or None if the process died."""
        try:
            self._pipe.send((method, task))
            return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(EXIT_SECONDS)
            self.was_killed = self._process.exitcode == KILLED_EXIT_CODE
            self.end()
            self._start()
            return None

    def end(self) -> None:
        self._process.kill()  # it is idle or dead, and holds nothing that needs winding up
        self._process.join()
        self._pipe.close()

    def _start(self) -> None:
        forking = _can_fork()
        context: Any = multiprocessing.get_context("fork" if forking else "spawn")
        self._pipe, theirs = context.Pipe()
        job = self._job if forking else replace(self._job)  # a copy leaves the models behind
        self._process = context.Process(target=_serve, args=(job, theirs), daemon=True)
        self._process.start()
        theirs.close()


def _can_fork() -> bool:
    """Forking is safe with no other thread, since any might hold a lock. Linux lists them all."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _serve(job: AnyJob, pipe: Any) -> None:
    cv2.setNumThreads(job.options.threads or 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent winds the workers down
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
