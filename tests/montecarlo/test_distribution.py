"""Histograms and quantiles, against NumPy and closed forms. Unexpected warnings fail a test."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import dfbm
from dfbm import functionals as F

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GROUP = {
    "random": lambda number: number,
    "antithetic": lambda number: number // 2,
    "sobol": lambda number: number % 32,
}
EDGES = [-np.inf, 0, 0.5, 1, 2, np.inf]
LEVELS = [1e-4, 0.01, 0.3, 0.5, 0.9, 0.9999]
NORMALS = np.random.default_rng(0).normal(size=300_000)
SHAPES = {
    "normal": NORMALS,
    "sorted": np.sort(NORMALS),
    "Cauchy": NORMALS / NORMALS[::-1],
    "forty decades": np.exp(10 * NORMALS),
    "tiny": 1e-300 * NORMALS,
    "huge": 1e307 * NORMALS,
    "far from 0": 1e9 + 1e-3 * NORMALS,
    "mostly 0": (NORMALS - 0.1).clip(0),
    "lattice": np.round(8 * NORMALS) / 8,
    "often infinite": np.where(NORMALS > 0.2, np.inf, NORMALS),
    "two clusters": NORMALS + 1e9 * (norm.ppf(0.303) < NORMALS),
}


@pytest.fixture
def two_passes(monkeypatch):
    """Treat a small run as a large one, whose values cannot be kept."""
    monkeypatch.setattr("dfbm.montecarlo.distribution._KEPT_VALUES", 0)


def maxima(noise, samples=2048, hurst=0.3):
    ensemble = dfbm.Ensemble(hurst, samples, steps=8, order=2, noise=noise, seed=1)
    return ensemble.to_xarray().paths.max("t", keep_attrs=True).compute()


def independent(values):
    return xr.DataArray(values, dims="sample", attrs={"noise": "random"})


def clustered(inside, groups):
    """The cluster-robust standard error of a share (Liang and Zeger, 1986)."""
    totals = pd.Series(inside - inside.mean()).groupby(groups).sum()
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(inside)


# Histograms


@pytest.mark.parametrize("selection", ["all", "odd offset", "with repeats"])
@pytest.mark.parametrize("noise", GROUP)
def test_the_shares_are_numpys_and_their_errors_are_from_the_groups(noise, selection):
    numbers = {
        "all": np.arange(2048),
        "odd offset": np.arange(3, 2044),
        "with repeats": np.random.default_rng(0).integers(2048, size=2000),
    }[selection]
    values = maxima(noise).isel(H=0, sample=numbers)
    result = dfbm.distribution(values.chunk(sample=701), bins=EDGES[1:])
    assert result.identical(dfbm.distribution(values, bins=EDGES[1:]))
    counts, _ = np.histogram(values, EDGES[1:])
    np.testing.assert_array_equal(result.probability, counts / len(numbers))
    repeats = noise == "random" and selection == "with repeats"
    groups = GROUP["antithetic" if repeats else noise](numbers)
    places = np.digitize(values, EDGES[1:]) - 1
    expected = [clustered(places == place, groups) for place in range(4)]
    np.testing.assert_allclose(result.probability_stderr, expected)


@pytest.mark.parametrize(
    ("bins", "counts"),
    [
        ([0, 1, 2], [1, 3]),
        ([1, 2, np.inf], [2, 4]),
        ([-np.inf, 0, 3], [1, 5]),
        ([3, np.inf, np.inf], [1, 2]),
        (3, [1, 1, 2, 2, 2]),
    ],
)
def test_bins_are_closed_as_numpys_and_the_shares_are_of_all_samples(bins, counts):
    result = dfbm.distribution([-np.inf, 0, 1, 1, 2, 3, np.inf, np.inf], bins=bins)
    np.testing.assert_array_equal(8 * result.probability, counts)


@pytest.mark.parametrize("values", [NORMALS[:999], np.full(9, 4.0), NORMALS[:99] > 0])
def test_a_count_gives_numpys_bins(values):
    counts, edges = np.histogram(values.astype(float), 7)
    result = dfbm.distribution(values, bins=7)
    np.testing.assert_array_equal(result.bin_left, edges[:-1])
    np.testing.assert_array_equal(result.bin_right, edges[1:])
    np.testing.assert_allclose(result.bin, (edges[:-1] + edges[1:]) / 2)
    np.testing.assert_array_equal(result.probability, counts / len(values))


def test_chosen_bins_hold_every_sample_and_equally_many_points_of_a_lattice():
    assert dfbm.distribution(NORMALS[:5000]).probability.sum() == pytest.approx(1)
    assert list(dfbm.distribution(NORMALS[:99] > 0).bin) == [0, 1]
    times = np.r_[np.tile(np.arange(1, 121) / 120, 30), np.full(1200, np.inf)]
    result = dfbm.distribution(independent(times))
    np.testing.assert_allclose(result.probability, [0.75 / 40] * 40 + [0.25])
    result = dfbm.distribution(independent(np.tile(np.arange(101), 30)))
    np.testing.assert_allclose(result.probability / (result.bin_right - result.bin_left), 1 / 101)


def test_an_empty_bin_has_the_error_of_the_rule_of_three():
    result = dfbm.distribution(NORMALS[:1000], bins=[-9, 8, 9])
    assert list(result.probability) == [1, 0]
    np.testing.assert_allclose(2 * result.probability_stderr, 3 / 1000)


# Quantiles


def numpys(values, levels):
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.quantile(values, levels), nan=np.inf, posinf=np.inf)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_quantiles_of_values_that_can_be_kept_are_numpys(shape):
    values = SHAPES[shape][::10]
    result = dfbm.distribution(independent(values), quantiles=LEVELS[1:-1])
    np.testing.assert_allclose(result.quantiles, numpys(values, LEVELS[1:-1]), rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.usefixtures("two_passes")
def test_two_passes_give_them_to_a_twentieth_of_their_error(shape):
    result = dfbm.distribution(independent(SHAPES[shape]), quantiles=LEVELS)
    for estimate, stderr, expected in zip(
        result.quantiles.values,
        result.quantiles_stderr.values,
        numpys(SHAPES[shape], LEVELS),
        strict=True,
    ):
        assert estimate == expected or abs(estimate - expected) < stderr / 20


@pytest.mark.usefixtures("two_passes")
def test_the_error_of_a_quantile_is_the_textbooks():
    levels = np.array([0.01, 0.3, 0.5, 0.9])
    result = dfbm.distribution(independent(NORMALS), quantiles=levels)
    expected = np.sqrt(levels * (1 - levels) / len(NORMALS)) / norm.pdf(norm.ppf(levels))
    np.testing.assert_allclose(result.quantiles_stderr, expected, rtol=0.15)


@pytest.mark.parametrize(("power", "ratio"), [(1, (1 / 3) ** 0.5), (2, 2**0.5)])
def test_antithetic_pairs_change_that_error(power, ratio):
    # Below the 40% quantile of B lies at most one of a pair; below that of B², both or neither.
    ensemble = dfbm.Ensemble(0.5, 200_000, steps=1, order=0, noise="antithetic", seed=1)
    result = dfbm.distribution(ensemble, lambda c: c.paths[0, :, 1] ** power, quantiles=0.4)
    x = norm.ppf(0.4 if power == 1 else 0.7)
    density = norm.pdf(x) / (1 if power == 1 else x)
    expected = ratio * np.sqrt(0.24 / 200_000) / density
    assert result.quantiles_stderr.item() == pytest.approx(expected, rel=0.15)


def test_a_quantile_is_certain_inside_a_tie_and_not_at_its_edge():
    values = np.random.default_rng(0).permutation(np.repeat([0, 1, np.inf], 1000))
    result = dfbm.distribution(values, quantiles=[0.2, 0.33, 0.5, 0.66, 0.9])
    assert list(result.quantiles) == [0, 0, 1, 1, np.inf]
    assert list(result.quantiles_stderr) == [0, 0.5, 0, np.inf, 0]


def test_a_quantile_that_is_too_extreme_says_so():
    with pytest.warns(UserWarning, match=r"q = 0\.9999 is too extreme for 1,000 .* 100,000"):
        result = dfbm.distribution(NORMALS[:1000], quantiles=[0.5, 0.9999])
    assert list(np.isinf(result.quantiles_stderr)) == [False, True]
    with pytest.warns(UserWarning, match="where the values end"):
        result = dfbm.distribution(NORMALS[:1000], quantiles=[1, 0])
    assert list(result.quantiles) == [NORMALS[:1000].max(), NORMALS[:1000].min()]


@pytest.mark.parametrize("noise", GROUP)
@pytest.mark.usefixtures("two_passes")
def test_neither_chunks_nor_threads_change_a_bit(noise):
    values = maxima(noise, 40_000, [0.3, 0.7])
    options = {"bins": 9, "quantiles": [0.01, 0.4, 0.9]}
    whole = dfbm.distribution(values, **options)
    with dask.config.set(num_workers=3):
        assert whole.identical(dfbm.distribution(values.chunk(sample=7001), **options))
    expected = np.quantile(values, options["quantiles"], axis=1).T
    assert (abs(whole.quantiles - expected) <= whole.quantiles_stderr / 10).all()


@pytest.mark.slow
@pytest.mark.parametrize("samples", [50_000, 2_200_000])
def test_nor_do_workers(samples):
    from distributed import Client

    ensemble = dfbm.Ensemble(0.3, samples, steps=4, order=0, noise="antithetic", seed=1)
    options = {"bins": 9, "quantiles": [0.001, 0.5]}
    maximum = F.maximum(monitoring="discrete")
    on_threads = dfbm.distribution(ensemble, maximum, **options)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        assert on_threads.identical(dfbm.distribution(ensemble, maximum, **options))


# Forms


def test_other_dimensions_and_variables_are_kept():
    ensemble = dfbm.Ensemble([0.3, 0.7], 500, steps=8, seed=1)

    def values(chunk):
        return xr.Dataset(
            {
                "time": F.first_passage([0.2, 1], monitoring="discrete")(chunk),
                "up": chunk.paths[0, :, 4] > 0,
            }
        )

    shared = dfbm.distribution(ensemble, values, bins=EDGES, quantiles=[0.1, 0.5])
    assert shared.time_probability.dims == ("H", "level", "bin")
    assert shared.up_quantiles_stderr.dims == ("q",)
    never = (ensemble.to_numpy()[1].max(axis=1) < 1).mean()
    assert shared.time_probability.sel(H=0.7, level=1)[-1] == never
    own = dfbm.distribution(ensemble, values, bins={"time": 4, "up": None})
    assert dict(own.sizes) == {"H": 2, "level": 2, "time_bin": 5, "up_bin": 2}


def test_lost_groups_get_their_warning():
    values = maxima("antithetic")
    with pytest.warns(UserWarning, match="cannot tell which"):
        dfbm.distribution(values.assign_coords(sample=2 * np.arange(2048)), bins=EDGES)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, np.nan, 2], {"bins": [0, 3]}, "NaN for sample 1"),
        ([1, np.nan, 2], {"quantiles": 0.5}, "NaN for sample 1"),
        ([1, 2], {"bins": [2, 1]}, "rising order"),
        ([1, 2], {"bins": [0, np.nan]}, "NaN"),
        ([1, 2], {"bins": [1]}, "two edges"),
        ([1, 2], {"bins": 0}, "whole number from 1"),
        ([1, 2], {"bins": "auto"}, "number of bins"),
        ([1, 2], {"bins": {"a": 3}}, "name each variable"),
        ([1, 2], {"quantiles": [5, 95]}, "from 0 to 1"),
        ([1, 2], {"quantiles": []}, "one probability"),
        (xr.DataArray(np.zeros((2, 9000)), dims=["sample", "x"]), {"bins": 2000}, "fewer bins"),
        (np.zeros((300, 9000)), {"quantiles": 0.5}, "allow 8,192 values"),
        (xr.DataArray(np.eye(2), dims=["sample", "q"]), {"quantiles": 0.5}, "name 'q' twice"),
    ],
)
def test_bad_input_gets_a_clear_error(values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.distribution(values, **options)


@pytest.mark.parametrize("points", [65, 100, 101, 257, 1025])
def test_a_symmetric_law_on_a_lattice_has_a_symmetric_histogram(points):
    result = dfbm.distribution(np.tile(np.arange(points), 60))
    np.testing.assert_allclose(result.probability, result.probability[::-1])
    np.testing.assert_allclose(result.probability * points, result.bin_right - result.bin_left)
