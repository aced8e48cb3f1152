"""A dask preload: the worker stalls once it has written RATION chunks, until it is told to leave.

A run that needs more cannot finish on this worker, however fast the machine is.
"""

import itertools
import os
import sys
import time
from pathlib import Path


def dask_setup(worker):
    written = itertools.count(1)

    def stall(event, arguments):
        if event != "os.link" or "/paths/c/" not in str(arguments[1]):
            return
        if next(written) > int(os.environ["RATION"]):
            Path(f"stalled-{os.getpid()}").touch()
            while worker.status.name not in ("closing", "closed"):
                time.sleep(0.05)

    sys.addaudithook(stall)
