"""Paths from a plain Cholesky factor, and the check that a reader found them."""

import numpy as np

from dfbm.files.reading import read_paths


def read_array(data, **options):
    """Return the readers' result as one array, which carries what they found out."""
    paths, provenance = read_paths(data, **options)
    paths.encoding["provenance"] = provenance
    return paths.assign_attrs(times_assumed=provenance.time_axis.assumed)


def fbm(samples, times, hurst=0.3, seed=1):
    """Draw paths at some times, of which the first must be 0."""
    t = np.asarray(times, float)[1:]
    e = 2 * hurst
    covariance = (t[:, None] ** e + t**e - abs(t[:, None] - t) ** e) / 2
    normals = np.random.default_rng(seed).normal(size=(samples, len(t)))
    return np.c_[np.zeros(samples), normals @ np.linalg.cholesky(covariance).T]


def assert_read(data, values, times=None, /, **options):
    """Check the values and times that are read, and return the line on how they were read."""
    paths = read_array(data, **options)
    np.testing.assert_allclose(paths.values, values, rtol=1e-15, atol=0)
    assert paths.shape == np.shape(values)
    if times is not None:
        np.testing.assert_allclose(paths.t, times, rtol=1e-12, atol=1e-12)
    return paths.encoding["provenance"].account
