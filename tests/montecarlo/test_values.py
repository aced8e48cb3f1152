"""What `expectation` takes as values, and several of them. Unexpected warnings fail a test."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def end(chunk):
    return chunk.paths.isel(t=-1, drop=True)


def several(chunk):
    return xr.Dataset({"end": end(chunk), "square": chunk.paths**2, "up": end(chunk)[0] > 0})


def plain_stderr(values, axis):
    return values.std(axis=axis, ddof=1) / values.shape[axis] ** 0.5


def test_each_variable_of_a_dataset_has_its_mean_and_error():
    ensemble = dfbm.Ensemble([0.3, 0.7], 600, steps=4, seed=1)
    paths = ensemble.to_numpy()
    for result in (
        dfbm.expectation(ensemble, several),
        dfbm.expectation(ensemble.map(several)),
        dfbm.expectation(ensemble.map(several).to_xarray(chunk=250)),
    ):
        assert list(result) == ["end", "end_stderr", "square", "square_stderr", "up", "up_stderr"]
        assert result.square.dims == ("H", "t")
        np.testing.assert_allclose(result.end, paths[..., -1].mean(axis=1))
        np.testing.assert_allclose(result.square_stderr, plain_stderr(paths**2, 1))
        assert result.up == pytest.approx(np.mean(paths[0, :, -1] > 0))


@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_mapped_values_keep_their_groups(noise):
    ensemble = dfbm.Ensemble(0.3, 640, steps=8, noise=noise, seed=1)
    values = ensemble.to_numpy().max(axis=1)
    units = {"antithetic": values.reshape(-1, 2).mean(1), "sobol": values.reshape(-1, 32).mean(0)}
    mapped = ensemble.map(F.maximum(monitoring="discrete"))
    lazy = mapped.to_xarray(chunk=301)
    results = [dfbm.expectation(source) for source in (mapped, lazy, lazy.value.compute())]
    for result in (*results, dfbm.expectation(ensemble, F.maximum(monitoring="discrete"))):
        assert result["mean"].item() == pytest.approx(values.mean())
        assert result.stderr.item() == pytest.approx(plain_stderr(units.get(noise, values), 0))


def test_a_mapped_store_gives_what_its_functional_does(tmp_path):
    ensemble = dfbm.Ensemble([0.3, 0.7], 500, steps=4, noise="antithetic", seed=1)
    for name, functional in {"array": F.maximum(monitoring="discrete"), "dataset": several}.items():
        ensemble.map(functional).to_zarr(tmp_path / name, chunk=201)
        for source in (tmp_path / name, dfbm.open_zarr(tmp_path / name)):
            xr.testing.assert_allclose(
                dfbm.expectation(source), dfbm.expectation(ensemble, functional)
            )
            xr.testing.assert_equal(
                dfbm.distribution(source, bins=5, quantiles=0.5),
                dfbm.distribution(ensemble, functional, bins=5, quantiles=0.5),
            )


def test_an_ensemble_alone_gives_the_mean_path():
    ensemble = dfbm.Ensemble(0.3, 100, steps=4, seed=1)
    for source in (ensemble, ensemble.to_xarray()):
        np.testing.assert_allclose(dfbm.expectation(source)["mean"][0], ensemble.to_numpy().mean(0))


@pytest.mark.parametrize("form", [np.array, list, pd.Series, xr.DataArray])
def test_bare_values_are_samples_and_not_a_path(form):
    values = np.random.default_rng(0).normal(3, size=200)
    result = dfbm.expectation(form(values))
    assert result["mean"].item() == pytest.approx(values.mean())
    assert result.stderr.item() == pytest.approx(plain_stderr(values, 0))


def test_bare_values_with_a_row_for_each_hurst_get_a_warning_with_a_remedy_that_works():
    ensemble = dfbm.Ensemble([0.3, 0.5, 0.7], 500, steps=8, seed=1)
    values = ensemble.map(F.integral()).to_numpy()
    with pytest.warns(UserWarning, match=r"read as 3 samples.* swap its last two axes"):
        dfbm.expectation(values)
    np.testing.assert_allclose(dfbm.expectation(values.T)["mean"], values.mean(axis=1))


def test_the_rows_of_a_bare_table_are_its_samples():
    values = np.random.default_rng(0).normal(3, size=(200, 3))
    np.testing.assert_allclose(dfbm.expectation(values)["mean"], values.mean(axis=0))


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (F.first_passage([9]), r"level = 9.0 is infinite for sample \d+.*dfbm\.distribution"),
        (lambda c: xr.Dataset({"a": end(c), "a_stderr": end(c)}), "name 'a_stderr' twice"),
        (lambda c: end(c).rename(H="stderr"), "name 'stderr' twice"),
        (lambda c: xr.Dataset({"a": end(c), "b": c.t * 2}), "sample dimension.* as 'b'"),
        (lambda c: end(c).to_dataset(name=f"a{c['sample'].item(0)}"), "same variables"),
        (lambda c: xr.Dataset(), "no variables"),
        (F.maximum, "with its parentheses"),
    ],
)
def test_values_that_have_no_mean_get_a_clear_error(functional, message):
    paths = dfbm.sample(0.3, 40, steps=4, seed=1, chunk=20)
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.expectation(paths, functional)


def test_a_file_of_one_column_is_not_taken_for_one_sample(tmp_path):
    np.save(tmp_path / "values.npy", np.arange(9.0))
    with pytest.raises(ValueError, match="read as one path"):
        dfbm.expectation(tmp_path / "values.npy")


def test_an_error_that_underflows_is_not_given_as_zero_in_silence():
    with pytest.warns(UserWarning, match="lost in rounding"):
        dfbm.expectation(1e-200 * np.random.default_rng(0).normal(size=100))


def test_a_rare_variable_is_named():
    def values(chunk):
        return xr.Dataset({"near": end(chunk) > 0, "far": end(chunk) > 6})

    with pytest.warns(UserWarning, match="the value 'far' at H = 0.3 never varied"):
        dfbm.expectation(dfbm.Ensemble(0.3, 1000, steps=2, seed=1), values)


# Tolerances. B(1) has the variance 1, and 10 B(1) has 100.

ENDLESS = dfbm.Ensemble(0.5, 10**12, steps=64, order=0, seed=1)
SCALES = xr.DataArray([1.0, 10.0], {"scale": [1.0, 10.0]})


def scaled(chunk):
    return end(chunk)[0] * SCALES


def named(chunk):
    return xr.Dataset({"one": end(chunk), "ten": 10 * end(chunk)})


@pytest.mark.parametrize(
    ("functional", "tolerance"),
    [
        (scaled, [0.005, 1]),
        (scaled, xr.DataArray([0.05, np.inf], {"scale": [10.0, 1.0]})),
        (named, {"one": 1, "ten": 0.05}),
        (named, {"one": 0.005}),
        (named, xr.Dataset({"one": 0.005, "ten": 1})),
    ],
)
def test_each_value_may_have_its_own_tolerance(functional, tolerance):
    result = dfbm.expectation(ENDLESS, functional, tolerance=tolerance)
    assert 39_000 < result.attrs["samples"] < 70_000


@pytest.mark.parametrize(
    ("functional", "tolerance", "message"),
    [
        (scaled, [1, 2, 3], "does not fit"),
        (scaled, xr.DataArray([1, 2], dims="other"), "does not fit"),
        (scaled, xr.DataArray([1], {"scale": [1.0]}), "each label"),
        (scaled, [0.1, 0], "greater than 0"),
        (scaled, [0.1, np.nan], "greater than 0"),
        (scaled, "small", "must be a number"),
        (named, {"two": 1}, "names 'two'"),
    ],
)
def test_a_bad_tolerance_is_refused_at_once(functional, tolerance, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.expectation(ENDLESS, functional, tolerance=tolerance)


def test_the_value_that_misses_its_tolerance_is_named():
    with pytest.warns(UserWarning, match=r"above the tolerance of 0\.01, for the value 'one'"):
        dfbm.expectation(dfbm.Ensemble(0.3, 100, steps=2), named, tolerance={"one": 0.01, "ten": 9})
