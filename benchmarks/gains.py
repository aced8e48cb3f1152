"""How much antithetic and Sobol noise cut the variance of an Asian call's price."""

import numpy as np
import xarray as xr

import dfbm
from benchmarks.publish import publish, table

HURSTS = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
NOISES = {
    "antithetic": {"noise": "antithetic"},
    "Sobol": {"noise": "sobol"},
    'Sobol, `coupling="path"`': {"noise": "sobol", "coupling": "path"},
}


def asian_call(chunk: xr.Dataset) -> xr.DataArray:
    prices = np.exp(0.2 * chunk.paths - 0.02 * chunk.t ** (2 * chunk.H))
    return (prices.mean("t", skipna=False) - 1).clip(min=0)


def runs(**options: str) -> xr.Dataset:
    ensembles = (dfbm.Ensemble(HURSTS, 2**17, steps=256, seed=s, **options) for s in range(1, 9))
    return xr.concat([dfbm.expectation(e, asian_call, progress=False) for e in ensembles], "seed")


def main() -> None:
    plain = runs()
    results = [runs(**options) for options in NOISES.values()]
    gains = [(plain.stderr**2).mean("seed") / (run.stderr**2).mean("seed") for run in results]
    rows = [
        [
            str(hurst),
            f"{results[-1]['mean'].sel(H=hurst).mean():.5f}",
            *(f"{float(f'{gain.sel(H=hurst):.2g}'):,g}" for gain in gains),
        ]
        for hurst in HURSTS
    ]
    header = ["H", "price", *NOISES]
    publish("explanation/sobol.md", "gains", table(header, rows))


if __name__ == "__main__":
    main()
