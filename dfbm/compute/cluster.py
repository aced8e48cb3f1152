"""The pool of a `distributed` client, whose workers may come, go and die."""

import asyncio
import inspect
import itertools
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
from dfbm.compute.tasks import Job, Need
from dfbm.compute.worker_plugin import TOPIC
from dfbm.model.formatting import counted
from dfbm.sampling.footprint import MIB
from dfbm.version import __version__

# Refuse a cluster that runs another Python or another dfbm than the client.


def require_dfbm(who: str, version: str | None, wanted: str = __version__) -> None:
    if version != wanted:
        has = f"has dfbm {version}" if version else "cannot import dfbm"
        raise RuntimeError(f"{who} {has}, but the client has {wanted}: install the same everywhere")


def require_python(who: str, version: str) -> None:
    theirs, mine = ".".join(version.split(".")[:2]), "{}.{}".format(*sys.version_info)
    if theirs != mine:
        raise RuntimeError(
            f"{who} runs Python {theirs}, but the client runs {mine}: use the same everywhere"
        )


def require_same_python(client: Any) -> None:
    """Ask in plain data. A function that is sent to another minor version can crash it."""
    versions = client.get_versions()
    require_python("the scheduler", versions["scheduler"]["host"]["python"])
    for address, worker in versions["workers"].items():
        if isinstance(worker, dict) and "host" in worker:  # one that is leaving does not answer
            require_python(f"worker {address}", worker["host"]["python"])


def _evaluated(expression: str) -> tuple[Any, ...]:
    """How pickle is to make a value of the module `worker_plugin`, from nothing but its text."""
    source = inspect.getsource(worker_plugin)
    return eval, (f"(lambda n: exec({source!r}, n) or eval({expression!r}, n))({{}})", {})


class Plugin(worker_plugin.Announce):
    def __reduce__(self) -> tuple[Any, ...]:
        return _evaluated("Announce()")


class Inquiry:
    """Arrives as the function `installed`."""

    def __call__(self) -> str | None:
        return worker_plugin.installed()

    def __reduce__(self) -> tuple[Any, ...]:
        return _evaluated("installed")


# Notice a run that gets nowhere: say so, and stop it if waiting cannot help.


_MEMORY = "see their logs, and give them more memory or use a smaller chunk"
_LOSSES = 3  # before a word; and twice as many, plus two for each worker, before the run stops
_PAUSE_SECONDS = 10, 60  # before a word, and before the run stops
_QUIET_SECONDS = 120


class Worker(NamedTuple):
    address: str
    memory_limit: int
    threads: int
    paused: bool  # dask pauses a worker that is near its memory limit
    executing: int


def _say(message: str) -> None:
    tqdm.write(message, sys.stderr)


class Watchdog:
    def __init__(self, now: float) -> None:
        self._alive: set[str] | None = None
        self._most = 0
        self.progressed(now)

    def progressed(self, now: float) -> None:
        """A task has finished."""
        self._seen, self._lost = set(self._alive or ()), 0
        self._since = self._moved = now
        self._quiet, self._told = _QUIET_SECONDS, False

    def look(self, now: float, workers: Sequence[Worker], joined: Iterable[str]) -> None:
        """`joined` has the workers that announced themselves since the last look."""
        alive = {worker.address for worker in workers}
        if not alive and self._alive != alive:
            _say("waiting for a worker")
        self._alive, self._most = alive, max(self._most, len(alive))
        self._seen |= {*alive, *joined}
        self._count_losses(len(self._seen - alive))
        if not any(w.paused for w in workers) or any(w.executing for w in workers):
            self._moved = now
        self._time_pause(now - self._moved)
        if alive and now - self._since > self._quiet:
            _say(f"no task has finished for {self._quiet} s, on {counted(len(alive), 'worker')}")
            self._quiet *= 2

    def _count_losses(self, lost: int) -> None:
        fact = f"{lost} workers were lost, and no task finished meanwhile"
        if lost >= 2 * (_LOSSES + self._most):
            raise RuntimeError(f"workers keep dying ({fact}): {_MEMORY}")
        if self._lost < _LOSSES <= lost:
            _say(fact)
        self._lost = lost

    def _time_pause(self, seconds: float) -> None:
        fact = "workers have paused near their memory limit, and no task is running"
        if seconds > _PAUSE_SECONDS[1]:
            raise RuntimeError(f"{fact}: {_MEMORY}")
        if seconds > _PAUSE_SECONDS[0] and not self._told:
            _say(fact)
            self._told = True


_DEATHS = 10  # of workers under one task, beyond those that the scheduler itself forgives
_LOOK_SECONDS = 2
_LOST = "the scheduler was lost, or it cancelled the run: run the same command again to resume"


def current_client() -> Any:
    try:
        client = Client.current()
    except ValueError:
        return None
    # One that has lost its scheduler still counts, or the run would move to this machine unasked.
    return None if client.status in ("closing", "closed") else client


def _run(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Keeps a worker that has just joined from writing before the client has heard of it."""
    require_dfbm("a worker", __version__, version)
    return function(*arguments)


def _workers(dask_scheduler: Any) -> list[Worker]:
    return [
        Worker(w.address, w.memory_limit, w.nthreads, w.status.name == "paused", len(w.executing))
        for w in dask_scheduler.workers.values()
    ]


def _revive(cluster: Any) -> None:
    """A local cluster gives up a worker that is slow to restart, and none would ever come."""
    if isinstance(cluster, LocalCluster) and len(cluster.workers) < len(cluster.worker_spec):
        cluster.scale(len(cluster.worker_spec))


async def _result(future: Any, job: Job) -> Any:
    """The task's result, however often it is lost. Holding the job keeps its inputs alive."""
    for _ in range(_DEATHS + 1):
        try:
            return await future
        except KilledWorker:
            await future.retry()
        except (CancelledError, CommClosedError):
            raise ConnectionError(_LOST) from None
    raise RuntimeError("workers keep dying on one task: see their logs and memory limit")


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._running: dict[Future[Any], int] = {}
        self._serials = itertools.count()
        self._held: WeakValueDictionary[tuple[str, int], Any] = WeakValueDictionary()
        self._threads, self._looked = -1, -np.inf
        self._heard = np.inf  # the scheduler's time at the last announcement that was read
        self._need, self._vigil = Need(0), Watchdog(time.monotonic())
        with self._connected():
            require_same_python(client)

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        if self._client.status != "running":
            raise ConnectionError(_LOST)
        try:
            yield self._client
        except (OSError, CancelledError, ClosedClientError) as error:
            raise ConnectionError(_LOST) from error

    def _look(self) -> None:
        """Count the threads, check the workers that have joined, and see that the run moves."""
        with self._connected() as client:
            announced, workers = client.get_events(TOPIC), client.run_on_scheduler(_workers)
        joined = [message for when, message in announced if when > self._heard]
        self._heard = max([self._heard, *(when for when, _ in announced)])
        for address, python, version in joined:
            require_python(f"worker {address}", python)
            require_dfbm(f"worker {address}", version)
        for worker in workers:
            if worker.memory_limit:
                self._need.check(worker.memory_limit, worker.threads, f"worker {worker.address}")
        if not workers:
            _revive(client.cluster)
        self._threads, self._looked = sum(worker.threads for worker in workers), time.monotonic()
        self._vigil.look(self._looked, workers, (address for address, *_ in joined))

    @property
    def window(self) -> int:
        if time.monotonic() > self._looked + _LOOK_SECONDS:
            self._look()
        return 3 * self._threads + 2

    def check(self, need: Need) -> None:
        with self._connected() as client:
            require_dfbm("the scheduler", client.run_on_scheduler(Inquiry()))
            # A worker without dfbm cannot unpack a task, and dies with no word to the client.
            with suppress(OSError):  # from a worker that is leaving; the scheduler has the plugin
                client.register_plugin(Plugin())
            self._heard = max((when for when, _ in client.get_events(TOPIC)), default=0)
            versions = client.run(Inquiry(), on_error="ignore")
        for address, version in versions.items():
            require_dfbm(f"worker {address}", version)
        self._need = need
        self._look()
        if not self._threads:
            with self._connected() as client:  # a task wakes an adaptive cluster
                self._follow(client.submit(int, pure=False), 0, ())
            self.finished()
            self._look()

    def _submit(self, kind: str, job: Job) -> Any:
        # Keys that share their first part make one task group; the scheduler keeps every group.
        # No key is used twice, or a task could be answered with the result of an earlier one.
        key = (f"dfbm-{kind}-{self._token}", next(self._serials))
        with self._connected() as client:
            future = self._held[key] = client.submit(_run, __version__, *job, key=key)
        return future

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # A task, unlike scattered data, is computed again when its workers are lost.
        return self._submit("shared", (function, *arguments))

    def rows(self, array: Any, start: int, stop: int) -> list[Any]:
        if is_dask_collection(array):
            return [self._client.compute(array[start:stop])]
        step = max(1, MIB // 2 // array.shape[1])  # small enough to travel inside a task
        pieces = (array[first : min(first + step, stop)] for first in range(start, stop, step))
        return [self.share(np.asarray, np.asarray(piece)) for piece in pieces]

    def _follow(self, future: Any, number: int, job: Job) -> None:
        # `as_completed` waits for ever for a result that is lost and then fails when redone.
        loop = self._client.loop.asyncio_loop
        self._running[asyncio.run_coroutine_threadsafe(_result(future, job), loop)] = number

    def start(self, number: int, job: Job) -> None:
        self._follow(self._submit("task", job), number, job)

    def finished(self) -> list[tuple[int, Any]]:
        while not (done := wait(self._running, _LOOK_SECONDS, FIRST_COMPLETED).done):
            self._look()
        if any(future.exception() for future in done):
            self._look()  # a wrong installation is the better explanation
        self._vigil.progressed(time.monotonic())
        return [(self._running.pop(future), future.result()) for future in done]

    def compute(self, graphs: list[Any]) -> list[Any]:
        with self._connected() as client:
            for number, future in enumerate(client.compute(graphs)):
                self._held["graph", number] = future
                self._follow(future, number, ())
        results: dict[int, Any] = {}
        while self._running:
            results.update(self.finished())
        return [results[number] for number in range(len(graphs))]

    def close(self) -> None:
        while self._running:
            self._running.popitem()[0].cancel()
        # A notebook keeps its last traceback, and with it these futures.
        for future in list(self._held.values()):
            future.release()
