"""Running a job over many files on every core, with only a few of them in memory at a time."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from dataclasses import replace

import cv2

from readme_jax.batch.jobs import CRASHED, Job
from readme_jax.batch.plan import Task
from readme_jax.batch.rows import Row

# Threads wait for each other in all the Python between decoders and networks, so processes do the
# work. A forked one is ready at once, but a spawned one must import everything again.
FILES_WORTH_SPAWNING = 8  # for each worker
QUEUED_PER_WORKER = 8  # names, not pictures: enough that one slow file idles no core

_job: Job


def run(job: Job, tasks: Sequence[Task], workers: int) -> Iterator[Row]:
    """One row for each task, in order."""
    worth_it = _can_fork() or len(tasks) >= FILES_WORTH_SPAWNING * workers
    if workers == 1 or not worth_it or job.load() == "cuda":  # threads can share a GPU
        yield from _in_order(ThreadPoolExecutor(workers), job, deque(tasks), workers)
        return
    left = deque(tasks)
    while left:
        try:
            yield from _in_order(_processes(job, workers), _work, left, workers)
        except BrokenExecutor:  # a decoder crashed, or memory ran out: try the first file alone
            task = left.popleft()
            try:
                yield from _in_order(_processes(job, 1), _work, deque([task]), 1)
            except BrokenExecutor:
                yield job.failure(task, f"{task.name} {CRASHED}")


def _in_order(
    pool: Executor, work: Callable[[Task], Row], left: deque[Task], workers: int
) -> Iterator[Row]:
    """Takes a task off `left` only once its row is in."""
    running: deque[Future[Row]] = deque()
    try:
        while left:
            while len(running) < min(len(left), QUEUED_PER_WORKER * workers):
                running.append(pool.submit(work, left[len(running)]))
            row = running.popleft().result()
            left.popleft()
            yield row
    finally:
        pool.shutdown(cancel_futures=True)


def _processes(job: Job, workers: int) -> Executor:
    if _can_fork():
        return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (job,))
    unloaded = replace(job)
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start, (unloaded,))


def _can_fork() -> bool:
    """Only with no other thread, since any might hold a lock. Linux lists even native ones."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _start(job: Job) -> None:
    global _job
    _job = job
    cv2.setNumThreads(job.options["threads"])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent winds the pool down
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(task: Task) -> Row:
    return _job(task)
