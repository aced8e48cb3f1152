"""Conditioned runs have the conditional law: their linear map and mean, against dense LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm.laws.fbm import FBM
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.exponentials import ExponentialWhitener
from dfbm.linalg.regression import StepGroup
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.tile import Stream, Tile
from tests.family.members import varied, written
from tests.oracles import awkward_times, cholesky_paths, fbm_covariance, liouville_covariance

RNG = np.random.default_rng(1)
GRID = np.linspace(0, 1, 321)
OBSERVED = {
    "a bridge": GRID[-1:],
    "a past": GRID[1:200],
    "gaps": np.sort(RNG.choice(GRID[1:], 250, replace=False)),
    "off the grid, and beyond it": np.sort(RNG.uniform(0, 1.5, 150)),
    "beside the grid": GRID[48::48] + 1e-9,
}


def drawn(ensemble):
    """The mean, and the matrix that is applied to all the normals."""
    description, order = ensemble._description, ensemble.order
    sampler = build_sampler(description, ensemble.hurst)
    count = sampler._inner.count
    tile = Tile(0, order + count, order, shared=True)
    tile.noise[:] = np.eye(order + count, order)
    tile.normals(Stream.REMAINDER, count)[:] = np.eye(order + count, count, -order)
    sampler.fill(tile, out := np.empty((order + count, description.grid.size)))
    return sampler.mean[0], out


def assert_conditional(ensemble, covariance, tolerance=1e-9):
    (times, values, noise), n = ensemble.given, len(ensemble.times)
    c = covariance(np.r_[ensemble.times, times])
    gain = np.linalg.solve(c[n:, n:] + np.diag(noise**2), c[n:, :n]).T
    mean, matrix = drawn(ensemble)
    assert_allclose(mean, gain @ values, atol=100 * tolerance)
    assert_allclose(matrix.T @ matrix, c[:n, :n] - gain @ c[n:, :n], atol=tolerance)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.85])
@pytest.mark.parametrize("noise", ["exact", "noisy", "both"])
@pytest.mark.parametrize("name", OBSERVED)
@pytest.mark.subsample(3, rest="slow")
def test_fbm(name, noise, hurst):
    times = OBSERVED[name]
    sd = {"exact": 0, "noisy": 0.1, "both": np.arange(len(times)) % 3 / 10}[noise]
    given = times, cholesky_paths(hurst, 1, times, 1)[0], sd
    ensemble = dfbm.Ensemble(hurst, 1, steps=320, given=given)
    assert_conditional(ensemble, lambda t: fbm_covariance(hurst, t))


@pytest.mark.parametrize("name", ["Poisson", "log"])
@pytest.mark.parametrize("options", [{}, {"noise": "sobol"}, {"coupling": "path", "order": 5}])
def test_uneven_times_and_coefficients(name, options):
    times = awkward_times(300)[name]
    given = times[10::17], cholesky_paths(0.3, 1, times[10::17], 1)[0]
    ensemble = dfbm.Ensemble(0.3, 1, times=times, given=given, **options)
    assert_conditional(ensemble, lambda t: fbm_covariance(0.3, t))


def test_other_processes():
    given = [0, 0.3, 0.75, 1.2], [1, -1, 0.5, 2], [0, 0.2, 0, 0]
    ensemble = dfbm.Ensemble(0.5, 1, steps=320, process="ou:theta=2", given=given)
    assert_conditional(ensemble, lambda t: np.exp(-2 * abs(t[:, None] - t)) / 4)
    ensemble = dfbm.Ensemble(0.2, 1, steps=8, process="liouville", given=[x[1:] for x in given])
    assert_conditional(ensemble, lambda t: liouville_covariance(0.2, t))
    bridge = written(lambda h, s, t: np.minimum(s, t) - s * t)
    ensemble = dfbm.Ensemble(0.2, 1, steps=8, process=bridge, given=(0.3, 1.0))
    assert_conditional(ensemble, lambda t: np.minimum(t[:, None], t) - np.outer(t, t))


@pytest.mark.parametrize(("step", "offset"), [(1e-3, 3e-4), (1e-3, 1e-6), (1.0, 2e-4)])
def test_an_observation_far_from_zero_stays_between_the_times(step, offset):
    times = 1.7e9 + step * np.arange(8)
    observed = times[2] + offset
    ensemble = dfbm.Ensemble(0.3, 1, times=times, given=(observed, 0.0))
    assert ensemble.given[0].tolist() == [observed]
    deviations = np.linalg.norm(drawn(ensemble)[1], axis=0)
    # So far from 0, the value itself says nothing about the steps beside it.
    assert_allclose(deviations, np.abs(times - observed) ** 0.3, rtol=1e-6)


def test_an_observation_far_from_zero_is_forgiven_its_rounding():
    times = 1.7e9 + np.arange(8) / 1000
    ensemble = dfbm.Ensemble(0.3, 2, times=times, given=(np.nextafter(times[2], 0), 1.0))
    assert varied(ensemble.to_numpy())[:, 2].tolist() == [1, 1]


def test_the_factor_is_choleskys_so_that_it_does_not_depend_on_pivots():
    ensemble = dfbm.Ensemble(0.3, 1, steps=320, given=(OBSERVED["gaps"], np.zeros(250)))
    matrix = drawn(ensemble)[1]
    matrix = matrix[matrix.any(axis=1)][:, matrix.any(axis=0)]
    assert_allclose(matrix.T, np.linalg.cholesky(matrix.T @ matrix), atol=1e-12)


def test_exact_values_are_met_exactly_also_where_rounding_moves_their_time():
    paths = dfbm.sample(0.05, 5, steps=100, given=([1, 0.35, 0], [0.1, 1e6 / 3, 0]), seed=1).paths
    assert_array_equal(varied(paths).sel(t=[0, 0.35, 1]), np.tile([0, 1e6 / 3, 0.1], (1, 5, 1)))
    known = dfbm.Ensemble(0.3, 2, steps=2, given=([0.5, 1], [1, 2])).to_numpy()
    assert_array_equal(known, [[0, 1, 2]] * 2)


def test_repeated_noisy_observations_count_as_their_mean():
    twice = dfbm.Ensemble(0.5, 1, steps=1, given=([1, 1], [1, 4], [1, 2]))
    mean, matrix = drawn(twice)
    precision = 1 + 1 + 1 / 4  # of B(1), and of the two errors
    assert (mean[1], matrix[0, 1] ** 2) == pytest.approx(((1 + 4 / 4) / precision, 1 / precision))


@pytest.mark.parametrize(
    ("steps", "tolerance"),
    [
        pytest.param(8000, 0.0075, marks=pytest.mark.slow),
        pytest.param(50_000, 0.003, marks=pytest.mark.calibration),
    ],
)
def test_a_long_run_has_the_variance_of_brownian_bridges(steps, tolerance):
    times = np.sort(np.random.default_rng(2).random(steps * 3 // 5))
    ensemble = dfbm.Ensemble(0.5, 100, steps=steps, given=(times, np.sin(9 * times)), seed=1)
    at = ensemble.times[inside := (times[0] < ensemble.times) & (ensemble.times < times[-1])]
    early, late = (times[times.searchsorted(at) + side] for side in (-1, 0))
    spread = np.sqrt((at - early) * (late - at) / (late - early))
    scores = (ensemble.to_numpy()[:, inside] - np.interp(at, times, np.sin(9 * times))) / spread
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=tolerance)
    assert ensemble._run.samplers[0.5].nbytes <= ensemble.plan().matrix_bytes


@pytest.mark.parametrize("hurst", [0.1, 0.98])
def test_given_a_true_paths_values_the_shortest_steps_are_true_too(hurst):
    """Steps of 1e-10 lie beside steps of 0.05. The likelihood's filter is tested apart."""
    times = awkward_times(600)["clustered"]
    path = dfbm.Ensemble(hurst, 1, times=times, order=0, seed=1).to_numpy()[0]
    drawn = dfbm.Ensemble(hurst, 20, times=times, given=(times[::3], path[::3]), seed=2).to_numpy()
    group = StepGroup(times - times[0], np.diff(drawn), np.zeros(599, bool), np.arange(20))
    ((residuals, _),) = ExponentialWhitener([group]).whiten(MeasuredLaw(FBM, hurst))
    assert residuals.std() == pytest.approx(1, abs=0.05)
    assert abs(residuals).max() < 5
