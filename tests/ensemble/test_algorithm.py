"""A plan names the algorithm that is then built, whatever the route is called."""

import numpy as np
import pytest

import dfbm
from dfbm.linalg import dense, skeleton
from dfbm.sampling.routes import fft, series

UNEVEN = np.linspace(0, 1, 301) ** 2
OU = "ou:theta=2"


@pytest.fixture
def built(monkeypatch):
    """The algorithms whose set-up has run."""
    names = set()

    def record(owner, attribute, name):
        original = getattr(owner, attribute)

        def recording(*arguments):
            names.add(name)
            return original(*arguments)

        monkeypatch.setattr(owner, attribute, recording)

    record(dense.FrozenDenseFactor, "__init__", "dense")
    record(dense, "_factorise", "dense")
    record(skeleton._Sweep, "__init__", "causal")
    record(fft, "_amplitudes", "fft")
    record(series._SeriesSampler, "__init__", "series")
    return names


@pytest.mark.parametrize(
    ("options", "route", "algorithm"),
    [
        ({}, "fft", "fft"),
        ({"method": "weak"}, "series", "series"),
        ({"steps": 100}, "dense", "dense"),
        ({"steps": 100, "route": "causal"}, "causal", "causal"),
        ({"times": UNEVEN}, "dense", "causal"),
        ({"times": UNEVEN, "brownian": True}, "dense", "dense"),
        ({"times": UNEVEN, "hurst": [0.3, 0.999]}, "dense", "causal and dense"),
        ({"steps": 257, "process": OU}, "dense", "causal"),
        ({"steps": 256, "process": OU, "route": "causal"}, "causal", "dense"),
        ({"steps": 256, "given": (0.5, 1.0)}, "causal", "dense"),
        ({"steps": 256, "given": (0.123, 1.0)}, "causal", "causal"),
        ({"steps": 300, "hurst": lambda t: 0.3 + t / 3, "along": "t"}, "dense", "causal"),
        ({"times": UNEVEN, "hurst": [0.3, 0.6], "along": "component"}, "dense", "causal"),
    ],
)
def test_the_plan_names_what_is_built(built, options, route, algorithm):
    ensemble = dfbm.Ensemble(samples=1, **{"hurst": 0.3} | options)
    plan = ensemble.plan()
    assert (ensemble.route, plan.algorithm, built) == (route, algorithm, set())
    assert f"algorithm  {algorithm}\n" in str(plan)
    ensemble.to_numpy()
    assert built == set(algorithm.split(" and "))
