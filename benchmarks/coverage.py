"""How often the error bars of `estimate_hurst` and `expectation` cover the true value."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

import dfbm
from benchmarks.publish import publish, table

HURSTS = [0.1, 0.3, 0.5, 0.9]
REPEATS = 75
SEEDS = 300
STEPS: dict[str, Callable[[int], Any]] = {
    "even": np.ones,
    "1, 1, 200, repeated": lambda n: np.resize([1.0, 1, 200], n),
    "Poisson": lambda n: np.random.default_rng(0).exponential(size=n),
    "growing 10,000-fold": lambda n: np.geomspace(1e-4, 1, n),
}
SIZES = [(1, 64), (1, 1024), (500, 16)]
# Paths, steps, and which values are missing, given uniform numbers of that shape and the frames.
GAPS: dict[str, tuple[int, int, Callable[[Any, Any], Any]]] = {
    "1% at random": (1, 1024, lambda u, t: u < 0.01),
    "50% at random": (1, 1024, lambda u, t: u < 0.5),
    "90% at random": (1, 1024, lambda u, t: u < 0.9),
    "one hole of 700": (1, 1024, lambda u, t: (t >= 200) & (t < 900)),
    "all after 10 to 200 values": (20, 199, lambda u, t: t > 9 + 191 * u[:, :1]),
    "all after 3 to 10 values": (500, 9, lambda u, t: t > 2 + 8 * u[:, :1]),
}
HEADER = ["paths × steps", "bias", "RMS error", "RMS `stderr`", "within 1.96 `stderr`"]
HEADER += ["warned", "outside (0, 1)"]
# Functions of a standard normal, and their means.
PAYOFFS: dict[str, tuple[Callable[[Any], Any], float]] = {
    "B²": (np.square, 1.0),
    "exp(B)": (np.exp, np.exp(0.5)),
    "exp(4B)": (lambda x: np.exp(4 * x), np.exp(8)),
    "B > 2": (lambda x: x > 2, ndtr(-2)),
    "B > 3.5": (lambda x: x > 3.5, ndtr(-3.5)),
}


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return the result of a call, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*depends on what the data are")  # see `misreadings`
        return call(), bool(caught)


def hurst_row(name: str, samples: int, steps: int, missing: Any = None) -> list[str]:
    times = np.append(0, STEPS["even" if missing else name](steps).cumsum())
    runs = []
    for seed, hurst in enumerate(HURSTS):
        paths = dfbm.Ensemble(hurst, REPEATS * samples, times=times, seed=seed).to_numpy()
        if missing:
            uniform = np.random.default_rng(seed).random(paths.shape)
            paths = np.where(missing(uniform, times), np.nan, paths)
        for group in np.split(paths, REPEATS):
            (estimate, stderr), warned = watched(partial(dfbm.estimate_hurst, group, times=times))
            runs.append([estimate - hurst, stderr, warned, 0 < estimate < 1])
    errors, stderrs, warned, inside = np.array(runs).T
    return [
        name,
        f"{samples} × {steps:,}",
        f"{errors.mean():+.4f}",
        f"{np.sqrt(np.mean(errors**2)):.4f}",
        f"{np.sqrt(np.mean(stderrs**2)):.4f}",
        f"{np.mean(abs(errors) < 1.96 * stderrs):.0%}",
        f"{np.mean(warned * inside):.1%}",
        f"{1 - inside.mean():.1%}",
    ]


def mean_cell(payoff: Callable[[Any], Any], true: float, noise: str) -> str:
    def functional(chunk: xr.Dataset) -> Any:
        return payoff(chunk.paths.sel(t=1.0))

    runs = []
    for seed in range(SEEDS):
        ensemble = dfbm.Ensemble(0.3, 4096, steps=2, order=8, noise=noise, seed=seed)
        estimate, warned = watched(partial(dfbm.expectation, ensemble, functional))
        runs.append([abs(estimate["mean"].item() - true) > 2 * estimate.stderr.item(), warned])
    missed, warned = np.array(runs).T
    return f"{np.mean(missed & ~warned):.0%} / {warned.mean():.0%}"


def gaps() -> None:
    rows = [hurst_row(name, *case) for name, case in GAPS.items()]
    publish("reference/estimate-hurst.md", "gaps", table(["missing", *HEADER], rows))


def main() -> None:
    rows = [hurst_row(grid, *size) for grid, size in itertools.product(STEPS, SIZES)]
    publish("reference/estimate-hurst.md", "coverage", table(["steps", *HEADER], rows))
    gaps()
    noises = ["random", "antithetic", "sobol"]
    rows = [[name, *(mean_cell(*case, n) for n in noises)] for name, case in PAYOFFS.items()]
    publish("reference/expectation.md", "coverage", table(["value", *noises], rows))


if __name__ == "__main__":
    main()
