"""The accuracy and the speed of `fit` for other processes than fBm, on paths from dense factors."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.linalg import cholesky, toeplitz
from scipy.signal import lfilter

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race
from dfbm.linalg.exponentials import ExponentialWhitener
from dfbm.linalg.whiteners import DenseFactor
from tests.inference.likelihood import processes

STEPS = 1024
PATHS = 1000
DENSE = {
    "ou": processes.ornstein_uhlenbeck,
    "tempered": processes.tempered,
    "arfima": processes.arfima,
}
CASES = [
    ("ou", {"hurst": 0.2, "theta": 0.1}),
    ("ou", {"hurst": 0.5, "theta": 0.02}),
    ("ou", {"hurst": 0.7, "theta": 0.05}),
    ("tempered", {"hurst": 0.3, "rate": 0.1}),
    ("tempered", {"hurst": 0.7, "rate": 0.02}),
    ("arfima", {"hurst": 0.2}),
    ("arfima", {"hurst": 0.8}),
]


def covariance_of(process: str, steps: int, **values: float) -> Any:
    return processes.step_covariance(DENSE[process](**values), np.arange(steps + 1.0))


def accuracy_row(seed: int) -> list[str]:
    """Fit the paths of one case with the default options, which include a drift."""
    process, values = CASES[seed]
    paths = processes.paths(covariance_of(process, STEPS, **values), PATHS, seed)
    fit = dfbm.fit(paths, process=process, each=True, progress=False)
    bound = processes.bounds(partial(covariance_of, process, STEPS), values)["hurst"]
    error = np.sqrt(np.mean((fit.hurst.values - values["hurst"]) ** 2))

    def coverage(name: str, truth: float) -> str:
        row = fit.parameters.sel(parameter=name)
        return f"{((row['low'] <= truth) & (truth <= row['high'])).mean().item():.1%}"

    rates = [coverage(name, value) for name, value in values.items() if name != "hurst"]
    return [
        f"`{process}`, " + ", ".join(f"{name} {value}" for name, value in values.items()),
        f"{error / bound:.2f}",
        coverage("hurst", values["hurst"]),
        *(rates or [""]),
        coverage("sigma", 1),
        coverage("drift", 0),
        f"{(fit.p_value < 0.05).mean().item():.1%}",
    ]


def accuracy() -> str:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(accuracy_row, range(len(CASES))))
    return table(["data", "error of H", "H", "rate", "sigma", "drift", "p < 0.05"], rows)


def dense_fit(path: Any) -> None:
    """Run the same fit, but with SciPy's Cholesky factor of the whole covariance in each pass."""

    def factor(_: Any, group: Any, law: Any) -> DenseFactor:
        return DenseFactor(toeplitz(law.autocovariance(1.0, len(group.missing))))

    with patch.object(ExponentialWhitener, "factor", factor):
        dfbm.fit(path, process="ou", progress=False)


def beside_dense() -> str:
    (path,) = processes.paths(covariance_of("ou", 2000, hurst=0.3, theta=0.05))
    ours = partial(dfbm.fit, path, process="ou", progress=False)
    seconds = race({"ours": ours, "dense": partial(dense_fit, path)}, 3)
    row = [f"{seconds['ours']:.2f} s", f"{seconds['dense']:.1f} s"]
    row.append(f"{seconds['dense'] / seconds['ours']:.0f}×")
    return table(["", "`fit`", "a dense likelihood", "speed"], [["`ou`, 2,000 even steps", *row]])


def long_path(steps: int) -> Any:
    """A rough path that reverts: a sum of three autoregressions."""
    normals = np.random.default_rng(1).normal(size=(3, steps))
    return sum(lfilter([1], [1, -a], z) for a, z in zip((0.3, 0.8, 0.95), normals, strict=True))


def by_length() -> str:
    rng = np.random.default_rng(2)
    rows = []
    for name, process, is_even in [
        ("`ou`, even steps", "ou", True),
        ("`ou`, a tenth of them missing", "ou", False),
        ("`tempered`, even steps", "tempered", True),
        ("`arfima:ar1=0`, even steps", "arfima:ar1=0", True),
    ]:
        fits = {}
        for steps in 10**4, 10**5:
            path = np.where(is_even | (rng.random(steps) < 0.9), long_path(steps), np.nan)
            fits[str(steps)] = partial(dfbm.fit, path, process=process, progress=False)
        short, long = race(fits, 1 if not is_even else 3).values()
        rows.append([name, f"{short:.3g} s", f"{long:.3g} s", f"{long / short:.1f}×"])
    return table(["`fit`", "10,000 steps", "100,000", "cost"], rows)


def beside_the_fit() -> str:
    normals = np.random.default_rng(3).normal(size=(500, 1000))
    many = normals @ cholesky(processes.step_covariance(processes.fbm(0.3), np.arange(1001.0)))
    many = many.cumsum(axis=1)
    uneven = np.random.default_rng(4).exponential(size=10**4).cumsum()
    rows = []
    for name, (data, options) in {
        "fBm, 2,000 steps": (long_path(2000), {}),
        "fBm, 100,000 steps": (long_path(10**5), {}),
        "fBm, 10,000 Poisson times": (long_path(10**4), {"times": uneven}),
        "`ou`, 2,000 steps": (long_path(2000), {"process": "ou"}),
        "fBm, 500 paths of 1,000 steps": (many, {}),
        "the same, `each=True`": (many, {"each": True}),
    }.items():
        run = partial(dfbm.fit, data, progress=False, **options)
        fit = run()
        actions = {
            "fit": run,
            "predict": partial(fit.predict, "+1"),
            "backtest": fit.backtest,
            "ahead": partial(fit.backtest, 22),
        }
        of_fit, *others = race(actions).values()
        rows.append([name, f"{1e3 * of_fit:,.0f} ms", *(f"{each / of_fit:.2f}" for each in others)])
    return table(["", "`fit`", '`predict("+1")` ÷ that', "`backtest()`", "`backtest(22)`"], rows)


def main() -> None:
    warnings.simplefilter("ignore")
    publish("explanation/likelihood.md", "processes", accuracy())
    with on_cores(1):
        tables = beside_dense(), by_length(), beside_the_fit(), machine("numpy", "scipy", "numba")
    publish("reference/performance.md", "process_fits", "\n\n".join(tables))


if __name__ == "__main__":
    main()
