"""What a functional costs through `expectation`, beside drawing its paths, on one core."""

import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import numba
import numpy as np

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.system import ROUNDS, Row, spread
from benchmarks.timing import on_cores, turns
from dfbm import functionals

SAMPLES = 2**17
SMALL_BATCH = 1024  # samples whose memory malloc reuses, which makes `to_numpy` quickest
USUAL_BATCH = 8192  # 64 MiB, as in a default chunk
BUILT_INS = {
    "`maximum`": functionals.maximum(monitoring="discrete"),
    "`minimum`": functionals.minimum(monitoring="discrete"),
    "`argmax`": functionals.argmax(),
    "`crosses`": functionals.crosses(1, monitoring="discrete"),
    "`occupation`": functionals.occupation(0),
    "`integral`": functionals.integral(),
    "`msd` at 8 lags": functionals.msd([2**power for power in range(8)]),
}


def ensemble(samples: int = SAMPLES) -> dfbm.Ensemble:
    return dfbm.Ensemble(0.3, samples, steps=1024, order=0, seed=1)


def estimate(source: Any, functional: Any) -> object:
    return dfbm.expectation(source, functional, progress=False)


def bare(run: dfbm.Ensemble) -> None:
    for _ in run.batches(SMALL_BATCH):
        pass


def built_ins() -> Iterator[Row]:
    run = ensemble()
    actions = {name: partial(estimate, run, each) for name, each in BUILT_INS.items()}
    # A time that may be infinite has no mean, so it is cut off at the horizon.
    passages = run.map(functionals.first_passage(1, monitoring="discrete"))
    actions["`first_passage`"] = partial(estimate, passages, lambda data: data["value"].clip(max=1))
    actions['`paths.max("t")` in xarray'] = partial(estimate, run, lambda data: data.paths.max("t"))
    for name, action in actions.items():
        rounds = turns({"bare": partial(bare, run), "ours": action}, ROUNDS)
        yield [f"{name} ÷ the bare sampler", spread(each["ours"] / each["bare"] for each in rounds)]


def drawdown(t: Any, path: Any) -> float:
    peak = 0.0
    worst = 0.0
    for value in path:
        peak = max(peak, value)
        worst = max(worst, peak - value)
    return worst


def own_loop(batch: int) -> Row:
    run = ensemble()
    compiled = numba.njit(drawdown)

    def for_each_path(t: Any, paths: Any) -> Any:
        values = np.empty(len(paths))
        for i in range(len(paths)):
            values[i] = compiled(t, paths[i])
        return values

    loop = numba.njit(for_each_path)
    actions = {
        "numba": lambda: np.mean([loop(run.times, paths) for paths in run.batches(batch)]),
        "ours": partial(estimate, run, dfbm.pathwise(drawdown)),
    }
    ratio = spread(each["ours"] / each["numba"] for each in turns(actions, ROUNDS))
    return [f"a `pathwise` drawdown ÷ a Numba loop over `to_numpy` of {batch:,} samples", ratio]


def _peak_of_run(samples: int) -> int:
    """Estimate a mean maximum, and return the most memory that this process has held."""
    with dask.config.set(num_workers=1):
        estimate(ensemble(samples), BUILT_INS["`maximum`"])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_memory(samples: int) -> int:
    """Return the peak memory of a run in a new process."""
    # A spawned process would inherit the peak of this one, which the fork server never reaches.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_peak_of_run, samples).result()


def tenfold() -> Iterator[Row]:
    few = 2 * SAMPLES
    actions = {
        "few": partial(estimate, ensemble(few), BUILT_INS["`maximum`"]),
        "many": partial(estimate, ensemble(10 * few), BUILT_INS["`maximum`"]),
    }
    ratio = spread(each["many"] / each["few"] for each in turns(actions, 3))
    yield ["time for ten times the samples", ratio]
    growth = peak_memory(10 * few) / peak_memory(few)
    yield ["peak memory for ten times the samples", f"{growth:.2f}"]


def main() -> None:
    with on_cores(1), dask.config.set(num_workers=1):
        rows = [*built_ins(), own_loop(USUAL_BATCH), own_loop(SMALL_BATCH), *tenfold()]
    text = table(["measure", "measured"], rows), machine("numba", "numpy", "xarray")
    publish("reference/performance.md", "functionals", "\n\n".join(text))


if __name__ == "__main__":
    main()
