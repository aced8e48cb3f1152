"""One ensemble for each member of the family, and processes as users write them."""

import numpy as np

import dfbm
from dfbm.processes import OrnsteinUhlenbeck, Tempered

RHO = [[1, 0.6], [0.6, 1]]
UNEVEN = np.cumsum(np.random.default_rng(3).exponential(size=24)) / 20


def written(formula, name="Written"):
    """A process that no worker can import, as one from a notebook."""

    def covariance(self, hurst, s, t):
        return formula(hurst, s, t)

    return type(name, (dfbm.Process,), {"covariance": covariance, "__module__": "__main__"})()


def subfractional(scale=1.0):
    def formula(h, s, t):
        return scale * (
            s ** (2 * h) + t ** (2 * h) - ((s + t) ** (2 * h) + abs(t - s) ** (2 * h)) / 2
        )

    return written(formula, "Subfractional")


def varied(paths):
    """The same paths, once it is sure that they are random. Zeros would equal any other zeros."""
    assert np.unique(paths).size > np.size(paths) / 2
    return paths


def listed(count):
    """A longer list continues a shorter one."""
    return np.random.default_rng(1).uniform(0.1, 0.9, count)


MEMBERS = {
    "uniform": {"hurst": dfbm.Uniform(0.1, 0.9)},
    "listed": {"hurst": None, "along": "sample"},
    "ramp": {"hurst": lambda t: 0.2 + 0.6 * t / (1 + t), "along": "t"},
    "components": {"hurst": [0.3, 0.7], "correlation": RHO},
    "each": {"hurst": [0.3, 0.7, 0.3], "along": "component"},
    "joint": {"hurst": [0.3, 0.7], "along": "component", "correlation": RHO},
    "tracks": {"hurst": dfbm.Uniform(0.2, 0.6), "correlation": RHO},
    "ou": {"hurst": [0.2, 0.8], "process": OrnsteinUhlenbeck(3)},
    "tempered": {"hurst": 0.7, "process": Tempered(2)},
    "own": {"hurst": [0.3, 0.6], "process": subfractional()},
}


def member(name, samples, **options):
    options = {"seed": 5, **MEMBERS[name], **options}
    if options["hurst"] is None:
        options["hurst"] = listed(samples)
    return dfbm.Ensemble(samples=samples, **({} if "times" in options else {"steps": 24}) | options)
