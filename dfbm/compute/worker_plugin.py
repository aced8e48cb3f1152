"""A worker plugin by which each new worker reports its versions of Python and dfbm.

This file is sent as text, so it must import nothing from dfbm. A worker without dfbm could not
import it by name, and compiled code can crash a worker on another version of Python.
"""

import importlib
import sys
from typing import Any

from distributed import WorkerPlugin

TOPIC = "dfbm-installations"  # of the scheduler's events that carry the reports


def installed_version() -> str | None:
    """Return the version of dfbm in the calling process, or None if it cannot be imported."""
    try:
        return str(importlib.import_module("dfbm").__version__)
    except (ImportError, AttributeError):
        return None


class ReportVersions(WorkerPlugin):
    """Logs [address, Python version, dfbm version] on the scheduler when a worker starts."""

    name = TOPIC
    idempotent = True  # one plugin serves all runs, so killed clients do not pile them up

    async def setup(self, worker: Any) -> None:
        python = ".".join(map(str, sys.version_info[:2]))
        report = [worker.address, python, installed_version()]
        await worker.scheduler.log_event(topic=TOPIC, msg=report)
