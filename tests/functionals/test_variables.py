"""Lazy results keep the variables with which they were made, and unfit functionals are refused."""

import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F

ENSEMBLE = dfbm.Ensemble(0.3, 200, steps=8, seed=1)
HIGHEST = ENSEMBLE.to_numpy().max(axis=1)
LEVELS = (0.5, 1.0, 2.0)
LEVEL = 0.0


def global_level():
    return LEVEL


def is_above_global_level(data):
    return data.paths.max("t") > global_level()


def test_a_lazy_sweep_keeps_each_captured_value():
    lazy = []
    batches = []
    for level in LEVELS:
        mapped = ENSEMBLE.map(lambda data: data.paths.max("t") > level)  # noqa: B023
        lazy.append(mapped.to_xarray())
        batches.append(mapped.batches(200))
    for level, dataset, batch in zip(LEVELS, lazy, batches, strict=True):
        np.testing.assert_array_equal(dataset["value"][0], level < HIGHEST)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(batch))[0], level < HIGHEST)


def test_a_lazy_sweep_keeps_each_global_value_that_a_helper_reads(monkeypatch):
    lazy = []
    for level in LEVELS:
        monkeypatch.setitem(globals(), "LEVEL", level)
        lazy.append(ENSEMBLE.map(is_above_global_level).to_xarray())
    for level, dataset in zip(LEVELS, lazy, strict=True):
        np.testing.assert_array_equal(dataset["value"][0], level < HIGHEST)


def test_a_function_that_assigns_to_a_captured_variable_reaches_the_real_one():
    seen = 0

    def count(data):
        nonlocal seen
        seen += data.sizes["sample"]
        return data.paths.max("t")

    lazy = ENSEMBLE.map(count).to_xarray()
    seen = 0
    lazy.compute()
    assert seen == 200


@pytest.mark.parametrize(
    "mix",
    [
        lambda end: end - end.shift(sample=-1, fill_value=0),
        lambda end: end - end.shift(sample=1, fill_value=0),
        lambda end: end == end.min("sample"),
        lambda end: end == end.max("sample"),
    ],
)
def test_a_function_that_mixes_samples_in_either_direction_is_refused(mix):
    with pytest.raises(ValueError, match="treat each sample alone"):
        ENSEMBLE.map(lambda data: mix(data.paths.isel(t=-1)))


def test_a_loop_that_draws_random_numbers_is_refused():
    noisy = dfbm.pathwise(lambda t, path: path[-1] + np.random.normal())  # noqa: NPY002
    with pytest.raises(ValueError, match="no random numbers of its own"):
        ENSEMBLE.map(noisy)


def test_a_partial_of_a_decorated_loop_is_a_loop():
    @dfbm.pathwise
    def is_above(t, path, level=9.0):
        return path.max() > level

    mapped = ENSEMBLE.map(partial(is_above, level=0.5))
    np.testing.assert_array_equal(mapped.to_numpy(), HIGHEST > 0.5)


def test_a_barrier_on_a_price_warns_only_if_the_start_of_its_paths_is_lost():
    def is_knocked_out(data):
        return F.crosses(0.95)(dfbm.derived.geometric(data, sigma=0.2))

    months = np.arange(13) / 12
    with pytest.warns(UserWarning, match="put the time of the start among"):
        dfbm.expectation(dfbm.Ensemble(0.3, 200, times=months[1:], seed=1), is_knocked_out)
    whole = dfbm.Ensemble(0.3, 200, times=months, seed=1)
    dfbm.expectation(whole, is_knocked_out)
    F.crosses(0.95)(whole.to_xarray().sel(t=slice(0.5, None)))


def test_float32_paths_reach_a_level_that_they_are_on():
    bridge = dfbm.Ensemble(0.3, 50, steps=4, dtype="float32", given=([1], [0.7]), seed=1)
    assert bridge.map(F.crosses(0.7)).to_numpy().all()
    paths = xr.DataArray(np.float32([[0.1, 0.05, 0], [0.1, 0.2, 0.3]]), dims=["sample", "t"])
    assert F.crosses(0.1)(paths).values.tolist() == [False, True]


def test_a_moving_level_is_not_taken_for_a_list_of_levels():
    with pytest.raises(ValueError, match="subtract it from the paths"):
        F.first_passage(1 + ENSEMBLE.to_xarray().t)
