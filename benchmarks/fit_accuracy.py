"""How near `fit` comes to the Cramér–Rao bound, how its intervals cover, and what its test sees.

The paths come from dense Cholesky factors in NumPy.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import whittlehurst
from scipy.signal import lfilter

import dfbm
from benchmarks.publish import publish, table
from tests.inference.likelihood.dense import bound, paths, poisson

HURSTS = [0.1, 0.3, 0.5, 0.7, 0.9]
PATHS = 4000
FITS = 1000
EVEN = np.arange(1025.0)
UNEVEN = poisson(1024, least=0.5)
# Paths in a fit, their times, the true noise, and the options.
CASES: dict[str, tuple[int, Any, float, dict[str, Any]]] = {
    "128 even steps": (1, EVEN[:129], 0, {}),
    "1,024 even steps": (1, EVEN, 0, {}),
    "1,024 Poisson times": (1, poisson(1024), 0, {}),
    "1,024 even steps, exposure 1": (1, EVEN, 0, {"exposure": 1.0}),
    "1,024 even steps, noise 0.5": (1, EVEN, 0.5, {"noise": True}),
    "1,024 uneven steps, noise 0.5, exposure 0.5": (
        1,
        UNEVEN,
        0.5,
        {"noise": True, "exposure": 0.5},
    ),
    "100 tracks of 20 steps": (100, EVEN[:21], 0, {}),
    "the same, noise 0.5, exposure 1": (100, EVEN[:21], 0.5, {"noise": True, "exposure": 1.0}),
}


def errors() -> str:
    rows = []
    for steps in 128, 1024:
        by_estimate: dict[str, list[str]] = {}
        for seed, hurst in enumerate(HURSTS):
            values = paths(hurst, PATHS, EVEN[: steps + 1], seed)
            least = bound(hurst, steps)
            estimates = {
                "`fit`, `drift=False`": dfbm.fit(values, each=True, drift=False).hurst,
                "`fit`": dfbm.fit(values, each=True).hurst,
                "whittlehurst": [*map(whittlehurst.whittle, np.diff(values))],
                "`estimate_hurst`": [dfbm.estimate_hurst(path).hurst for path in values[:1000]],
            }
            for name, hursts in estimates.items():
                ratio = np.mean((np.asarray(hursts) - hurst) ** 2) ** 0.5 / least
                by_estimate.setdefault(name, []).append(f"{ratio:.2f}")
        rows += [[f"{steps:,}", name, *ratios] for name, ratios in by_estimate.items()]
    return table(["steps", "estimate", *(f"H = {hurst}" for hurst in HURSTS)], rows)


def fits(values: Any, count: int, **options: Any) -> Any:
    """Fit each group of `count` paths. Return three rows: the intervals' ends, and the p-values."""
    if count == 1:
        fit = dfbm.fit(values, each=True, **options)
        return np.array([*fit.interval, fit.p_value])
    results = (dfbm.fit(group, **options) for group in values.reshape(-1, count, values.shape[1]))
    return np.transpose([(*fit.interval, fit.p_value) for fit in results])


def coverage() -> str:
    rows = []
    for name, (count, times, noise, options) in CASES.items():
        covered = []
        p_values = []
        for seed, hurst in enumerate(HURSTS):
            values = paths(hurst, FITS * count, times, seed, options.get("exposure", 0), noise)
            low, high, p_value = fits(values + 0.1 * times, count, times=times, **options)
            covered.append(f"{np.mean((low < hurst) & (hurst < high)):.1%}")
            p_values.append(p_value)
        rows.append(
            [name, *covered, *(f"{np.mean(np.less(p_values, a)):.1%}" for a in (0.05, 0.01))]
        )
    return table(["data", *(f"H = {hurst}" for hurst in HURSTS), "p < 0.05", "p < 0.01"], rows)


def power() -> str:
    rng = np.random.default_rng(1)
    repeats = 400

    def white(count: int = 1, size: int = 1025) -> Any:
        return rng.normal(size=(repeats * count, size))

    def halves(first: Any, second: Any) -> Any:
        return np.stack([first, second], axis=1).reshape(-1, 21)

    def steps(hurst: float, seed: int) -> Any:
        return np.diff(paths(hurst, repeats, EVEN[:513], seed))

    def tracks(hurst: float, seed: int) -> Any:
        return paths(hurst, 100 * repeats, EVEN[:21], seed)

    faults: dict[str, tuple[int, Callable[[], Any]]] = {
        "noise of half a step, left out": (1, lambda: white().cumsum(1) + white() / 2),
        "noise of one step, left out": (1, lambda: white().cumsum(1) + white()),
        "H from 0.4 to 0.6 halfway": (1, lambda: np.c_[steps(0.4, 1), steps(0.6, 2)].cumsum(1)),
        "H from 0.3 to 0.7 halfway": (1, lambda: np.c_[steps(0.3, 1), steps(0.7, 2)].cumsum(1)),
        "jumps of deviation 5 in 1% of the steps": (
            1,
            lambda: (white() + 5 * white() * (white() > 2.326)).cumsum(1),
        ),
        "confinement, with a time scale of 20 steps": (
            1,
            lambda: lfilter([1], [1, -0.951], white()),
        ),
        "the same, 10 steps": (1, lambda: lfilter([1], [1, -0.905], white())),
        "200 tracks of 20 steps, H of 0.35 or 0.65": (
            200,
            lambda: halves(tracks(0.35, 1), tracks(0.65, 2)),
        ),
        "the same, sigma of 1 or 1.3": (200, lambda: halves(tracks(0.5, 1), 1.3 * tracks(0.5, 2))),
    }
    rows = [[n, f"{np.mean(fits(make(), k)[2] < 0.05):.0%}"] for n, (k, make) in faults.items()]
    return table(["data", "p < 0.05"], rows)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    publish("explanation/likelihood.md", "errors", errors())
    publish("explanation/likelihood.md", "power", power())
    publish("explanation/likelihood.md", "coverage", coverage())


if __name__ == "__main__":
    main()
