"""The figure of a fit shows the numbers that it says."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dfbm
from tests.inference.likelihood import dense
from tests.plot.particles import long_table, walks


@pytest.mark.parametrize("drift", [False, True])
def test_the_four_panels(drift):
    times = np.arange(65.0) / 4
    values = 3 * dense.paths(0.7, 250, times, noise=0.2) + 9 * drift * times
    fit = dfbm.fit(values, times=times, noise=True, drift=drift)
    data, likelihood, displacement, residuals = dfbm.plot.fit(fit, ax=Figure().subplots(2, 2))
    assert_allclose(data.lines[1].get_ydata(), values[1])
    hurst, height = likelihood.lines[0].get_data()
    assert_allclose(
        np.interp([*fit.interval, fit.hurst], hurst, height), [-1.92, -1.92, 0], atol=0.02
    )
    (lags, raw), (_, process), *less_drift = (line.get_data() for line in displacement.lines)
    assert lags[-1] == times[-1]
    assert_allclose(raw[[0, -1]], [np.mean(np.diff(values) ** 2), np.mean(values[:, -1] ** 2)])
    assert_allclose(process, 9 * (lags**1.4 + 0.08), rtol=0.15)
    assert len(less_drift) == 2 * drift
    if drift:
        (short_lags, measured), (_, expected) = less_drift
        assert short_lags[-1] <= times[-1] / 2
        assert_allclose(measured, expected, rtol=0.12)
    dots = np.concatenate([line.get_ydata() for line in residuals.lines[:-2]])
    assert (len(dots), dots.std()) == (6 * (64 - drift), pytest.approx(1, abs=0.1))


def draw(fit):
    return dfbm.plot.fit(fit, ax=Figure().subplots(2, 2))


@pytest.mark.parametrize("drift", [False, True])
def test_a_trap_shows_its_plateau(drift):
    values = np.random.default_rng(1).normal(size=(100, 2, 20))
    for step in range(1, 20):  # with a variance of 1, so that the plateau is at 2
        values[..., step] = 0.7 * values[..., step - 1] + 0.51**0.5 * values[..., step]
    fit = dfbm.fit(long_table(values), drift=drift)
    (lags, raw), (_, process) = (line.get_data() for line in draw(fit)[2].lines)
    assert_allclose(raw[lags >= 10], 2, rtol=0.2)
    assert process[-1] > 1.2 * raw[-1]


def test_a_shared_drift_is_taken_off_at_every_lag():
    fit = dfbm.fit(long_table(walks(100, 20) + np.arange(20)), drift="shared")
    raw, _, measured, expected = (line.get_xydata() for line in draw(fit)[2].lines)
    assert_allclose(raw[-1], [19, 19 + 19**2], rtol=0.1)
    assert_allclose([measured[-1], expected[-1]], 19, rtol=0.2)


def test_the_displacement_is_of_whole_tracks_from_all_over_the_data():
    values = walks(600, 9)
    values[300:, 1] *= 3  # a quarter of the paths, which a table has last
    raw = draw(dfbm.fit(long_table(values), drift=False))[2].lines[0].get_ydata()
    assert raw[0] == pytest.approx((3 + 9) / 4, rel=0.15)


def test_dated_increments_have_dates_and_a_long_gap_has_no_line():
    days = pd.bdate_range("2024-01-01", periods=80)
    returns = pd.Series(np.random.default_rng(1).normal(size=80), days)
    returns.iloc[20:40] = np.nan
    data = draw(dfbm.fit(returns, increments=True))[0]
    dates, values = data.lines[0].get_data()
    assert (data.get_xlabel(), np.flatnonzero(np.isnan(values)).tolist()) == ("date", [20])
    assert list(dates[~np.isnan(values)]) == list(returns.dropna().index)


def test_only_a_fit_is_drawn():
    with pytest.raises(TypeError, match=r"result of dfbm\.fit"):
        dfbm.plot.fit(np.zeros(9))
