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

from readme_jax.batch.jobs import Job
from readme_jax.batch.plan import Task
from readme_jax.batch.rows import Row

# Decoders and networks release the GIL, so a few threads scale, start at once, and can share a
# GPU. Past that the Python between them is the limit, and processes repay their slow start.
MOST_THREADS = 4
FILES_WORTH_A_PROCESS = 8
QUEUED_PER_WORKER = 8  # names, not pictures: enough that one slow file idles no core

_job: Job


def run(job: Job, tasks: Sequence[Task], workers: int) -> Iterator[Row]:
    """One row for each task, in order."""
    many = len(tasks) >= FILES_WORTH_A_PROCESS * workers
    if workers <= MOST_THREADS or not many or job.load() == "cuda":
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
                yield job.failure(task, f"{task.path} crashed its worker, or used up the memory")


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
    spawn = multiprocessing.get_context("spawn")  # sessions and JAX do not survive a fork
    return ProcessPoolExecutor(workers, spawn, _start, (replace(job),))


def _start(job: Job) -> None:
    global _job
    _job = job
    cv2.setNumThreads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent winds the pool down
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(task: Task) -> Row:
    return _job(task)
