"""A worker plugin with which a new worker announces what it runs.

This file is sent as text. A worker without dfbm could not import it, and compiled code can crash
a worker on another version of Python.
"""

import importlib
import sys
from typing import Any

from distributed import WorkerPlugin

TOPIC = "dfbm-installations"


def installed() -> str | None:
    try:
        return str(importlib.import_module("dfbm").__version__)
    except (ImportError, AttributeError):
        return None


class Announce(WorkerPlugin):
    name, idempotent = TOPIC, True  # one for all runs, so a killed client leaves no litter

    async def setup(self, worker: Any) -> None:
        python = ".".join(map(str, sys.version_info[:2]))
        await worker.scheduler.log_event(topic=TOPIC, msg=[worker.address, python, installed()])
