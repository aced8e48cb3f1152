"""Share a process's limit of open files between the threads that write."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_changed = threading.Condition()
_total = _taken = 0


def _affordable() -> int:
    """Half of what is left under the limit; the rest is for sockets, imports and the caller."""
    try:
        import resource
    except ImportError:  # Windows
        return 256
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if not 0 <= limit < 8192:
        return 4096
    return max(2, (limit - int(psutil.Process().num_fds())) // 2)


@contextmanager
def open_files(wanted: int) -> Iterator[int]:
    """How many files this thread may keep open: at least one, and perhaps after a wait."""
    global _total, _taken
    with _changed:
        _changed.wait_for(lambda: not _taken or _total - _taken >= 2)
        if not _taken:
            _total = _affordable()
        granted = max(1, min(wanted, (_total - _taken) // 4))
        _taken += granted + 1  # and one for what it reads meanwhile
    try:
        yield granted
    finally:
        with _changed:
            _taken -= granted + 1
            _changed.notify_all()
