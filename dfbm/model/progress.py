"""How a long set-up tells whoever watches it how far it has come, and what it warns of."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[int, int], None]  # takes the steps that are done, and their total
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def _warn_the_caller(message: str) -> None:
    """Warn at the first line outside dfbm. Python shows a warning once for each line."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dfbm."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


_warn: ContextVar[Callable[[str], None]] = ContextVar("warn", default=_warn_the_caller)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_progress(done: int, total: int) -> None:
    if watcher := _watcher.get():
        watcher(int(done), total)


@contextmanager
def as_half(which: int) -> Iterator[None]:
    """The work within is the first (0) or the second (1) of two passes over the steps."""
    outer = _watcher.get() or (lambda done, total: None)
    with watched_by(lambda done, total: outer((which * total + done) // 2, total)):
        yield


@contextmanager
def warned_by(function: Callable[[str], None]) -> Iterator[None]:
    """The warnings of the set-ups within go to this function, in place of `warnings.warn`."""
    token = _warn.set(function)
    try:
        yield
    finally:
        _warn.reset(token)


def warn(message: str) -> None:
    """Give a warning that reaches the user, also from a set-up on a worker."""
    _warn.get()(message)
