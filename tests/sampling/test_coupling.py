"""V as the path's own coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dfbm
from benchmarks.gains import asian_call
from tests.linear_map import linear_map
from tests.oracles import awkward_times, fbm_covariance

ROADS = {
    "fft": {"steps": 200, "horizon": 3},
    "dense": {"times": 3 * awkward_times(90)["Poisson"]},
    "dense, long": {"times": 3 * awkward_times(300)["Poisson"]},
    "dense, few": {"steps": 5},
    "causal": {"steps": 200, "horizon": 3, "route": "causal"},
    "causal, few": {"steps": 5, "route": "causal"},
}


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("hurst", [0.05, 0.8])
def test_v_is_the_average_the_last_value_and_the_cosines_each_whitened_in_turn(road, hurst):
    ensemble = dfbm.Ensemble(hurst, 10, order=12, coupling="path", seed=1, **ROADS[road])
    assert ensemble.route == road.split(",")[0]
    n = ensemble.steps
    cosines = np.cos(np.pi * np.outer(np.arange(1, 11), np.arange(n) + 0.5) / n)
    weights = np.vstack([np.ones(n) / n, np.eye(n)[-1], cosines])[:n]
    lower = np.linalg.cholesky(weights @ fbm_covariance(hurst, ensemble.times[-n:]) @ weights.T)
    found = np.linalg.solve(lower, weights @ ensemble.to_numpy()[:, -n:].T).T
    assert_allclose(found, ensemble.to_numpy(variable="noise")[:, :n], atol=1e-8)


@pytest.mark.parametrize("hurst", [0.1, 0.99])
def test_on_times_that_hide_most_functionals_it_is_exact_and_rounding_decides_nothing(hurst):
    times = np.geomspace(1e-40, 1, 200)
    options = {"times": times, "coupling": "path", "order": 200}
    dense, causal = (
        linear_map(dfbm.Ensemble(hurst, 1, route=route, **options), hurst)
        for route in ("dense", "causal")
    )
    assert_allclose(causal.T @ causal, fbm_covariance(hurst, times), rtol=0, atol=1e-10)
    assert_allclose(causal, dense, rtol=0, atol=1e-7)


@pytest.mark.parametrize("route", ["fft", "causal"])
@pytest.mark.slow
def test_sobol_points_gain_thousands_on_rough_paths(route):
    def error(**options):
        ensemble = dfbm.Ensemble(0.1, 2**17, steps=256, route=route, seed=1, **options)
        return dfbm.expectation(ensemble, asian_call).squeeze()

    plain, coupled = error(order=0), error(noise="sobol", coupling="path")
    assert (plain["stderr"] / coupled["stderr"]) ** 2 > 5000
    assert abs(plain["mean"] - coupled["mean"]) < 4 * plain["stderr"]


def test_the_labels_say_whose_coefficients_they_are():
    data = dfbm.sample(0.3, 5, steps=20_000, coupling="path")
    assert (data.attrs["coupling"], data.attrs["order"]) == ("path", 64)
    assert "of the path" in data.noise.long_name
    assert "coupling" not in dfbm.sample(0.3, 5, coupling="noise").attrs


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_column_for_each_step_controls_every_normal(road, seed):
    """Unit rows give the linear map, whose square is R_H only if the seed adds nothing."""
    steps = dfbm.Ensemble(0.3, 1, **ROADS[road]).steps
    options = {"noise": np.eye(steps), "seed": seed, **ROADS[road]}
    ensemble = dfbm.Ensemble(0.3, steps, coupling="path", **options)
    s, t = ensemble.times[:, None], ensemble.times
    target = (s**0.6 + t**0.6 - abs(t - s) ** 0.6) / 2
    columns = ensemble.to_numpy()
    assert_allclose(columns.T @ columns, target, atol=1e-10)
    with_remainder = dfbm.Ensemble(0.3, steps, **options).to_numpy()
    assert abs(with_remainder.T @ with_remainder - target).max() > 0.01
