"""Run a stream of tasks on a pool, a bounded number at a time.

No graph of the whole run is ever built, so client and scheduler stay flat however long it is.
"""

import math
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, Protocol

from dfbm.model.formatting import readable
from dfbm.sampling.footprint import MIB

Job = tuple[Any, ...]  # a function and its arguments
_PROCESS_BYTES = 200 * MIB  # Python and the libraries


class Need(NamedTuple):
    """What a run asks of each worker's memory, in bytes."""

    task: int
    resident: int = 0
    setup: int = 0

    def check(self, limit: int, threads: int, whose: str) -> None:
        peak = _PROCESS_BYTES + self.resident + max(self.setup, threads * self.task)
        # A nanny ends its worker at 95%. A worker pauses at 80%, and goes on only once it is below.
        if peak > 0.95 * limit or _PROCESS_BYTES + self.resident > 0.8 * limit:
            work = f"{threads} × {readable(self.task)} for tasks"
            if self.setup > threads * self.task:
                work = f"{readable(self.setup)} for the set-up"
            raise ValueError(
                f"the plan needs {readable(peak)} of memory ({work}, "
                f"{readable(self.resident)} for matrices), but {whose} has "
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


def in_order(pool: Pool, jobs: Iterable[Job], most: float = math.inf) -> Generator[Any, None, None]:
    """The jobs' results in order, so that sums do not depend on which worker was quicker.

    No more than `most` jobs are running, or done and waiting for their turn.
    """
    waiting = enumerate(jobs)
    results: dict[int, Any] = {}
    running = turn = 0
    while True:
        # Work goes on past a straggler, until the results that wait for it fill eight windows.
        while running < pool.window and len(results) < 8 * pool.window:
            if running + len(results) >= most or (item := next(waiting, None)) is None:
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
