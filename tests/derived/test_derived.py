"""Derived processes. The linear ones get a Cholesky factor for samples, so X'X is exact."""

import math
import tracemalloc

import dask
import mpmath
import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.derived import bridge, geometric, increments, ornstein_uhlenbeck

FUNCTIONS = [increments, bridge, geometric, ornstein_uhlenbeck]
UNEVEN = np.array([0, 0.1, 0.15, 0.7, 1.3, 2])


def fbm_covariance(hurst, t):
    s = t[:, None]
    return (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


def factor(hurst, t):
    upper = np.linalg.cholesky(fbm_covariance(hurst, t[t > 0])).T
    values = np.pad(upper, ((0, 0), (int(t[0] == 0), 0)))
    return xr.DataArray(values, {"t": t, "H": hurst}, ("sample", "t"))


def gram(paths):
    values = paths.values
    return values.T @ values


@pytest.mark.parametrize("first", [0, 1])
def test_increments_are_fractional_gaussian_noise(first):
    noise = increments(factor(0.3, np.arange(first, 7.0)))
    lag = np.arange(6)
    expected = (abs(lag + 1) ** 0.6 - 2 * lag**0.6 + abs(lag - 1) ** 0.6) / 2
    np.testing.assert_allclose(gram(noise)[0], expected, atol=1e-14)
    np.testing.assert_array_equal(noise.t, lag + 1)


@pytest.mark.parametrize("times", [UNEVEN, UNEVEN[1:]])
def test_the_bridge_has_the_conditional_law_for_each_hurst(times):
    paths = xr.concat([factor(0.2, times), factor(0.8, times)], "H").chunk(H=1, sample=2)
    centred, ending = bridge(paths), bridge(paths, 1.7)
    for hurst in 0.2, 0.8:
        # Conditioning on the last value deletes its row and column from the precision matrix.
        precision = np.linalg.inv(fbm_covariance(hurst, UNEVEN[1:]))
        expected = np.linalg.inv(precision[:-1, :-1])
        inner = {"H": hurst, "t": UNEVEN[1:-1]}
        np.testing.assert_allclose(gram(centred.sel(inner)), expected, atol=1e-13)
        mean = (ending - centred).sel(inner).isel(sample=0)
        np.testing.assert_allclose(mean, -1.7 * expected @ precision[:-1, -1], atol=1e-13)
    assert (ending.isel(t=-1) == 1.7).all()


@pytest.mark.parametrize(
    "options", [{"process": "liouville"}, {"method": "strong", "order": 4}, {"method": "weak"}]
)
def test_the_law_is_the_one_that_the_paths_have(options):
    paths = dfbm.sample(0.1, 40_000, times=UNEVEN, seed=1, **options).paths.sel(H=0.1).compute()

    def worst_scores(paths):
        """Standard scores of E X(t) B(T) = 0 for the bridge, and of E S(t) = 1."""
        products = bridge(paths) * paths.isel(t=-1, drop=True), geometric(paths, sigma=0.5) - 1
        inner = [x.values[:, 1:-1] for x in products]
        return [np.max(abs(x.mean(0)) / x.std(0)) * math.sqrt(len(x)) for x in inner]

    assert max(worst_scores(paths)) < 4
    assert max(worst_scores(paths.drop_attrs())) > 6


def test_geometric_paths_have_the_stated_mean():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    paths = xr.DataArray(np.outer(nodes, UNEVEN**0.3), {"t": UNEVEN}, ("sample", "t"))
    prices = geometric(paths, sigma=0.4, mu=-0.2, start=50, hurst=0.3).values
    weights /= weights.sum()
    mean = 50 * np.exp(-0.2 * UNEVEN)
    np.testing.assert_allclose(weights @ prices, mean)
    np.testing.assert_allclose(weights @ prices**2, mean**2 * np.exp(0.16 * UNEVEN**0.6))


@pytest.mark.parametrize("theta", [0.5, 3, 1e4])
@pytest.mark.parametrize("times", [UNEVEN, UNEVEN[1:]])
def test_ornstein_uhlenbeck_is_exact_for_a_straight_path(theta, times):
    paths = xr.DataArray(5 * times, {"t": times})
    level = -1 + 2 * 5 / theta
    np.testing.assert_allclose(
        ornstein_uhlenbeck(paths, theta=theta, sigma=2, mean=-1, start=4),
        level + (4 - level) * np.exp(-theta * times),
    )


def test_ornstein_uhlenbeck_without_reversion_is_the_path():
    paths = factor(0.3, UNEVEN)
    np.testing.assert_allclose(ornstein_uhlenbeck(paths, theta=0, start=1), paths + 1)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.8])
def test_ornstein_uhlenbeck_variance_settles(hurst):
    times = 6 * np.linspace(0, 1, 601) ** 0.8
    last = ornstein_uhlenbeck(factor(hurst, times), theta=2, sigma=3).values[:, -1]
    expected = 9 * hurst * math.gamma(2 * hurst) * 2 ** (-2 * hurst)
    assert last @ last == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("step", [1 / 8, 1 / 16])
def test_ornstein_uhlenbeck_has_the_stated_error(hurst, step):
    # X(T) = σ B(T) − σ θ ∫ exp(−θ (T − s)) B(s) ds, by the trapezoid rule on a finer grid.
    theta, sigma, finer = 0.8, 3, 24
    times = np.arange(round(3 / step) * finer + 1) * step / finer
    paths = factor(hurst, times)
    integral = np.trapezoid(np.exp(-theta * (3 - times)) * paths.values, times)
    exact = sigma * (paths.values[:, -1] - theta * integral)
    coarse = ornstein_uhlenbeck(paths[:, ::finer], theta=theta, sigma=sigma).values[:, -1]
    error = np.linalg.norm(coarse - exact)
    stated = sigma * math.sqrt(theta * abs(mpmath.zeta(-2 * hurst)) / 2) * step ** (hurst + 0.5)
    assert error == pytest.approx(stated, rel=0.06)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_billion_paths_stay_lazy(function):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    ensemble = dfbm.sample([0.3, 0.7], 10**9, steps=4, order=0, seed=1, dtype="float32")
    tracemalloc.start()
    with dask.config.set(scheduler=refuse):
        result = function(ensemble)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8
    assert result.name == result.attrs["derived"] == function.__name__
    assert not result.attrs.keys() & {"method", "process", "order", "noise"}
    assert (result.dims, result.dtype) == (("H", "sample", "t"), np.float32)
    assert result.chunks[:2] == ensemble.paths.chunks[:2]
    assert result.indexes["sample"].stop == 10**9


@pytest.mark.parametrize("function", FUNCTIONS)
def test_layout_and_precision_do_not_change_the_result(function):
    paths = xr.concat([factor(0.2, UNEVEN), factor(0.8, UNEVEN)], "H")
    other = function(paths.transpose("t", "sample", "H").chunk(2).astype("float32"))
    assert (other.dims, other.values.dtype) == (("t", "sample", "H"), np.float32)
    xr.testing.assert_allclose(other.T, function(paths), atol=1e-6)
    xr.testing.assert_allclose(function(paths.sel(H=0.8)), function(paths).sel(H=0.8))


PATHS = factor(0.3, UNEVEN)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: increments({}), ValueError, "got dict"),
        (lambda: increments(xr.Dataset({"x": PATHS, "y": PATHS})), ValueError, "one of: x, y"),
        (lambda: increments(PATHS.isel(t=1)), ValueError, "dimension 't'"),
        (lambda: increments(PATHS[:, ::-1]), ValueError, "increasing"),
        (lambda: bridge(PATHS[:, :1]), ValueError, "beyond 0"),
        (lambda: bridge(PATHS.drop_vars("H")), ValueError, "give hurst"),
        (lambda: bridge(PATHS, hurst=0.5), ValueError, "have H = 0.3"),
        (lambda: bridge(PATHS, np.nan), ValueError, "end must be finite"),
        (lambda: geometric(PATHS.drop_vars("H"), hurst=1), ValueError, "between 0 and 1"),
        (lambda: bridge(PATHS, 10**400), ValueError, "end must be finite"),
        (lambda: geometric(PATHS, mu="1"), TypeError, "mu must be a number"),
        (lambda: ornstein_uhlenbeck(PATHS, theta=-1), ValueError, "theta .* at least 0"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def drawn(hurst=0.3, samples=2000, **options):
    return dfbm.sample(hurst, samples, seed=1, **{"steps": 32} | options).paths


def saved(array, folder):
    array.to_netcdf(folder / "array.nc", engine="h5netcdf")
    return xr.load_dataarray(folder / "array.nc", engine="h5netcdf")


@pytest.mark.parametrize("options", [{}, {"process": "liouville"}, {"method": "weak", "order": 4}])
def test_the_geometric_process_of_a_bridge_has_the_promised_mean(options, tmp_path):
    pinned = bridge(drawn(0.2, 20_000, steps=8, **options))
    for array in (pinned, saved(pinned, tmp_path)[..., 2:6], bridge(pinned[..., :5])):
        prices = geometric(array, mu=0.1).values[0]
        error = abs(prices.mean(axis=0) - np.exp(0.1 * array.t.values))
        assert (error <= 4 * prices.std(axis=0) / math.sqrt(20_000) + 1e-9).all()


def test_a_bridge_of_a_bridge_is_conditioned_on_both_ends():
    paths = factor(0.2, UNEVEN).drop_vars("H")
    twice = bridge(bridge(paths, hurst=0.2)[:, :4])
    # Given two of its values, a Gaussian vector loses their rows of its precision matrix.
    free = [0, 1, 3]
    precision = np.linalg.inv(fbm_covariance(0.2, UNEVEN[1:]))[np.ix_(free, free)]
    np.testing.assert_allclose(gram(twice[:, 1:3]), np.linalg.inv(precision)[:2, :2], atol=1e-13)
    moved = bridge(bridge(paths, 5.0, hurst=0.2), 1.0)
    np.testing.assert_allclose(moved, bridge(paths, 1.0, hurst=0.2), atol=1e-13)
    with pytest.raises(ValueError, match=r"have H = 0\.2"):
        geometric(twice, hurst=0.3)
    with pytest.raises(ValueError, match="must have end=0"):
        geometric(moved)


@pytest.mark.parametrize("outer", [bridge, geometric])
@pytest.mark.parametrize("inner", [increments, geometric, ornstein_uhlenbeck])
def test_a_process_of_another_law_is_refused(outer, inner, tmp_path):
    paths = drawn(samples=5, process="liouville")
    result = inner(paths)
    in_place = dfbm.sample(0.3, 5, steps=32).assign(paths=result)
    for array in (result, 2 * result, saved(result, tmp_path).rename("paths"), in_place):
        with pytest.raises(ValueError, match=f"these come from {inner.__name__}"):
            outer(array)
    with pytest.raises(ValueError, match="mix several laws"), xr.set_options(keep_attrs=True):
        outer(result.drop_attrs().assign_attrs(dfbm_version="1"))


@pytest.mark.parametrize("outer", [increments, ornstein_uhlenbeck])
def test_a_start_that_is_not_known_is_not_taken_as_zero(outer):
    paths = drawn(samples=5)
    for array in (increments(paths), geometric(paths)[..., 1:], ornstein_uhlenbeck(paths)[..., 1:]):
        with pytest.raises(ValueError, match="needs the value at t = 0"):
            outer(array)
    pinned = bridge(paths, 2.0)
    xr.testing.assert_allclose(outer(pinned[..., 1:]), outer(pinned).sel(t=paths.t[1:]))
    np.testing.assert_allclose(increments(geometric(paths)), np.diff(geometric(paths)))


CHANGES = {
    "doubled": (lambda x: 2 * x, r"about (2|1\.9|2\.0)\d* times as large"),
    "5% smaller": (lambda x: 0.95 * x, "times as large"),
    "one time, doubled": (lambda x: 2 * x[..., -1:], "times as large"),
    "slower clock": (lambda x: x.assign_coords(t=4 * x.t), "times as large"),
    "shifted": (lambda x: x + 1, "not 0 where it is"),
    "exponential": (np.exp, "not 0 where it is|far more than the rest|roughness"),
    "squared": (np.square, "far more than the rest|roughness|times as large"),
    "summed": (lambda x: x.cumsum("t").assign_coords(t=x.t), "roughness"),
    "differenced": (lambda x: x.diff("t"), "roughness"),
    "another H": (lambda x: x.assign_coords(H=[0.6]), "roughness"),
}
AFFINE = {"doubled", "5% smaller", "one time, doubled", "slower clock", "shifted"}


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("name", CHANGES)
def test_paths_that_were_changed_but_kept_their_attributes_are_refused(name, lazy):
    (change, message), paths = CHANGES[name], drawn()
    changed = change(paths if lazy else paths.compute()).assign_attrs(paths.attrs)
    for function in (geometric,) if name in AFFINE else (geometric, bridge):
        with pytest.raises(ValueError, match=message):
            function(changed).compute() if lazy else function(changed)


@pytest.mark.parametrize(
    "options",
    [{"noise": "antithetic"}, {"noise": "sobol", "dtype": "float32"}, {"method": "strong"}],
)
@pytest.mark.subsample(3, rest="slow")
def test_paths_that_are_only_selected_or_given_a_drift_are_accepted(options):
    paths = drawn([0.05, 0.95], **options).compute()
    rising = paths.isel(sample=paths.values[0, :, -1] > 1)
    for array in (paths.T, -paths, paths + paths.t, rising, paths[:, [0] * 500], paths[1, 7, 9::3]):
        for same in (array, array.chunk()):
            variance = -2 * (np.log(geometric(same)) - same)
            if "method" not in options:
                assert abs(variance - same.t ** (2 * same.H)).max() < 1e-5
            assert abs(bridge(3 * same + 7, 7.0) - 7 - 3 * bridge(same)).max() < 1e-5


def test_a_bridge_may_be_cut_down_to_its_fixed_end():
    assert (geometric(bridge(drawn(0.37, horizon=1.7))[..., -1:], start=5.0) == 5).all()


@pytest.mark.parametrize("options", [{}, {"noise": "antithetic"}, {"process": "liouville"}])
@pytest.mark.subsample(2, rest="slow")
def test_the_verifier_passes_increments_as_such_and_nothing_else(options):
    paths = drawn(**options)
    assert dfbm.verify(increments(paths), increments=True).passed
    assert not any(dfbm.verify(function(paths)).passed for function in FUNCTIONS)
