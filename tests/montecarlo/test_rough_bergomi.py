"""Calls of Bayer, Ben Hammouda and Tempone, Quantitative Finance 20 (2020), arXiv:1812.08533.

Spot, strike and maturity are 1. The prices, quoted second-hand, are Monte Carlo values at 500
steps, and good to 3e-4.
"""

import numpy as np
import pytest
import xarray as xr
from scipy.special import gamma, ndtr

import dfbm


@pytest.mark.parametrize(
    ("hurst", "eta", "rho", "xi", "price"),
    [(0.07, 1.9, -0.9, 0.235**2, 0.0791), (0.02, 0.4, -0.7, 0.1, 0.1246)],
)
@pytest.mark.slow
def test_the_published_prices(hurst, eta, rho, xi, price):
    def calls(chunk):
        driver = np.sqrt(2 * hurst) * gamma(hurst + 0.5) * chunk.paths.values[0, :, :-1]
        v = xi * np.exp(eta * driver - eta**2 / 2 * chunk.t.values[:-1] ** (2 * hurst))
        ito = (np.sqrt(v) * np.diff(chunk.brownian.values)).sum(axis=1)
        both = np.array([[rho], [0]])  # the twin leaves the driver out
        forward = np.exp(both * ito - both**2 / 2 * v.mean(axis=1))
        deviation = np.sqrt((1 - both**2) * v.mean(axis=1))
        d = np.log(forward) / deviation + deviation / 2
        return xr.DataArray(forward * ndtr(d) - ndtr(d - deviation), dims=["twin", "sample"])

    model = {"process": "liouville", "brownian": True, "route": "causal", "steps": 500}
    found = dfbm.expectation(dfbm.Ensemble(hurst, 2**17, noise="sobol", seed=1, **model), calls)
    allowed, errors = 3e-4 + 3 * found["stderr"].values, abs(found["mean"].values - price)
    assert errors[0] < allowed[0] < 1e-3
    assert errors[1] > allowed[1]
