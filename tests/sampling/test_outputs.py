"""An output that is computed from finished tiles has the values that the whole paths give."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import dfbm
from dfbm.ensemble.ensemble import run_of
from dfbm.sampling.outputs import ComputedOutput

SEVERAL_TILES = 1700


@dataclass(frozen=True, kw_only=True)
class TimeAbove(ComputedOutput):
    level: float

    @property
    def identity(self):
        return f"time above {self.level}"

    def compute(self, times, inputs):
        return (inputs["paths"][..., 1:] > self.level) @ np.diff(times)


def with_time_above(ensemble, level):
    output = TimeAbove(name="above", dims=("H", "sample"), dtype="float32", level=level)
    run = run_of(ensemble)
    run.description = replace(run.description, computed=(output,))
    return ensemble


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": [0.3, 0.7]},
        {"hurst": 0.3, "noise": "antithetic", "given": (0.5, 1.0)},
        {"hurst": [0.3, 0.7], "components": 2, "correlation": 0.5},
        {"hurst": dfbm.Uniform(0.2, 0.8)},
    ],
)
def test_it_sees_finished_paths_eagerly_and_lazily(options):
    plain = dfbm.Ensemble(samples=SEVERAL_TILES, steps=8, seed=1, **options).to_xarray()
    expected = (plain.paths > 0.2).isel(t=slice(1, None)).mean("t").compute()
    assert expected.std() > 0.1

    ensemble = dfbm.Ensemble(samples=SEVERAL_TILES, steps=8, seed=1, **options)
    lazy = with_time_above(ensemble, 0.2).to_xarray(701)["above"]
    assert (lazy.dims, lazy.dtype) == (expected.dims, np.float32)
    np.testing.assert_array_equal(lazy, expected)
    eager = ensemble.to_numpy(3, variable="above")
    np.testing.assert_array_equal(eager, expected.isel(sample=slice(3, None)).squeeze())


def test_two_that_differ_only_in_a_parameter_are_told_apart():
    low, high = (
        with_time_above(dfbm.Ensemble(0.3, 10, steps=8, seed=1), level).to_xarray()
        for level in (50, 60)
    )
    assert low["above"].data.name != high["above"].data.name
    assert low.attrs != high.attrs
