"""`trend` and `period`, against generalised least squares in dense LAPACK."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dfbm
from tests.inference.likelihood import processes
from tests.inference.likelihood.cases import CASES, estimates

TIMES = np.arange(121.0)
PATTERN = np.array([9, 0, 1, 7, -3, 2, 2, 0, -8, 4, 5, -6.0])  # no sine
UNSEEN = "no value at the point of the period"


def monthly(count):
    """A mean for each month, a trend and a constant, as rows."""
    steps = np.arange(count)
    return np.vstack([np.eye(12)[:, steps % 12], steps + 0.5])


@pytest.mark.parametrize("name", ["fbm", "smooth ou", "arma", "bifractional"])
@pytest.mark.parametrize("increments", [False, True])
@pytest.mark.subsample(3, rest="calibration")
def test_the_likelihood_ignores_any_pattern_and_trend(name, increments):
    process, dense, values = CASES[name]
    covariance = processes.step_covariance(dense(**values), TIMES)
    steps = np.diff(processes.paths(covariance)[0]) + np.r_[PATTERN, 0.3] @ monthly(120)
    if increments:
        steps[[4, 50]] = np.nan
    data = steps if increments else np.r_[0, steps.cumsum()]
    options = {"process": process, "fixed": values | {"sigma": 1}, "increments": increments}
    fit = dfbm.fit(data, trend=True, period=12, **options)
    expected = processes.log_likelihood(covariance, steps, monthly(120))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert fit.aic == pytest.approx(26 - 2 * expected)


@pytest.mark.parametrize("wanted", [[121, 130], [51, 121, 130]])
def test_the_estimates_and_the_forecast_are_those_of_least_squares(wanted):
    covariance = processes.step_covariance(processes.fbm(0.7), np.arange(131.0))
    steps = np.diff(processes.paths(covariance)[0]) + np.r_[PATTERN, 0.3] @ monthly(130)
    steps[[50, *range(120, 130)]] = np.nan
    seen = ~np.isnan(steps)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], monthly(130)[:, seen].T).T
    variances = np.linalg.inv(weights @ monthly(130)[:, seen].T)
    coefficients = variances @ weights @ steps[seen]
    mean = coefficients @ monthly(130)
    rows = np.subtract(wanted, 1)
    rest, spread = processes.conditioned(covariance, steps - mean, np.eye(130)[rows])

    fixed = {"hurst": 0.7, "sigma": 1}
    fit = dfbm.fit(steps[:120], increments=True, trend=True, period=12, fixed=fixed)
    trend = fit.parameters.sel(parameter="trend")
    assert fit.drift == pytest.approx(coefficients[:12].mean())
    assert trend["estimate"] == pytest.approx(coefficients[-1])
    assert trend["stderr"] == pytest.approx(variances[-1, -1] ** 0.5)
    assert_allclose(fit.predict(wanted)["mean"], mean[rows] + rest, atol=1e-6)
    assert_allclose(fit.predict(wanted)["std"] ** 2, spread.diagonal(), rtol=1e-6)
    assert_allclose(fit.sample(wanted, 4000, seed=1).mean("sample"), mean[rows] + rest, atol=0.06)


def test_a_season_and_a_trend_do_not_move_hurst():
    (path,) = processes.paths(processes.step_covariance(processes.fbm(0.7), TIMES))
    times = 1990 + TIMES / 12
    added = np.resize(PATTERN, 121) + 2 * (times - 1990) + 5 * (times - 1990) ** 2 / 2
    plain, moved = (dfbm.fit(x, times=times, trend=True, period=1) for x in (path, path + added))
    changes = moved.parameters["estimate"] - plain.parameters["estimate"]
    assert_allclose(changes, [0, 0, 2, 5], atol=1e-4)
    assert_allclose(moved.residuals, plain.residuals, atol=1e-4)
    assert_allclose(moved.backtest()["mean"] - added, plain.backtest()["mean"], atol=1e-4)
    held = dfbm.fit(path + added, times=times, period=1, fixed=estimates(moved))
    assert_allclose(held.predict("+3")["mean"], moved.predict("+3")["mean"])


def test_residuals_about_a_mean_with_many_terms_are_white():
    lower = np.linalg.cholesky(processes.step_covariance(processes.fbm(0.3), TIMES[:41]))
    fixed = {"hurst": 0.3, "sigma": 1}
    fit = dfbm.fit(lower.T + np.arange(40), increments=True, trend=True, period=5, fixed=fixed)
    residuals = fit.residuals.dropna("t").values
    assert_allclose(residuals.T @ residuals, np.eye(34), atol=1e-7)


def test_a_week_of_trading_days_has_five_means():
    days = pd.bdate_range("2024-01-01", periods=100)
    path = np.random.default_rng(1).normal(size=100).cumsum() + 30 * (days.day_of_week == 2)
    fit = dfbm.fit(pd.Series(path, days), period=7)
    assert fit.sigma < 1.2
    assert fit.aic + 2 * fit.log_likelihood == pytest.approx(2 * (3 + 4))
    assert_allclose(np.diff(fit.predict("+4")["mean"]), [0, 30, -30], atol=1.5)
    with pytest.warns(UserWarning, match="no value at the point of the period"):
        fit.predict("2024-05-25")


def test_a_year_of_monthly_dates():
    months = pd.date_range("1990-01-01", periods=240, freq="MS")
    path = np.random.default_rng(1).normal(size=240).cumsum()
    series = pd.Series(path + 3 * np.sin(2 * np.pi * months.month / 12), months)
    assert dfbm.fit(series, period=365.25).hurst == pytest.approx(dfbm.fit(path).hurst, abs=0.02)
    with pytest.raises(ValueError, match="at least two of the data's steps, which are 31 days"):
        dfbm.fit(series, period=12)


def test_a_path_may_show_none_of_the_season():
    paths = np.random.default_rng(1).normal(size=(2, 41)).cumsum(axis=1)
    paths[1, 1::2] = np.nan
    fixed = {"hurst": 0.5, "sigma": 1}
    fit = dfbm.fit(paths, period=2, drift=False, fixed=fixed)
    expected = processes.log_likelihood(np.eye(40), np.diff(paths[0]), (-1.0) ** np.arange(40))
    expected += processes.log_likelihood(2 * np.eye(20), np.diff(paths[1, ::2]))
    assert fit.log_likelihood == pytest.approx(expected)
    with pytest.warns(UserWarning, match=UNSEEN):
        assert fit.predict([41], path=1)["mean"].item() == pytest.approx(paths[1, -1])


MONTHS = pd.date_range("2000", periods=96, freq="MS")
DAYS = pd.date_range("2005", "2007-12-31")
SUMMERS = MONTHS[MONTHS.month.isin(range(4, 11))]
NEARLY_WHITE = {"hurst": 0.01}


def yearly_sine(dates):
    days = np.asarray((pd.to_datetime(dates) - pd.Timestamp("2000")).days)
    return 10 + 8 * np.sin(2 * np.pi * days / 365.25)


def noisy(mean, dates, noise=1.0):
    return pd.Series(mean + np.random.default_rng(0).normal(0, noise, len(dates)), dates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dates", "unseen", "seen"),
    [
        (SUMMERS, ["2007-11-01", "2007-12-01", "2008-01-01"], ["2008-04-01", "2009-10-01"]),
        (SUMMERS[-21:], ["2008-02-01"], ["2008-04-01", "2008-10-01"]),
        (MONTHS[MONTHS.month > 1], ["2008-01-01"], ["2008-02-01", "2008-12-01"]),
        (MONTHS[::3], ["2008-02-15"], ["2008-01-01", "2008-04-01"]),
        (MONTHS, ["2008-03-15"], pd.date_range("2008", periods=48, freq="MS")),
        (DAYS[DAYS.month > 1], ["2008-01-15"], ["2008-02-01", "2008-12-31"]),
        (DAYS[DAYS.month.isin(range(4, 11))], ["2008-01-15"], ["2008-04-01", "2008-10-31"]),
    ],
)
@pytest.mark.parametrize("noise", [1, 0.01])
@pytest.mark.subsample(7, rest="calibration")
def test_a_point_of_the_year_that_the_data_lack(dates, unseen, seen, noise):
    fit = dfbm.fit(noisy(yearly_sine(dates), dates, noise), period=365.25, fixed=NEARLY_WHITE)
    with pytest.warns(UserWarning, match=UNSEEN):
        guess = fit.predict(unseen)["mean"]
    assert_allclose(guess, yearly_sine(unseen), atol=0.05 + 3 * noise)
    assert_allclose(fit.predict(seen)["mean"], yearly_sine(seen), atol=2 * noise)


@pytest.mark.filterwarnings(f"ignore:.*{UNSEEN}")
@pytest.mark.parametrize("noise", [1, 1e-3])
def test_a_guess_stays_near_the_range_of_a_rough_season(noise):
    series = noisy(PATTERN[SUMMERS.month - 1], SUMMERS, noise)
    fit = dfbm.fit(series, period=365.25, fixed=NEARLY_WHITE)
    assert abs(fit.predict(pd.date_range("2008", periods=73, freq="5D"))["mean"]).max() < 12
    assert_allclose(fit.predict(SUMMERS)["mean"], series, atol=1e-6)
    assert abs(fit.backtest()["mean"] - series.values).max() < 0.1 + 4 * noise


@pytest.mark.parametrize(
    "options",
    [
        {"period": 365.25, "fixed": NEARLY_WHITE},
        {"period": 365.25, "fixed": NEARLY_WHITE, "trend": True},
        {"period": 12, "fixed": {"hurst": 0.5}, "increments": True},
        {"period": 12, "fixed": {"hurst": 0.5}, "increments": True, "drift": False},
    ],
)
def test_gaps_forecasts_and_samples_share_the_guess(options):
    fit = dfbm.fit(noisy(yearly_sine(SUMMERS), SUMMERS, 0.1), **options)
    dates = ["2008-01-01", "2007-12-01", "2008-05-01", "2004-02-01", "2008-01-01"]
    with pytest.warns(UserWarning, match=UNSEEN):
        ahead = fit.predict(dates[:3])["mean"]
    with pytest.warns(UserWarning, match=UNSEEN):
        anywhere = fit.predict(dates)["mean"]
    with pytest.warns(UserWarning, match=UNSEEN):
        samples = fit.sample(dates, 400, seed=1)
    assert_allclose(anywhere, yearly_sine(dates), atol=0.5)
    assert_allclose(ahead, anywhere[:3], atol=1e-5)
    assert_allclose(samples.mean("sample"), anywhere, atol=0.03)


@pytest.mark.filterwarnings(f"ignore:.*{UNSEEN}")
def test_each_path_has_its_own_guess():
    times = np.flatnonzero(np.arange(96) % 12 < 8)
    signs = np.array([[8], [-3]])
    errors = np.random.default_rng(1).normal(0, 0.05, (2, len(times)))
    paths = signs * np.cos(2 * np.pi * times / 12) + errors
    fit = dfbm.fit(paths, times=times, period=12, fixed=NEARLY_WHITE)
    assert_allclose(fit.predict([94, 95])["mean"], signs * [0.5, 0.75**0.5], atol=0.3)


def test_a_season_that_can_mimic_the_drift():
    dates = DAYS[:59].append(pd.date_range("2007-06-01", "2007-08-31"))
    series = noisy(yearly_sine(dates), dates)
    fit = dfbm.fit(series, period=365.25, fixed=NEARLY_WHITE)
    with pytest.warns(UserWarning, match="tell the season from a drift"):
        forecast = fit.predict(["2008-01-15", "2008-07-15"])
    assert_allclose(forecast["mean"], yearly_sine(forecast["t"].values), atol=5)
    assert_allclose(fit.predict(dates[::30])["mean"], series[::30], atol=1e-4)
