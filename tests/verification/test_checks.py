"""Each part of each check catches a fault of its own, and says where it is."""

import numpy as np
import pytest

import dfbm
from dfbm.verification.checks import OVERLAPS
from tests.oracles import fbm_covariance

COUNT = 4000
STEPS = 256
TIMES = np.arange(1, STEPS + 1) / STEPS
UNPICKED = np.r_[10:15, 18:23, 26:31, 34:39, 42:47, 50:55, 58:63, 66:71, 74:79, 82:87]


def brownian(steps):
    return steps.cumsum(axis=1) / steps.shape[1] ** 0.5


def changed(values, where, factor=1.0, shift=0.0):
    values = values.copy()
    values[:, where] = factor * values[:, where] + shift
    return values


def linked(z):
    z = z.copy()
    z[:, 128] = 0.15 * z[:, 127] + (1 - 0.15**2) ** 0.5 * z[:, 128]
    return brownian(z)


def fading(z):
    return brownian(z) - 0.25 * TIMES * brownian(z)[:, -1:]


def smoothed(z):
    return brownian((z + 0.03 * np.roll(z, 1, axis=1)) / 1.03)


def noisy(z):
    noise = np.random.default_rng(2).normal(0, 0.013, (COUNT, len(UNPICKED)))
    return changed(brownian(z), UNPICKED, shift=noise)


def uniform(z):
    return brownian(np.random.default_rng(2).uniform(-(3**0.5), 3**0.5, (COUNT, 16)))


def on_a_sphere(z):
    return brownian(4 * z[:, :16] / np.linalg.norm(z[:, :16], axis=1, keepdims=True))


def neighbours(z):
    return brownian((z + 0.03 * np.roll(z, 1, axis=0)) / np.hypot(1, 0.03))


FAULTS = [
    ("mean", "at t = 0.304688", lambda z: changed(brownian(z), 77, shift=0.08)),
    ("mean", "whole path", lambda z: brownian(z + 0.05 * (-1) ** np.arange(STEPS))),
    ("variance", "at t = 0.304688", lambda z: changed(brownian(z), 77, 1.1)),
    ("scale", "whole path", lambda z: 1.01 * brownian(z)),
    ("roughness", "short and long", smoothed),
    ("covariance", "at s = ", fading),
    ("covariance", "whitened", linked),
    ("increments", "lag 1 from t = 0.300781", lambda z: brownian(changed(z, 77, 1.15))),
    ("curvature", "lag 1", noisy),
    ("gaussianity", "whitened values", uniform),
    ("gaussianity", "sizes", on_a_sphere),
    ("independence", "neighbouring", neighbours),
]


@pytest.mark.parametrize(("name", "where", "spoil"), FAULTS, ids=[f[0] for f in FAULTS])
def test_a_fault_is_found_where_it_is(name, where, spoil):
    z = np.random.default_rng(1).standard_normal((COUNT, STEPS))
    (verdict,) = dfbm.verify(spoil(z), hurst=0.5).verdicts
    (check,) = (check for check in verdict.checks if check.name == name)
    assert not check.passed
    assert where in check.where


def test_one_long_path_shows_a_wrong_h_at_a_fitted_scale():
    path = dfbm.Ensemble(0.55, 1, steps=2**17, seed=1).to_numpy()
    assert dfbm.verify(path, hurst=0.55, sigma="fit").passed
    (verdict,) = dfbm.verify(path, hurst=0.5, sigma="fit").verdicts
    assert any("lags 1 and 4" in check.where for check in verdict.checks if not check.passed)


GRIDS = {
    "even": np.ones(200),
    "clustered": np.resize([1.0, 1, 200], 200),
    "alternating": np.resize([1.0, 1000], 200),
    "Poisson": np.random.default_rng(0).exponential(size=200),
    "growing": np.geomspace(1e-3, 1, 200),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("lag", OVERLAPS)
def test_second_differences_overlap_no_more_than_the_check_assumes(grid, lag):
    times = GRIDS[grid].cumsum()
    unit = np.eye(200)
    slopes = (unit[lag:] - unit[:-lag]) / (times[lag:] - times[:-lag])[:, None]
    second_differences = slopes[lag:] - slopes[:-lag]
    for hurst in (0.02, 0.2, 0.5, 0.8, 0.95):
        covariance = second_differences @ fbm_covariance(hurst, times) @ second_differences.T
        sizes = np.sqrt(covariance.diagonal())
        assert np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[-1] <= OVERLAPS[lag]
