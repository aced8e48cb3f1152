"""`predict` and `sample`, against kriging in dense LAPACK."""

from math import gamma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from tests.inference.likelihood import dense

TIMES = 100 + dense.poisson(300, least=0.5)
WANTED = np.r_[TIMES[-1] + [30, 1, 0.01], 95, TIMES[[0, 7]], (TIMES[50:53] + TIMES[51:54]) / 2]
MODELS = [(0.2, 0, 0), (0.85, 0, 0), (0.7, 0.6, 0), (0.4, 0, 0.5), (0.7, 0.5, 0.5)]


def fitted(hurst, noise, exposure):
    values = 40 + 0.3 * TIMES + 2 * dense.paths(hurst, 1, TIMES, exposure=exposure, noise=noise)[0]
    fit = dfbm.fit(values, times=TIMES, noise=bool(noise), exposure=exposure)
    assert bool(fit.noise) == bool(noise)
    return fit, *dense.kriged(fit, TIMES, values, WANTED, exposure)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.subsample(2, rest="slow")
def test_predict(model):
    fit, mean, covariance = fitted(*model)
    forecast = fit.predict(WANTED)
    assert_array_equal(forecast.t, WANTED)
    assert_allclose(forecast["mean"], mean, atol=1e-6)
    assert_allclose(forecast["std"] ** 2, covariance.diagonal(), rtol=1e-6, atol=1e-8)
    assert (forecast["std"][4:6] == 0).all() == (not model[1])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.subsample(2, rest="slow")
def test_sample(model):
    fit, mean, covariance = fitted(*model)
    count = 8000
    drawn = fit.sample(WANTED, count, seed=1)
    assert drawn.dims == ("sample", "t")
    assert drawn.chunks
    values = drawn.values
    spread = np.sqrt(covariance.diagonal().clip(0)) + 1e-5
    assert (abs(values.mean(axis=0) - mean) < 4 * spread / count**0.5).all()
    assert (abs(np.cov(values.T) - covariance) < 6 * np.outer(spread, spread) / count**0.5).all()
    assert_array_equal(fit.sample(WANTED, 5, seed=1), values[:5])


@pytest.mark.parametrize("model", MODELS[::2])
@pytest.mark.subsample(2, rest="slow")
def test_verify_tests_a_fits_samples(model, tmp_path):
    drawn = fitted(*model)[0].sample(np.sort(WANTED), 2000, seed=1).compute()
    assert dfbm.verify(drawn).passed
    assert not dfbm.verify(drawn.copy(data=drawn.values + 0.3)).passed
    drawn.to_netcdf(tmp_path / "saved.nc")
    with pytest.raises(ValueError, match="pass them as an xarray object"):
        dfbm.verify(tmp_path / "saved.nc")


def test_after_a_long_past_the_variance_is_a_little_above_its_limit():
    """Gatheral, Jaisson and Rosenbaum, arXiv:1410.3394, section 5."""
    fit = dfbm.fit(dense.paths(0.2, 1, np.arange(1001))[0], drift=False)
    h = fit.hurst
    limit = fit.sigma**2 * 20 ** (2 * h) * gamma(1.5 - h) / gamma(h + 0.5) / gamma(2 - 2 * h)
    assert 1 < fit.predict(1020)["std"].item() ** 2 / limit < 1.05


def test_increments_are_forecast_as_increments_across_their_gaps():
    steps = 1000 + 90 * np.diff(dense.paths(0.8, 1, np.arange(101))[0])
    steps[[40, 41, 70]] = np.nan
    fit = dfbm.fit(pd.DataFrame({"year": 622 + np.arange(100), "level": steps}), increments=True)
    c = fit.sigma**2 * dense.step_covariance(fit.hurst, np.arange(111))
    seen = np.flatnonzero(steps > 0)
    wanted = np.array([39, 40, 41, 42, 70, 100, 109])
    gain = np.linalg.solve(c[np.ix_(seen, seen)], c[np.ix_(seen, wanted)]).T
    mean = fit.drift + gain @ (steps[seen] - fit.drift)
    variance = c.diagonal()[wanted] - np.sum(gain * c[np.ix_(wanted, seen)], axis=1)
    forecast = fit.predict(622 + wanted)
    drawn = fit.sample(622 + wanted, 4000, seed=1)
    assert_allclose(forecast["mean"], mean, rtol=1e-9)
    assert_allclose(forecast["std"] ** 2, variance, atol=1e-6)
    assert_allclose(drawn.mean("sample"), mean, atol=4)
    assert_allclose(drawn.var("sample"), variance, rtol=0.08, atol=1e-6)
    with pytest.raises(ValueError, match="whole steps of 1"):
        fit.predict([730.5])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates(zone):
    days = pd.bdate_range("2024-01-01", periods=60, tz=zone)
    elapsed = np.asarray((days - days[0]).days, float)
    values = dense.paths(0.6, 1, elapsed)[0]
    fit = dfbm.fit(pd.Series(values, days))
    mean, _ = dense.kriged(fit, elapsed, values, np.array([5.0, 7, 91]))
    wanted = ["2024-01-06", "2024-01-08", "2024-04-01"]
    for times in wanted, pd.to_datetime(wanted), pd.to_datetime(wanted).date, [5, 7, 91]:
        assert_allclose(fit.predict(times)["mean"], mean, atol=1e-9)
    assert dfbm.verify(fit.sample(wanted, 500, seed=1)).passed


@pytest.mark.parametrize("each", [False, True])
def test_several_paths(each):
    values = dense.paths(0.4, 3, np.arange(61)) + np.array([[0], [50], [100]])
    values[1, 1:] = np.nan
    fit = dfbm.fit(values, each=each)
    forecast = fit.predict([30, 61])
    drawn = fit.sample([30, 61], 400, seed=1).compute()
    assert (forecast["mean"].dims, drawn.dims) == (("sample", "t"), ("path", "sample", "t"))
    assert_array_equal(forecast["mean"].sel(t=30), values[:, 30])
    assert_allclose(drawn.mean("sample"), forecast["mean"], atol=0.2)
    assert abs(np.corrcoef(drawn[::2, :, 1])[0, 1]) < 0.2
    assert_array_equal(fit.predict([30, 61], path=2)["std"], forecast["std"][2])
    assert_array_equal(fit.sample([30, 61], 400, seed=1, path=2), drawn[2])
    with pytest.raises(ValueError, match="path 1 was left out"):
        fit.predict([61], path=1)


def test_a_time_that_only_rounding_sets_apart_is_the_observed_one():
    values = dense.paths(0.1, 1, times := np.arange(101) * 0.01)[0]
    assert times[35] != 0.35
    forecast = dfbm.fit(values, times=times).predict(0.35)
    assert (forecast["mean"].item(), forecast["std"].item()) == (values[35], 0)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "list of 1 to"),
        (np.zeros(2**20 + 1), "1,048,576"),
        ([np.nan], "must be finite"),
        (["2024-01-01"], "must be numbers"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(ValueError, match=message):
        dfbm.fit(dense.paths(0.5, 1, np.arange(50))[0]).predict(times)


def test_the_data_may_be_changed_after_the_fit():
    values = dense.paths(0.5, 1, np.arange(50))[0]
    fit = dfbm.fit(values)
    last = values[-1]
    values += 100
    assert fit.predict(49)["mean"] == last
