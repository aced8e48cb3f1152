"""The causal route beside the hybrid scheme and beside the FFT route, on one core."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import dfbm
from benchmarks.hybrid import hybrid
from benchmarks.limits import part_costs
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race
from dfbm.ensemble.run import run_of
from dfbm.sampling.draw import build_sampler

HURST = 0.1
STEPS = 1024
PATHS = 2**15


def rough(paths: int = PATHS, **options: Any) -> dfbm.Ensemble:
    model = {"process": "liouville", "brownian": True, "steps": STEPS, "seed": 1}
    return dfbm.Ensemble(HURST, paths, **model, **options)


def one_call(**options: Any) -> object:
    return rough(**options).to_numpy(variable=["paths", "brownian"])


def two_calls(**options: Any) -> object:
    ensemble = rough(**options)
    return ensemble.to_numpy(), ensemble.to_numpy(variable="brownian")


def least_seconds(costs: dict[str, float], ensemble: dfbm.Ensemble, calls: int) -> float:
    """Return the least time of a path: its normals, its matrix products and its fresh memory."""
    description = run_of(ensemble).description
    seconds = len(description.samplers(description.variables)) * ensemble.steps * costs["value"]
    for hurst in description.samplers(description.variables)[:calls]:
        inputs = 2 if description.brownian and hurst is not None else 1
        seconds += (inputs * ensemble.steps + ensemble.order) * costs["normal"]
        seconds += build_sampler(description, hurst).nbytes / 8 * costs["multiply-add"]
    return seconds


def beside_the_hybrid_scheme() -> str:
    batches = {str(n): partial(hybrid, HURST, STEPS, PATHS // 8, n) for n in (8, 16, 32, 64, 128)}
    batch_seconds = race(batches, 3)
    batch = int(min(batch_seconds, key=batch_seconds.__getitem__))
    base = f"the hybrid scheme, in batches of {batch}"
    wholes: dict[str, Callable[[], object]] = {base: partial(hybrid, HURST, STEPS, PATHS, batch)}
    ours = {}
    for calls, (how, draw) in enumerate({"one call": one_call, "two calls": two_calls}.items(), 1):
        for order in 0, 64:
            name = f"causal, order {order}, {how}"
            wholes[name] = partial(draw, order=order, route="causal")
            ours[name] = rough(order=order, route="causal"), calls
    wholes["dense, order 0, one call"] = partial(one_call, order=0)
    costs = part_costs(STEPS, wholes, rounds=9)
    rows = [
        [
            name,
            f"{1e6 * costs[name] / PATHS:.1f} µs",
            f"{costs[base] / costs[name]:.2f}×",
            f"{least_seconds(costs, *ours[name]) * PATHS / costs[name]:.0%}"
            if name in ours
            else "",
        ]
        for name in wholes
    ]
    return table(["sampler", "a path and its driver", "speed", "share of the limit"], rows)


def uneven_beside_even() -> str:
    steps = 4096
    paths = 2**14
    times = np.random.default_rng(1).exponential(size=steps).cumsum()
    grids = {"uneven": {"times": times}, "even": {"steps": steps}}
    runs = {name: dfbm.Ensemble(0.3, paths, order=0, seed=1, **on) for name, on in grids.items()}
    costs = part_costs(STEPS, {name: run.to_numpy for name, run in runs.items()}, rounds=9)
    share = least_seconds(costs, runs["uneven"], 1) * paths / costs["uneven"]
    return (
        f"fBm at 4,096 Poisson times takes {costs['uneven'] / costs['even']:.2f} times as long as "
        f"at 4,096 even ones, at order 0 and set-up apart. That is {share:.0%} of the limit."
    )


def main() -> None:
    with on_cores(1):
        parts = beside_the_hybrid_scheme(), uneven_beside_even(), machine("numpy", "numba")
    publish("reference/performance.md", "causal", "\n\n".join(parts))


if __name__ == "__main__":
    main()
