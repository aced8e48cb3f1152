"""What every method, route and process promises."""

import numpy as np
import pytest

import dfbm

KINDS = {
    "fft": {"steps": 300},
    "fft, order 0": {"steps": 300, "order": 0},
    "dense": {"steps": 20},
    "uneven": {"times": [0, 0.01, 0.4, 0.45, 1]},
    "strong": {"steps": 50, "method": "strong"},
    "strong, mirrored": {"steps": 200, "method": "strong"},
    "weak": {"steps": 50, "method": "weak"},
    "liouville": {"steps": 50, "process": "liouville"},
    "liouville strong": {"steps": 50, "process": "liouville", "method": "strong"},
    "liouville weak": {"steps": 50, "process": "liouville", "method": "weak"},
    "brownian": {"steps": 30, "brownian": True},
    "antithetic": {"steps": 300, "noise": "antithetic"},
    "sobol": {"steps": 300, "noise": "sobol"},
}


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
    narrow = dfbm.Ensemble(hurst, 200, dtype="float32", **options).to_numpy()
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, dfbm.Ensemble(hurst, 200, **options).to_numpy(), atol=1e-5)


@pytest.mark.parametrize("horizon", [0.001, 250])
def test_paths_scale_with_the_horizon(options, horizon):
    unit = dfbm.Ensemble(0.3, 10, **options)
    scaled = {"times": unit.times * horizon} if "times" in options else {"horizon": horizon}
    paths = dfbm.Ensemble(0.3, 10, **options | scaled).to_numpy()
    np.testing.assert_allclose(paths / horizon**0.3, unit.to_numpy(), atol=1e-7)


def test_the_paths_follow_their_law(options):
    noise = "random" if options.get("noise") == "sobol" else options.get("noise", "random")
    assert dfbm.verify(dfbm.Ensemble([0.1, 0.9], 4000, **options | {"noise": noise})).passed


def test_exact_paths_start_at_exactly_zero(options):
    start = dfbm.Ensemble(0.2, 9, **options).to_numpy()[:, 0]
    assert (start.tobytes() == bytes(72)) == ("method" not in options)


@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_noise_depends_on_the_seed_alone_and_a_larger_order_extends_it(noise):
    base = dfbm.sample(0.3, 100, order=70, seed=4, noise=noise).noise.values
    other = dfbm.sample([0.1, 0.9], 999, order=33, method="weak", seed=4, noise=noise, chunk=13)
    np.testing.assert_array_equal(other.noise[:100], base[:, :33])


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


@pytest.mark.parametrize("method", ["strong", "weak"])
@pytest.mark.parametrize(("order", "steps"), [(16, 10), (16, 63), (15, 64), (1, 3), (16, 5001)])
def test_coefficients_are_the_papers_matrix_times_the_noise(method, order, steps):
    options = {"method": method, "order": order, "steps": steps, "horizon": 3.0, "seed": 1}
    data = dfbm.sample(0.3, 20, **options).isel(H=0)
    form = "product" if method == "strong" else "cholesky"
    matrix = dfbm.spectral.kernel_matrix(0.3, order, form=form, horizon=3.0)
    np.testing.assert_allclose(data.coefficients, data.noise.values @ matrix.T, atol=1e-13)
    series = np.polynomial.legendre.legval(
        data.t.values / 1.5 - 1,
        (data.coefficients.values * np.sqrt((2 * np.arange(order) + 1) / 3)).T,
    )
    np.testing.assert_allclose(data.paths, series, atol=1e-12)


@pytest.mark.parametrize("method", ["exact", "strong"])
def test_the_brownian_motion_is_shared_and_is_the_path_at_one_half(method):
    options = {"steps": 16, "horizon": 4.0, "method": method, "brownian": True, "seed": 2}
    data = dfbm.sample([0.2, 0.5], 50, chunk=7, **options)
    np.testing.assert_allclose(data.brownian, data.paths.sel(H=0.5), atol=1e-11)
    np.testing.assert_array_equal(data.brownian, dfbm.sample(0.9, 50, **options).brownian)
    if method == "exact":
        np.testing.assert_allclose(data.brownian[:, -1], 2 * data.noise[:, 0], atol=1e-7)
