"""`extrapolate=True`, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import dfbm
from dfbm import functionals as F
from dfbm.montecarlo.extrapolation import coarser_columns
from tests.continuous.references import BROWNIAN_MAXIMUM, brownian_passage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def brownian(samples=30_000, **options):
    options = options if "times" in options else {"steps": 128} | options
    return dfbm.Ensemble(0.5, samples, order=0, seed=1, **options)


def assert_covers(result, truth, largest, name=None):
    names = ("mean", "stderr", "bias") if name is None else (name, f"{name}_stderr", f"{name}_bias")
    mean, stderr, bias = (result[each].values.squeeze() for each in names)
    assert (np.abs(mean - truth) <= 2.5 * stderr + bias).all(), result
    assert (2.5 * stderr + bias < largest).all(), result


def payoffs(data):
    highest = data.paths.max("t")
    return xr.Dataset(
        {
            "range": highest - data.paths.min("t"),
            "touch": highest > 1,
            "digital": (highest < 1) & (data.paths.isel(t=-1, drop=True) > 0),
            "square": (data.paths**2).mean("t"),
        }
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"steps": 251},
        {"steps": 100, "noise": "antithetic", "dtype": "float32"},
        {"times": np.r_[0, np.sort(np.random.default_rng(1).uniform(size=200)), 1]},
    ],
)
def test_brownian_closed_forms(options):
    result = dfbm.expectation(brownian(**options), payoffs, extrapolate=True)
    assert_covers(result, 2 * BROWNIAN_MAXIMUM, 0.03, "range")
    assert_covers(result, brownian_passage(1), 0.02, "touch")
    # By reflection: P(0 < end < 1) less P(1 < end < 2).
    assert_covers(result, 2 * ndtr(1) - 0.5 - ndtr(2), 0.02, "digital")
    if "times" not in options:
        assert_covers(result, 0.5, 0.02, "square")


def test_each_h_has_its_own_rate():
    ensemble = dfbm.Ensemble([0.5, 0.3], 20_000, steps=1024, order=0, seed=1)
    corrected = dfbm.expectation(ensemble, F.maximum(monitoring="continuous"))["mean"].values
    for functional in (
        F.maximum(),
        lambda data: data.paths.isel(H=[1, 0]).max("t").sortby("H", False),
    ):
        assert_covers(dfbm.expectation(ensemble, functional, extrapolate=True), corrected, 0.025)
    result = dfbm.expectation(ensemble, lambda d: d.paths.sel(H=0.3).max("t"), extrapolate=True)
    assert_covers(result, corrected[1], 0.025)


def test_an_h_for_each_sample():
    ensemble = dfbm.Ensemble(dfbm.Uniform(0.3, 0.7), 10_000, steps=512, seed=1)
    corrected = dfbm.expectation(ensemble, F.maximum(monitoring="continuous"))["mean"].item()
    assert_covers(dfbm.expectation(ensemble, F.maximum(), extrapolate=True), corrected, 0.03)


def test_other_paths_have_their_roughness_measured(tmp_path):
    steps = np.random.default_rng(1).standard_normal((20_000, 128)) / np.sqrt(128)
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    assert_covers(
        dfbm.expectation(3 * paths, F.maximum(), extrapolate=True), 3 * BROWNIAN_MAXIMUM, 0.06
    )
    brownian().to_zarr(tmp_path / "paths.zarr")
    stored = dfbm.expectation(tmp_path / "paths.zarr", F.maximum(), extrapolate=True)
    xr.testing.assert_allclose(stored, dfbm.expectation(brownian(), F.maximum(), extrapolate=True))


def test_a_mapped_ensemble_is_mapped_again_from_thinner_noise():
    @dfbm.pathwise
    def euler(t, path):  # of dX = X dt, whose error is the grid's though no path shows it
        solution = np.ones(len(t))
        for j in range(1, len(t)):
            solution[j] = solution[j - 1] * (1 + t[j] - t[j - 1])
        return solution + 0.25 * path

    mapped = brownian().map(euler)
    end = lambda data: data.paths.isel(t=-1)  # noqa: E731
    assert np.e - dfbm.expectation(mapped, end)["mean"].item() > 0.007
    assert_covers(dfbm.expectation(mapped, end, extrapolate=True), np.e, 0.03)
    xr.testing.assert_allclose(
        dfbm.expectation(mapped.map(end), extrapolate=True),
        dfbm.expectation(mapped, end, extrapolate=True),
    )


def test_with_controls_a_transform_and_a_tolerance():
    ensemble = brownian(10**9)
    options = {"controls": F.integral(), "transform": np.log, "tolerance": 0.004}
    result = dfbm.expectation(ensemble, F.maximum(), extrapolate=True, **options)
    assert_covers(result, np.log(BROWNIAN_MAXIMUM), 0.02)
    assert result.bias > 0


def test_a_value_that_no_grid_changes_has_no_bias():
    end = lambda data: data.paths.sel(t=0.5) ** 2  # noqa: E731
    result = dfbm.expectation(brownian(1000), end, extrapolate=True)
    xr.testing.assert_equal(result.drop_vars("bias"), dfbm.expectation(brownian(1000), end))
    assert result.bias == 0


@pytest.mark.parametrize(
    "functional",
    [
        lambda data: (data.paths**2).sum("t") / 128,
        lambda data: 128 * (data.paths.diff("t") ** 2).mean("t"),
        lambda data: data.paths.isel(t=slice(0, 64)).max("t"),
        lambda data: 100 + np.exp(data.paths).sum("t") / 128,
    ],
)
def test_a_built_in_number_of_steps_is_noticed(functional):
    with pytest.warns(UserWarning, match="number of steps (is not )?built into"):
        dfbm.expectation(brownian(2000), functional, extrapolate=True)


@pytest.mark.parametrize("hurst", [0.1, 0.2])
def test_crossings_of_very_rough_paths_do_not_settle(hurst):
    ensemble = dfbm.Ensemble(hurst, 20_000, steps=256, order=0, seed=1)
    with pytest.warns(UserWarning, match="do not settle"):
        result = dfbm.expectation(ensemble, F.crosses(1), extrapolate=True)
    assert result.bias > 0.04


def test_a_time_average_settles_at_any_h():
    ensemble = dfbm.Ensemble(0.1, 5000, steps=256, order=0, seed=1)
    result = dfbm.expectation(ensemble, lambda d: (d.paths**2).integrate("t"), extrapolate=True)
    assert_covers(result, 1 / 1.2, 0.2)


def test_a_barrier_that_few_paths_touch_is_not_taken_for_built_in_steps():
    def knock_out_call(data, monitoring="discrete"):
        return data.paths.isel(t=-1).clip(min=0) * ~F.crosses(-1, monitoring=monitoring)(data)

    ensemble = dfbm.Ensemble(0.3, 20_000, steps=1024, order=0, seed=1)
    corrected = dfbm.expectation(ensemble, lambda data: knock_out_call(data, "continuous"))
    result = dfbm.expectation(ensemble, knock_out_call, extrapolate=True)
    assert_covers(result, corrected["mean"].item(), 0.025)


@pytest.mark.parametrize(("days", "quotes"), [(32, 32), (252, 7)])
def test_trading_hours_hide_their_nights_from_coarser_grids(days, quotes):
    hours = 0.75 + 0.25 * np.arange(1, quotes + 1) / quotes
    times = np.r_[0, (np.arange(days)[:, None] + hours).ravel() / days]
    with pytest.warns(UserWarning, match="times are so clustered"):
        result = dfbm.expectation(brownian(4000, times=times), F.maximum(), extrapolate=True)
    assert_covers(result, BROWNIAN_MAXIMUM, 0.3)


def test_the_limit_of_a_series_is_not_that_of_its_process():
    series = dfbm.Ensemble(0.5, 1000, steps=256, method="strong", order=16, seed=1)
    with pytest.warns(UserWarning, match="smooth series.*method 'exact'"):
        dfbm.expectation(series, F.maximum(), extrapolate=True)


def test_only_the_paths_own_grid_is_warned_of():
    corrected = F.maximum(monitoring="continuous")
    result = dfbm.expectation(brownian(4000), corrected, extrapolate=True)
    assert_covers(result, BROWNIAN_MAXIMUM, 0.05)


def test_refusals():
    ensemble = brownian(100)
    for data, functional, words in [
        (ensemble, lambda data: data.paths.isel(t=100), "number of steps built in"),
        (ensemble, lambda data: data.paths.isel(t=2), "number of steps built in"),
        (ensemble, None, "a value for each time"),
        (ensemble, F.first_passage(9), "infinite for sample 0"),
        (brownian(100, steps=8), F.maximum(), "at least 16 steps"),
        (np.zeros(100), None, "needs the paths"),
    ]:
        with pytest.raises(ValueError, match=words):
            dfbm.expectation(data, functional, extrapolate=True)
    with pytest.raises(TypeError, match="extrapolate"):
        dfbm.expectation(ensemble, F.maximum(), extrapolate="yes")


def test_every_number_of_steps_has_three_coarser_grids_with_both_ends():
    for steps in [*range(16, 600), 1000, 1023, 10**4]:
        grids = coarser_columns(steps)
        counts = [steps, *(len(grid) - 1 for grid in grids)]
        assert all(grid[0] == 0 and grid[-1] == steps for grid in grids)
        assert (np.divide(counts[:-1], counts[1:]) >= 1.5).all(), counts
