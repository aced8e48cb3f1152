"""`predict`, `sample`, `backtest`, `residuals` and `msd` of each process, against dense LAPACK."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular

import dfbm
from tests.inference.likelihood import processes
from tests.inference.likelihood.cases import CASES, times_of

pytestmark = pytest.mark.filterwarnings("ignore:H is ")


def kriged(variance, times, seen, values, noise=0.0):
    """The mean and the covariance of the path without noise at all times, given the `seen` ones."""
    first = times[seen][0]
    own = (
        variance(first, times)[:, None] + variance(first, times) - variance(times[:, None], times)
    ) / 2
    own += noise**2  # the first value's error, which is in every change since then
    later = np.flatnonzero(seen)[1:]
    among = own[np.ix_(later, later)] + noise**2 * np.eye(len(later))
    gain = np.linalg.solve(among, own[later]).T
    return values[0] + gain @ (values[1:] - values[0]), own - gain @ own[later]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("where", ["ahead", "anywhere"])
@pytest.mark.parametrize(("even", "noise"), [(True, 0), (False, 0.4)])
@pytest.mark.subsample(5, rest="calibration")
def test_predict_and_sample_a_path(name, where, even, noise):
    process, dense, values = CASES[name]
    times = times_of(name, 70, even=even)
    wanted = [69, 64, 70] if where == "ahead" else [70, 0, 31, 12, 65]
    seen = ~np.isin(np.arange(71), range(64, 71) if where == "ahead" else [0, 30, 31, 65, 70])
    covariance = processes.step_covariance(dense(**values), times[seen], noise=noise)
    (path,) = processes.paths(covariance)
    mean, covariance = kriged(dense(**values), times, seen, path, noise)
    mean = 9 + 0.3 * times[wanted] + 2 * mean[wanted]
    covariance = 4 * covariance[np.ix_(wanted, wanted)]

    fixed = values | {"sigma": 2, "noise": 2 * noise, "drift": 0.3}
    fit = dfbm.fit(
        9 + 0.3 * times[seen] + 2 * path, times=times[seen], process=process, fixed=fixed
    )
    forecast = fit.predict(times[wanted])
    assert_allclose(forecast["mean"], mean, atol=1e-6)
    assert_allclose(forecast["std"] ** 2, covariance.diagonal(), rtol=1e-6, atol=1e-8)
    drawn = fit.sample(times[wanted], 4000, seed=1).values
    spread = np.sqrt(covariance.diagonal().clip(0)) + 1e-5
    assert (abs(drawn.mean(axis=0) - mean) < 4 * spread / 63).all()
    assert (abs(np.cov(drawn.T) - covariance) < 6 * np.outer(spread, spread) / 63).all()


@pytest.mark.parametrize("name", ["smooth ou", "rough tempered", "mixed"])
@pytest.mark.parametrize("wanted", [[41, 45], [20.5, 45]])
@pytest.mark.subsample(6, rest="calibration")
def test_predict_with_an_exposure(name, wanted):
    process, dense, values = CASES[name]
    variance = processes.averaged(dense(**values), 0.8)
    times = np.union1d(np.arange(41.0), wanted)
    seen = ~np.isin(times, wanted)
    (path,) = processes.paths(processes.step_covariance(variance, times[seen]))
    mean, covariance = kriged(variance, times, seen, path)
    fit = dfbm.fit(path, process=process, fixed=values | {"sigma": 1}, drift=False, exposure=0.8)
    forecast = fit.predict(wanted)
    assert_allclose(forecast["mean"], mean[~seen], atol=1e-6)
    assert_allclose(forecast["std"] ** 2, covariance.diagonal()[~seen], rtol=1e-6)
    assert_allclose(fit.sample(wanted, 4000, seed=1).std("sample"), forecast["std"], rtol=0.05)


@pytest.mark.parametrize("name", ["fbm", "smooth ou", "arfima", "arma"])
@pytest.mark.parametrize("wanted", [[61, 66], [1, 20, 21, 23, 61, 66]])
@pytest.mark.subsample(4, rest="calibration")
def test_increments_with_an_error_on_each_value(name, wanted):
    process, dense, values = CASES[name]
    clean = processes.step_covariance(dense(**values), np.arange(67.0))
    noisy = clean + 0.49 * np.eye(66)
    steps = np.diff(processes.paths(noisy)[0])
    steps[[19, 20, *range(60, 66)]] = np.nan
    seen = ~np.isnan(steps)
    rows = np.subtract(wanted, 1)
    gain = np.linalg.solve(noisy[np.ix_(seen, seen)], clean[seen][:, rows]).T
    variance = clean.diagonal()[rows] - np.sum(gain * clean[rows][:, seen], axis=1)

    fixed = values | {"sigma": 1, "noise": 0.7, "drift": 100}
    fit = dfbm.fit(100 + steps[:60], increments=True, process=process, noise="values", fixed=fixed)
    forecast = fit.predict(wanted)
    assert_allclose(forecast["mean"], 100 + gain @ steps[seen], atol=1e-6)
    assert_allclose(forecast["std"] ** 2, variance, rtol=1e-6)
    drawn = fit.sample(wanted, 4000, seed=1)
    assert_allclose(drawn.mean("sample"), forecast["mean"], atol=4 * variance.max() ** 0.5 / 63)
    assert_allclose(drawn.var("sample"), variance, rtol=0.1)


def test_far_ahead_a_reverting_path_has_its_stationary_deviation():
    dense = processes.ornstein_uhlenbeck(0.5, 0.02)
    (path,) = processes.paths(processes.step_covariance(dense, np.arange(0.0, 4001, 8)))
    fit = dfbm.fit(path, times=8 * np.arange(501), process="ou", drift=False)
    assert fit.predict([4250])["std"].item() == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize("name", ["rough ou", "smooth tempered", "arma"])
@pytest.mark.subsample(3, rest="calibration")
def test_verify_tests_the_samples_of_any_process(name):
    process, dense, values = CASES[name]
    (path,) = processes.paths(processes.step_covariance(dense(**values), np.arange(51.0)))
    drawn = dfbm.fit(path, process=process, fixed=values).sample("+6", 2000, seed=1).compute()
    assert dfbm.verify(drawn).passed
    assert not dfbm.verify(drawn.copy(data=drawn.values + 0.3)).passed


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("ahead", [1, 3, 11])
@pytest.mark.parametrize(("increments", "gaps"), [(False, False), (False, True), (True, True)])
@pytest.mark.subsample(8, rest="calibration")
def test_backtest_is_a_forecast_from_each_past(name, ahead, increments, gaps):
    process, dense, values = CASES[name]
    covariance = processes.step_covariance(dense(**values), np.arange(41.0), 2, noise=0.3)
    (path,) = processes.paths(covariance)
    data = 0.5 + np.diff(path) if increments else path + 0.5 * np.arange(41)
    if gaps:
        data[[7, 8, 9, 20]] = np.nan
    fixed = values | {"sigma": 2, "noise": 0.3, "drift": 0.5}
    result = dfbm.fit(data, increments=increments, process=process, fixed=fixed).backtest(ahead)

    # Each value is a sum of steps, or one step. A path's first value is known from the start.
    rows = np.eye(40) if increments else np.tri(41, 40, -1)
    trend = 0.5 * rows.sum(axis=1)
    expected = np.full((2, len(data)), np.nan)
    for i in np.flatnonzero(~np.isnan(data)):
        if increments or i >= ahead:
            past = np.arange(len(data)) <= i - ahead
            known = np.where(past & rows.any(axis=1), data - trend, np.nan)
            mean, variance = processes.conditioned(
                rows @ covariance @ rows.T, known, np.eye(len(data))[[i]]
            )
            expected[:, i] = trend[i] + mean.item(), variance.item() ** 0.5
    assert_allclose([result["mean"], result["std"]], expected, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough ou", "arma", "bifractional"])
def test_backtest_of_a_long_path_far_ahead(name):
    process, dense, values = CASES[name]
    times = np.delete(np.arange(1800.0), [5, 900])
    covariance = processes.step_covariance(dense(**values), times)
    (path,) = processes.paths(covariance)
    fit = dfbm.fit(path, times=times, process=process, fixed=values | {"sigma": 1}, drift=False)
    result = fit.backtest(130)
    for i in 140, 1000, 1797:
        known = np.where(np.arange(1, 1798) <= i - 130, np.diff(path), np.nan)
        mean, variance = processes.conditioned(covariance, known, np.tri(1798, 1797, -1)[[i]])
        assert result["mean"][i] == pytest.approx(mean.item(), abs=1e-4)
        assert result["std"][i] ** 2 == pytest.approx(variance.item(), rel=1e-5)


def test_with_the_values_of_an_earlier_fit_a_backtest_is_out_of_sample():
    days = pd.bdate_range("2024-01-01", periods=200)
    covariance = processes.step_covariance(processes.fbm(0.2), np.arange(200.0))
    series = pd.Series(np.exp(processes.paths(covariance)[0]), days)
    options = {"log": True, "time_column": "none"}
    early = dfbm.fit(series[:120], **options)
    changed = series.where(days < days[150], 3 * series)
    first, second = (
        dfbm.fit(data, fixed=early.parameters["estimate"], **options).backtest(2)
        for data in (series, changed)
    )
    assert first.indexes["t"].equals(days)
    assert_allclose(first["mean"][:152], second["mean"][:152], atol=1e-9)
    assert abs(first["mean"][152] - second["mean"][152]) > 0.1
    forecast = early.predict("+2")
    for name in "mean", "std", "value_mean":
        assert first[name].sel(t=days[121]) == pytest.approx(forecast[name].sel(t=days[121]).item())
    values = np.exp(early.sample("+2", 40_000, seed=1))
    assert_allclose(values.mean("sample"), forecast["value_mean"], rtol=0.03)


@pytest.mark.parametrize("name", ["fbm", "smooth ou", "arma"])
def test_residuals_are_the_whitened_steps(name):
    process, dense, values = CASES[name]
    times = np.delete(np.arange(50.0), [9, 10])
    covariance = processes.step_covariance(dense(**values), times, 3)
    paths = np.full((2, 50), np.nan)
    paths[:, times.astype(int)] = processes.paths(covariance, 2)
    fit = dfbm.fit(paths, process=process, fixed=values | {"sigma": 3}, drift=False)
    steps = np.diff(paths[:, times.astype(int)])
    expected = solve_triangular(cholesky(covariance, lower=True), steps.T, lower=True).T
    assert fit.residuals.dims == ("sample", "t")
    assert_allclose(fit.residuals.dropna("t"), expected, atol=1e-6)
    assert_allclose(fit.residuals.dropna("t")["t"], times[1:])


@pytest.mark.parametrize("name", ["rough ou", "bifractional"])
@pytest.mark.parametrize("drift", [False, True])
def test_msd(name, drift):
    process, dense, values = CASES[name]
    times = np.arange(41.0) / 2
    paths = processes.paths(processes.step_covariance(dense(**values), times, noise=0.3), 2000)
    fixed = values | {"sigma": 1, "noise": 0.3}
    paths += drift * times
    msd = dfbm.fit(paths, times=times, process=process, fixed=fixed, drift=drift).msd
    assert msd["lag"][-1] == times[-1]  # many paths show their whole length
    msd = msd.isel(lag=slice(10))
    assert_allclose(msd["lag"], times[1:11])
    assert_allclose(
        msd["raw"], [np.mean((paths[:, k:] - paths[:, :-k]) ** 2) for k in range(1, 11)]
    )
    assert_allclose(msd["pairs"], 2000 * np.arange(40, 30, -1))
    assert_allclose(msd["measured"], msd["expected"], rtol=0.04)
    exact = [dense(**values)(times[:-k], times[k:]).mean() + 0.18 for k in range(1, 11)]
    assert_allclose(msd["process"], exact)
    if not drift:
        assert_allclose(msd["expected"], exact)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.subsample(2, rest="calibration")
def test_many_paths_that_were_fitted_alone_have_their_own_forecasts(unit):
    times = unit * np.arange(302.0)
    covariance = processes.step_covariance(processes.fbm(0.7), np.arange(301.0))
    paths = processes.paths(covariance, 70) * np.arange(1, 71)[:, None]
    fit = dfbm.fit(paths, times=times[:-1], each=True)
    forecast = fit.predict("+1")
    backtest = fit.backtest().isel(t=-1)
    for row in 0, 33, 69:
        hurst, sigma, drift = fit.parameters["estimate"].values[row]
        covariance = processes.step_covariance(processes.fbm(hurst), times, sigma)
        for result, last in (forecast, 300), (backtest, 299):
            steps = np.diff(paths[row, : last + 1]) - drift * unit
            steps = np.pad(steps, (0, 301 - last), constant_values=np.nan)
            mean, variance = processes.conditioned(covariance, steps, np.eye(301)[[last]])
            expected = paths[row, last] + drift * unit + mean.item()
            assert result["mean"][row].item() == pytest.approx(expected, abs=1e-6 * (row + 1))
            assert result["std"][row].item() ** 2 == pytest.approx(variance.item(), rel=1e-6)


@pytest.mark.parametrize("name", ["fbm", "ou", "smooth ou", "rough tempered", "arfima"])
@pytest.mark.parametrize(("noise", "exposure"), [(0, 0), (0.3, 2.5)])
@pytest.mark.subsample(5, rest="calibration")
def test_a_long_even_path(name, noise, exposure):
    """Such a path has a factor of its own kind."""
    process, dense, values = CASES[name]
    exposure = 0 if name == "arfima" else exposure
    variance = processes.averaged(dense(**values), exposure) if exposure else dense(**values)
    covariance = processes.step_covariance(variance, np.arange(301.0), noise=noise)
    (path,) = processes.paths(covariance)
    fixed = values | {"sigma": 1, "noise": noise, "drift": 0}
    fit = dfbm.fit(path, process=process, fixed=fixed, exposure=exposure)
    expected = processes.log_likelihood(covariance, np.diff(path))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    known = np.where(np.arange(300) < 270, np.diff(path), np.nan)
    mean, variance = processes.conditioned(covariance, known, np.ones((1, 300)))
    last = fit.backtest(30).isel(t=-1)
    assert_allclose([last["mean"], last["std"] ** 2], [mean.item(), variance.item()], rtol=1e-6)


@pytest.mark.parametrize("options", [{"trend": True}, {"period": 25}])
def test_the_expected_msd_allows_for_all_of_the_fitted_mean(options):
    # The mean products of these steps are exactly those of Brownian motion.
    steps = 10 * np.linalg.qr(np.random.default_rng(1).normal(size=(100, 100))).Q
    msd = dfbm.fit(steps.cumsum(axis=1), fixed={"hurst": 0.5, "sigma": 1}, **options).msd
    assert_allclose(msd["measured"], msd["expected"], atol=1e-9)


@pytest.mark.parametrize(("rows", "options"), [(2, {}), (1, {"period": 5})])
def test_a_backtest_warns_of_means_that_fixed_cannot_hold(rows, options):
    paths = np.random.default_rng(1).normal(size=(rows, 60)).cumsum(axis=1)
    fixed = dfbm.fit(paths[:, :30], **options).parameters["estimate"]
    with pytest.warns(UserWarning, match="not wholly out of sample"):
        dfbm.fit(paths, fixed=fixed, **options).backtest()


@pytest.mark.parametrize("kind", ["Series", "DataArray", "file"])
def test_data_that_change_after_the_fit(kind, tmp_path, monkeypatch):
    path = np.random.default_rng(1).normal(size=60).cumsum()

    def fit_and_overwrite():
        if kind == "file":
            np.save(tmp_path / "path.npy", path)
            fit = dfbm.fit(tmp_path / "path.npy")
            np.save(tmp_path / "path.npy", 100 * path)
            return fit
        data = pd.Series(path.copy()) if kind == "Series" else xr.DataArray(path.copy(), dims="t")
        fit = dfbm.fit(data)
        data[:] = 100 * path
        return fit

    fit = fit_and_overwrite()
    assert fit.predict(59)["mean"].item() == path[-1]
    assert fit.parameters["high"].sel(parameter="sigma") < 2
    monkeypatch.setattr("dfbm.inference.likelihood.data._MAX_COPIED_VALUES", 0)
    with pytest.raises(ValueError, match="have changed since the fit"):
        str(fit_and_overwrite())
