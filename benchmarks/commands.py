"""Run the `dfbm` command, and watch its time and memory from outside."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil

DFBM = [sys.executable, "-m", "dfbm"]


@dataclass
class Watched:
    """The time, output, exit status and peak memory of one command."""

    seconds: float = 0.0
    output: str = ""
    status: int = 0
    client_peak: int = 0  # resident bytes, looked at ten times a second
    worker_peak: int = 0
    killed: bool = False


def watch(*arguments: object, kill_when: Callable[[], bool] = lambda: False) -> Watched:
    """Run `dfbm` and measure it. With --workers, the client's process holds the scheduler too.

    Once `kill_when` is true, the command and its workers all get SIGKILL.
    """
    result = Watched()
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen([*DFBM, *map(str, arguments)], stdout=output)
        children = []
        looks = 0
        while True:
            with suppress(psutil.Error):
                if looks % 20 == 0:
                    children = process.children()
                result.client_peak = max(result.client_peak, process.memory_info().rss)
                sizes = [child.memory_info().rss for child in children]
                result.worker_peak = max([result.worker_peak, *sizes])
            looks += 1
            if kill_when():
                result.killed = True
                for victim in (process, *process.children(recursive=True)):
                    with suppress(psutil.NoSuchProcess):
                        victim.kill()
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                result.status = process.wait(0.1)
                break
        result.seconds = time.perf_counter() - start
        output.seek(0)
        result.output = output.read()
    if result.status not in (0, 1) and not result.killed:
        raise RuntimeError(f"dfbm {arguments} ended with status {result.status}")
    return result
