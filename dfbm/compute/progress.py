"""Progress on standard error: of a run through its samples, and of a long set-up."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tqdm import tqdm

from dfbm.compute.pools import current_worker
from dfbm.model.progress import reporting_to

PATIENCE = 3  # seconds of work before progress is shown unasked
_TERMINAL_SECONDS = 0.2  # between two updates on a terminal or in a notebook
_LOG_SECONDS = 3  # between two updates in a log file
_LINE_WIDTH = 72  # a worker's line is padded to this, to cover a bar that stands there


def progress_bar(
    label: str, total: int | None, *, done: int = 0, show: bool | None = None, unit: str = "samples"
) -> Any:
    """Return a tqdm bar. If `show` is None, it appears only after a few seconds of work."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    interactive = on_terminal or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=(total or 0) >= 1000,
        disable=show is False or sys.stderr is None,
        delay=0 if show else PATIENCE,
        mininterval=_TERMINAL_SECONDS if interactive else _LOG_SECONDS,
        miniters=1,
    )


class _SetupBar(ExitStack):
    """Shows a set-up's progress as a bar, which is opened at the first report."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label = label
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = self.enter_context(progress_bar(self._label, total, unit="steps"))
        self._bar.update(done - self._bar.n)


class _SetupLines:
    """Shows the progress of a set-up on a worker, as a line now and then on its clients."""

    def __init__(self, label: str, worker: Any) -> None:
        self._label = label
        self._worker = worker
        self._last_shown = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if now > self._last_shown + PATIENCE:
            line = f"\r{self._label}: {done / total:.0%} of {total:,} steps".ljust(_LINE_WIDTH)
            # `distributed.print` sends this event too. But it also prints on the worker, and so
            # twice on a local cluster.
            self._worker.log_event("print", {"args": (line,), "file": 2, "flush": True})
            self._last_shown = now


@contextmanager
def setup_progress(label: str) -> Iterator[None]:
    """Show the progress of the factors that are built inside the block, if they take long."""
    if worker := current_worker():
        with reporting_to(_SetupLines(label, worker)):
            yield
    else:
        with _SetupBar(label) as bar, reporting_to(bar):
            yield
