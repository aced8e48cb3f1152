"""The continuity correction, against closed forms and against finer grids."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import zeta

import dfbm
from dfbm import functionals as F
from dfbm.functionals.parsing import parse_built_in
from dfbm.laws.continuity import beta
from tests.continuous.references import BROWNIAN_MAXIMUM, CONTINUOUS, assert_near, brownian_passage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRIDS = {
    "even": np.linspace(0, 1, 129),
    "squares": np.linspace(0, 1, 101) ** 2,
    "random": np.r_[0, np.sort(np.random.default_rng(1).uniform(size=200)), 1],
}


class Scaled(dfbm.Process):
    """Three times fBm at H = 0.3, whatever `hurst` is."""

    smooth = True

    def covariance(self, hurst, s, t):
        return 9 * dfbm.covariance(0.3, s, t)


class Smooth(dfbm.Process):
    def covariance(self, hurst, s, t):
        return np.exp(-((s - t) ** 2) / 0.002)


def test_beta_of_brownian_motion_is_broadie_glasserman_and_kous():
    assert beta(0.5) == pytest.approx(-zeta(0.5) / np.sqrt(2 * np.pi), rel=1e-12)


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("horizon", [1, 400])
def test_brownian_extremes_and_passages(name, horizon):
    ensemble = dfbm.Ensemble(0.5, 40_000, times=horizon * GRIDS[name], order=0, seed=2)
    scale = np.sqrt(horizon)
    assert_near(dfbm.expectation(ensemble, F.maximum(**CONTINUOUS)), scale * BROWNIAN_MAXIMUM)
    assert_near(dfbm.expectation(ensemble, F.minimum(**CONTINUOUS)), -scale * BROWNIAN_MAXIMUM)
    levels = np.array([-1, 0.5, 2])
    crosses = F.crosses(scale * levels, **CONTINUOUS)
    assert_near(dfbm.expectation(ensemble, crosses), brownian_passage(levels))
    times = np.array([0.1, 0.33, 0.71, 1])
    passage = F.first_passage(0.6 * scale, **CONTINUOUS)
    result = dfbm.distribution(ensemble, passage, bins=horizon * np.r_[0, times])
    expected = np.diff(brownian_passage(0.6, times), prepend=0)
    assert (np.abs(result.probability - expected) < 3.5 * result.probability_stderr).all()


def test_the_grid_alone_misses_those_values():
    ensemble = dfbm.Ensemble(0.5, 40_000, steps=64, order=0, seed=1)
    with pytest.raises(AssertionError):
        assert_near(dfbm.expectation(ensemble, F.maximum(monitoring="discrete")), BROWNIAN_MAXIMUM)


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": 0.3},
        {"hurst": 0.75},
        {"hurst": 0.3, "process": "liouville"},
        {"hurst": 0.3, "process": "ou:theta=2"},
        {"hurst": 0.4, "process": "tempered:rate=2"},
        {"hurst": lambda t: np.where(t < 0.5, 0.6, 0.3), "along": "t"},
        {"hurst": 0.3, "given": ([0.5, 1.0], [0.2, -0.3])},
    ],
)
@pytest.mark.subsample(2, rest="slow")
def test_a_coarse_grid_gives_the_maximum_of_a_fine_one(options):
    paths = dfbm.sample(samples=4000, steps=2048, order=0, seed=1, **options).paths.compute()
    coarse = paths.isel(t=slice(None, None, 16))
    gains = F.maximum()(paths) - F.maximum()(coarse)
    left = F.maximum(**CONTINUOUS)(paths) - F.maximum(**CONTINUOUS)(coarse)
    assert abs(left.mean()) < 0.1 * gains.mean()


@pytest.mark.parametrize("hurst", [0.3, 0.7])
def test_the_persistence_exponent_is_one_less_h(hurst):
    # Molchan, doi:10.1007/s002200050669: the chance of staying below a level falls as t^(H − 1).
    times = np.r_[0, np.geomspace(1e-4, 1, 500)]
    ensemble = dfbm.Ensemble(hurst, 60_000, times=times, order=0, seed=1)
    passages = ensemble.map(F.first_passage(2 * 1e-3**hurst, **CONTINUOUS)).to_numpy()
    exponent = np.log((passages > 0.1).mean() / (passages > 1).mean()) / np.log(10)
    assert exponent == pytest.approx(1 - hurst, abs=0.05)


def test_a_users_process_is_corrected_by_its_own_roughness():
    maximum = F.maximum(**CONTINUOUS)
    own = dfbm.Ensemble(0.6, 20, steps=64, process=Scaled(), seed=1)
    gains = own.map(maximum).to_numpy() - own.to_numpy()[:, 1:].max(axis=1)
    assert_allclose(gains[own.to_numpy()[:, 1:].max(axis=1) > 0], 3 * 1.043 * 64**-0.3, rtol=0.003)


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": [0.7, 0.3], "dtype": "float32"},
        {"hurst": dfbm.Uniform(0.3, 0.9), "components": 2},
        {"hurst": [0.8, 0.3], "along": "component", "components": 2},
        {"hurst": np.tile([0.3, 0.6], 10), "along": "sample", "times": GRIDS["random"]},
    ],
)
def test_each_path_is_raised_by_its_own_h_in_every_mode(options, tmp_path):
    options = options if "times" in options else options | {"steps": 64}
    ensemble = dfbm.Ensemble(samples=20, seed=1, **options)
    data = ensemble.to_xarray().compute()
    shifts = (beta(data.H) * data.t.diff("t") ** data.H).reindex(t=data.t, fill_value=0)
    expected = (data.paths + shifts).max("t")
    maximum = F.maximum(**CONTINUOUS)
    mapped = ensemble.map(maximum)
    stored = ensemble.to_zarr(tmp_path / "paths.zarr")
    for values in (
        mapped.to_xarray(chunk=7)["value"],
        mapped.to_zarr(tmp_path / "maxima.zarr", chunk=8)["value"],
        maximum(ensemble.to_xarray(chunk=7)),
        maximum(stored.paths.transpose("t", ...)),
    ):
        assert_allclose(values.transpose(*expected.dims), expected, rtol=1e-6)
    one = dict.fromkeys(expected.dims, -1)
    assert_allclose(maximum(data.paths.isel(one)), expected.isel(one), rtol=1e-6)


def test_a_level_at_the_start_is_passed_at_once():
    ensemble = dfbm.Ensemble(0.7, 50, steps=16, seed=1)
    assert_array_equal(ensemble.map(F.first_passage(0, **CONTINUOUS)).to_numpy(), 0)


@pytest.mark.parametrize(
    ("options", "level", "words"),
    [
        ({"hurst": 0.1}, 5, "below H = 0.2"),
        ({}, 0.05, "too near the paths' value 0 at t = 0.*more steps"),
        ({"given": ([0.5], [0.98])}, 1, "too near the paths' value 0.98 at t = 0.5"),
        ({"steps": 4}, 3, "a step of 0.25 is too long"),
        ({"process": "ou:theta=2000"}, 1, "is too long"),
        ({"steps": None, "times": np.arange(1, 13) / 12}, 2, "put 0 among the times"),
    ],
)
def test_it_warns_where_it_may_be_off(options, level, words):
    ensemble = dfbm.Ensemble(**{"hurst": 0.5, "steps": 256} | options, samples=10, seed=1)
    functional = F.crosses(level, **CONTINUOUS)
    with pytest.warns(UserWarning, match=words):
        ensemble.map(functional)
    with pytest.warns(UserWarning, match=words):
        functional(ensemble.to_xarray())


def test_paths_of_unknown_roughness_are_refused_with_the_remedy():
    ensemble = dfbm.Ensemble([0.3, 0.7], 10, steps=32, seed=1)
    data = ensemble.to_xarray()
    maximum = F.maximum(**CONTINUOUS)
    for action in (
        lambda: maximum(2 * data.paths),
        lambda: maximum(dfbm.derived.geometric(data)),
        lambda: maximum(xr.DataArray(np.zeros(5), dims="t")),
        lambda: ensemble.map(lambda chunk: chunk.paths).map(maximum),
        lambda: dfbm.Ensemble(0.3, 10, method="strong").map(maximum),
        lambda: dfbm.Ensemble(0.3, 10, steps=16, process=Smooth()).map(maximum),
    ):
        with pytest.raises(ValueError, match="extrapolate=True"):
            action()
    with pytest.raises(ValueError, match="only ones that were drawn"):
        maximum(data.assign_coords(t=3 * data.t))
    for relabelled in data.drop_vars("H"), data.assign_coords(H=[0.6, 1.4]):
        with pytest.raises(ValueError, match="each path's H"):
            maximum(relabelled)


def test_the_options_are_checked_and_are_part_of_the_label():
    with pytest.raises(ValueError, match="monitoring must be"):
        F.maximum(monitoring="exact")
    with pytest.raises(ValueError, match="needs monitoring='continuous'"):
        F.crosses(1, tolerance=0.01)
    with pytest.raises(ValueError, match="tolerance must be"):
        F.minimum(**CONTINUOUS, tolerance=0)
    functional = F.first_passage([1, 2], **CONTINUOUS, tolerance=1e-5)
    assert functional.label == "first_passage:level=[1,2],monitoring=continuous,tolerance=1e-05"
    assert parse_built_in(functional.label) == functional
    assert eval(repr(functional)) == functional
    assert F.maximum().label == "maximum"
