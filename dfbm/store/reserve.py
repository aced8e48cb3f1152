"""Tell the file system how long a file will be, where that speeds up writing it."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import psutil

_LEAST_BYTES = 2**20
_KEEP_SIZE = 1  # a resume takes a file of the full size as written, even after a power loss


@cache
def _is_ext4(device: int) -> bool:
    for partition in psutil.disk_partitions():
        with suppress(OSError):
            if partition.fstype == "ext4" and os.stat(partition.mountpoint).st_dev == device:
                return True
    return False


@cache
def _fallocate() -> Any:
    """Linux's own call: `os.posix_fallocate` cannot keep the size."""
    function = getattr(ctypes.CDLL(None), "fallocate64", None)
    if function:
        function.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    return function


def reserve(descriptor: int, size: int) -> None:
    """Allocate the blocks at once, which ext4 otherwise accounts for one by one.

    Other file systems are left alone, since some answer by writing zeros. A refusal is ignored:
    if it matters, the write that follows fails too.
    """
    if sys.platform != "linux" or size < _LEAST_BYTES:
        return
    if _is_ext4(os.fstat(descriptor).st_dev) and _fallocate():
        _fallocate()(descriptor, _KEEP_SIZE, 0, size)
