"""How much antithetic and Sobol noise cut the variance of an Asian call's price."""

import numpy as np
import xarray as xr

import dfbm
from benchmarks.publish import publish, table

HURSTS = [0.1, 0.3, 0.7]


def asian_call(chunk: xr.Dataset) -> xr.DataArray:
    prices = np.exp(0.2 * chunk.paths - 0.02 * chunk.t ** (2 * chunk.H))
    return (prices.mean("t", skipna=False) - 1).clip(min=0)


def runs(noise: str) -> xr.Dataset:
    ensembles = (dfbm.Ensemble(HURSTS, 2**17, steps=256, noise=noise, seed=s) for s in range(1, 9))
    return xr.concat([dfbm.expectation(e, asian_call, progress=False) for e in ensembles], "seed")


def main() -> None:
    results = {noise: runs(noise) for noise in ("random", "antithetic", "sobol")}
    variances = {noise: (found.stderr**2).mean("seed") for noise, found in results.items()}
    rows = [
        [
            str(hurst),
            f"{results['sobol']['mean'].sel(H=hurst).mean():.5f}",
            f"{(variances['random'] / variances['antithetic']).sel(H=hurst):.1f}",
            f"{(variances['random'] / variances['sobol']).sel(H=hurst):,.0f}",
        ]
        for hurst in HURSTS
    ]
    header = ["H", "price", "variance falls by, antithetic", "variance falls by, Sobol"]
    publish("monte-carlo.md", "gains", table(header, rows))


if __name__ == "__main__":
    main()
