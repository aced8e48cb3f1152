"""Paths from a plain Cholesky factor, and the check that a reader found them."""

import numpy as np

from tests.files.opening import open_paths


def fbm(samples, times, hurst=0.3, seed=1):
    t, e = np.asarray(times, float)[1:], 2 * hurst
    covariance = (t[:, None] ** e + t**e - abs(t[:, None] - t) ** e) / 2
    normals = np.random.default_rng(seed).normal(size=(samples, len(t)))
    return np.c_[np.zeros(samples), normals @ np.linalg.cholesky(covariance).T]


def assert_read(data, values, times=None, /, **options):
    """Returns the account of the reading."""
    paths = open_paths(data, **options)
    np.testing.assert_allclose(paths.values, values, rtol=1e-15, atol=0)
    assert paths.shape == np.shape(values)
    if times is not None:
        np.testing.assert_allclose(paths.t, times, rtol=1e-12, atol=1e-12)
    return paths.encoding["provenance"].account
