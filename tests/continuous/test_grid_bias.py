"""An answer that the grid moves says so, and one that it does not move is left alone."""

import re

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F
from tests.continuous.references import BROWNIAN_MAXIMUM, CONTINUOUS, brownian_passage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ENSEMBLE = dfbm.Ensemble(0.5, 20_000, steps=32, order=0, seed=1)
NORMALS = np.random.default_rng(1).standard_normal((3000, 4))
BOTH_CHOICES = "the grid moves.*monitoring='continuous'.*monitoring='discrete'"


def test_the_warning_has_the_size_of_the_bias_and_changes_no_value():
    with pytest.warns(UserWarning, match=BOTH_CHOICES) as caught:
        result = dfbm.expectation(ENSEMBLE, F.maximum())
    (warning,) = caught
    assert warning.filename == __file__
    size = float(re.search(r"by about ([\d.]+)", str(warning.message))[1])
    assert size == pytest.approx(BROWNIAN_MAXIMUM - result["mean"].item(), abs=0.015)
    xr.testing.assert_identical(
        result, dfbm.expectation(ENSEMBLE, F.maximum(monitoring="discrete"))
    )


def barrier_option(data):
    return data.paths.isel(t=-1).clip(min=0) * ~F.crosses(1)(data)


USES = {
    "a mapped ensemble": lambda: dfbm.expectation(ENSEMBLE.map(F.minimum())),
    "within a function": lambda: dfbm.expectation(ENSEMBLE, barrier_option),
    "within a mapped function": lambda: dfbm.expectation(ENSEMBLE.map(barrier_option)),
    "a lazy Dataset": lambda: dfbm.expectation(ENSEMBLE.to_xarray(), F.crosses([1, 2])),
    "other paths": lambda: dfbm.expectation(ENSEMBLE.to_numpy(), F.maximum()),
    "mapped paths": lambda: dfbm.expectation(ENSEMBLE.map(lambda d: 2 * d.paths), F.maximum()),
    "listed H": lambda: dfbm.expectation(
        dfbm.Ensemble(np.linspace(0.3, 0.6, 3000), 3000, steps=32, along="sample", seed=1),
        F.maximum(),
    ),
    "own noise": lambda: dfbm.expectation(
        dfbm.Ensemble(0.4, 3000, steps=32, noise=NORMALS, seed=1), F.maximum()
    ),
    "a transform": lambda: dfbm.expectation(ENSEMBLE, F.maximum(), transform=np.log),
    "a tolerance": lambda: dfbm.expectation(ENSEMBLE, F.maximum(), tolerance=0.01),
    "a histogram": lambda: dfbm.distribution(ENSEMBLE, F.first_passage(0.5), bins=4),
    "quantiles": lambda: dfbm.distribution(ENSEMBLE, F.maximum(), quantiles=0.5),
}


@pytest.mark.parametrize("name", USES)
def test_it_warns_however_the_functional_is_used(name):
    with pytest.warns(UserWarning, match=BOTH_CHOICES):
        USES[name]()


def test_it_warns_of_stores(tmp_path):
    ENSEMBLE.map(F.maximum()).to_zarr(tmp_path / "maxima.zarr")
    ENSEMBLE.to_zarr(tmp_path / "paths.zarr")
    with pytest.warns(UserWarning, match=BOTH_CHOICES):
        dfbm.expectation(tmp_path / "maxima.zarr")
    with pytest.warns(UserWarning, match=BOTH_CHOICES):
        dfbm.distribution(tmp_path / "paths.zarr", F.minimum(), bins=5)


def test_it_warns_of_a_rare_event():
    ensemble = dfbm.Ensemble(0.3, 100_000, steps=32, order=0, seed=1)
    with pytest.warns(UserWarning, match=BOTH_CHOICES):
        dfbm.expectation(ensemble, F.crosses(3.5))


@pytest.mark.slow
def test_warnings_come_back_from_workers(client):
    with pytest.warns(UserWarning, match=BOTH_CHOICES):
        dfbm.expectation(ENSEMBLE, barrier_option)
    with pytest.warns(UserWarning, match="too near|may still be off") as caught:
        dfbm.expectation(ENSEMBLE, lambda data: F.crosses(0.1, **CONTINUOUS)(data))
    assert "too near" in str(caught[0].message)


def test_it_is_silent_if_the_grid_is_within_the_error():
    smooth = dfbm.Ensemble(0.9, 2000, steps=1024, order=0, seed=1)
    assert dfbm.expectation(smooth, F.maximum()).stderr > 0
    assert dfbm.distribution(smooth, F.first_passage(1), bins=[0, 0.5, 1]).samples == 2000
    # The transform takes out what the grid moves.
    extremes = lambda data: xr.Dataset({"high": F.maximum()(data), "low": F.minimum()(data)})  # noqa: E731
    assert dfbm.expectation(ENSEMBLE, extremes, transform=lambda m: m.high + m.low).stderr > 0


def test_what_the_correction_leaves_is_in_the_error_of_many_samples():
    ensemble = dfbm.Ensemble(0.5, 10**6, steps=8, order=0, seed=1)
    with pytest.warns(UserWarning, match="may still be off"):
        result = dfbm.expectation(ensemble, F.maximum(**CONTINUOUS))
    error = abs(result["mean"].item() - BROWNIAN_MAXIMUM)
    assert 3 * 0.6 / 1000 < error < 2 * result.stderr.item() < 0.05


def test_the_doubt_of_beta_is_in_the_error_of_a_precise_answer(monkeypatch):
    monkeypatch.setattr("dfbm.laws.continuity._DOUBTS", {0.3: 0.1, 0.5: 0.0})
    ensemble = dfbm.Ensemble([0.3, 0.5], 20_000, steps=256, order=0, seed=1)
    with pytest.warns(UserWarning, match="H = 0.3 may still be off"):
        result = dfbm.expectation(ensemble, F.maximum(**CONTINUOUS))
    assert 1 < result.stderr[0] / (0.1 * 1.04 * 256**-0.3) < 1.4
    assert result.stderr[1] < 0.005


def test_a_corrected_histogram_warns_of_its_bins_near_the_start():
    ensemble = dfbm.Ensemble(0.5, 400_000, steps=16, order=0, seed=1)
    edges = np.array([0, 0.1, 0.3, 1, np.inf])
    with pytest.warns(UserWarning, match="may still be off"):
        result = dfbm.distribution(ensemble, F.maximum(**CONTINUOUS), bins=edges)
    errors = np.abs(result.probability[0] + np.diff(brownian_passage(edges)))
    assert errors[0] > 0.02
    assert (errors < 3 * result.probability_stderr[0])[2:].all()


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.9}])
def test_below_a_fifth_no_small_error_is_printed(options):
    ensemble = dfbm.Ensemble([0.1, 0.5], 3000, steps=32, order=0, seed=1)
    with pytest.warns(UserWarning, match=r"below H = 0\.2|may still be off"):
        result = dfbm.expectation(ensemble, F.maximum(**CONTINUOUS, **options))
    assert result.stderr[0] > 0.03 * result["mean"][0]
    assert result.stderr[1] < 0.015


def test_an_unset_functional_does_not_hide_the_bias_of_a_corrected_one():
    def both(data):
        return xr.Dataset({"low": F.maximum(**CONTINUOUS)(data) < 0.05, "grid": F.maximum()(data)})

    with pytest.warns(UserWarning, match="may still be off|the grid moves") as caught:
        result = dfbm.expectation(ENSEMBLE, both)
    assert len(caught) == 2
    assert abs(result.low - (1 - brownian_passage(0.05))) < 3 * result.low_stderr


@pytest.mark.parametrize("tolerance", [0.13, 0.3])
def test_what_a_coarse_tolerance_leaves_is_in_the_error(tolerance):
    ensemble = dfbm.Ensemble(0.5, 20_000, steps=16, order=0, seed=1)
    maximum = F.maximum(**CONTINUOUS, tolerance=tolerance)
    with pytest.warns(UserWarning, match="may still be off"):
        result = dfbm.expectation(ensemble, lambda data: maximum(data) < 0.05)
    assert 0.01 < abs(result["mean"] - (1 - brownian_passage(0.05))) < 3.5 * result.stderr


@pytest.mark.parametrize(
    ("options", "functional", "words"),
    [
        ({"steps": 4, "horizon": 1e-3}, F.maximum(**CONTINUOUS, tolerance=0.02), "lower tolerance"),
        ({"times": np.arange(1, 253) / 252}, F.crosses(0.005, **CONTINUOUS), "put 0 among"),
        ({"steps": 64, "given": ([1], [1], 1e-4)}, F.crosses(1.05, **CONTINUOUS), "too near"),
        ({"steps": 64, "given": ([1], [-10])}, F.maximum(**CONTINUOUS), "too long"),
    ],
)
def test_values_that_may_be_off_are_warned_of_before_any_statistic(options, functional, words):
    with pytest.warns(UserWarning, match=words):
        dfbm.Ensemble(0.5, 10, seed=1, **options).map(functional)


def test_joined_ensembles_do_not_get_the_law_of_the_first():
    each = [dfbm.sample(hurst, 10, steps=16, seed=1).compute() for hurst in (0.3, 0.7)]
    with pytest.raises(ValueError, match="do not join"):
        F.maximum(**CONTINUOUS)(xr.concat([data.paths for data in each], "H"))
