"""Processes as `fit` takes them, each beside its dense form and some values of its parameters."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import dfbm
from dfbm.processes import Arfima, OrnsteinUhlenbeck
from tests.inference.likelihood import processes


@dataclass
class Bifractional(dfbm.Process):
    k: float
    bounds: ClassVar = {"k": (0, 1)}
    smooth = True

    def covariance(self, hurst, s, t):
        return processes.bifractional_covariance(hurst, self.k, s, t)


class Mixed(dfbm.Process):
    """fBm plus Brownian motion. Its increments are stationary, though it does not say so."""

    bounds: ClassVar = {"weight": (0, np.inf)}

    def __init__(self, weight=1.0):
        self.weight = weight

    def covariance(self, hurst, s, t):
        fbm = (s ** (2 * hurst) + t ** (2 * hurst) - abs(t - s) ** (2 * hurst)) / 2
        return fbm + self.weight * np.minimum(s, t)


def mixed(hurst, weight):
    return processes.by_lag(lambda lags: lags ** (2 * hurst) + weight * lags)


# name: the argument `process`, the dense form, and the values
CASES = {
    "fbm": ("fbm", processes.fbm, {"hurst": 0.7}),
    "ou": ("ou", processes.ornstein_uhlenbeck, {"hurst": 0.5, "theta": 0.1}),
    "rough ou": (OrnsteinUhlenbeck, processes.ornstein_uhlenbeck, {"hurst": 0.2, "theta": 0.3}),
    "smooth ou": ("fou", processes.ornstein_uhlenbeck, {"hurst": 0.8, "theta": 0.04}),
    "rough tempered": ("tempered", processes.tempered, {"hurst": 0.3, "rate": 0.02}),
    "smooth tempered": ("tempered:rate=1", processes.tempered, {"hurst": 0.75, "rate": 0.2}),
    "arfima": (Arfima(), processes.arfima, {"hurst": 0.8}),
    "arma": (Arfima([0], [0]), processes.arfima, {"hurst": 0.3, "ar1": 0.6, "ma1": 0.4}),
    "bifractional": (Bifractional, processes.bifractional, {"hurst": 0.6, "k": 0.7}),
    "mixed": (Mixed(2.0), mixed, {"hurst": 0.2, "weight": 0.3}),
}


def times_of(name, steps, *, even):
    """Times that start late. The uneven ones are whole if the process needs that."""
    if even:
        return 3.0 + np.arange(steps + 1)
    lengths = 0.3 + np.random.default_rng(steps).exponential(size=steps)
    return 3 + np.r_[0, np.cumsum(np.ceil(lengths) if name.startswith("ar") else lengths)]


def estimates(fit):
    return fit.parameters["estimate"].to_series().to_dict()
