"""The law of the causal route, read off its linear map, and its likeness to the dense route."""

from functools import cache

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, hyp2f1

import dfbm
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.routes import causal
from tests.linear_map import linear_map
from tests.oracles import PAIRS, WITH_DRIVER, awkward_times, fbm_covariance

TIMES = awkward_times(330)
SOME = [0, 47, 48, 200, 329]  # the ends, and both sides of a block's edge
HURSTS = [0.01, 0.2, 0.499, 0.5 - 1e-7, 0.5, 0.5 + 1e-12, 0.50011, 0.75, 0.99]
each_grid = pytest.mark.parametrize("grid", TIMES)
each_process = pytest.mark.parametrize("process", PAIRS)


@cache
def exact(function, hurst, grid):
    with mpmath.workdps(30):
        at = TIMES[grid][SOME]
        return np.array([[float(function(hurst, t, s)) for s in at] for t in at])


@each_process
@each_grid
@pytest.mark.parametrize("hurst", HURSTS)
@pytest.mark.parametrize("brownian", [False, True])
@pytest.mark.subsample(3, rest="calibration")
def test_the_law_is_exact_at_every_scale(process, grid, hurst, brownian):
    times, expected = TIMES[grid], exact(PAIRS[process], hurst, grid)
    sizes = np.sqrt(expected.diagonal())[:, None]
    for order in 0, 64:
        options = {"process": process, "brownian": brownian, "order": order, "route": "causal"}
        ensemble = dfbm.Ensemble(hurst, 1, times=times, **options)
        path = linear_map(ensemble, hurst)
        found = path.T @ path
        assert abs((found[np.ix_(SOME, SOME)] - expected) / sizes / sizes.T).max() < 1e-10
        if process == "fbm":
            assert abs(found - fbm_covariance(hurst, times)).max() < 1e-10
        if brownian:
            driver = linear_map(ensemble, None)
            assert_allclose(driver.T @ driver, np.minimum.outer(times, times), 1e-10)
            error = path[:, SOME].T @ driver[:, SOME] - exact(WITH_DRIVER[process], hurst, grid)
            assert abs(error / sizes / np.sqrt(times[SOME])).max() < 1e-10


@each_grid
@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.4999, 0.99])
@pytest.mark.subsample(3, rest="slow")
def test_every_pair_of_liouville_values_and_of_a_value_and_the_driver_is_right(grid, hurst):
    t, d = TIMES[grid], hurst - 0.5
    ensemble = dfbm.Ensemble(hurst, 1, times=t, process="liouville", brownian=True, route="causal")
    path, driver = linear_map(ensemble, hurst), linear_map(ensemble, None)
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    crossed = (t[:, None] ** (d + 1) - (t[:, None] - early) ** (d + 1)) / gamma(d + 2)
    assert abs(path.T @ driver - crossed).max() < 1e-10
    apart = early < 0.99 * late  # nearer than that, SciPy's 2F1 loses digits
    series = hyp2f1(-d, 1, d + 2, np.where(apart, early / late, 0))
    expected = early ** (d + 1) * late**d * series / (d + 1) / gamma(d + 1) ** 2
    assert abs(path.T @ path - expected)[apart].max() < 1e-10


@each_grid
@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("brownian", [False, True])
def test_v_enters_through_the_kernel(grid, hurst, brownian):
    times = 3 * np.append(TIMES[grid], 1 + np.arange(1, 60) * 1e-15)
    options = {"process": "liouville", "order": 6, "brownian": brownian, "route": "causal"}
    ensemble = dfbm.Ensemble(hurst, 1, times=times, horizon=4, **options)
    basis = (
        np.polynomial.Legendre.basis(5, [0, 4]).convert(kind=np.polynomial.Polynomial) * 2.75**0.5
    )
    for index, power in [(hurst, hurst + 0.5)] + [(None, 1)] * brownian:
        terms = (gamma(k + 1) / gamma(k + 1 + power) * times ** (k + power) for k in range(6))
        expected = sum(weight * term for weight, term in zip(basis.coef, terms, strict=True))
        assert_allclose(linear_map(ensemble, index)[5], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("steps", "order"), [(4, 2), (4, 9), (100, 1), (100, 7), (102, 64), (512, 64)]
)
def test_on_an_even_grid_the_driver_is_that_of_the_dense_route(steps, order):
    options = {"process": "liouville", "brownian": True, "order": order, "horizon": 3, "seed": 1}
    even = dfbm.Ensemble(0.1, 7, steps=steps, route="causal", **options)
    dense = dfbm.Ensemble(0.1, 7, steps=steps, **options).to_numpy(variable="brownian")
    assert_allclose(even.to_numpy(variable="brownian"), dense, rtol=0, atol=1e-8)
    path, driver, t = linear_map(even, 0.1), linear_map(even, None), even.times[:, None]
    crossed = (t**0.6 - np.maximum(t - t.T, 0) ** 0.6) / gamma(1.6)
    assert_allclose(path.T @ driver, crossed, rtol=0, atol=1e-10)
    assert_allclose((path**2).sum(axis=0), t[:, 0] ** 0.2 / 0.2 / gamma(0.6) ** 2, 1e-10)


@each_process
@pytest.mark.parametrize("hurst", [0.02, 0.8])
@pytest.mark.parametrize("options", [{"order": 0}, {}, {"coupling": "path"}, {"noise": "sobol"}])
def test_without_brownian_it_has_the_samples_of_the_dense_route(process, hurst, options):
    options = {"times": 7 * TIMES["Poisson"][:250], "process": process, "seed": 1, **options}
    dense, asked = (dfbm.Ensemble(hurst, 9, route=r, **options) for r in ("dense", "causal"))
    assert_allclose(asked.to_numpy(), dense.to_numpy(), rtol=0, atol=1e-8)


@each_process
@each_grid
@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("brownian", [False, True])
@pytest.mark.subsample(3, rest="slow")
def test_more_times_continue_a_path(process, grid, hurst, brownian):
    options = {"process": process, "brownian": brownian, "route": "causal", "order": 0, "seed": 4}
    long = dfbm.Ensemble(hurst, 7, times=9 * TIMES[grid], **options)
    for steps in 1, 48, 221:
        short = dfbm.Ensemble(hurst, 7, times=long.times[:steps], **options)
        for name in ["paths"] + ["brownian"] * brownian:
            values = short.to_numpy(variable=name)
            error = long.to_numpy(variable=name)[:, :steps] - values
            assert abs(error).max() < 1e-10 * abs(values).max()


def test_a_path_continues_past_the_limit_of_the_dense_route():
    times = np.random.default_rng(1).exponential(size=17_000).cumsum()
    short, long = (dfbm.Ensemble(0.3, 2, times=t, order=0, seed=1) for t in (times[:200], times))
    assert (short.route, long.route) == ("dense", "causal")
    assert_allclose(long.to_numpy()[:, :200], short.to_numpy(), rtol=0, atol=1e-10)


def test_every_h_has_the_same_driver_whoever_draws_it_first():
    options = {"steps": 130, "brownian": True, "route": "causal", "seed": 1}
    ensemble, seen = dfbm.Ensemble([0.1, 0.5], 20, **options), []
    dfbm.expectation(ensemble, lambda chunk: seen.append(chunk) or chunk.paths.isel(t=-1))
    alone = dfbm.Ensemble(0.7, 20, **options).to_numpy(variable="brownian")
    np.testing.assert_array_equal(seen[0].brownian, alone)
    np.testing.assert_array_equal(seen[0].paths[1], alone)


@pytest.mark.parametrize(
    ("hurst", "options", "stands_in"),
    [
        (0.3, {}, True),
        (0.99, {}, True),
        (0.999, {"order": 0}, True),
        (0.999, {}, False),
        (1e-4, {"order": 0}, False),
        (0.9, {"times": TIMES["clustered"]}, False),
        (0.3, {"brownian": True}, False),
    ],
)
def test_it_stands_in_for_the_dense_route_only_where_they_agree(hurst, options, stands_in):
    ensemble = dfbm.Ensemble(hurst, 1, **{"times": TIMES["Poisson"]} | options)
    assert ensemble.route == "dense"
    assert (
        isinstance(build_sampler(ensemble._description, hurst), causal.FactorSampler) == stands_in
    )
