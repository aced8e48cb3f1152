"""The figure of a fit shows the numbers that it says."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dfbm
from tests.inference.likelihood import dense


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
    (lags, measured), (_, expected) = (line.get_data() for line in displacement.lines)
    assert_allclose(measured, expected, rtol=0.12)
    if not drift:
        assert_allclose(expected, 9 * (lags**1.4 + 0.08), rtol=0.1)
    dots = np.concatenate([line.get_ydata() for line in residuals.lines[:-2]])
    assert (len(dots), dots.std()) == (6 * (64 - drift), pytest.approx(1, abs=0.1))


def test_only_a_fit_is_drawn():
    with pytest.raises(TypeError, match=r"result of dfbm\.fit"):
        dfbm.plot.fit(np.zeros(9))
