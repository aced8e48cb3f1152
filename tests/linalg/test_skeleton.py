"""The causal factor against LAPACK and mpmath, and its refusal of a wrong law."""

import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma

import dfbm
from dfbm.laws.fbm import FBM, Fbm
from dfbm.laws.registry import PROCESSES
from dfbm.linalg import skeleton
from dfbm.linalg.skeleton import causal_entries
from dfbm.linalg.validation import causal_factor
from tests.oracles import PAIRS, WITH_DRIVER, awkward_times, fbm_covariance, liouville_covariance

RNG = np.random.default_rng(1)


def of_steps(covariance):
    return np.diff(np.diff(covariance, axis=0, prepend=0), axis=1, prepend=0)


def increments(factor, *normals):
    factor.colour(normals, paths := np.empty(normals[0].shape))
    return np.diff(paths, prepend=0)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.8])
@pytest.mark.parametrize("steps", [1, 48, 49, 333])
def test_it_does_all_that_lapacks_factor_does(hurst, steps):
    times = np.linspace(0, 1, steps + 1)[1:] ** 1.5
    lower = np.linalg.cholesky(9 * of_steps(fbm_covariance(hurst, times)))
    factor = pickle.loads(pickle.dumps(causal_factor(FBM, hurst, times, 3.0)))
    z = RNG.standard_normal((7, steps))
    assert_allclose(increments(factor, z), z @ lower.T, atol=1e-9)
    assert_allclose(factor.whiten(z @ lower.T), z, atol=1e-8)
    assert_allclose(factor.transposed(z)[0], z @ lower, atol=1e-9)
    assert factor.log_determinant == pytest.approx(2 * np.log(lower.diagonal()).sum(), abs=1e-7)


def test_with_a_driver_it_is_the_factor_given_that():
    times, power = np.linspace(0, 1, 61)[1:] ** 2, 0.7
    t, roots = times[:, None], np.sqrt(np.diff(times, prepend=0))
    given = of_steps(t**power - np.maximum(t - times, 0) ** power) / gamma(power + 1) / roots
    lower = np.linalg.cholesky(of_steps(liouville_covariance(0.2, times)) - given @ given.T)
    factor = causal_factor(PROCESSES["liouville"], 0.2, times, driven=True)
    w, z = RNG.standard_normal((2, 5, 60))
    assert_allclose(increments(factor, w, z), w @ given.T + z @ lower.T, atol=1e-11)
    assert_allclose(factor.whiten(w @ given.T + z @ lower.T, w), z, atol=1e-10)
    assert_allclose(factor.transposed(z), [z @ given, z @ lower], atol=1e-11)
    assert factor.log_determinant == pytest.approx(2 * np.log(lower.diagonal()).sum(), abs=1e-9)


def check_long(process, hurst, times, driven, tolerance=1e-10):
    """Single steps, however short or far apart, and the ends of the path."""
    factor = causal_factor(PROCESSES[process], hurst, times, driven=driven)
    assert 0.3 < factor.nbytes / 8 / causal_entries(times, 1 + driven) <= 1
    n, edges = len(times), np.append(0, times)
    spans = [(0, 1), (3071, 3072), (3072, 3073), (n - 1, n), (0, n // 3), (0, n)]
    rows = np.array([(a <= np.arange(n)) & (np.arange(n) < b) for a, b in spans], float)
    parts = factor.transposed(rows)

    def table(pair):
        with mpmath.workdps(60):
            at = {i: {j: pair(hurst, edges[i], edges[j]) for j in ends} for i in ends}
            change = [
                [at[b][d] - at[b][c] - at[a][d] + at[a][c] for c, d in spans] for a, b in spans
            ]
        return np.array(change, float)

    ends = np.unique(spans)
    expected = table(PAIRS[process])
    sizes = np.sqrt(expected.diagonal())[:, None]
    assert abs((sum(p @ p.T for p in parts) - expected) / sizes / sizes.T).max() < tolerance
    if driven:
        driver = rows * np.sqrt(np.diff(edges))
        error = parts[0] @ driver.T - table(WITH_DRIVER[process])
        assert abs(error / sizes / np.linalg.norm(driver, axis=1)).max() < tolerance
    z = RNG.standard_normal((1 + driven, 2, n))
    found = sum(normals @ part.T for normals, part in zip(z, parts, strict=True))
    assert_allclose(increments(factor, *z) @ rows.T, found, atol=1e-10)


@pytest.mark.parametrize("grid", awkward_times(3))
@pytest.mark.parametrize(
    ("process", "hurst", "driven"),
    [
        ("fbm", 0.01, False),
        ("fbm", 0.9, True),
        ("liouville", 0.1, True),
        ("liouville", 0.99, False),
    ],
)
@pytest.mark.subsample(2, rest="calibration")
def test_a_long_one_is_exact_and_keeps_within_its_plan(grid, process, hurst, driven):
    check_long(process, hurst, awkward_times(4000)[grid], driven)


@pytest.mark.parametrize(
    "steps",
    [
        pytest.param(2**16, marks=pytest.mark.slow),
        pytest.param(2**20, marks=pytest.mark.calibration),
    ],
)
@pytest.mark.parametrize(
    ("process", "hurst", "grid", "driven"),
    [("fbm", 0.99, "Poisson", False), ("liouville", 0.07, "even", True)],
)
@pytest.mark.subsample(2, rest="calibration")
def test_the_longest_are_exact_too(process, hurst, grid, driven, steps):
    check_long(process, hurst, awkward_times(steps)[grid], driven)


@pytest.fixture
def spoil(monkeypatch):
    def spoil(method, change):
        right = getattr(Fbm, method)
        monkeypatch.setattr(Fbm, method, lambda *arguments: change(right(*arguments)))

    return spoil


@pytest.mark.parametrize(
    ("method", "change", "cause"),
    [
        ("increment_block", lambda found: (found[0] * (1 + 1e-9), found[1]), "is off by"),
        ("driver_block", lambda found: found * (1 - 1e-8), "is off by"),
        ("driver_block", lambda found: found * 2, "too alike"),
        ("driver_block", lambda found: found * np.nan, "lost in rounding"),
        ("driver_block", lambda found: found + 1e-12 * RNG.random(found.shape), "no low rank"),
    ],
)
def test_it_refuses_rather_than_draw_a_wrong_law(spoil, method, change, cause):
    spoil(method, change)
    with pytest.raises(ValueError, match=f"cannot draw fbm exactly at hurst 0.3 .*{cause}"):
        dfbm.Ensemble(0.3, 1, route="causal", brownian=True).to_numpy()


def test_too_few_future_rows_are_noticed_and_made_more(monkeypatch):
    monkeypatch.setattr(skeleton, "_SPACING", 10.0)
    check_long("fbm", 0.3, awkward_times(4000)["even"], False)


def test_where_it_only_stands_in_a_refusal_leaves_the_dense_factor(spoil):
    options = {"times": awkward_times(400)["Poisson"], "seed": 1}
    expected = dfbm.Ensemble(0.3, 2, **options).to_numpy()
    spoil("increment_block", lambda found: (found[0] * 1.1, found[1]))
    assert_allclose(dfbm.Ensemble(0.3, 2, **options).to_numpy(), expected, rtol=0, atol=1e-9)
