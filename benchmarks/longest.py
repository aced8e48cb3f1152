"""The causal route at its most steps, and at a tenth of them. Each run has a process of its own."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import psutil

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race

STEPS = 2**20
PATHS = 48
CASES = {
    "fBm, Poisson times": {},
    "Liouville": {"process": "liouville"},
    "Liouville with its driver": {"process": "liouville", "brownian": True},
    "fBm with its driver": {"brownian": True},
}


def ensemble(steps: int, options: dict[str, Any]) -> dfbm.Ensemble:
    if options:
        grid = {"steps": steps}
    else:  # plain fBm, at Poisson times
        grid = {"times": np.random.default_rng(1).exponential(size=steps).cumsum()}
    return dfbm.Ensemble(0.1, PATHS, order=0, route="causal", seed=1, **grid, **options)


def measure(steps: int, options: dict[str, Any]) -> np.ndarray:
    """Return the set-up's seconds, the bytes that it adds at its peak, and a path's seconds."""
    ensemble(200, options).to_numpy()
    run = ensemble(steps, options)
    before = psutil.Process().memory_info().rss
    start = time.perf_counter()
    run.to_numpy(0, 0)
    setup = time.perf_counter() - start
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return np.array([setup, peak, race({"": run.to_numpy}, 3)[""] / PATHS])


def row(name: str) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        short, long = pool.map(partial(measure, options=CASES[name]), [STEPS // 10, STEPS])
    figures = f"{1e6 * long[0] / STEPS:.0f} µs", f"{long[1] / 1e9:.2f} GB"
    figures += (f"{1e9 * long[2] / STEPS:.0f} ns",)
    return [name, *(f"{a} ({b:.1f}×)" for a, b in zip(figures, long / short, strict=True))]


def main() -> None:
    with on_cores(1):
        rows = [row(name) for name in CASES]
    text = table(["2²⁰ steps", "set-up, a step", "peak memory", "drawing, a step"], rows)
    publish(
        "reference/performance.md", "longest", f"{text}\n\n{machine('numpy', 'scipy', 'numba')}"
    )


if __name__ == "__main__":
    main()
