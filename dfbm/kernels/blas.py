"""A limit of one BLAS thread, which any number of Python threads may hold at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import OpenBLASController, ThreadpoolController

_lock = threading.Lock()
# An entry for each thread inside `one_blas_thread`. All are the limit that the first one set.
_held_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from competing with dask's threads, and its rounding from depending on them.

    Some libraries have a limit for each thread, so every thread sets it. Others have one for the
    process, so only the last thread out restores what the first one found.
    """
    with _changing_limits():
        limit = _blas_libraries().limit(limits=1)
        _held_limits.append(_held_limits[0] if _held_limits else limit)
    try:
        yield
    finally:
        with _changing_limits():
            limit = _held_limits.pop()
            if not _held_limits:
                limit.restore_original_limits()


@cache
def _blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _changing_limits() -> Iterator[None]:
    """Let this thread, and no other, change the limits.

    threadpoolctl 3.8 silently ignores all threads but the first to set OpenBLAS's limit, unless it
    is told to forget that thread.
    """
    forget_thread = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    with _lock:
        forget_thread(force=True)
        try:
            yield
        finally:
            forget_thread(force=True)
