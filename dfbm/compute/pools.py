"""Run a stream of tasks, a bounded number at a time, on the current dask client or on threads.

No graph of the whole run is ever built, so client and scheduler stay flat however long it is.
"""

import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import psutil

from dfbm.compute.chunks import MIB, readable

Job = tuple[Any, ...]  # a function and its arguments
_PROCESS_BYTES = 200 * MIB  # Python and the libraries
_thread = threading.local()


class Need(NamedTuple):
    """What a run asks of each worker's memory, in bytes."""

    task: int
    resident: int = 0
    setup: int = 0

    def check(self, limit: int, threads: int, whose: str) -> None:
        peak = _PROCESS_BYTES + self.resident + max(self.setup, threads * self.task)
        # A nanny ends its worker at 95%. A worker pauses at 80%, and goes on only once it is below.
        if peak > 0.95 * limit or _PROCESS_BYTES + self.resident > 0.8 * limit:
            raise ValueError(
                f"the plan needs {readable(peak)} of memory ({threads} × {readable(self.task)} for "
                f"tasks, {readable(self.resident)} for matrices), but {whose} has "
                f"{readable(limit)}: use a smaller chunk, fewer threads or fewer steps"
            )


class Pool(Protocol):
    @property
    def window(self) -> int:
        """How many tasks to keep in flight."""

    def check(self, need: Need) -> None:
        """Refuse a run that the workers cannot do."""

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value once, and return what stands for it in the arguments of a job."""

    def rows(self, array: Any, start: int, stop: int) -> list[Any]:
        """Stand-ins for pieces that make up array[start:stop], a NumPy or dask array."""

    def start(self, number: int, job: Job) -> None: ...

    def finished(self) -> list[tuple[int, Any]]:
        """Wait for at least one job, and return the numbers and results of those that are done."""

    def compute(self, graphs: list[Any]) -> list[Any]:
        """The values of some dask.delayed, while no job is running."""

    def close(self) -> None:
        """Drop what has not started."""


def hold(value: Any) -> Any:
    """The task that keeps a value on the workers."""
    return value


def stop_if_abandoned() -> None:
    """Called between the steps of a task, so that Ctrl-C need not wait for the whole of it."""
    if getattr(_thread, "abandoned", None) and _thread.abandoned.is_set():
        raise CancelledError


class Threads:
    """As many threads as dask's own scheduler would use."""

    def __init__(self) -> None:
        import dask
        from dask.system import CPU_COUNT

        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        self._count = 1 if serial else int(dask.config.get("num_workers", None) or CPU_COUNT)
        self._abandoned = threading.Event()
        joining = (_thread, "abandoned", self._abandoned)
        self._executor = ThreadPoolExecutor(self._count, "dfbm", setattr, joining)
        self._running: dict[Future[Any], int] = {}

    @property
    def window(self) -> int:
        return 2 * self._count

    def check(self, need: Need) -> None:
        need.check(psutil.virtual_memory().total, self._count, "this machine")

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def rows(self, array: Any, start: int, stop: int) -> list[Any]:
        return [array[start:stop]]

    def start(self, number: int, job: Job) -> None:
        self._running[self._executor.submit(*job)] = number

    def finished(self) -> list[tuple[int, Any]]:
        done, _ = wait(self._running, return_when=FIRST_COMPLETED)
        return [(self._running.pop(future), future.result()) for future in done]

    def compute(self, graphs: list[Any]) -> list[Any]:
        from dask.base import compute

        return list(compute(*graphs))

    def close(self) -> None:
        self._abandoned.set()
        self._executor.shutdown(cancel_futures=True)


def current_pool() -> Pool:
    if "distributed" in sys.modules:  # otherwise there is no client, and no need to import it
        from dfbm.compute.cluster import Cluster, current_client

        if client := current_client():
            return Cluster(client)
    return Threads()


def require_compatible_cluster() -> None:
    """For work that dask sends to the current client by itself. A pool checks as it is made."""
    current_pool().close()


def in_order(pool: Pool, jobs: Iterable[Job]) -> Generator[Any, None, None]:
    """The jobs' results in order, so that sums do not depend on which worker was quicker."""
    waiting = enumerate(jobs)
    results: dict[int, Any] = {}
    running = turn = 0
    while True:
        # Work goes on past a straggler, until the results that wait for it fill eight windows.
        while running < pool.window and len(results) < 8 * pool.window:
            if (item := next(waiting, None)) is None:
                break
            pool.start(*item)
            running += 1
        if not running:
            return
        for number, result in pool.finished():
            results[number] = result
            running -= 1
        while turn in results:
            yield results.pop(turn)
            turn += 1
