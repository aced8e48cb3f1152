"""Solutions against closed forms on the same straight-line path, and against SciPy."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dfbm

GEOMETRIC = dfbm.SDE(0, lambda t, x: x, 1)
HURSTS = [0.05, 0.1, 0.3, 0.5, 0.9]
UNEVEN = np.append(0, np.random.default_rng(1).exponential(0.02, 99).cumsum())


def noise(hurst=0.3, samples=8, **options):
    grid = {} if "times" in options else {"steps": 64}
    return dfbm.Ensemble(hurst, samples, seed=1, **grid | options)


def solve(equation, ensemble):
    return ensemble.map(equation).to_numpy()


def by_scipy(slope, start, times, path):
    """Solve step by step. `slope` is a function of t, x and the path's own slope."""
    values = [np.atleast_1d(start).astype(float)]
    for span, rate in zip(
        np.column_stack([times[:-1], times[1:]]), np.diff(path) / np.diff(times), strict=True
    ):
        options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-16, "args": (rate,)}
        values.append(solve_ivp(slope, span, values[-1], **options).y[:, -1])
    return np.transpose(values)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1024},
        {"steps": 1, "horizon": 100},
        {"times": UNEVEN},
        {"times": UNEVEN[5:]},  # the solution still starts at t = 0
        {"process": "liouville"},
        {"process": "tempered:rate=2"},
        {"noise": "antithetic", "dtype": "float32"},
    ],
)
def test_geometric_fbm_is_the_exponential_of_its_noise(options):
    ensemble = noise(HURSTS, **options)
    expected = np.exp(ensemble.to_numpy().astype(float))
    np.testing.assert_allclose(solve(GEOMETRIC, ensemble), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_error_does_not_add_up_over_a_long_rough_path():
    ensemble = noise(0.05, 2, steps=2**16)
    np.testing.assert_allclose(solve(GEOMETRIC, ensemble), np.exp(ensemble.to_numpy()), rtol=1e-6)


def test_the_mean_of_geometric_fbm_is_that_of_a_lognormal():
    solutions = noise(samples=20_000).map(GEOMETRIC)
    result = dfbm.expectation(solutions, lambda data: data.paths.sel(t=1.0))
    assert abs(result["mean"] - math.exp(0.5)) < 3 * result["stderr"] < 0.06


@pytest.mark.slow
def test_a_conditioned_noise_sets_out_from_its_last_observation():
    ensemble = noise(times=[0.5, 1, 3], given=([0.1, 0.2], [1, 2]))
    equation = dfbm.SDE(lambda t, x: t * x, lambda t, x: x, 1)
    expected = np.exp(ensemble.to_numpy() - 2 + (ensemble.times**2 - 0.2**2) / 2)
    np.testing.assert_allclose(solve(equation, ensemble), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_equation_with_a_drift_that_depends_on_time():
    # With x = sinh(y), dy = cos(t) dt + 2 dB.
    def root(x):
        return math.sqrt(1 + x * x)

    equation = dfbm.SDE(lambda t, x: math.cos(t) * root(x), lambda t, x: 2 * root(x), 0)
    ensemble = noise(HURSTS, steps=256)
    expected = np.sinh(2 * ensemble.to_numpy() + np.sin(ensemble.times))
    np.testing.assert_allclose(solve(equation, ensemble), expected, rtol=1e-6, atol=1e-7)


def test_mean_reversion_is_right_however_stiff():
    thetas = np.array([0.1, 1e2, 1e4, 1e6, 1e8, 1e12])
    equation = dfbm.SDE(lambda t, x: -thetas * x, 1, np.ones(len(thetas)))
    ensemble = noise(0.1, 2, steps=32)
    decay = np.exp(-thetas / 32)
    expected = [np.ones((2, len(thetas)))]
    for increments in np.diff(ensemble.to_numpy()).T:
        expected.append(expected[-1] * decay + np.outer(increments, (1 - decay) * 32 / thetas))
    np.testing.assert_allclose(solve(equation, ensemble), np.moveaxis(expected, 0, 2), rtol=1e-6)


@pytest.mark.slow
def test_a_stiff_nonlinear_drift():
    ensemble = noise(samples=1, steps=16)
    expected = by_scipy(
        lambda t, x, rate: 1e6 * (np.cos(t) - x**3) + x * rate,
        5,
        ensemble.times,
        ensemble.to_numpy()[0],
    )
    equation = dfbm.SDE(lambda t, x: 1e6 * (np.cos(t) - x**3), lambda t, x: x, 5)
    np.testing.assert_allclose(solve(equation, ensemble), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_solution_leaves_an_unstable_equilibrium_however_stiff():
    equation = dfbm.SDE(lambda t, x: 1e18 * (x - x**3), 0, [1e-9, -1e-9])
    np.testing.assert_allclose(solve(equation, noise(samples=1, steps=2))[0, :, -1], [1, -1])


@pytest.mark.slow
def test_a_square_root_that_a_drift_keeps_positive():
    ensemble = noise(0.1, 1)
    equation = dfbm.SDE(lambda t, x: 2 * (0.04 - x), lambda t, x: np.sqrt(x), 0.04)
    roots = by_scipy(
        lambda t, y, rate: (0.04 - y * y) / y + rate / 2,
        0.2,
        ensemble.times,
        ensemble.to_numpy()[0],
    )
    assert roots.min() < 0.01
    np.testing.assert_allclose(solve(equation, ensemble), roots**2, rtol=1e-6)


@pytest.mark.slow
def test_a_drift_that_jumps_or_is_not_smooth_at_the_start():
    equation = dfbm.SDE(lambda t, x: (t**0.5, 1 if t > 0.3 else 0), 0, [0, 0])
    ensemble = noise(samples=1)
    expected = [ensemble.times**1.5 / 1.5, np.maximum(ensemble.times - 0.3, 0)]
    np.testing.assert_allclose(solve(equation, ensemble)[0], expected, rtol=1e-6)


def test_a_jump_is_resolved_beside_a_stiff_component():
    def drift(t, x):
        return -1e7 * x[0], 0, 1 if t > 0.33 else 0

    equation = dfbm.SDE(drift, lambda t, x: (1, 1 if x[1] < 0 else 2, 0), [0, 0, 0])
    ensemble = noise(samples=4, steps=32)
    paths = ensemble.to_numpy()
    solutions = solve(equation, ensemble)
    np.testing.assert_allclose(solutions[:, 1], np.where(paths < 0, paths, 2 * paths), atol=1e-7)
    np.testing.assert_allclose(solutions[:, 2, -1], 0.67, rtol=1e-6)


# Systems


def test_a_vector_start_makes_a_system_with_one_noise():
    ensemble = noise(0.1)
    rotation = dfbm.SDE(0, lambda t, x: (-x[1], x[0]), [1, 0])
    solutions = ensemble.map(rotation).to_xarray().paths
    assert solutions.dims == ("H", "sample", "component", "t")
    angle = ensemble.to_numpy()
    expected = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    np.testing.assert_allclose(solutions[0], expected, atol=1e-7)


@pytest.mark.slow
def test_a_vector_is_a_diagonal():
    ensemble = noise([0.1, 0.6], along="component", correlation=0.3)
    solutions = ensemble.map(dfbm.SDE(0, lambda t, x: x, 2)).to_xarray().paths
    np.testing.assert_allclose(solutions, 2 * np.exp(ensemble.to_numpy()), rtol=1e-6)


def test_a_matrix_may_have_more_rows_than_there_are_noises():
    ensemble = noise(components=2)
    equation = dfbm.SDE(0, lambda t, x: ((1, 0), (0, 1), (0, x[0])), [0, 0, 0])
    first, second = ensemble.to_numpy().swapaxes(0, 1)
    area = ((first[:, 1:] + first[:, :-1]) / 2 * np.diff(second)).sum(axis=1)
    expected = np.column_stack([first[:, -1], second[:, -1], area])
    np.testing.assert_allclose(solve(equation, ensemble)[..., -1], expected, atol=1e-9)
    on_data = equation(ensemble.to_xarray()).isel(H=0, t=-1)
    assert on_data["component"].values.tolist() == [0, 1, 2]
    np.testing.assert_allclose(on_data, expected, atol=1e-9)
    means = dfbm.expectation(ensemble, equation)["mean"].isel(H=0, t=-1)
    np.testing.assert_allclose(means, expected.mean(axis=0), atol=1e-9)


@pytest.mark.slow
def test_a_stiff_linear_system_with_a_constant_matrix():
    drift = np.array([[1e6, -2e6 - 1], [2e6, -4e6 - 1]])  # its eigenvalues are about 1 and −3e6
    weights = [[1, 2], [0, -1]]
    ensemble = noise(samples=1, steps=8, components=2)
    expected = [np.ones(2)]
    for increments in np.diff(ensemble.to_numpy()[0]).T:
        forced = np.vstack([np.column_stack([drift / 8, weights @ increments]), np.zeros(3)])
        expected.append((expm(forced) @ np.append(expected[-1], 1))[:2])
    equation = dfbm.SDE(lambda t, x: drift @ x, weights, 1)
    np.testing.assert_allclose(solve(equation, ensemble)[0].T, expected, rtol=1e-6)


# Walls


def walked(at_wall, low, high, start, increments):
    """Return a walk between walls, which act after each step."""
    values = [start]
    for increment in increments:
        x = values[-1]
        if at_wall != "absorb" or low < x < high:
            x += increment
        while at_wall == "reflect" and not low <= x <= high:
            x = 2 * (low if x < low else high) - x
        values.append(min(max(x, low), high))
    return values


@pytest.mark.parametrize("at_wall", ["reflect", "clamp", "absorb"])
@pytest.mark.parametrize("walls", [(0, np.inf), (-np.inf, 0.5), (-1, 1), (0.2, 0.25)])
def test_walls_act_after_each_step(at_wall, walls):
    ensemble = noise()
    expected = [walked(at_wall, *walls, 0.22, row) for row in np.diff(ensemble.to_numpy())]
    equation = dfbm.SDE(0, 1, 0.22, walls=walls, at_wall=at_wall)
    np.testing.assert_allclose(solve(equation, ensemble), expected, atol=1e-12)


@pytest.mark.parametrize("walls", [(0, np.inf), (-np.inf, 0), (0, 5)])
def test_a_mirror_leaves_a_value_on_its_wall(walls):
    side = 1 if walls[1] else -1
    data = xr.DataArray([0.0, side, 0, -side, -2 * side], dims="t")
    np.testing.assert_allclose(
        dfbm.SDE(0, 1, 0, walls=walls)(data), [0, side, 0, side, 0], atol=1e-15
    )


def test_a_wall_absorbs_a_solution_that_would_blow_up_behind_it():
    ensemble = noise(samples=20)
    equation = dfbm.SDE(0, lambda t, x: x * x, 1, walls=(-np.inf, 100), at_wall="absorb")
    paths = ensemble.to_numpy()
    is_absorbed = np.maximum.accumulate(paths, axis=1) >= 0.99
    assert is_absorbed.any()
    expected = np.where(is_absorbed, 100, 1 / (1 - paths))
    np.testing.assert_allclose(solve(equation, ensemble), expected, rtol=1e-6)


def test_clamped_fbm_has_the_law_of_the_maximum():
    # Spitzer's identity gives the mean maximum of a random walk.
    mean_maximum = (np.arange(1, 65) ** -0.5).sum() / math.sqrt(2 * math.pi * 64)
    equation = dfbm.SDE(0, 1, 0, walls=(0, np.inf), at_wall="clamp")
    ends = solve(equation, noise(0.5, 20_000))[:, -1]
    assert abs(ends.mean() - mean_maximum) < 3 * ends.std() / math.sqrt(len(ends)) < 0.02


@pytest.mark.slow
def test_a_wall_absorbs_the_whole_of_a_system():
    equation = dfbm.SDE(1, 0, [0, 0], walls=(-np.inf, [0.495, np.inf]), at_wall="absorb")
    np.testing.assert_allclose(solve(equation, noise(samples=1))[0, :, -1], [0.495, 0.5])


@pytest.mark.parametrize("at_wall", ["absorb", "reflect"])
@pytest.mark.slow
def test_a_wall_at_the_edge_of_the_domain(at_wall):
    # The root of x moves by half of the noise. Within a step it stops at 0.
    ensemble = noise()
    equation = dfbm.SDE(0, lambda t, x: np.sqrt(x), 0.04, walls=(0, np.inf), at_wall=at_wall)
    rule = "clamp" if at_wall == "reflect" else at_wall
    roots = np.array(
        [walked(rule, 0, np.inf, 0.2, row / 2) for row in np.diff(ensemble.to_numpy())]
    )
    assert (roots == 0).any()
    np.testing.assert_allclose(solve(equation, ensemble), roots**2, rtol=1e-6, atol=1e-12)
