"""A hint names the true cause, and following it cures the failure."""

import re

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.processes import OrnsteinUhlenbeck
from tests.oracles import cholesky_paths, liouville_covariance
from tests.verification.recorded import exact

UNEVEN = {
    "random": np.sort(np.random.default_rng(1).random(32)),
    "weekdays": np.cumsum(np.tile([1, 1, 1, 1, 3], 6)) / 42,
    "one gap": np.r_[1:16, 20:37] / 36,
    "geometric": np.geomspace(1e-3, 1, 32),
}


def cause(paths, **options):
    (verdict,) = dfbm.verify(paths, **options).verdicts
    assert verdict.outcome == "failed"
    return verdict.cause or ""


def with_covariance(covariance, samples=2000):
    normals = np.random.default_rng(1).standard_normal((samples, len(covariance)))
    return normals @ np.linalg.cholesky(covariance).T


def ornstein_uhlenbeck(horizon):
    """At H = ½ and θ = 2, its covariance is exp(−2|t − s|) / 4."""
    times = np.linspace(0, horizon, 32)
    return with_covariance(np.exp(-2 * np.abs(times - times[:, None])) / 4)


@pytest.mark.parametrize("options", [{}, {"horizon": 1, "sigma": "fit"}])
@pytest.mark.parametrize("hurst", [0.3, 0.8])
@pytest.mark.parametrize("grid", UNEVEN)
@pytest.mark.subsample(3, rest="slow")
def test_unstated_uneven_times_are_named(grid, hurst, options):
    paths = cholesky_paths(hurst, 2000, UNEVEN[grid], 1)
    hint = cause(paths, hurst=hurst, **options)
    assert "--times" in hint
    assert "hybrid" not in hint
    assert dfbm.verify(paths, hurst=hurst, times=UNEVEN[grid]).passed


def test_uneven_times_of_liouville_paths_are_no_hybrid_scheme():
    paths = with_covariance(liouville_covariance(0.1, UNEVEN["weekdays"]))
    hint = cause(paths, hurst=0.1, process="liouville")
    assert "--times" in hint
    assert "hybrid" not in hint


def test_another_h_of_liouville_paths_is_no_hybrid_scheme_and_no_uneven_times():
    hint = cause(exact(0.7, 5000, 32, process="liouville"), hurst=0.6, process="liouville")
    assert float(re.fullmatch(r".* another H, about (\S+)", hint)[1]) == pytest.approx(
        0.7, abs=0.02
    )


@pytest.mark.parametrize(("hurst", "horizon"), [(0.2, 10), (0.8, 0.25)])
def test_a_wrong_horizon_is_named_before_a_scale(hurst, horizon):
    times = np.arange(1, 33) / 32
    paths = cholesky_paths(hurst, 2000, horizon * times, 1)
    assert f"try --horizon {horizon}," in cause(paths, hurst=hurst)
    assert dfbm.verify(paths, hurst=hurst, horizon=horizon).passed
    assert "--horizon" not in cause(paths, hurst=hurst, times=times)  # which would be refused


@pytest.mark.parametrize("horizon", [0.25, 10])
def test_a_process_with_a_time_scale_tells_a_horizon_from_a_scale(horizon):
    claim = {"hurst": 0.5, "process": OrnsteinUhlenbeck(2)}
    assert cause(ornstein_uhlenbeck(horizon), **claim).endswith(f"try --horizon {horizon}")
    assert cause(2 * ornstein_uhlenbeck(1), **claim).endswith("try --sigma fit")


def test_stationary_paths_are_not_called_increments():
    claim = {"hurst": 0.1, "process": OrnsteinUhlenbeck(2)}
    paths = dfbm.Ensemble(samples=2000, steps=32, seed=1, **claim).to_numpy()
    assert cause(2 * paths, **claim).endswith("try --sigma fit")


def test_a_late_first_time_is_no_wrong_start():
    times = 1e4 + np.arange(32.0)
    assert "another H" in cause(cholesky_paths(0.35, 2000, times, 1), hurst=0.3, times=times)
    assert "times as large" in cause(
        1.2 * cholesky_paths(0.3, 2000, times, 1), hurst=0.3, times=times
    )


def test_conditioned_paths_of_another_h_are_not_blamed_on_their_mean():
    def paths(hurst, value):
        return dfbm.Ensemble(hurst, 2000, steps=32, given=(0.333, value), seed=1).to_numpy()

    assert "mean" not in cause(paths(0.88, 1), hurst=0.9, given=(0.333, 1))
    assert "mean" in cause(paths(0.9, 1.02), hurst=0.9, given=(0.333, 1))


@pytest.mark.parametrize(("hurst", "factor"), [(0.1, 0.01), (0.02, 0.01), (0.02, 2)])
def test_an_absurd_horizon_is_not_offered(hurst, factor):
    hint = cause(factor * exact(hurst, 500, 16), hurst=hurst)
    assert hint.endswith("try --sigma fit")
    assert "horizon" not in hint


def test_an_unlikely_horizon_comes_after_the_scale():
    paths = exact(0.3, 2000, 32)
    assert re.fullmatch(
        r"the scale .* --sigma fit; a horizon of \S+e-07 .*", cause(0.01 * paths, hurst=0.3)
    )
    assert "try --horizon 250," in cause(252**0.3 * paths, hurst=0.3)


@pytest.mark.parametrize("options", [{}, {"times": np.linspace(0, 1, 33)}])
def test_a_mean_is_named_before_uneven_steps(options):
    paths = dfbm.Ensemble(0.7, 2000, steps=32, given=(0.5, 1), seed=1).to_numpy()
    assert cause(paths, hurst=0.7, **options).startswith("the mean is not zero")


def test_times_that_were_stated_are_not_asked_for():
    paths = cholesky_paths(0.3, 500, UNEVEN["weekdays"], 1)
    times = np.arange(1, 31) / 30
    labelled = xr.DataArray(paths, {"t": times}, ("sample", "t"))
    for hint in cause(paths, hurst=0.3, times=times), cause(labelled, hurst=0.3):
        assert "if the times are right" in hint
        assert "--times" not in hint


@pytest.mark.parametrize("factor", [0.5, 2])
def test_steps_of_another_scale_than_a_late_first_value_are_named(factor):
    times = 1.7e9 + np.arange(64.0)
    paths = dfbm.Ensemble(0.9, 1000, times=times, seed=1).to_numpy()
    hint = cause(paths[:, :1] + factor * (paths - paths[:, :1]), hurst=0.9, times=times)
    size = re.fullmatch(r"the steps are (\S+) times .* first value has the right size", hint)[1]
    assert float(size) == pytest.approx(factor, rel=0.05)


def test_another_process_is_advised_only_if_it_would_pass():
    paths = with_covariance(liouville_covariance(0.1, np.arange(1, 33) / 32))
    assert cause(paths, hurst=0.1, sigma="fit").endswith("try --process liouville")
    paths[:, 20:] += 0.5 * (paths[:, 20:21] - paths[:, 19:20])
    assert not dfbm.verify(paths, hurst=0.1, sigma="fit", process="liouville").passed
    assert "--process" not in cause(paths, hurst=0.1, sigma="fit")


def test_conditioned_paths_of_another_scale_are_named():
    bridge = {"hurst": 0.3, "given": (1, 0)}
    paths = dfbm.Ensemble(samples=500, steps=16, seed=1, **bridge).to_numpy()
    hint = cause(2 * paths, **bridge)
    size = re.fullmatch(r"the scale is wrong: the paths lie (\S+) times as far .*", hint)[1]
    assert float(size) == pytest.approx(2, rel=0.03)
