"""Hooks that time the stages of a call. They record nothing outside a `measuring` block."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

REST = "the rest"  # the name under which time outside every stage is reported


@dataclass
class Timing:
    """The times of one call, in seconds. A nested stage counts towards the outer stage."""

    total: float = 0.0
    networks: float = 0.0  # time in neural networks, which the stages' times also include
    stages: dict[str, float] = field(default_factory=dict)  # by name; they add up to `total`
    in_stage: bool = False  # whether a stage is being timed at this moment


_current: ContextVar[Timing | None] = ContextVar("timing", default=None)


@contextmanager
def measuring() -> Iterator[Timing]:
    """Times what this thread does in the block. The `Timing` is complete when the block ends."""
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
    """Adds the time of a block, or of a decorated function, to the stage called `name`.

    The block must not contain a generator's `yield`, or the consumer's time would be counted too.
    """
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
    """Adds the time of a block to `Timing.networks`, the part that a GPU could shorten."""
    started = time.perf_counter()
    try:
        yield
    finally:
        if timing := _current.get():
            timing.networks += time.perf_counter() - started
