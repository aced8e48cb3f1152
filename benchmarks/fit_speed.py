"""The speed of `fit` beside whittlehurst, and how fits and conditioned runs grow with length."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

from functools import partial
from typing import Any

import numpy as np
import whittlehurst

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race


def whittle(paths: Any) -> list[float]:
    return [whittlehurst.whittle(steps) for steps in np.diff(paths)]


def beside_whittlehurst() -> str:
    rows = []
    for name, hurst in {
        "H = 0.3": 0.3,
        "H = 0.8": 0.8,
        "H from 0.1 to 0.9": dfbm.Uniform(0.1, 0.9),
    }.items():
        paths = dfbm.Ensemble(hurst, 1000, seed=1).to_numpy()
        ours = partial(dfbm.fit, paths, each=True, progress=False)
        seconds = race({"fit": ours, "whittlehurst": partial(whittle, paths)}, 7)
        times = [f"{1e3 * elapsed:,.0f} ms" for elapsed in seconds.values()]
        rows.append([name, *times, f"{seconds['whittlehurst'] / seconds['fit']:.1f}×"])
    return table(["1,000 paths of 1,024 steps", "`each=True`", "whittlehurst", "speed"], rows)


def long_tasks(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    times = rng.exponential(size=count).cumsum()
    path = dfbm.Ensemble(0.3, 1, times=times, seed=1).to_numpy()[0]
    noisy = path + rng.normal(size=count) / 2
    fit = partial(dfbm.fit, times=times, progress=False)
    run = partial(dfbm.Ensemble, 0.3, 48, steps=count, horizon=times[-1], given=(times, path))
    built = run(seed=1)
    return {
        "`fit`": partial(fit, path),
        "`fit`, `noise=True`": partial(fit, noisy, noise=True),
        "`predict` at as many other times": partial(fit(path).predict, built.times),
        "`given`, as many other times: set-up": lambda: run(seed=1).to_numpy(0, 1),
        "the same: 48 paths": built.to_numpy,
    }


def by_length() -> str:
    short = long_tasks(10**4)
    long = long_tasks(10**5)
    rows = []
    for name in short:
        a, b = race({"short": short[name], "long": long[name]}, 3).values()
        rows.append([name, f"{a:.3g} s", f"{b:.3g} s", f"{b / a:.1f}×"])
    return table(["one path at Poisson times", "10,000", "100,000", "cost"], rows)


def main() -> None:
    with on_cores(1):
        tables = (
            beside_whittlehurst(),
            by_length(),
            machine("numpy", "scipy", "numba", "whittlehurst"),
        )
    publish("reference/performance.md", "fitting", "\n\n".join(tables))


if __name__ == "__main__":
    main()
