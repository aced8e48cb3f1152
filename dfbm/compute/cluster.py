"""The pool of a `distributed` client, whose workers may come, go and die."""

import asyncio
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from dask.base import is_dask_collection
from distributed import Client, KilledWorker, WorkerPlugin
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError
from tqdm import tqdm

from dfbm.compute.chunks import MIB
from dfbm.compute.pools import Job, Need
from dfbm.version import __version__

_DEATHS = 10  # of workers under one task, beyond those that the scheduler itself forgives
_LOOK_SECONDS = 2
_TOPIC = "dfbm-versions"
_LOST = "the scheduler was lost, or it cancelled the run: run the same command again to resume"


def current_client() -> Any:
    try:
        client = Client.current()
    except ValueError:
        return None
    # One that has lost its scheduler still counts, or the run would move to this machine unasked.
    return None if client.status in ("closing", "closed") else client


def _require_version(who: str, version: str | None, wanted: str = __version__) -> None:
    if version != wanted:
        has = f"has dfbm {version}" if version else "cannot import dfbm"
        raise RuntimeError(f"{who} {has}, but the client has {wanted}: install the same everywhere")


def _run(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Keeps a worker that has just joined from writing before the client has heard of it."""
    _require_version("a worker", __version__, version)
    return function(*arguments)


def _version_probes() -> tuple[Callable[[], str | None], Any]:
    """A function that finds dfbm's version, and a plugin with which a new worker announces it.

    They are nested, so that they are sent whole and need no dfbm. A worker without it cannot even
    unpack a task, and dies on its first one with no word to the client.
    """

    def installed() -> str | None:
        import importlib

        try:
            return str(importlib.import_module("dfbm").__version__)
        except (ImportError, AttributeError):
            return None

    class Announce(WorkerPlugin):
        name, idempotent = _TOPIC, True  # one for all runs, so a killed client leaves no litter

        async def setup(self, worker: Any) -> None:
            await worker.scheduler.log_event(topic=_TOPIC, msg=[worker.address, installed()])

    return installed, Announce()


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
        self._shared = 0
        self._held: WeakValueDictionary[tuple[str, int], Any] = WeakValueDictionary()
        self._threads, self._looked = -1, -np.inf
        self._checked = np.inf  # the scheduler's time at the last announcement before `check`

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        if self._client.status != "running":
            raise ConnectionError(_LOST)
        try:
            yield self._client
        except (OSError, CancelledError, ClosedClientError) as error:
            raise ConnectionError(_LOST) from error

    def _look(self) -> None:
        """Count the threads, and check the workers that have joined."""
        with self._connected() as client:
            threads, announced = sum(client.nthreads().values()), client.get_events(_TOPIC)
        for when, (address, version) in announced:
            if when > self._checked:
                _require_version(f"worker {address}", version)
        if self._threads and not threads:
            tqdm.write("waiting for a worker", sys.stderr)
        self._threads, self._looked = threads, time.monotonic()

    @property
    def window(self) -> int:
        if time.monotonic() > self._looked + _LOOK_SECONDS:
            self._look()
        return 3 * self._threads + 2

    def check(self, need: Need) -> None:
        installed, announce = _version_probes()
        with self._connected() as client:
            _require_version("the scheduler", client.run_on_scheduler(installed))
            with suppress(OSError):  # from a worker that is leaving; the scheduler has the plugin
                client.register_plugin(announce)
            self._checked = max((when for when, _ in client.get_events(_TOPIC)), default=0)
        self._look()
        if not self._threads:
            with self._connected() as client:  # a task wakes an adaptive cluster
                self._follow(client.submit(int, pure=False), 0, ())
            self.finished()
        with self._connected() as client:
            versions = client.run(installed, on_error="ignore")
            workers = client.run_on_scheduler(
                lambda dask_scheduler: [
                    (w.address, w.memory_limit, w.nthreads) for w in dask_scheduler.workers.values()
                ]
            )
        for address, version in versions.items():
            _require_version(f"worker {address}", version)
        for address, limit, threads in workers:
            if limit:
                need.check(limit, threads, f"worker {address}")

    def _submit(self, kind: str, number: int, job: Job) -> Any:
        # Keys that share their first part make one task group; the scheduler keeps every group.
        key = (f"dfbm-{kind}-{self._token}", number)
        with self._connected() as client:
            future = self._held[key] = client.submit(_run, __version__, *job, key=key)
        return future

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # A task, unlike scattered data, is computed again when its workers are lost.
        self._shared += 1
        return self._submit("shared", self._shared, (function, *arguments))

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
        self._follow(self._submit("task", number, job), number, job)

    def finished(self) -> list[tuple[int, Any]]:
        while not (done := wait(self._running, _LOOK_SECONDS, FIRST_COMPLETED).done):
            self._look()
        if any(future.exception() for future in done):
            self._look()  # a wrong installation is the better explanation
        return [(self._running.pop(future), future.result()) for future in done]

    def close(self) -> None:
        while self._running:
            self._running.popitem()[0].cancel()
        # A notebook keeps its last traceback, and with it these futures.
        for future in list(self._held.values()):
            future.release()
