"""Time contenders against one another within one run."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager


def seconds(action: Callable[[], object]) -> float:
    """The time of one call. Allocating the result counts; freeing it does not."""
    start = time.perf_counter()
    result = action()
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def race(actions: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds, after one warm-up. They take turns, so a slow spell hits them all."""
    times = [{name: seconds(action) for name, action in actions.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(row[name] for row in times[1:]) for name in actions}


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Pin this thread, and the threads and processes that it starts (Linux only)."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
