"""The three methods, beside the paper's figures and closed forms."""

import numpy as np
import pytest

import dfbm
from tests.contract import laws
from tests.spectral.reference import paper_cells


@pytest.mark.parametrize("method", ["strong", "weak"])
@pytest.mark.parametrize("hurst", [0.1, 0.4, 0.7, 0.9])
@pytest.mark.subsample(2, rest="slow")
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
    second_differences = np.diff(ensemble.to_numpy()[0], 2)
    assert second_differences.std() == pytest.approx(np.sqrt(4 - 4**hurst) * 1e-6**hurst, rel=0.005)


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
