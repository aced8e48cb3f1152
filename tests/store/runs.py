"""Writers in processes of their own, which are suspended or killed at a chosen step.

A step is the moment before a change to a folder, or before or after a change to a bucket.
"""

import gc
import itertools
import multiprocessing
import os
import random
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


def functional(kind):
    """A built-in one for "maximum", and for a level a user's own that is seldom true."""
    if kind == "maximum":
        return dfbm.functionals.maximum()
    return lambda data: data.paths.max("t") > kind


def write(url, seed, samples=40, overwrite=False, kind=None, **options):
    run = ensemble(seed, samples, **options)
    if kind:
        run = run.map(functional(kind))
    return run.to_zarr(url, CHUNK, overwrite, progress=False)


def repair_url(url, kind=None):
    return repair(locate(url), progress=False, functions=[functional(kind)] if kind else [])


@cache
def undisturbed(seed, samples=40, **options):
    with tempfile.TemporaryDirectory() as folder:
        write(folder, seed, samples, **options)
        return LocalPlace(folder).objects()


def _watch(url, signals, steps):
    request = Bucket._request

    def step():
        if number := signals.get(next(steps)):
            signal.raise_signal(number)  # in this thread, so that it goes no further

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
    steps = itertools.count()
    _watch(url, signals, steps)
    try:
        with dask.config.set(num_workers=1):
            action(url, *arguments, **options)
    except Exception as error:
        pipe.send((error, next(steps)))
    else:
        pipe.send(("done", next(steps)))


class Run:
    """`signals` says which signal the process sends itself at which step."""

    def __init__(self, signals, action, url, *arguments, **options):
        self.steps = None  # how many it took, once it has ended by itself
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
            outcome, self.steps = self._pipe.recv()
            return outcome
        except EOFError:
            return "killed"
        finally:
            self._process.join()
            self._pipe.close()


def at_steps(place, every_step, prepare, action, *arguments, **options):
    """Yields the name of a new store, and a run on it that is suspended at a later step each time.

    Without `every_step` there are five: the first, the last but one (on a bucket, just before the
    last change), and three seeded ones between them.
    """

    def start(name, signals):
        prepare(place.url(name))
        return Run(signals, action, place.url(name), *arguments, **options)

    whole = start("whole.zarr", {})
    assert whole.end() == "done"
    assert whole.steps > 5
    steps = range(whole.steps)
    if not every_step:
        between = random.Random(whole.steps).sample(steps[1:-2], 3)
        steps = [steps[0], *sorted(between), steps[-2]]
    for step in steps:
        name = f"{step}.zarr"
        run = start(name, {step: signal.SIGSTOP})
        assert run.suspended(), name
        yield name, run
