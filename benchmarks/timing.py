"""Time contenders against one another within one run."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

_WARM_BYTES = 12 * 10**8


def seconds(action: Callable[[], object]) -> float:
    """Time one call. Allocating the result counts; freeing it does not."""
    # A virtual machine hands idle memory back to its host, and whoever next touches that memory
    # pays several times the usual page fault. So every call starts from memory just used.
    np.ones(_WARM_BYTES, np.uint8)
    start = time.perf_counter()
    result = action()
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def turns(actions: Mapping[str, Callable[[], object]], rounds: int) -> list[dict[str, float]]:
    """Time the actions in rounds, after a warm-up. They take turns, so a slow spell hits all."""
    times = [{name: seconds(action) for name, action in actions.items()} for _ in range(rounds + 1)]
    return times[1:]


def race(actions: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Return the median seconds of each action, as `turns` times them."""
    times = turns(actions, rounds)
    return {name: statistics.median(row[name] for row in times) for name in actions}


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Pin this thread, and the threads and processes that it starts (Linux only)."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
