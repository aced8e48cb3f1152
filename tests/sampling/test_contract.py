"""What every method, route and process promises."""

import numpy as np
import pytest

import dfbm
from tests.sampling import laws
from tests.spectral.reference import paper_cells

KINDS = {
    "fft": {"steps": 300},
    "fft, order 0": {"steps": 300, "order": 0},
    "dense": {"steps": 20},
    "uneven": {"times": [0, 0.01, 0.4, 0.45, 1]},
    "strong": {"steps": 20, "method": "strong"},
    "strong, mirrored": {"steps": 200, "method": "strong"},
    "weak": {"steps": 50, "method": "weak"},
    "liouville": {"steps": 16, "process": "liouville"},
    "liouville strong": {"steps": 50, "process": "liouville", "method": "strong"},
    "liouville weak": {"steps": 20, "process": "liouville", "method": "weak"},
    "brownian": {"steps": 30, "brownian": True},
    "antithetic": {"steps": 300, "noise": "antithetic"},
    "antithetic, dense": {"steps": 20, "noise": "antithetic"},
    "antithetic, weak": {"steps": 50, "method": "weak", "noise": "antithetic"},
    "sobol": {"steps": 300, "noise": "sobol"},
    "sobol, dense": {"steps": 20, "noise": "sobol"},
    "sobol, strong": {"steps": 50, "method": "strong", "noise": "sobol"},
}
SEVERAL_TILES = 1600  # more samples than are drawn at a time


@pytest.fixture(params=KINDS)
def options(request):
    return {**KINDS[request.param], "seed": 11}


def test_a_sample_has_the_same_bits_however_it_is_reached(options):
    ensemble = dfbm.Ensemble([0.3, 0.7], 500, **options)
    whole = ensemble.to_numpy()
    np.testing.assert_array_equal(ensemble.to_numpy(123, 456), whole[:, 123:456])
    np.testing.assert_array_equal(ensemble.to_numpy(499), whole[:, 499:])
    np.testing.assert_array_equal(ensemble.to_xarray(chunk=77).paths, whole)
    np.testing.assert_array_equal(dfbm.Ensemble(0.7, 10**12, **options).to_numpy(0, 500), whole[1])
    assert ensemble.to_numpy(5, 5).shape == (2, 0, whole.shape[2])


def test_another_seed_gives_other_paths(options):
    one, other = (dfbm.Ensemble(0.3, 4, **options | {"seed": s}).to_numpy() for s in (1, 2))
    assert (one[:, 1:] != other[:, 1:]).all()


@pytest.mark.parametrize("hurst", [0.05, 0.95])
def test_float32_gives_the_same_paths(options, hurst):
    wide, narrow = (
        dfbm.Ensemble(hurst, SEVERAL_TILES, dtype=dtype, **options).to_numpy()
        for dtype in ("float64", "float32")
    )
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, wide, atol=1e-5)


@pytest.mark.parametrize("horizon", [0.001, 250])
def test_paths_scale_with_the_horizon(options, horizon):
    unit = dfbm.Ensemble(0.3, 10, **options)
    scaled = {"times": unit.times * horizon} if "times" in options else {"horizon": horizon}
    paths = dfbm.Ensemble(0.3, 10, **options | scaled).to_numpy()
    np.testing.assert_allclose(paths / horizon**0.3, unit.to_numpy(), atol=1e-7)


def departure(rows, covariance, independent=True):
    """How far the rows are from N(0, covariance), in the standard errors of independent draws."""
    sizes, directions = np.linalg.eigh(covariance)
    kept = sizes > 1e-12 * sizes[-1]
    if np.abs(rows @ directions[:, ~kept]).max(initial=0) > 1e-5 * sizes[-1] ** 0.5:
        return np.inf
    white = rows @ directions[:, kept] / np.sqrt(sizes[kept])
    count, rank = white.shape
    errors = (white.T @ white / count - np.eye(rank)) * np.sqrt(count / (1 + np.eye(rank)))
    errors = errors[np.triu_indices(rank)]
    return max(
        np.abs(errors).max(),
        (np.mean(errors**2) - 1) * np.sqrt(errors.size / 2),
        np.abs(white.mean(axis=0)).max() * np.sqrt(count),
        abs(np.mean(white**2) - 1) * np.sqrt(white.size / 2),
        abs(np.mean(white**4) - 3) * np.sqrt(white.size / 96),
        abs(np.mean(white[1:] * white[:-1])) * np.sqrt(white.size) * independent,
    )


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_the_paths_follow_their_law_and_no_other(options, hurst):
    if "method" in options:
        options |= {"order": 12}  # mpmath is slow at the default, which the paper's tables test
    paired = options.get("noise") == "antithetic"
    ensemble = dfbm.Ensemble(hurst, 4096 * (1 + paired), **options)
    paths, law = ensemble.to_numpy(), laws.covariance(hurst, ensemble.times, **options)
    independent = options.get("noise") != "sobol"
    for rows in (paths[::2], paths[1::2]) if paired else (paths,):
        assert departure(rows, law, independent) < 6
    for wrong in (1.2 * law, laws.covariance(hurst - 0.05, ensemble.times, **options)):
        assert departure(rows, wrong, independent) > 6


@pytest.mark.parametrize("method", ["strong", "weak"])
@pytest.mark.parametrize("hurst", [0.1, 0.4, 0.7, 0.9])
def test_the_default_series_has_the_covariance_error_in_the_papers_table(method, hurst):
    data = dfbm.sample(hurst, 64, steps=2, method=method, noise=np.eye(64))
    factor = data.coefficients.values[0].T
    # The integral over s < t, with s = t u, and nodes that crowd at the cusps of R_H.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    u, weights = (2 + 3 * nodes - nodes**3) / 4, weights * 3 * (1 - nodes**2) / 4
    squares = []
    for late in u:
        early = late * u
        series = laws.basis(64, early) @ (factor @ (factor.T @ laws.basis(64, late)[0]))
        true = (early ** (2 * hurst) + late ** (2 * hurst) - (late - early) ** (2 * hurst)) / 2
        squares.append((series - true) ** 2 @ weights * late)
    table = {"strong": "1", "weak": "2"}[method]
    (cell,) = (
        cell
        for cell in paper_cells()
        if (cell["table"], float(cell["hurst"]), cell["order"]) == (table, hurst, "64")
    )
    assert np.sqrt(2 * weights @ squares) == pytest.approx(float(cell["value"]), abs=1e-6)


def test_exact_paths_start_at_exactly_zero(options):
    start = dfbm.Ensemble(0.2, 9, **options).to_numpy()[:, 0]
    assert (start.tobytes() == bytes(72)) == ("method" not in options)


@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_noise_depends_on_the_seed_alone_and_a_larger_order_extends_it(noise):
    base = dfbm.sample(0.3, 100, order=70, seed=4, noise=noise).noise.values
    other = dfbm.sample([0.1, 0.9], 999, order=33, method="weak", seed=4, noise=noise, chunk=13)
    np.testing.assert_array_equal(other.noise[:100], base[:, :33])


@pytest.mark.parametrize("kind", [k for k in KINDS if "antithetic" not in k and "order 0" not in k])
def test_the_variable_noise_is_what_drives_the_paths(kind):
    data = dfbm.sample(0.3, SEVERAL_TILES, seed=4, **KINDS[kind])
    again = dfbm.Ensemble(0.3, SEVERAL_TILES, seed=4, **KINDS[kind] | {"noise": data.noise.values})
    np.testing.assert_array_equal(again.to_numpy(), data.paths[0])


@pytest.mark.parametrize("horizon", [0.001, 250])
@pytest.mark.parametrize("steps", [8, 256])
def test_the_variance_at_the_horizon(horizon, steps):
    ends = dfbm.Ensemble(0.99, 20_000, steps=steps, horizon=horizon, seed=1).to_numpy()[:, -1]
    assert np.mean(ends**2) == pytest.approx(horizon**1.98, rel=0.04)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.99])
def test_increments_have_the_right_size_at_a_million_steps(hurst):
    ensemble = dfbm.Ensemble(hurst, 1, steps=10**6, seed=1)
    assert ensemble.order == 0
    # Second differences, since at H = 0.99 one path's increments hardly average out.
    bends = np.diff(ensemble.to_numpy()[0], 2)
    assert bends.std() == pytest.approx(np.sqrt(4 - 4**hurst) * 1e-6**hurst, rel=0.005)


@pytest.mark.parametrize("process", ["fbm", "liouville"])
@pytest.mark.parametrize("method", ["strong", "weak"])
@pytest.mark.parametrize(("order", "steps"), [(12, 10), (12, 63), (11, 64), (1, 3), (12, 5001)])
def test_coefficients_are_the_papers_matrix_times_the_noise(process, method, order, steps):
    options = {"method": method, "order": order, "steps": steps, "horizon": 3.0, "seed": 1}
    data = dfbm.sample(0.1, 20, process=process, **options).isel(H=0).compute()
    matrix = laws.series_matrix(process, method, 0.1, order) * 3.0**0.6
    coefficients = data.noise.values @ matrix.T
    np.testing.assert_allclose(data.coefficients, coefficients, atol=1e-12)
    series = coefficients @ laws.basis(order, data.t.values, 3.0).T
    np.testing.assert_allclose(data.paths, series, atol=1e-11)


@pytest.mark.parametrize("method", ["exact", "strong"])
def test_the_brownian_motion_is_shared_and_is_the_path_at_one_half(method):
    options = {"steps": 16, "horizon": 4.0, "method": method, "brownian": True, "seed": 2}
    data = dfbm.sample([0.2, 0.5], 50, chunk=7, **options)
    np.testing.assert_allclose(data.brownian, data.paths.sel(H=0.5), atol=1e-11)
    np.testing.assert_array_equal(data.brownian, dfbm.sample(0.9, 50, **options).brownian)
    if method == "exact":
        np.testing.assert_allclose(data.brownian[:, -1], 2 * data.noise[:, 0], atol=1e-7)
