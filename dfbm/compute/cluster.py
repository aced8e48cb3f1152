"""The pool of a `distributed` client, whose workers may come, go and die.

The pool refuses a cluster that runs another Python or another dfbm than the client, and checks each
worker that joins later. A watchdog notices a run that makes no progress: it says so, and stops the
run if waiting cannot help. docs/reference/clusters.md lists the cases.
"""

import asyncio
import inspect
import itertools
import math
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from dask.base import is_dask_collection
from distributed import Client, KilledWorker, LocalCluster
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError
from tqdm import tqdm

from dfbm.compute import worker_plugin
from dfbm.compute.chunks import Job, MemoryNeed
from dfbm.compute.worker_plugin import TOPIC
from dfbm.model.formatting import counted
from dfbm.sampling.draw import MIB
from dfbm.version import __version__

_POLL_SECONDS = 2  # between two looks at the workers
_TASK_RETRIES = 10  # of a task that the scheduler has given up, because its workers died
_PIECE_VALUES = MIB // 2  # of the user's noise: few enough to travel inside a task

_LOSSES_TO_WARN = 3  # workers that are lost while no task finishes
_PAUSE_SECONDS_TO_WARN = 10
_PAUSE_SECONDS_TO_STOP = 60
_QUIET_SECONDS_TO_WARN = 120  # without a finished task; it doubles after each warning

_MEMORY_ADVICE = "see their logs, and give them more memory or use a smaller chunk"
_SCHEDULER_LOST = (
    "the scheduler was lost, or it cancelled the run: run the same command again to resume"
)


def current_client() -> Any:
    """Return the current `distributed` client, or None if there is none or it has been closed."""
    try:
        client = Client.current()
    except ValueError:
        return None
    # One that has lost its scheduler still counts, or the run would move to this machine unasked.
    return None if client.status in ("closing", "closed") else client


def _require_dfbm(who: str, version: str | None, client_version: str = __version__) -> None:
    """Refuse a scheduler or worker whose dfbm is missing, or is not the client's version."""
    if version != client_version:
        fault = f"has dfbm {version}" if version else "cannot import dfbm"
        raise RuntimeError(
            f"{who} {fault}, but the client has {client_version}: install the same everywhere"
        )


def _require_python(who: str, version: str) -> None:
    """Refuse a scheduler or worker whose minor version of Python is not the client's."""
    remote = ".".join(version.split(".")[:2])
    local = "{}.{}".format(*sys.version_info)
    if remote != local:
        raise RuntimeError(
            f"{who} runs Python {remote}, but the client runs {local}: use the same everywhere"
        )


def _require_python_everywhere(client: Any) -> None:
    """Check the whole cluster without sending it a function, which can crash another Python."""
    versions = client.get_versions()
    _require_python("the scheduler", versions["scheduler"]["host"]["python"])
    for address, worker in versions["workers"].items():
        if isinstance(worker, dict) and "host" in worker:  # one that is leaving does not answer
            _require_python(f"worker {address}", worker["host"]["python"])


def _pickled_as_source(expression: str) -> tuple[Any, ...]:
    """Return a `__reduce__` value that runs the text of `worker_plugin`, then the expression."""
    source = inspect.getsource(worker_plugin)
    return eval, (f"(lambda n: exec({source!r}, n) or eval({expression!r}, n))({{}})", {})


class _PortablePlugin(worker_plugin.ReportVersions):
    """The worker plugin, in a form that can be unpickled where dfbm is not installed."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _pickled_as_source("ReportVersions()")


class _PortableVersionQuery:
    """The function `installed_version`, in a form that can be unpickled without dfbm."""

    def __call__(self) -> str | None:
        return worker_plugin.installed_version()

    def __reduce__(self) -> tuple[Any, ...]:
        return _pickled_as_source("installed_version")


class _WorkerState(NamedTuple):
    """What the scheduler knows of one worker."""

    address: str
    memory_limit: int  # in bytes; 0 if there is none
    threads: int
    paused: bool  # dask pauses a worker that is near its memory limit
    executing: int  # the number of its running tasks


def _worker_states(dask_scheduler: Any) -> list[_WorkerState]:
    """List the workers. This runs on the scheduler, which dask passes under that name."""
    return [
        _WorkerState(
            address=worker.address,
            memory_limit=worker.memory_limit,
            threads=worker.nthreads,
            paused=worker.status.name == "paused",
            executing=len(worker.executing),
        )
        for worker in dask_scheduler.workers.values()
    ]


def _print_notice(message: str) -> None:
    tqdm.write(message, sys.stderr)


class _Watchdog:
    """Watches the workers between finished tasks. All times are those of `time.monotonic`."""

    def __init__(self, now: float) -> None:
        self._alive: set[str] | None = None  # addresses; None before the first look
        self._most_workers = 0
        self.reset(now)

    def reset(self, now: float) -> None:
        """Start counting again, because a task has finished."""
        self._seen = set(self._alive or ())
        self._lost = 0
        self._last_finished = now
        self._last_unpaused = now
        self._quiet_seconds = _QUIET_SECONDS_TO_WARN
        self._warned_of_pause = False

    def check(self, now: float, workers: Sequence[_WorkerState], joined: Iterable[str]) -> None:
        """Warn or raise if the run is stuck. `joined` has the workers started since the last look.

        A worker may start and die between two looks, and then shows only in `joined`.
        """
        alive = {worker.address for worker in workers}
        if not alive and self._alive != alive:
            _print_notice("waiting for a worker")
        self._alive = alive
        self._most_workers = max(self._most_workers, len(alive))
        self._seen |= {*alive, *joined}
        self._check_losses(len(self._seen - alive))
        self._check_pause(now, workers)
        if alive and now - self._last_finished > self._quiet_seconds:
            count = counted(len(alive), "worker")
            _print_notice(f"no task has finished for {self._quiet_seconds} s, on {count}")
            self._quiet_seconds *= 2

    def _check_losses(self, lost: int) -> None:
        message = f"{lost} workers were lost, and no task finished meanwhile"
        if lost >= 2 * (_LOSSES_TO_WARN + self._most_workers):
            raise RuntimeError(f"workers keep dying ({message}): {_MEMORY_ADVICE}")
        if self._lost < _LOSSES_TO_WARN <= lost:
            _print_notice(message)
        self._lost = lost

    def _check_pause(self, now: float, workers: Sequence[_WorkerState]) -> None:
        any_paused = any(worker.paused for worker in workers)
        if not any_paused or any(worker.executing for worker in workers):
            self._last_unpaused = now
        seconds = now - self._last_unpaused
        message = "workers have paused near their memory limit, and no task is running"
        if seconds > _PAUSE_SECONDS_TO_STOP:
            raise RuntimeError(f"{message}: {_MEMORY_ADVICE}")
        if seconds > _PAUSE_SECONDS_TO_WARN and not self._warned_of_pause:
            _print_notice(message)
            self._warned_of_pause = True


def _run_if_same_dfbm(client_version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job. A worker that has just joined may get one before the client has checked it."""
    _require_dfbm("a worker", __version__, client_version)
    return function(*arguments)


def _restart_local_workers(cluster: Any) -> None:
    """Replace the workers that a LocalCluster has given up because they were slow to restart."""
    if isinstance(cluster, LocalCluster) and len(cluster.workers) < len(cluster.worker_spec):
        cluster.scale(len(cluster.worker_spec))


async def _result_with_retries(future: Any, job: Job) -> Any:
    """Wait for a task's result, and send the task again when the scheduler gives it up.

    The job is an argument only so that the futures among its inputs stay alive.
    """
    for _ in range(_TASK_RETRIES + 1):
        try:
            return await future
        except KilledWorker:
            await future.retry()
        except (CancelledError, CommClosedError):
            raise ConnectionError(_SCHEDULER_LOST) from None
    raise RuntimeError("workers keep dying on one task: see their logs and memory limit")


class ClusterPool:
    """A `Pool` on the workers of a `distributed` client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._token = uuid.uuid4().hex
        self._serial_numbers = itertools.count()
        self._running: dict[Future[Any], int] = {}
        self._dask_futures: WeakValueDictionary[tuple[str, int], Any] = WeakValueDictionary()
        self._threads = -1  # of all workers together, at the last poll
        self._last_poll = -math.inf
        self._last_report = math.inf  # the scheduler's time of the last worker's report read
        self._need = MemoryNeed(task=0)
        self._watchdog = _Watchdog(time.monotonic())
        with self._connected():
            _require_python_everywhere(client)

    @property
    def max_in_flight(self) -> int:
        if time.monotonic() > self._last_poll + _POLL_SECONDS:
            self._poll()
        return 3 * self._threads + 2

    def check(self, need: MemoryNeed) -> None:
        """Check the scheduler and the workers, and wait for a first worker if there is none."""
        with self._connected() as client:
            _require_dfbm("the scheduler", client.run_on_scheduler(_PortableVersionQuery()))
            # A worker without dfbm cannot unpack a task, and dies with no word to the client.
            with suppress(OSError):  # from a worker that is leaving; the scheduler has the plugin
                client.register_plugin(_PortablePlugin())
            self._last_report = max((when for when, _ in client.get_events(TOPIC)), default=0)
            versions = client.run(_PortableVersionQuery(), on_error="ignore")
        for address, version in versions.items():
            _require_dfbm(f"worker {address}", version)
        self._need = need
        self._poll()
        if not self._threads:
            with self._connected() as client:  # a task wakes an adaptive cluster
                self._track(client.submit(int, pure=False), 0, ())
            self.finished()
            self._poll()

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # A task, unlike scattered data, is computed again when its workers are lost.
        return self._submit("shared", (function, *arguments))

    def share_rows(self, array: Any, start: int, stop: int) -> list[Any]:
        if is_dask_collection(array):
            return [self._client.compute(array[start:stop])]
        rows = max(1, _PIECE_VALUES // array.shape[1])
        pieces = (array[first : min(first + rows, stop)] for first in range(start, stop, rows))
        return [self.share(np.asarray, np.asarray(piece)) for piece in pieces]

    def start(self, number: int, job: Job) -> None:
        self._track(self._submit("task", job), number, job)

    def finished(self) -> list[tuple[int, Any]]:
        while True:
            done = wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done
            if done:
                break
            self._poll()
        if any(future.exception() for future in done):
            self._poll()  # a wrong installation is the better explanation
        self._watchdog.reset(time.monotonic())
        return [(self._running.pop(future), future.result()) for future in done]

    def compute(self, graphs: list[Any]) -> list[Any]:
        with self._connected() as client:
            for number, future in enumerate(client.compute(graphs)):
                self._dask_futures["graph", number] = future
                self._track(future, number, ())
        results: dict[int, Any] = {}
        while self._running:
            results.update(self.finished())
        return [results[number] for number in range(len(graphs))]

    def close(self) -> None:
        while self._running:
            future, _ = self._running.popitem()
            future.cancel()
        # A notebook keeps its last traceback, and with it these futures.
        for dask_future in list(self._dask_futures.values()):
            dask_future.release()

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """Give the client, and turn any failure to reach the scheduler into one ConnectionError."""
        if self._client.status != "running":
            raise ConnectionError(_SCHEDULER_LOST)
        try:
            yield self._client
        except (OSError, CancelledError, ClosedClientError) as error:
            raise ConnectionError(_SCHEDULER_LOST) from error

    def _poll(self) -> None:
        """Check the workers that have joined, count the threads, and consult the watchdog."""
        with self._connected() as client:
            reports = client.get_events(TOPIC)
            workers = client.run_on_scheduler(_worker_states)
        joined = [report for when, report in reports if when > self._last_report]
        self._last_report = max([self._last_report, *(when for when, _ in reports)])
        for address, python, version in joined:
            _require_python(f"worker {address}", python)
            _require_dfbm(f"worker {address}", version)
        for worker in workers:
            if worker.memory_limit:
                self._need.check(worker.memory_limit, worker.threads, f"worker {worker.address}")
        if not workers:
            _restart_local_workers(client.cluster)
        self._threads = sum(worker.threads for worker in workers)
        self._last_poll = time.monotonic()
        self._watchdog.check(self._last_poll, workers, (address for address, *_ in joined))

    def _submit(self, kind: str, job: Job) -> Any:
        """Send a job to the scheduler, and return its dask future."""
        # Keys that share their first part make one task group; the scheduler keeps every group.
        # No key is used twice, or a task could be answered with the result of an earlier one.
        key = (f"dfbm-{kind}-{self._token}", next(self._serial_numbers))
        with self._connected() as client:
            future = client.submit(_run_if_same_dfbm, __version__, *job, key=key)
        self._dask_futures[key] = future
        return future

    def _track(self, future: Any, number: int, job: Job) -> None:
        """Wait for a dask future in the client's event loop, so that `finished` can report it."""
        # `as_completed` waits for ever for a result that is lost and then fails when redone.
        loop = self._client.loop.asyncio_loop
        waiter = asyncio.run_coroutine_threadsafe(_result_with_retries(future, job), loop)
        self._running[waiter] = number
