"""The pool of a `distributed` client, whose workers may come, go and die."""

import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from distributed import KilledWorker, as_completed, default_client

from dfbm.compute.chunks import MIB
from dfbm.compute.pools import Job, Need
from dfbm.version import __version__

_DEATHS = 10  # of workers under one task, beyond those that the scheduler itself forgives


def current_client() -> Any:
    try:
        client = default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def _mismatch(who: str, version: str | None, wanted: str) -> RuntimeError:
    has = f"has dfbm {version}" if version else "cannot import dfbm"
    return RuntimeError(f"{who} {has}, but the client has {wanted}: install the same everywhere")


def _run(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Guards against a worker that joins after the first check."""
    if version != __version__:
        raise _mismatch("a worker", __version__, version)
    return function(*arguments)


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._completed: Any = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._deaths: Counter[int] = Counter()
        self._running: dict[Any, Any] = {}
        self._shared = 0
        self._threads, self._counted = 1, -np.inf

    @property
    def window(self) -> int:
        if time.monotonic() > self._counted + 2:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return 3 * self._threads + 2

    def check(self, need: Need) -> None:
        def installed() -> str | None:  # nested, so that it is sent whole and needs no dfbm
            import importlib

            try:
                return str(importlib.import_module("dfbm").__version__)
            except (ImportError, AttributeError):
                return None

        if (version := self._client.run_on_scheduler(installed)) != __version__:
            raise _mismatch("the scheduler", version, __version__)
        if not self._client.nthreads():
            print("waiting for a worker", file=sys.stderr)
            self._client.submit(int, pure=False).result()  # a task wakes an adaptive cluster
        for address, version in self._client.run(installed, on_error="ignore").items():
            if version != __version__:
                raise _mismatch(f"worker {address}", version, __version__)
        workers = self._client.run_on_scheduler(
            lambda dask_scheduler: [
                (w.address, w.memory_limit, w.nthreads) for w in dask_scheduler.workers.values()
            ]
        )
        for address, limit, threads in workers:
            if limit:
                need.check(limit, threads, f"worker {address}")

    def _submit(self, kind: str, number: int, job: Job) -> Any:
        # Keys that share their first part make one task group; the scheduler keeps every group.
        key = (f"dfbm-{kind}-{self._token}", number)
        return self._client.submit(_run, __version__, *job, key=key)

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

    def start(self, number: int, job: Job) -> None:
        future = self._submit("task", number, job)
        self._running[future.key] = future
        self._completed.add(future)

    def finished(self) -> list[tuple[int, Any]]:
        results = []
        for future, result in self._completed.next_batch():
            number = future.key[1]
            if isinstance(result, CancelledError):
                raise ConnectionError("the scheduler was lost, or it cancelled the run")
            if future.status == "error":
                self._recover(future, number)
            else:
                del self._running[future.key], self._deaths[number]
                results.append((number, result))
        return results

    def _recover(self, future: Any, number: int) -> None:
        error = future.exception()
        if not isinstance(error, KilledWorker):
            raise error.with_traceback(future.traceback())
        self._deaths[number] += 1
        if self._deaths[number] > _DEATHS:
            raise RuntimeError("workers keep dying on one task: see their logs and memory limit")
        future.retry()
        self._completed.add(future)

    def close(self) -> None:
        self._completed.clear()
        for future in self._running.values():
            future.release()
