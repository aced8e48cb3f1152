"""Where tasks run: on the current dask client, or else on threads."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import psutil

from dfbm.compute.tasks import Job, Need, Pool

_thread = threading.local()
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C takes effect only when a wait ends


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


def current_pool() -> Pool:
    if "distributed" in sys.modules:  # otherwise there is no client, and no need to import it
        from dfbm.compute.cluster import Cluster, current_client

        if client := current_client():
            return Cluster(client)
    return Threads()


def require_compatible_cluster() -> None:
    """For work that dask sends to the current client by itself. A pool checks as it is made."""
    current_pool().close()
