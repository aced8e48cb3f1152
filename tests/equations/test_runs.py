"""Solutions are paths like any others: eager, lazy, stored, mapped again, and on workers."""

import pickle
from functools import partial

import numba
import numpy as np
import pytest

import dfbm
from dfbm import functionals as F

RATE = 1.0
# It is stiff at some steps of some samples, so that both methods of the solver have a part.
EQUATION = dfbm.SDE(lambda t, x: 0.01 / x - x, 1, 0.5, walls=(0, 2))


def noise(samples=150, **options):
    return dfbm.Ensemble([0.2, 0.7], samples, steps=40, seed=1, **options)


def test_a_sample_has_the_same_bits_however_it_is_computed(tmp_path):
    mapped = noise().map(EQUATION)
    whole = mapped.to_numpy()
    assert np.array_equal(mapped.to_numpy(77, 78), whole[:, 77:78])
    assert np.array_equal(mapped.to_xarray(chunk=7).paths, whole)
    assert np.array_equal(mapped.to_zarr(tmp_path / "a", chunk=33).paths, whole)
    assert np.array_equal(EQUATION(noise().to_xarray(chunk=50)), whole)
    assert np.array_equal(noise().map(pickle.loads(pickle.dumps(EQUATION))).to_numpy(), whole)
    assert np.array_equal(mapped.map(F.maximum()).to_numpy(), whole.max(axis=2))


@pytest.mark.slow
def test_workers_compute_the_same_bits_and_report_a_failure(client):
    mapped = noise().map(EQUATION)
    assert np.array_equal(mapped.to_xarray(chunk=40).paths, mapped.to_numpy())
    with pytest.raises(ValueError, match=r"sample \d+ \(H = 0\.2\) blows up"):
        dfbm.expectation(noise(), dfbm.SDE(0, lambda t, x: x * x, 1))


@pytest.mark.slow
def test_a_store_grows_and_never_takes_another_equation(tmp_path, monkeypatch):
    def drift(t, x):
        return -RATE * x

    noise(50).map(dfbm.SDE(drift, 1, 0)).to_zarr(tmp_path / "a", chunk=25)
    assert noise().map(dfbm.SDE(drift, 1, 0)).to_zarr(tmp_path / "a").sizes["sample"] == 150
    with pytest.raises(FileExistsError, match="walls differs"):
        noise().map(dfbm.SDE(drift, 1, 0, walls=(-9, 9))).to_zarr(tmp_path / "a")
    monkeypatch.setitem(globals(), "RATE", 2.0)
    with pytest.raises(FileExistsError, match=r"RATE 1\.0, not 2\.0"):
        noise().map(dfbm.SDE(drift, 1, 0)).to_zarr(tmp_path / "a")


@pytest.mark.slow
def test_a_changed_variable_is_never_stale(monkeypatch):
    mapped = noise(1).map(dfbm.SDE(lambda t, x: RATE, 0, 0))
    assert mapped.to_numpy()[0, 0, -1] == pytest.approx(1)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert mapped.to_numpy()[0, 0, -1] == pytest.approx(2)


@pytest.mark.parametrize(
    "drift",
    [
        partial(lambda scale, t, x, *, power, unused=None: scale * t**power, 2, power=1),
        numba.njit(lambda x, t: np.where(t > 0, 2 * t, 0)),  # its parameters count by their names
    ],
)
@pytest.mark.slow
def test_other_forms_of_function(drift):
    assert noise(1).map(dfbm.SDE(drift, 0, 0)).to_numpy()[0, 0, -1] == pytest.approx(1)


@pytest.mark.slow
def test_extrapolation_solves_again_on_coarser_grids():
    # The maximum of exp(B) for Brownian motion has the mean 2 √e Φ(1).
    solutions = dfbm.Ensemble(0.5, 20_000, steps=64, seed=1).map(dfbm.SDE(0, lambda t, x: x, 1))
    result = dfbm.expectation(solutions, F.maximum(), extrapolate=True)
    assert abs(result["mean"] - 2.77429) < 3 * result["stderr"] + result["bias"] < 0.15
