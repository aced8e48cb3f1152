"""The forms that must not cancel, against mpmath."""

import mpmath
import numpy as np
import pytest

from dfbm.laws.fbm import FBM
from dfbm.laws.liouville import LIOUVILLE
from tests.oracles import liouville_pair


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.9, 0.999])
def test_liouville_increments_keep_their_relative_accuracy(hurst):
    times = np.array([1e-8, 0.5, 0.5 + 1e-9, 1.0])
    with mpmath.workdps(50):
        edges = [0, *times]
        levels = np.array([[liouville_pair(hurst, s, t) for t in edges] for s in edges])
        expected = np.diff(np.diff(levels, axis=0), axis=1).astype(float)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = LIOUVILLE.increment_covariance(hurst, times)
    np.testing.assert_allclose(found / scale, np.tril(expected / scale), atol=1e-10)


@pytest.mark.parametrize("hurst", [0.01, 0.4999, 0.99])
def test_the_autocovariance_does_not_cancel_at_long_lags(hurst):
    lags = [1, 2, 3, 127, 128, 2**20]
    with mpmath.workdps(50):
        power = [[mpmath.mpf(k + i) ** (2 * hurst) for i in (-1, 0, 1)] for k in lags]
        expected = [float((a - 2 * b + c) / 2) for a, b, c in power]
    np.testing.assert_allclose(FBM.autocovariance(hurst, 2**20 + 1)[lags], expected, rtol=1e-13)


@pytest.mark.parametrize("hurst", [0.001, 0.1, 0.4999, 0.5, 0.9, 0.9999])
def test_liouville_keeps_its_digits_at_times_that_nearly_meet(hurst):
    s, t = 0.7 * (1 - np.array([1, 0.5, 0.112, 0.11, 1e-3, 1e-6, 1e-10, 1e-15, 0])), 0.7
    with mpmath.workdps(60):
        pairs = [liouville_pair(hurst, each, t) for each in s]
        spans = [
            liouville_pair(hurst, a, a) + pairs[-1] - 2 * b for a, b in zip(s, pairs, strict=True)
        ]
    found = LIOUVILLE.covariance(hurst, s, np.array(t))
    np.testing.assert_allclose(found, np.array(pairs, float), rtol=1e-13)
    found = LIOUVILLE.increment_variance(hurst, s, np.array(t))
    np.testing.assert_allclose(found, np.array(spans, float), rtol=1e-10)
