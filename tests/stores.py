"""Look at stores, and run the command, from outside."""

import subprocess
import time

from benchmarks.commands import DFBM
from benchmarks.kills import contents, identities

__all__ = ["DFBM", "contents", "identities", "run", "wait_until"]


def run(*arguments, **options):
    command = [*DFBM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, "the command ended too soon"
        assert time.monotonic() < deadline, "the command made no progress"
        time.sleep(0.005)
