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
    left, early = deque(tasks), dict[Task, Future[Row]]()
    on_gpu = job.load() == "cuda"  # threads can share one
    if on_gpu or not (_can_fork() or len(tasks) >= FILES_WORTH_SPAWNING * workers):
        yield from _in_order(ThreadPoolExecutor(workers), job, left, workers, early)
        return
    while left:
        try:
            yield from _in_order(_processes(job, workers), _work, left, workers, early)
        except BrokenExecutor:  # a decoder crashed, or memory ran out: try the first file alone
            task = left.popleft()
            try:
                yield from _in_order(_processes(job, 1), _work, deque([task]), 1, early)
            except BrokenExecutor:
                yield job.failure(task, f"{task.name} {CRASHED}")


def _in_order(
    pool: Executor,
    work: Callable[[Task], Row],
    left: deque[Task],
    workers: int,
    early: dict[Task, Future[Row]],
) -> Iterator[Row]:
    """Takes a task off `left` only once its row is in.

    Args:
        early: what was finished before its turn when a pool broke. Done again, it would only be
            `skipped`, and its notices lost.
    """
    running: deque[Future[Row]] = deque()
    try:
        while left:
            while len(running) < min(len(left), QUEUED_PER_WORKER * workers):
                task = left[len(running)]
                running.append(early.pop(task) if task in early else pool.submit(work, task))
            row = running[0].result()
            running.popleft()
            left.popleft()
            yield row
    finally:
        pool.shutdown(cancel_futures=True)
        for task, future in zip(left, running, strict=False):
            if future.done() and not future.cancelled() and not future.exception():
                early[task] = future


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
