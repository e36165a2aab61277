"""Time the sides of a comparison in turns, so that a busy moment falls on all of them."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from statistics import median
from typing import TypeAlias

from threadpoolctl import threadpool_limits

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError

Side: TypeAlias = Callable[[], object]

TURN_SECONDS, WHOLE_TURN_SECONDS = 0.02, 0.3
LEAST_ROUNDS = 3


def in_turns(
    sides: Sequence[Side], seconds: float, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Seconds a call for each side: the median, over its turns, of the mean within a turn."""
    turns: list[list[float]] = [[] for _ in sides]
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline or len(turns[0]) < LEAST_ROUNDS:
        for side, times in zip(sides, turns, strict=True):
            times.append(_turn(side, clock))
    return [median(times) for times in turns]


def on_one_core(sides: Sequence[Side], seconds: float) -> list[float]:
    """By this process's CPU time, which counts all of its threads and no other program."""
    with pinned(cores=1):
        return in_turns(sides, seconds, time.process_time)


def in_whole_passes(
    sides: Sequence[Side],
    count: int,
    seconds: float,
    clock: Callable[[], float] = time.process_time,
) -> list[float]:
    """Seconds a call for each side: the mean over whole passes of `count` calls, taken in turn.

    A few inputs cost far more than the rest, and a median would miss them. A machine's speed
    drifts within seconds, so a turn is one call.
    """
    totals, calls, deadline = [0.0] * len(sides), 0, time.monotonic() + seconds
    while not calls or calls % count or time.monotonic() < deadline:
        calls += 1
        for number, side in enumerate(sides):
            start = clock()
            side()
            totals[number] += clock() - start
    return [total / calls for total in totals]


def _turn(side: Side, clock: Callable[[], float]) -> float:
    # One call brings back into the cache what the other side pushed out. A long one is a turn.
    deadline, start = time.perf_counter() + WHOLE_TURN_SECONDS, clock()
    side()
    if time.perf_counter() > deadline:
        return clock() - start
    calls, deadline, start = 0, time.perf_counter() + TURN_SECONDS, clock()
    while calls == 0 or time.perf_counter() < deadline:
        side()
        calls += 1
    return (clock() - start) / calls


@contextmanager
def pinned(cores: int) -> Iterator[None]:
    """Hold this thread, and those that it starts, to `cores` cores, and BLAS to one thread."""
    allowed = os.sched_getaffinity(0)
    require(len(allowed) >= cores, f"this measure needs {cores} cores")
    os.sched_setaffinity(0, sorted(allowed)[-cores:])
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, allowed)


def over_batches(function: Callable[[Array], object], inputs: Array, size: int) -> Side:
    """Each call takes the next `size` inputs, so that no cache learns one image."""
    require(len(inputs) >= size, f"a batch of {size} needs more than {len(inputs)} images")
    batches = cycle([inputs[at : at + size] for at in range(0, len(inputs) - size + 1, size)])
    return lambda: function(next(batches))


def require(holds: object, otherwise: str) -> None:
    """A time means nothing if the answer was wrong."""
    if not holds:
        raise CleannError(f"The benchmark cannot go on: {otherwise}.")
