"""Build a sampler where it will be used: only if it fits, and in sight if it takes long."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from dfbm.compute.progress import PATIENCE, progress_bar
from dfbm.compute.tasks import Need
from dfbm.model.progress import warned_by, watched_by
from dfbm.sampling.description import Description
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.footprint import MIB, sampler_bytes, setup_bytes
from dfbm.sampling.route import Sampler

_SMALL = 64 * MIB  # of matrices, which are not worth asking about


def _worker() -> Any:
    """The dask worker that runs this task, if there is one."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return get_worker()
    return None


def require_memory(description: Description, hursts: Sequence[float | None], result: int) -> None:
    """Refuse samplers that this process could not hold, beside a result of so many bytes."""
    if (matrices := sampler_bytes(description, hursts)) < _SMALL:
        return
    need, worker = Need(result, matrices, setup_bytes(description)), _worker()
    if worker and worker.memory_manager.memory_limit:
        need.check(worker.memory_manager.memory_limit, 1, f"worker {worker.address}")
    need.check(psutil.virtual_memory().total, 1, "this machine")


class _Watch(ExitStack):
    """A bar here; or from a worker, a line now and then on the terminal of its clients."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label, self._worker = label, _worker()
        self._bar: Any = None
        self._told = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if self._worker is None:
            if self._bar is None:
                self._bar = self.enter_context(progress_bar(self._label, total, unit="steps"))
            self._bar.update(done - self._bar.n)
        elif (now := time.monotonic()) > self._told + PATIENCE:
            # What `distributed.print` sends. That also prints here, so twice on a local cluster.
            line = f"\r{self._label}: {done / total:.0%} of {total:,} steps".ljust(72)  # over a bar
            self._worker.log_event("print", {"args": (line,), "file": 2, "flush": True})
            self._told = now


@contextmanager
def watching(label: str) -> Iterator[None]:
    """Show how far the factors that are built within have come, if that takes long."""
    with _Watch(label) as watch, watched_by(watch):
        yield


def build_watched(
    description: Description, hurst: float | None, progress: bool | None = None
) -> Sampler:
    with ExitStack() as stack:
        if _worker():
            import distributed

            stack.enter_context(warned_by(distributed.warn))  # it repeats them on the clients
        if hurst is not None and progress is not False:
            label = "setting up" if description.variation else f"setting up H = {hurst:g}"
            stack.enter_context(watching(label))
        return build_sampler(description, hurst)


def build_lazily(description: Description, hurst: float | None) -> Sampler:
    """For a task of a lazy graph, whose memory no plan has checked."""
    require_memory(description, [hurst], 0)
    return build_watched(description, hurst)
