"""How often the error bars of `estimate_hurst`, `expectation` and `distribution` cover the truth.

Name parts to run only those, as in `python -m benchmarks.coverage controls distribution`.
"""

import itertools
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

import dfbm
from benchmarks.publish import publish, table

HURSTS = [0.1, 0.3, 0.5, 0.9]
REPEATS = 75
SEEDS = 300
NOISES = ["random", "antithetic", "sobol"]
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


def hurst() -> None:
    rows = [hurst_row(grid, *size) for grid, size in itertools.product(STEPS, SIZES)]
    publish("reference/estimate-hurst.md", "coverage", table(["steps", *HEADER], rows))
    gaps()


def means() -> None:
    rows = [[name, *(mean_cell(*case, n) for n in NOISES)] for name, case in PAYOFFS.items()]
    publish("reference/expectation.md", "coverage", table(["value", *NOISES], rows))


# Controls, transforms and distributions, of B = B(1) and M = B(½) at H = 0.3. The Sobol points
# decide all of B, and three quarters of the variance of M.


class Case(NamedTuple):
    """A way to estimate one number, with its standard error, from an ensemble."""

    estimate: Callable[[Any], tuple[float, float]]
    true: float
    samples: int = 4096


def end(chunk: xr.Dataset) -> Any:
    return chunk.paths[0, :, -1].drop_vars(["H", "t"])


def middle(chunk: xr.Dataset) -> Any:
    """Return M, scaled to the variance 1."""
    return chunk.paths[0, :, chunk.sizes["t"] // 2].drop_vars(["H", "t"]) / 0.5**0.3


def powers(variable: Callable[[xr.Dataset], Any], chunk: xr.Dataset) -> xr.Dataset:
    x = variable(chunk)
    return xr.Dataset({"first": x, "second": x**2 - 1})


def squares(chunk: xr.Dataset) -> xr.Dataset:
    paths = chunk.paths[0].drop_vars("H")
    return xr.Dataset({"first": paths, "second": paths**2 - chunk.t**0.6})


def mean_of(functional: Any, **options: Any) -> Callable[[Any], tuple[float, float]]:
    def estimate(ensemble: Any) -> tuple[float, float]:
        result = dfbm.expectation(ensemble, functional, **options)
        return result["mean"].item(), result.stderr.item()

    return estimate


def share_of(functional: Any, low: float, high: float) -> Callable[[Any], tuple[float, float]]:
    def estimate(ensemble: Any) -> tuple[float, float]:
        result = dfbm.distribution(ensemble, functional, bins=[low, high])
        return result.probability.item(), result.probability_stderr.item()

    return estimate


def quantile_of(functional: Any, level: float) -> Callable[[Any], tuple[float, float]]:
    def estimate(ensemble: Any) -> tuple[float, float]:
        result = dfbm.distribution(ensemble, functional, quantiles=level)
        return result.quantiles.item(), result.quantiles_stderr.item()

    return estimate


def call(chunk: xr.Dataset) -> Any:
    return (middle(chunk) - 0.5).clip(min=0)


def call_price(strike: float) -> float:
    """Return the mean of the positive part of a standard normal less the strike."""
    return float(np.exp(-(strike**2) / 2) / np.sqrt(2 * np.pi) - strike * ndtr(-strike))


def two_calls(chunk: xr.Dataset) -> xr.Dataset:
    return xr.Dataset({"low": call(chunk), "high": (middle(chunk) - 0.6).clip(min=0)})


def moments(chunk: xr.Dataset) -> xr.Dataset:
    x = np.exp(middle(chunk) / 2)
    return xr.Dataset({"first": x, "second": x**2})


def log_ratio(means: xr.Dataset) -> Any:
    return np.log(means.low / means.high)


LOG_RATIO = np.log(call_price(0.5) / call_price(0.6))
CONTROLLED = {
    "(M − ½)⁺, no control": Case(mean_of(call), call_price(0.5)),
    "(M − ½)⁺, controls M and M² − 1": Case(
        mean_of(call, controls=partial(powers, middle)), call_price(0.5)
    ),
    "the same, from 256 samples": Case(
        mean_of(call, controls=partial(powers, middle)), call_price(0.5), samples=256
    ),
    "(M − ½)⁺, 32 controls: each value and square of the path": Case(
        mean_of(call, controls=squares), call_price(0.5)
    ),
    "exp(B / 2), controls B and B² − 1": Case(
        mean_of(lambda chunk: np.exp(end(chunk) / 2), controls=partial(powers, end)), np.exp(1 / 8)
    ),
    "the variance of exp(M / 2), by `transform`": Case(
        mean_of(moments, transform=lambda means: means["second"] - means["first"] ** 2),
        np.exp(1 / 2) - np.exp(1 / 4),
    ),
    "the logarithm of a ratio of two calls": Case(
        mean_of(two_calls, transform=log_ratio), LOG_RATIO
    ),
    "the same, controls M and M² − 1": Case(
        mean_of(two_calls, transform=log_ratio, controls=partial(powers, middle)), LOG_RATIO
    ),
}
DISTRIBUTED = {
    "P(−0.3 ≤ M ≤ 1)": Case(share_of(middle, -0.3, 1), ndtr(1) - ndtr(-0.3)),
    "P(0.3 ≤ B ≤ 1)": Case(share_of(end, 0.3, 1), ndtr(1) - ndtr(0.3)),
    "P(M ≥ 2.5): 25 samples": Case(share_of(middle, 2.5, np.inf), ndtr(-2.5)),
    "P(M ≥ 3.2): 3 samples": Case(share_of(middle, 3.2, np.inf), ndtr(-3.2)),
    "the 0.3 quantile of M": Case(quantile_of(middle, 0.3), ndtri(0.3)),
    "the 0.3 quantile of B": Case(quantile_of(end, 0.3), ndtri(0.3)),
    "the median of M²": Case(quantile_of(lambda c: middle(c) ** 2, 0.5), ndtri(0.75) ** 2),
    "the 0.99 quantile of exp(3M)": Case(
        quantile_of(lambda chunk: np.exp(3 * middle(chunk)), 0.99), np.exp(3 * ndtri(0.99))
    ),
    "the 0.69 quantile of M rounded: near a jump": Case(
        quantile_of(lambda chunk: middle(chunk).round(), 0.69), 0
    ),
}


def case_cell(case: Case, noise: str) -> str:
    """Return how often two errors missed unwarned, the RMS error, and the RMS standard error."""
    runs = []
    for seed in range(SEEDS):
        ensemble = dfbm.Ensemble(
            0.3, case.samples, steps=16, order=2, noise=noise, coupling="path", seed=seed
        )
        (estimate, stderr), warned = watched(partial(case.estimate, ensemble))
        runs.append([estimate - case.true, stderr, warned])
    errors, stderrs, warned = np.array(runs).T
    missed = (abs(errors) > 2 * stderrs) & (warned == 0)
    error = float(f"{np.sqrt(np.mean(errors**2)):.2g}")
    stated = float(f"{np.sqrt(np.mean(stderrs**2)):.2g}")
    return f"{missed.mean():.0%} / {warned.mean():.0%}; {error:g}, {stated:g}"


def case_table(cases: dict[str, Case]) -> str:
    rows = [[label, *(case_cell(case, n) for n in NOISES)] for label, case in cases.items()]
    return table(["estimate", *NOISES], rows)


def controls() -> None:
    publish("reference/expectation.md", "controls", case_table(CONTROLLED))


def distribution() -> None:
    publish("reference/distribution.md", "coverage", case_table(DISTRIBUTED))


PARTS = {part.__name__: part for part in (hurst, means, controls, distribution)}


def main() -> None:
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
