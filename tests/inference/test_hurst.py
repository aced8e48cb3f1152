"""`estimate_hurst` on complete paths. Any warning that a test does not expect fails it."""

import warnings

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.inference.scaling import fit_scaling, sums_covariance
from tests.oracles import cholesky_paths, fbm_covariance

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng
STEPS = {
    "even": np.ones,
    "1, 1, 200": lambda n: np.resize([1.0, 1, 200], n),
    "poisson": lambda n: RANDOM(0).exponential(size=n),
    "log-spaced": lambda n: np.geomspace(1e-4, 1, n),
    "clustered": lambda n: np.resize([1.0] * 15 + [1e3], n),
    "one gap": lambda n: np.where(np.arange(n) == n // 3, 1e4, 1),
    "one tiny step": lambda n: np.where(np.arange(n) == n // 3, 1e-3, 1),
}
T = np.linspace(0, 1, 1025)


def grid(name, steps):
    return np.cumsum(STEPS[name](steps)) / STEPS[name](steps).sum()


def paths(hurst, samples, steps=256, seed=1):
    return np.pad(cholesky_paths(hurst, samples, grid("even", steps), seed), ((0, 0), (1, 0)))


def at_lags(function, size):
    return np.array([np.pad(function(lag), (0, size))[:size] for lag in (1, 2, 4, 8)])


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_one_long_path_gives_h(hurst):
    for path in dfbm.Ensemble(hurst, 5, steps=2**16, horizon=250, seed=1).to_numpy():
        assert dfbm.estimate_hurst(path).hurst == pytest.approx(hurst, abs=0.02)


@pytest.mark.parametrize("hurst", [0.05, 0.15, 0.5, 0.95])
@pytest.mark.parametrize("name", STEPS)
def test_the_expected_squares_give_h_exactly(name, hurst):
    t = grid(name, 90)
    squares = at_lags(lambda lag: 7 * (t[lag:] - t[:-lag]) ** (2 * hurst), len(t))
    assert fit_scaling(squares, t, 1000).hurst == pytest.approx(hurst, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "steps"),
    [*((name, 200) for name in STEPS), pytest.param("poisson", 1600, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_the_covariance_of_sums_of_squares_is_isserlis(name, steps, hurst):
    t = grid(name, steps)
    eye = np.eye(steps)
    filters = []
    weights = {}
    for lag in (1, 4):
        slopes = (eye[lag:] - eye[:-lag]) / (t[lag:] - t[:-lag])[:, None]
        filters.append(slopes[lag:] - slopes[:-lag])
        weights[lag] = np.ones((1, steps - 2 * lag))
    rows = np.vstack(filters)
    covariance = rows @ fbm_covariance(hurst, t) @ rows.T
    squares = covariance**2 / np.outer(covariance.diagonal(), covariance.diagonal())
    cuts = [0, steps - 2]
    expected = 2 * np.add.reduceat(np.add.reduceat(squares, cuts), cuts, axis=1)
    np.testing.assert_allclose(sums_covariance(t, weights, hurst), expected, rtol=0.02)


def scores(name, hurst, samples, repeats):
    t = grid(name, 64)
    errors = []
    for group in cholesky_paths(hurst, repeats * samples, t, seed=1).reshape(repeats, samples, -1):
        squares = at_lags(lambda k, x=group: np.square(x[:, k:] - x[:, :-k]).sum(axis=0), len(t))
        estimate, stderr, _ = fit_scaling(squares, t, samples)
        errors.append((estimate - hurst) / stderr)
    return np.array(errors)


@pytest.mark.parametrize(
    ("name", "hurst", "samples"), [("even", 0.9, 4), ("1, 1, 200", 0.15, 50), ("poisson", 0.7, 1)]
)
@pytest.mark.subsample(2, rest="slow")
def test_the_standard_error_is_the_spread_of_the_estimates(name, hurst, samples):
    z = scores(name, hurst, samples, 100)
    assert abs(z.mean()) < 0.35
    assert 0.8 < z.std() < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("samples", [1, 30])
@pytest.mark.parametrize("name", STEPS)
@pytest.mark.subsample(2, rest="calibration")
def test_intervals_cover_on_every_grid(name, samples):
    z = np.concatenate([scores(name, hurst, samples, 100) for hurst in (0.05, 0.95)])
    assert np.mean(abs(z) < 1.96) > 0.9
    assert z.std() > 0.6


@pytest.mark.parametrize("samples", [1, 100])
@pytest.mark.parametrize("name", STEPS)
@pytest.mark.subsample(3, rest="slow")
def test_fbm_gets_its_h_and_no_warning(name, samples):
    t = grid(name, 200)
    for seed, hurst in enumerate([0.05, 0.15, 0.5, 0.95]):
        with warnings.catch_warnings():
            if samples == 1 and hurst < 0.25:  # so few values of so rough a path may be noise
                warnings.filterwarnings("ignore", ".*depends on what the data are")
            estimate, stderr = dfbm.estimate_hurst(cholesky_paths(hurst, samples, t, seed), times=t)
        assert abs(estimate - hurst) < 3.5 * stderr < 0.4 / samples**0.5


def test_a_gap_that_dwarfs_the_rest_is_not_taken_for_rounding():
    t = np.cumsum(np.where(np.arange(40) == 20, 1e7, 1))
    path = dfbm.Ensemble(0.95, 1, times=t, seed=1).to_numpy()[0]
    estimate, stderr = dfbm.estimate_hurst(path / path[-1], times=t)
    assert abs(estimate - 0.95) < 3 * stderr


def test_scale_origin_drift_and_chunks_do_not_matter():
    x = paths(0.7, 300)
    expected = dfbm.estimate_hurst(x)
    lazy = xr.DataArray(x, {"t": T[::4]}, ("sample", "t")).chunk(sample=77)
    for same in (1e-30 * x, x + 100, x + 50 * T[::4], x.astype("float32"), x.round(6), lazy):
        assert dfbm.estimate_hurst(same) == pytest.approx(expected, rel=1e-4)


def test_the_reading_options_are_those_of_verify():
    x = paths(0.8, 40)
    expected = dfbm.estimate_hurst(x[:, 1:])
    both = xr.Dataset({"a": (("sample", "t"), x[:, 1:]), "b": (("sample", "t"), x[:, :0:-1] ** 2)})
    for data, options in [
        (np.diff(x), {"increments": True}),
        (x[:, 1:].T, {"transpose": True}),
        (x[:, 1:], {"horizon": 9.0}),
        (both, {"variable": "a"}),
    ]:
        assert dfbm.estimate_hurst(data, **options) == pytest.approx(expected, rel=1e-4)


def test_copies_and_mirror_images_count_once():
    x = paths(0.3, 3000, steps=16)
    expected = dfbm.estimate_hurst(x)
    mirrored = np.stack([x, -x], axis=1).reshape(6000, -1)
    for same in (np.tile(x, (3, 1)), RANDOM(0).permutation(mirrored), mirrored + 5 * T[::64]):
        assert dfbm.estimate_hurst(same) == pytest.approx(expected, rel=1e-4)


def test_a_walk_of_coin_tosses_scales_like_brownian_motion():
    estimate, stderr = dfbm.estimate_hurst(RANDOM(0).choice([-1, 1], 4000).cumsum())
    assert abs(estimate - 0.5) < 3 * stderr


def test_several_h_are_labelled():
    estimate = dfbm.estimate_hurst(dfbm.sample([0.2, 0.7], 200, seed=1))
    assert (abs(estimate.hurst - estimate.hurst.H) < 4 * estimate.stderr).all()


FORMULAS = {
    "constant": 0 * T + 0.3,
    "line": 0.37 * T,
    "short line": 0.1 * np.arange(7),
    "line far from 0": 1e6 + 0.37 * T,
    "line moved back to 0": 1e6 + 0.37 * T - 1e6,
    "line to 3 decimals": np.round(0.37 * T, 3),
    "line to 4 digits": np.array([float(f"{value:.4g}") for value in 3.7 * T]),
    "line in float32": np.float32(0.37) * T.astype("float32") + 3,
    "line in packed integers": np.pi * np.round(770 * T) + np.e,
    "lines of many slopes": np.outer(RANDOM(0).normal(size=30), T),
    "parabola": T**2,
    "parabola to 4 decimals": np.round(T**2, 4),
    "sine": np.sin(20 * T),
    "fast sine to 4 decimals": np.round(np.sin(900 * T), 4),
    "zigzag": np.arange(100) % 2,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_data_with_no_randomness_are_refused(name):
    with pytest.raises(ValueError, match="no randomness"):
        dfbm.estimate_hurst(FORMULAS[name])


@pytest.mark.parametrize("curve", [lambda t: np.round(3 * t, 4), np.square, np.sin])
def test_they_are_refused_on_an_uneven_grid_too(curve):
    t = grid("poisson", 300)
    with pytest.raises(ValueError, match="no randomness"):
        dfbm.estimate_hurst(curve(t), times=t)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([0.1, 0.3, 0.2], "at least 5"),
        (paths(0.3, 3).T, "at least 5 .* see transpose"),
        ([*range(9), np.inf], "finite"),
        (np.pad(paths(0.3, 1)[0], (20_000, 0)), "first 16,384 values of the paths are constant"),
        (1e-200 * paths(0.3, 1), "rescale"),
        (np.tile(paths(0.3, 1), (50, 1)), "all 50 paths are identical"),
    ],
)
def test_other_data_without_an_h_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        dfbm.estimate_hurst(np.array(data))


def test_the_verifier_gets_no_estimate_of_a_line():
    assert fit_scaling(at_lags(lambda k: (0.37 * (T[k:] - T[:-k])) ** 2, len(T)), T, 1) is None


X = paths(0.7, 50)
UNLIKE = {
    "one path's noise": (np.diff(paths(0.8, 1, 1024)), {}, "look like increments"),
    "many paths' noise": (np.diff(X), {}, "look like increments"),
    "white noise": (RANDOM(0).normal(size=1000), {}, "look like increments"),
    "noise at uneven times": (np.diff(X), {"times": grid("poisson", 256)}, "increments=True"),
    "transposed": (X.T, {"axes": "sample,t"}, "down the columns, try transpose"),
    "summed twice": (paths(0.15, 1, 1024), {"increments": True}, "paths already"),
    "integrated": (X.cumsum(axis=1), {}, "about 1 or more"),
    "series": (dfbm.Ensemble(0.3, 9, method="strong", seed=1), {}, "truncated series"),
    "series at few times": (
        dfbm.Ensemble(0.2, 5000, steps=8, method="strong", seed=1),
        {},
        "series",
    ),
    "times left out": (cholesky_paths(0.3, 100, grid("poisson", 300), 1), {}, "without times="),
    "weekends left out": (
        cholesky_paths(0.3, 300, np.resize([1.0, 1, 1, 1, 3], 100).cumsum(), 1),
        {},
        "without times=",
    ),
    "too few values": (np.pi * np.sqrt([0, 1, 3.7, 9.6, 21, 36, 47]), {}, "not below 1"),
    "Liouville": (dfbm.Ensemble(0.05, 50_000, steps=8, process="liouville", seed=1), {}, "Liouv"),
    "rounded": (X.round(2), {}, "rounding lowers"),
    "correlated": (X + 0.7 * paths(0.7, 1, seed=2), {}, "paths are correlated"),
    "jumps": (RANDOM(0).standard_cauchy(2000).cumsum(), {}, "far larger"),
    "unequal scales": (X * RANDOM(0).lognormal(size=(50, 1)), {}, "far larger"),
    "a root": (np.sqrt(T), {}, "far larger"),
    "measurement noise": (X + RANDOM(0).normal(0, 0.01, X.shape), {}, "every 8th time"),
    "that on a short grid": (
        paths(0.7, 4000, 12) + RANDOM(0).normal(0, 0.1, (4000, 13)),
        {},
        "no single H",
    ),
}


@pytest.mark.parametrize("name", UNLIKE)
def test_data_unlike_fbm_get_one_warning_with_the_likely_cause(name):
    data, options, cause = UNLIKE[name]
    with pytest.warns(UserWarning, match=cause) as caught:
        dfbm.estimate_hurst(data, **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("columns", [X.T, X.T[1:], X.T[:, :5]])
def test_paths_down_the_columns_are_refused_with_a_remedy_that_works(columns):
    with pytest.raises(ValueError, match=r"run down the columns; give .*transpose"):
        dfbm.estimate_hurst(columns)
    hurst, stderr = dfbm.estimate_hurst(columns, transpose=True)
    assert abs(hurst - 0.7) < 3 * stderr


def test_randomness_that_rounding_hides_gets_a_remedy_that_works():
    paths = dfbm.Ensemble(0.8, 50, steps=1024, seed=3).to_numpy().round(2)
    with pytest.raises(ValueError, match="keep more digits, or fewer times"):
        dfbm.estimate_hurst(paths)
    hurst, stderr = dfbm.estimate_hurst(paths[:, ::64])
    assert abs(hurst - 0.8) < 3 * stderr
