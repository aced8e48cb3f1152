"""How a long set-up reports its progress, and gives warnings, wherever it runs.

The numerical code only calls `report_progress` and `warn`. Whoever starts it decides where those
go: to a progress bar, or from a worker back to the client.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

ProgressHandler = Callable[[int, int], None]  # takes the steps that are done, and their total


def _warn_the_caller(message: str) -> None:
    """Warn at the first line outside dfbm. Python shows a warning once for each line."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dfbm."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


_on_progress: ContextVar[ProgressHandler | None] = ContextVar("on_progress", default=None)
_on_warning: ContextVar[Callable[[str], None]] = ContextVar("on_warning", default=_warn_the_caller)


def report_progress(done: int, total: int) -> None:
    """Tell the current handler, if there is one, that so many steps of the total are done."""
    if handler := _on_progress.get():
        handler(int(done), total)


@contextmanager
def reporting_to(handler: ProgressHandler) -> Iterator[None]:
    """Send the progress of the work within to this handler."""
    token = _on_progress.set(handler)
    try:
        yield
    finally:
        _on_progress.reset(token)


@contextmanager
def as_half(which: int) -> Iterator[None]:
    """Count the work within as the first (0) or the second (1) of two passes over the steps."""
    outer = _on_progress.get()

    def report_half(done: int, total: int) -> None:
        if outer:
            outer((which * total + done) // 2, total)

    with reporting_to(report_half):
        yield


def warn(message: str) -> None:
    """Give a warning that reaches the user, also from a set-up on a worker."""
    _on_warning.get()(message)


@contextmanager
def warning_to(handler: Callable[[str], None]) -> Iterator[None]:
    """Send the warnings of the work within to this handler, in place of `warnings.warn`."""
    token = _on_warning.set(handler)
    try:
        yield
    finally:
        _on_warning.reset(token)
