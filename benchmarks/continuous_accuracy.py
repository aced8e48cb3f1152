"""Check the three methods for continuous time against each other, and against closed forms."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import dfbm
from benchmarks.publish import publish, table
from dfbm import functionals as F

LEVELS = [0.1, 0.5, 1, 2]
COMPARED_SAMPLES = 50_000
# The tolerance of the bisection that the correction is compared with, by H.
TOLERANCES = {0.25: 0.03, 0.3: 0.01, 0.4: 0.003, 0.5: 0.001, 0.7: 0.001, 0.9: 0.001}

HURSTS = [0.2, 0.3, 0.5, 0.7]
STEPS = [64, 256, 1024]
RUNS = 20  # for each number of steps
RUN_SAMPLES = 20_000
REFERENCE_RUN = {"samples": 500_000, "steps": 2048, "order": 0, "seed": 0}


def with_warning(action: Callable[[], Any]) -> tuple[Any, bool]:
    """Return the result of an action, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), bool(caught)


def crossings(ensemble: dfbm.Ensemble, level: float, tolerance: float | None) -> np.ndarray:
    crosses = F.crosses(level, monitoring="continuous", tolerance=tolerance)
    return ensemble.map(crosses).to_numpy().astype(float)


def correction_row(hurst: float, tolerance: float) -> list[str]:
    """Return the corrected chance of reaching each level, less that by bisecting those paths."""
    ensemble = dfbm.Ensemble(hurst, COMPARED_SAMPLES, steps=256, order=0, seed=1)
    cells = []
    for level in LEVELS:
        corrected, warned = with_warning(partial(crossings, ensemble, level, None))
        bisected, _ = with_warning(partial(crossings, ensemble, level, tolerance))
        differences = corrected - bisected
        stderr = differences.std() / np.sqrt(COMPARED_SAMPLES)
        cells.append(f"{differences.mean():+.4f} ± {stderr:.4f}" + (", warns" if warned else ""))
    return [f"{hurst:g}", *cells]


def maximum(data: xr.Dataset, monitoring: str) -> xr.DataArray:
    return F.maximum(monitoring=monitoring)(data)


def path_range(data: xr.Dataset, monitoring: str) -> xr.DataArray:
    return F.maximum(monitoring=monitoring)(data) - F.minimum(monitoring=monitoring)(data)


def up_and_out_call(data: xr.Dataset, monitoring: str) -> xr.DataArray:
    return data.paths.isel(t=-1).clip(min=0) * ~F.crosses(1.5, monitoring=monitoring)(data)


def mean_square(data: xr.Dataset, monitoring: str) -> xr.DataArray:
    return (data.paths**2).mean("t")


FUNCTIONALS = {
    "maximum": maximum,
    "range": path_range,
    "up-and-out call": up_and_out_call,
    "time average of B²": mean_square,
}


def truth(hurst: float, functional: Callable[..., xr.DataArray]) -> float:
    """Return the closed form if there is one, and else the corrected mean on a fine grid."""
    if functional is mean_square:
        return 1 / (2 * hurst + 1)
    ensemble = dfbm.Ensemble(hurst, **REFERENCE_RUN)
    corrected = partial(functional, monitoring="continuous")
    result, _ = with_warning(partial(dfbm.expectation, ensemble, corrected, progress=False))
    return result["mean"].item()


def coverage_cell(hurst: float, functional: Callable[..., xr.DataArray]) -> str:
    """Return the shares of extrapolations that cover the truth, and that warn."""
    expected = truth(hurst, functional)
    on_the_grid = partial(functional, monitoring="discrete")
    covers = []
    warns = []
    for seed, steps in enumerate(STEPS * RUNS, start=1):
        ensemble = dfbm.Ensemble(hurst, RUN_SAMPLES, steps=steps, order=0, seed=seed)
        result, warned = with_warning(
            partial(dfbm.expectation, ensemble, on_the_grid, extrapolate=True, progress=False)
        )
        error = abs(result["mean"].item() - expected)
        covers.append(error <= (2 * result.stderr + result.bias).item())
        warns.append(warned)
    return f"{np.mean(covers):.0%}; {np.mean(warns):.0%}"


def main() -> None:
    rows = [correction_row(hurst, tolerance) for hurst, tolerance in TOLERANCES.items()]
    header = ["H", *(f"level {level:g}" for level in LEVELS)]
    publish("explanation/continuous-time.md", "correction", table(header, rows))
    rows = [
        [f"{hurst:g}", *(coverage_cell(hurst, each) for each in FUNCTIONALS.values())]
        for hurst in HURSTS
    ]
    publish("explanation/continuous-time.md", "extrapolation", table(["H", *FUNCTIONALS], rows))


if __name__ == "__main__":
    main()
