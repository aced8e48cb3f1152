"""Writers in processes of their own, which are suspended or killed at a chosen step.

A step is the moment before a change to a folder, or before or after a change to a bucket.
"""

import gc
import itertools
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache

import dask
import psutil

import dfbm
from dfbm.store.location import locate
from dfbm.store.s3 import Bucket
from dfbm.store.write import repair
from tests.store.places import LocalPlace

CHUNK = 20
_processes = multiprocessing.get_context("forkserver")
_KERNELS = ["tests.kernels.preload"]
_processes.set_forkserver_preload([__name__, *_KERNELS, "dfbm.store.read", "s3fs"])


def ensemble(seed, samples=40, **options):
    return dfbm.Ensemble(0.3, samples, **{"steps": 4, "order": 2, "seed": seed} | options)


def write(url, seed, samples=40, overwrite=False, **options):
    return ensemble(seed, samples, **options).to_zarr(url, CHUNK, overwrite, progress=False)


def mend(url):
    return repair(locate(url), progress=False)


@cache
def undisturbed(seed, samples=40, **options):
    with tempfile.TemporaryDirectory() as folder:
        write(folder, seed, samples, **options)
        return LocalPlace(folder).objects()


def _watch(url, signals):
    steps, request = itertools.count(), Bucket._request

    def step():
        if number := signals.get(next(steps)):
            os.kill(os.getpid(), number)
            time.sleep(0.002)  # another thread may be the one that takes the signal

    def on_event(event, arguments):
        creates = event == "open" and arguments[1] == "x"
        if (creates or event in ("os.link", "os.rename")) and url in str(arguments[0]):
            step()

    def watched(self, operation, *arguments, **parameters):
        if not operation.startswith(("put", "delete")):
            return request(self, operation, *arguments, **parameters)
        step()
        answer = request(self, operation, *arguments, **parameters)
        step()
        return answer

    sys.addaudithook(on_event)
    Bucket._request = watched


def _main(pipe, environment, signals, action, url, arguments, options):
    gc.disable()  # it lives briefly, and a collection would copy the pages that it shares
    os.environ.update(environment)
    _watch(url, signals)
    try:
        with dask.config.set(num_workers=1):
            action(url, *arguments, **options)
    except Exception as error:
        pipe.send(error)
    else:
        pipe.send("done")


class Run:
    """`signals` says which signal the process sends itself at which step."""

    def __init__(self, signals, action, url, *arguments, **options):
        self._pipe, theirs = _processes.Pipe()
        job = (theirs, dict(os.environ), signals, action, url, arguments, options)
        self._process = _processes.Process(target=_main, args=job, daemon=True)
        self._process.start()
        theirs.close()

    def suspended(self):
        """Wait until it is suspended or has ended, and say which."""
        deadline = time.monotonic() + 120
        while not self._pipe.poll(0.002):
            assert time.monotonic() < deadline, "the run is stuck"
            with suppress(psutil.NoSuchProcess):
                if psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED:
                    return True
        return False

    def end(self, number=signal.SIGCONT):
        """Wake it. Returns "done", "killed", or the error that stopped it."""
        if self.suspended():
            os.kill(self._process.pid, number)
        assert self._pipe.poll(120), "the run is stuck"
        try:
            return self._pipe.recv()
        except EOFError:
            return "killed"
        finally:
            self._process.join()
            self._pipe.close()


def at_every_step(place, prepare, action, *arguments, **options):
    """Yields the name of a new store, and a run on it that is suspended a step later each time."""
    for step in itertools.count():
        name = f"{step}.zarr"
        prepare(place.url(name))
        run = Run({step: signal.SIGSTOP}, action, place.url(name), *arguments, **options)
        if not run.suspended():
            assert run.end() == "done"
            assert step > 5
            return
        yield name, run
