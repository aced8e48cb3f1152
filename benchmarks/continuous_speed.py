"""What a first passage costs on one core: corrected, bisected, and drawn only until it is known."""

from functools import partial

import dask

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.system import ROUNDS, Row, spread
from benchmarks.timing import on_cores, turns
from dfbm import functionals as F

PROJECTED_STEPS = 2**30
TIMED_STEPS = 2**14  # whose paths fit the cache, so that a step costs the least


def drain(ensemble: dfbm.Ensemble) -> None:
    for _ in ensemble.batches(64):
        pass


def corrected() -> Row:
    ensemble = dfbm.Ensemble(0.3, 2**17, steps=1024, order=0, seed=1)
    actions = {
        monitoring: partial(
            dfbm.expectation, ensemble, F.crosses(1, monitoring=monitoring), progress=False
        )
        for monitoring in ("continuous", "discrete")
    }
    actions["extrapolated"] = partial(actions["discrete"], extrapolate=True)
    rounds = turns(actions, ROUNDS)
    return [
        "time of the chance to reach 1 on 1,024 steps, corrected and extrapolated ÷ on the grid",
        " and ".join(
            spread(each[name] / each["discrete"] for each in rounds)
            for name in ("continuous", "extrapolated")
        ),
    ]


def bisected() -> Row:
    passage = F.first_passage(1, monitoring="continuous", tolerance=1e-3)
    searched = dfbm.Ensemble(0.33, 1000, steps=16, order=0, seed=1)
    fine = dfbm.Ensemble(0.33, 8192, steps=TIMED_STEPS, order=0, seed=1)
    actions = {"bisected": searched.map(passage).to_numpy, "grid": partial(drain, fine)}
    projection = PROJECTED_STEPS / TIMED_STEPS * searched.samples / fine.samples
    return [
        "speed of the passage of 1 at H = 0.33, bisected from 16 steps to 0.001 ÷ a grid of 2³⁰ "
        "steps",
        spread(projection * each["grid"] / each["bisected"] for each in turns(actions, ROUNDS)),
    ]


def stopped_early() -> Row:
    ensemble = dfbm.Ensemble(0.1, 8192, steps=2**14, order=0, route="causal", seed=1)
    actions = {
        "stopped": ensemble.map(F.first_passage(0.5)).to_numpy,
        "whole": partial(drain, ensemble),
    }
    return [
        "speed of the passage of 0.5 at H = 0.1 on 2¹⁴ causal steps ÷ drawing them all",
        spread(each["whole"] / each["stopped"] for each in turns(actions, ROUNDS)),
    ]


def main() -> None:
    with on_cores(1), dask.config.set(num_workers=1):
        rows = [corrected(), bisected(), stopped_early()]
    text = f"{table(['on one core', 'ratio'], rows)}\n\n{machine('numpy', 'numba')}"
    publish("explanation/continuous-time.md", "speed", text)


if __name__ == "__main__":
    main()
