"""Hooks that say where the time of one call goes. They cost nothing unless `measuring` is on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

REST = "the rest"


@dataclass
class Timing:
    """In seconds. A stage that runs inside another counts towards the outer one."""

    total: float = 0.0
    networks: float = 0.0  # in whichever stages they ran
    stages: dict[str, float] = field(default_factory=dict)  # they add up to the total
    in_stage: bool = False


_current: ContextVar[Timing | None] = ContextVar("timing", default=None)


@contextmanager
def measuring() -> Iterator[Timing]:
    """Times what this thread does within the block. The result is whole once the block ends."""
    timing = Timing()
    token, started = _current.set(timing), time.perf_counter()
    try:
        yield timing
    finally:
        timing.total = time.perf_counter() - started
        timing.stages[REST] = timing.total - sum(timing.stages.values())
        _current.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Names a block or, as a decorator, a function. It must not span a generator's `yield`."""
    timing = _current.get()
    if timing is None or timing.in_stage:
        yield
        return
    timing.in_stage, started = True, time.perf_counter()
    try:
        yield
    finally:
        timing.stages[name] = timing.stages.get(name, 0.0) + time.perf_counter() - started
        timing.in_stage = False


@contextmanager
def in_network() -> Iterator[None]:
    """Marks the time that a GPU could shorten."""
    started = time.perf_counter()
    try:
        yield
    finally:
        if timing := _current.get():
            timing.networks += time.perf_counter() - started
