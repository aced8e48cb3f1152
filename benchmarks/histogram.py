"""The time of `distribution` over that of `expectation`, on the same values and on one core."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, turns
from dfbm import functionals as F

PATHS = 2**16
VALUES = 2**23
ROUNDS = 5
MAXIMUM = F.maximum(monitoring="discrete")
OPTIONS: dict[str, dict[str, Any]] = {
    "50 bins by their edges": {"bins": np.linspace(0, 4, 51)},
    "`bins=50`": {"bins": 50},
    "3 quantiles": {"quantiles": [0.001, 0.5, 0.999]},
}


def sources(folder: Path) -> dict[str, tuple[Any, ...]]:
    """Return the first arguments of each case: costly values that are drawn, and cheap ones."""
    ensemble = dfbm.Ensemble(0.3, PATHS, steps=1024, order=0, seed=1)
    cases: dict[str, tuple[Any, ...]] = {
        f"the maxima of {PATHS:,} paths of 1,024 steps": (ensemble, MAXIMUM)
    }
    for noise in ["random", "antithetic", "sobol"]:
        store = folder / f"{noise}.zarr"
        short = dfbm.Ensemble(0.3, VALUES, steps=4, order=1, noise=noise, seed=1)
        stored = short.map(MAXIMUM).to_zarr(store, progress=False)
        cases[f"a store of {VALUES:,} values, {noise}"] = (store,)
    values = stored["value"].values[0]
    labelled = xr.DataArray(values, dims="sample", attrs={"noise": "random"})
    return cases | {"as many in a DataArray": (labelled,), "as many in a bare array": (values,)}


def ratios(arguments: tuple[Any, ...]) -> list[str]:
    actions = {"mean": partial(dfbm.expectation, *arguments, progress=False)}
    for name, options in OPTIONS.items():
        actions[name] = partial(dfbm.distribution, *arguments, progress=False, **options)
    times = turns(actions, ROUNDS)
    return [
        f"{statistics.median(row[name] / row['mean'] for row in times):.2f}" for name in OPTIONS
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases = sources(Path(folder))
        with on_cores(1), dask.config.set(num_workers=1):
            rows = [[name, *ratios(arguments)] for name, arguments in cases.items()]
    text = f"{table(['values', *OPTIONS], rows)}\n\n{machine('numpy', 'numba')}"
    publish("reference/distribution.md", "histogram", text)


if __name__ == "__main__":
    main()
