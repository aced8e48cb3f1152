"""The law of `exact`, read off its linear map. Nothing here is sampled."""

from functools import cache

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

import dfbm
from dfbm import spectral
from dfbm.sampling.routes import fft
from tests.linear_map import linear_map
from tests.oracles import fbm_covariance, liouville_covariance

HURSTS = [1e-9, 1e-3, 0.01, 0.2, 0.5, 0.500001, 0.8, 0.99, 0.9999, 1 - 1e-9]
UNEVEN = np.array([0, 1e-9, 1e-4, 0.03, 0.3, 0.3 + 1e-10, 0.31, 0.7, 1.4, 1.9])
GRIDS = {
    "one step": ("dense", {"steps": 1}),
    "eight steps": ("dense", {"steps": 8}),
    "short, order 0": ("dense", {"steps": 100, "order": 0}),
    "order above the times": ("dense", {"steps": 150, "order": 300}),
    "uneven": ("dense", {"times": UNEVEN, "horizon": 2.1}),
    "uneven and long": ("dense", {"times": np.linspace(0, 1.2, 300) ** 3}),
    "uneven, by the path": ("dense", {"times": UNEVEN, "coupling": "path"}),
    "uniform, by the path": ("fft", {"steps": 200, "coupling": "path"}),
    "asked for": ("causal", {"steps": 200, "route": "causal"}),
    "asked for, uneven": ("causal", {"times": UNEVEN, "horizon": 2.1, "route": "causal"}),
    "asked for, by the path": ("causal", {"steps": 99, "route": "causal", "coupling": "path"}),
    "asked for, one step": ("causal", {"steps": 1, "route": "causal"}),
    "uniform": ("fft", {"steps": 256}),
    "uniform, order 0": ("fft", {"steps": 301, "order": 0}),
    "uniform, high order": ("fft", {"steps": 400, "order": 256}),
    "uniform, no zero": ("fft", {"times": np.arange(1, 201) * 0.003, "horizon": 1.5, "order": 8}),
}


@pytest.mark.parametrize("hurst", HURSTS)
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.subsample(3, rest="slow")
def test_the_implied_covariance_is_r_h(hurst, grid):
    route, options = GRIDS[grid]
    ensemble = dfbm.Ensemble(hurst, 1, **options)
    assert ensemble._description.route == route
    matrix = linear_map(ensemble, hurst)
    expected = fbm_covariance(hurst, ensemble.times)
    np.testing.assert_allclose(matrix.T @ matrix, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("hurst", [*HURSTS[1:], 0.99995])
@pytest.mark.parametrize("options", [{"steps": 12}, {"steps": 12, "order": 0}, {"times": UNEVEN}])
@pytest.mark.parametrize("route", ["dense", "causal"])
def test_the_implied_covariance_of_liouville_is_the_hypergeometric_one(hurst, options, route):
    if route == "causal" and hurst > 0.9999:
        with pytest.raises(ValueError, match=r"causal route is limited to hurst 0\.9999"):
            dfbm.Ensemble(hurst, 1, process="liouville", route=route, **options)
        return
    ensemble = dfbm.Ensemble(hurst, 1, process="liouville", route=route, **options)
    matrix, expected = linear_map(ensemble, hurst), liouville_covariance(hurst, ensemble.times)
    np.testing.assert_allclose(matrix.T @ matrix, expected, rtol=0, atol=1e-10 * expected.max())


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.95])
def test_the_shortest_increments_are_as_accurate_as_the_longest(hurst):
    matrix = linear_map(dfbm.Ensemble(hurst, 1, times=UNEVEN), hurst)
    deviations = np.linalg.norm(np.diff(matrix), axis=0)
    np.testing.assert_allclose(deviations, np.diff(UNEVEN) ** hurst, rtol=1e-5)


@pytest.mark.parametrize("size", [48, 2**14, 3**4 * 2**8])
def test_the_spectrum_is_the_transform_of_the_embedding(size):
    lags = np.diff(np.abs(np.arange(-1.0, size + 2)) ** 0.6, 2) / 2
    expected = np.fft.rfft(np.concatenate([lags, lags[-2:0:-1]])).real
    np.testing.assert_allclose(fft._spectrum(lags), expected, atol=1e-10)


def weight(process, hurst, t):
    """The kernel s ↦ k(t, s), without its factor (t − s)^(H−½)."""
    if process == "liouville":
        return lambda s: float(1 / mpmath.gamma(hurst + 0.5))
    a = mpmath.sqrt(2 * hurst * mpmath.gamma(1.5 - hurst) / mpmath.gamma(2 - 2 * hurst))
    a /= mpmath.sqrt(mpmath.gamma(hurst + 0.5))
    return lambda s: float(a * mpmath.hyp2f1(0.5 - hurst, hurst - 0.5, hurst + 0.5, 1 - t / s))


def integral(function, hurst, t, stop):
    """∫ (t − s)^(H−½) function(s) ds from 0 to stop ≤ t."""
    near = quad(lambda s: function(s) * (t - s) ** (hurst - 0.5), 0, stop / 2, epsabs=1e-11)[0]
    if stop == t:
        return near + quad(function, stop / 2, t, weight="alg", wvar=(0, hurst - 0.5))[0]
    return near + quad(lambda s: function(s) * (t - s) ** (hurst - 0.5), stop / 2, stop)[0]


@cache
def covariance_with_driver(process, hurst, t, s):
    """E B(t) W(s), by integrating the kernel."""
    return integral(weight(process, hurst, t), hurst, t, min(s, t))


@pytest.mark.parametrize("hurst", [0.2, 0.8])
@pytest.mark.parametrize(("process", "steps"), [("fbm", 4), ("fbm", 200), ("liouville", 4)])
def test_the_noise_enters_through_the_kernel(hurst, process, steps):
    ensemble = dfbm.Ensemble(hurst, 1, steps=steps, horizon=2.0, order=4, process=process)
    found, kernel = linear_map(ensemble, hurst)[3, 3 * steps // 4], weight(process, hurst, 1.5)
    basis = np.polynomial.Legendre.basis(3, [0, 2]) * np.sqrt(7 / 2)
    assert found == pytest.approx(
        integral(lambda s: kernel(s) * basis(s), hurst, 1.5, 1.5), abs=1e-8
    )


@pytest.mark.parametrize("process", ["fbm", "liouville"])
@pytest.mark.parametrize("hurst", [0.07, 0.4999, 0.5, 0.9])
@pytest.mark.parametrize("order", [0, 3, 64])
@pytest.mark.parametrize("route", ["dense", "causal"])
@pytest.mark.subsample(3, rest="slow")
def test_the_joint_law_with_the_brownian_motion_is_exact(process, hurst, order, route):
    times = np.array([0, 0.2, 0.5, 0.55, 1.2, 2.0])
    options = {"times": times, "order": order, "process": process, "route": route}
    ensemble = dfbm.Ensemble(hurst, 1, brownian=True, **options)
    path, driver = linear_map(ensemble, hurst), linear_map(ensemble, None)
    law = fbm_covariance if process == "fbm" else liouville_covariance
    np.testing.assert_allclose(path.T @ path, law(hurst, times), rtol=0, atol=1e-10)
    np.testing.assert_allclose(driver.T @ driver, np.minimum.outer(times, times), atol=1e-10)
    for i, j in [(2, 1), (3, 3), (2, 4), (5, 4)]:
        expected = covariance_with_driver(process, hurst, times[i], times[j])
        assert path[:, i] @ driver[:, j] == pytest.approx(expected, abs=1e-8)


TWICE_OVER = np.union1d(np.linspace(0, 1, 11), np.arange(21) / 20)  # some a float spacing apart


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("process", ["fbm", "liouville"])
@pytest.mark.parametrize("order", [0, 64])
def test_the_joint_law_holds_where_steps_are_as_short_as_rounding(process, order):
    ensemble = dfbm.Ensemble(0.98, 1, times=TWICE_OVER, order=order, process=process, brownian=True)
    path, driver = linear_map(ensemble, 0.98), linear_map(ensemble, None)
    some = [1, 7, 8, len(TWICE_OVER) - 1]
    law = fbm_covariance if process == "fbm" else liouville_covariance
    found = (path.T @ path)[np.ix_(some, some)]
    np.testing.assert_allclose(found, law(0.98, TWICE_OVER[some]), rtol=0, atol=1e-10)
    expected = covariance_with_driver(process, 0.98, 1.0, TWICE_OVER[8])
    assert path[:, -1] @ driver[:, 8] == pytest.approx(expected, abs=1e-8)


def test_steps_too_short_for_the_dense_driver_warn_and_the_advice_draws_them():
    times = 1.7e9 + np.arange(16) / 1000
    with pytest.warns(UserWarning, match="steps too short for the dense route.*route='causal'"):
        dfbm.Ensemble(0.9, 1, times=times, brownian=True).to_numpy()
    path = linear_map(dfbm.Ensemble(0.9, 1, times=times, brownian=True, route="causal"), 0.9)
    np.testing.assert_allclose((np.diff(path) ** 2).sum(axis=0), np.diff(times) ** 1.8, rtol=1e-4)


def test_a_dense_factor_that_misses_the_accuracy_says_so():
    ensemble = dfbm.Ensemble(0.99999, 1, times=np.geomspace(1e-20, 1, 12), process="liouville")
    with pytest.warns(UserWarning, match="with a relative error of"):
        ensemble.to_numpy()


@pytest.mark.parametrize(("other", "exact"), [(0.2, False), (0.5, True)])
def test_two_h_are_exact_with_each_other_or_the_run_says_that_they_are_not(other, exact, recwarn):
    hursts = 0.02, other
    options = {"steps": 32, "order": 0, "process": "liouville", "brownian": True}
    ensemble = dfbm.Ensemble(hursts, 1, **options)
    a, b = (linear_map(ensemble, hurst)[:, -1] for hurst in hursts)
    correlation = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
    of_one_noise = 2 * np.sqrt(np.prod(hursts)) / np.sum(hursts)
    assert (correlation == pytest.approx(of_one_noise, abs=1e-9)) == exact
    assert any("with each other" in str(each.message) for each in recwarn) != exact
    assert ("not between two H" in repr(ensemble)) != exact


@pytest.mark.parametrize("hurst", [0.07, 0.49, 0.9])
def test_the_joint_law_holds_on_a_long_grid(hurst):
    ensemble = dfbm.Ensemble(hurst, 1, steps=312, process="liouville", brownian=True)
    path, driver, t = linear_map(ensemble, hurst), linear_map(ensemble, None), ensemble.times
    power = hurst + 0.5
    expected = t[:, None] ** power - np.maximum(t[:, None] - t, 0) ** power
    np.testing.assert_allclose(
        path.T @ driver, expected / float(mpmath.gamma(power + 1)), atol=1e-9
    )
    np.testing.assert_allclose(
        (path.T @ path)[::52, ::52], liouville_covariance(hurst, t[::52]), atol=1e-10
    )


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.8])
def test_strong_approaches_exact_by_what_theory_gives(hurst):
    # E ‖exact − strong‖² = ‖k‖² − ‖K‖² + ‖K − K̃‖², with ‖k‖² = 1/(2H + 1) and K the projection.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    measured = []
    for order in (4, 16, 64):
        options = {"times": (nodes + 1) / 2, "horizon": 1.0, "order": order, "seed": 1}
        exact = dfbm.Ensemble(hurst, 4000, **options).to_numpy()
        strong = dfbm.Ensemble(hurst, 4000, method="strong", **options).to_numpy()
        errors = (exact - strong) ** 2 @ weights / 2
        true = spectral.kernel_matrix(hurst, order, form="projection")
        theory = 1 / (2 * hurst + 1) - np.sum(true**2)
        theory += np.sum((true - spectral.kernel_matrix(hurst, order)) ** 2)
        assert errors.mean() == pytest.approx(theory, abs=4 * errors.std() / np.sqrt(4000))
        measured.append(errors.mean())
    assert measured[0] > 1.5 * measured[1] > 2.25 * measured[2]
