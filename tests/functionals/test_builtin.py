"""The built-in functionals give what their definitions do, on every law and every kind of data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F
from dfbm.functionals.parsing import parse_built_in

LEVELS = [0.4, -0.3, 0.0, 50.0]
LAGS = [1, 5, 37, 150]
UNEVEN = np.linspace(0, 1, 151) ** 2


def passage(t, path, level, start=None):
    start = path[0] if start is None else start
    reached = path >= level if level > start else path <= level
    if level == start:
        reached = path > level
    return t[reached][0] if reached.any() else np.inf


def time_above(t, path, level):
    above = (path > level).astype(float)
    if path[0] == level:
        above[0] = above[1]
    return np.trapezoid(above, t)


DEFINITIONS = {
    F.maximum(): lambda t, path: max(path),
    F.minimum(): lambda t, path: min(path),
    F.argmax(): lambda t, path: t[list(path).index(max(path))],
    F.integral(): lambda t, path: np.trapezoid(path, t),
    F.first_passage(LEVELS): lambda t, path: [passage(t, path, a) for a in LEVELS],
    F.crosses(LEVELS): lambda t, path: [passage(t, path, a) < np.inf for a in LEVELS],
    F.occupation(LEVELS): lambda t, path: [time_above(t, path, a) for a in LEVELS],
    F.msd(LAGS): lambda t, path: [np.mean((path[n:] - path[:-n]) ** 2) for n in LAGS],
}
LAWS = {
    "one H": {"hurst": 0.3, "steps": 150},
    "several H, float32": {"hurst": [0.2, 0.7], "steps": 150, "dtype": "float32"},
    "H per sample": {"hurst": dfbm.Uniform(0.2, 0.8), "steps": 150},
    "H per step": {"hurst": lambda t: 0.3 + 0.4 * t, "along": "t", "steps": 150},
    "components": {"hurst": [0.3, 0.6], "components": 2, "correlation": 0.5, "steps": 150},
    "given": {"hurst": 0.3, "given": (0.5, 1.0), "noise": "antithetic", "steps": 150},
    "Sobol, driver": {"hurst": 0.3, "noise": "sobol", "brownian": True, "steps": 150},
    "uneven": {"hurst": 0.3, "times": UNEVEN},
    "random start": {"hurst": 0.3, "process": "ou:theta=2", "steps": 150},
}


def path(values, times=None):
    times = np.arange(len(values), dtype=float) if times is None else times
    return xr.DataArray(np.array(values), coords={"t": times}, dims="t")


@pytest.mark.filterwarnings("ignore:msd's lags count steps")
@pytest.mark.parametrize("law", LAWS)
def test_each_follows_its_definition_on_the_tile_and_on_data(law):
    ensemble = dfbm.Ensemble(samples=11, seed=1, **LAWS[law])
    paths = ensemble.to_numpy().astype(float)
    data = ensemble.to_xarray().compute()
    for functional, definition in DEFINITIONS.items():
        expected = np.apply_along_axis(lambda p, f=definition: f(ensemble.times, p), -1, paths)
        values = ensemble.map(functional).to_numpy()
        np.testing.assert_allclose(
            values, expected, rtol=1e-12, atol=1e-14, err_msg=functional.label
        )
        assert values.shape == expected.shape
        np.testing.assert_array_equal(functional(data).values.reshape(values.shape), values)


def test_means_of_brownian_motion_are_the_closed_forms():
    steps = 8
    ensemble = dfbm.Ensemble(0.5, 100_000, steps=steps, order=0, seed=2)
    spitzer = np.sum(1 / np.sqrt(2 * np.pi * steps * np.arange(1, steps + 1)))
    stays_below = np.prod(1 - 0.5 / np.arange(1, steps + 1))  # Sparre Andersen
    for functional, mean in [
        (F.maximum(), spitzer),
        (F.crosses(0), 1 - stays_below),
        (F.occupation(0), 0.5),
        (F.argmax(), 0.5),
        (F.msd(3), 3 / steps),
    ]:
        values = ensemble.map(functional).to_numpy()
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(len(values)) < 0.01


@pytest.mark.parametrize(
    ("values", "level", "time"),
    [
        ([0, 1, 2], 1, 1),  # to touch is to reach
        ([3, 2, 1], 2, 1),
        ([3, 4, 5], 2, np.inf),
        ([0, 0, -1, 0, 1], 0, 4),  # a level at the start must be exceeded
        ([0, 0, -1, 0], 0, np.inf),
        ([0, 2, np.nan], 1, 1),
        ([0, np.nan, 2], 1, np.nan),
        ([np.nan, 0, 2], 1, np.nan),
        ([0] * 200 + [np.nan] + [0] * 200, 1, np.nan),
    ],
)
def test_a_level_is_reached_from_the_side_of_the_start(values, level, time):
    np.testing.assert_equal(F.first_passage(level)(path(values)).item(), time)


@pytest.mark.filterwarnings("ignore:.*a rare event")
@pytest.mark.parametrize(
    ("options", "starts"),
    [
        ({}, [0, 0]),
        ({"given": ([0.1, 0.2, 0.6], [[-1, 0.5, 0.4], [1, 0.1, 0.2]])}, [0.5, 0.1]),
        ({"given": (0.6, 0.5)}, [0, 0]),
        ({"given": (0.25, 0.5)}, [None, None]),
        ({"process": "ou:theta=2"}, [None, None]),
    ],
)
def test_paths_that_set_out_before_their_first_time_keep_that_side(options, starts):
    times = np.array([0.25, 0.5, 0.75, 1])
    ensemble = dfbm.Ensemble(0.3, 60, times=times, components=2, seed=1, **options)
    expected = np.array(
        [
            [passage(times, each, 0.3, start) for each, start in zip(sample, starts, strict=True)]
            for sample in ensemble.to_numpy()
        ]
    )
    functional = F.first_passage(0.3)
    data = ensemble.to_xarray(25)
    np.testing.assert_array_equal(ensemble.map(functional).to_numpy(), expected)
    np.testing.assert_array_equal(functional(data)[0], expected)
    np.testing.assert_array_equal(functional(data.paths.sel(component=1))[0], expected[:, 1])
    for source in ensemble, data, data.compute():
        chance = dfbm.expectation(source, F.crosses(0.3))["mean"][0]
        np.testing.assert_allclose(chance, np.isfinite(expected).mean(axis=0))


def test_changed_paths_start_at_their_first_value():
    ensemble = dfbm.Ensemble(0.3, 40, times=[0.5, 1], seed=1)
    expected = [passage(ensemble.times, each + 5, 5.1) for each in ensemble.to_numpy()]
    np.testing.assert_array_equal(F.first_passage(5.1)(ensemble.to_xarray().paths + 5)[0], expected)
    with pytest.warns(UserWarning, match="set out before their first time, 0.5"):
        ensemble.map(lambda data: data.paths + 5).map(F.first_passage(5.1))


@pytest.mark.parametrize("functional", DEFINITIONS, ids=repr)
def test_any_layout_of_the_data_gives_the_same_bits(functional):
    lazy = dfbm.sample([0.3, 0.7], 9, steps=150, seed=1, chunk=4)
    paths = lazy.paths.compute()
    expected = functional(paths)
    assert functional(lazy).chunks
    for data in [
        lazy,
        lazy.paths.chunk(t=40),
        paths.transpose("t", "sample", "H").copy(data=paths.values.T.copy()),
        paths.to_dataset(name="price"),
    ]:
        xr.testing.assert_equal(functional(data).transpose(*expected.dims), expected)
    xr.testing.assert_equal(functional(paths[1, 3]), expected[1, 3])
    assert functional(paths[:, :0]).shape == expected[:, :0].shape


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"]),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"]).tz_localize("Asia/Tokyo"),
        pd.to_timedelta([0, 24, 96], "h"),
        [0, 1, 4],
    ],
)
def test_dates_count_as_days_since_the_first(times):
    data = path([0, 1, 3], times)
    assert F.argmax()(data) == F.first_passage(2)(data) == 4
    assert F.integral()(data) == 6.5


@pytest.mark.parametrize("gap", [0, 20, 39])
def test_a_gap_gives_nan_for_its_path_alone(gap):
    values = np.tile(np.linspace(0, 1, 40), (2, 1))
    values[0, gap] = np.nan
    data = xr.DataArray(values, dims=("sample", "t"))
    for functional in (
        *(F.maximum(), F.minimum(), F.argmax(), F.integral()),
        *(F.occupation(0.5), F.first_passage(2), F.msd(1), F.msd(17)),
    ):
        assert list(np.isnan(functional(data).values)) == [True, False], functional
    with pytest.raises(ValueError, match="gap"):
        F.crosses(2)(data)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: F.crosses(np.nan), ValueError, "level must be finite"),
        (lambda: F.crosses("1"), TypeError, "level must be a number"),
        (lambda: F.crosses([[1, 2]]), TypeError, "level must be a number"),
        (lambda: F.occupation([]), ValueError, "at least one"),
        (lambda: F.first_passage([1, 1.0]), ValueError, "1 is repeated"),
        (lambda: F.msd([0, 1]), ValueError, "lags must be a whole number"),
        (lambda: F.msd(1.5), ValueError, "lags must be a whole number"),
        (lambda: dfbm.Ensemble(0.3, 5, steps=8).map(F.msd([1, 9])), ValueError, "the 8 steps"),
        (lambda: dfbm.Ensemble(0.3, 5).map(F.maximum), TypeError, "parentheses"),
        (lambda: F.maximum()(np.zeros((2, 3))), TypeError, "takes an xarray"),
        (lambda: F.maximum()(path([1, 2]).rename(t="time")), ValueError, "dimension named 't'"),
        (lambda: F.maximum()(xr.Dataset({"a": path([1]), "b": path([2])})), ValueError, "a, b"),
        (lambda: F.argmax()(path([1, 2], [1, 0])), ValueError, "increase"),
        (lambda: F.argmax()(path([1, 2], ["a", "b"])), TypeError, "numbers or dates"),
        (lambda: F.maximum()(path([1j, 2])), TypeError, "real numbers"),
        (lambda: F.integral()(path([1])), ValueError, "two times"),
        (lambda: parse_built_in("largest"), ValueError, "'maximum'"),
        (lambda: parse_built_in("crosses"), ValueError, "crosses:level=1"),
        (lambda: parse_built_in("crosses:level=1,level=2"), ValueError, "crosses:level=1"),
        (lambda: parse_built_in("msd:lags=a"), ValueError, "lags must be a number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_msd_warns_of_uneven_steps():
    with pytest.warns(UserWarning, match="different durations"):
        assert F.msd(1)(path([0, 1, 3], [0, 1, 4])) == 2.5


def test_the_text_of_a_functional_makes_it_again():
    functionals = [*DEFINITIONS, F.crosses(0.1 + 0.2), F.crosses([1]), F.crosses(1), F.msd(2)]
    assert [parse_built_in(each.label) for each in functionals] == functionals
    assert len({each.label for each in functionals}) == len(functionals)
    assert parse_built_in("msd:lags=1, 2,4") == F.msd(np.array([1, 2, 4]))
