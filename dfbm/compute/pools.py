"""Pools on which tasks run: the current dask client if there is one, and otherwise threads.

`in_order` feeds a pool a stream of tasks, a bounded number at a time. No graph of the whole run is
built, so the memory of the client and the scheduler stays flat however long the run is.
"""

import math
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from typing import Any, Protocol

import psutil

from dfbm.compute.chunks import Job, MemoryNeed

_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C takes effect only when a wait ends
_BACKLOG = 8  # times the tasks in flight: so many results may wait for a slow earlier task
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")

_this_thread = threading.local()  # in a pool's thread, `abandoned` is set once the pool is closed


class Pool(Protocol):
    """Workers that run jobs, and hold the values that the jobs share."""

    @property
    def max_in_flight(self) -> int:
        """How many jobs to have started and unfinished, to keep every worker busy."""

    def check(self, need: MemoryNeed) -> None:
        """Refuse a run that the workers cannot do."""

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value once, and return a handle that stands for it among a job's arguments."""

    def share_rows(self, array: Any, start: int, stop: int) -> list[Any]:
        """Return handles for the pieces that make up array[start:stop], a NumPy or dask array."""

    def start(self, number: int, job: Job) -> None:
        """Submit a job, whose result `finished` will give under this number."""

    def finished(self) -> list[tuple[int, Any]]:
        """Wait for at least one job, and return the numbers and results of those that are done."""

    def compute(self, graphs: list[Any]) -> list[Any]:
        """Return the values of some dask.delayed objects. No job may be running."""

    def close(self) -> None:
        """Drop the jobs that have not started."""


class ThreadPool:
    """A pool of as many threads as dask's own scheduler would use, or of only one."""

    def __init__(self, *, one_thread: bool = False) -> None:
        import dask
        from dask.system import CPU_COUNT

        if one_thread or dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS:
            self._count = 1
        else:
            self._count = int(dask.config.get("num_workers", None) or CPU_COUNT)
        self._abandoned = threading.Event()
        self._executor = ThreadPoolExecutor(
            self._count, "dfbm", initializer=_enter_thread, initargs=(self._abandoned,)
        )
        self._running: dict[Future[Any], int] = {}

    @property
    def max_in_flight(self) -> int:
        return 2 * self._count

    def check(self, need: MemoryNeed) -> None:
        need.check(psutil.virtual_memory().total, self._count, "this machine")

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def share_rows(self, array: Any, start: int, stop: int) -> list[Any]:
        return [array[start:stop]]

    def start(self, number: int, job: Job) -> None:
        self._running[self._executor.submit(*job)] = number

    def finished(self) -> list[tuple[int, Any]]:
        done: set[Future[Any]] = set()
        while self._running and not done:
            done = wait(self._running, _WAKE_SECONDS, FIRST_COMPLETED).done
        return [(self._running.pop(future), future.result()) for future in done]

    def compute(self, graphs: list[Any]) -> list[Any]:
        from dask.base import compute

        return list(compute(*graphs))

    def close(self) -> None:
        self._abandoned.set()
        self._executor.shutdown(cancel_futures=True)


def _enter_thread(abandoned: threading.Event) -> None:
    _this_thread.abandoned = abandoned


def stop_if_abandoned() -> None:
    """End the running task if its pool of threads has been closed.

    A long task calls this between its steps, so that Ctrl-C need not wait for the whole of it.
    """
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned and abandoned.is_set():
        raise CancelledError


def current_pool(*, one_thread: bool = False) -> Pool:
    """Return a new pool on the current dask client, or on threads if there is no client."""
    if "distributed" in sys.modules:  # otherwise there is no client, and no need to import it
        from dfbm.compute.cluster import ClusterPool, current_client

        if client := current_client():
            return ClusterPool(client)
    return ThreadPool(one_thread=one_thread)


@contextmanager
def open_pool(need: MemoryNeed, *, one_thread: bool = False) -> Iterator[Pool]:
    """Open the current pool for one run, unless its workers cannot do that run."""
    with closing(current_pool(one_thread=one_thread)) as pool:
        pool.check(need)
        yield pool


def require_compatible_cluster() -> None:
    """Refuse a cluster on another Python, before dask itself sends it a lazy graph."""
    current_pool().close()  # a pool checks this as it is made


def current_worker() -> Any:
    """Return the dask worker that runs the calling task, or None outside a worker."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return get_worker()
    return None


def identity(value: Any) -> Any:
    """Return the value. `partial(identity, value)` is a task whose value dask leaves unopened."""
    return value


def in_order(
    pool: Pool, jobs: Iterable[Job], max_pending: float = math.inf
) -> Generator[Any, None, None]:
    """Run the jobs and yield their results in order, so that sums do not depend on timing.

    No more than `max_pending` jobs are running, or done and waiting for their turn.
    """
    unstarted = enumerate(jobs)
    results: dict[int, Any] = {}
    running = 0
    next_number = 0

    def has_room() -> bool:
        limit = pool.max_in_flight
        backlog = len(results)
        return running < limit and backlog < _BACKLOG * limit and running + backlog < max_pending

    while True:
        while has_room():
            numbered_job = next(unstarted, None)
            if numbered_job is None:
                break
            pool.start(*numbered_job)
            running += 1
        if not running:
            return
        for number, result in pool.finished():
            results[number] = result
            running -= 1
        while next_number in results:
            yield results.pop(next_number)
            next_number += 1
