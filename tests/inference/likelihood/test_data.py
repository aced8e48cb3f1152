"""What `fit` takes data to mean, and what it refuses."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dfbm
from dfbm.inference.likelihood import source
from tests.inference.likelihood import dense

T = np.arange(201.0)
PATHS = dense.paths(0.3, 12, T)
X = PATHS[0]
DAYS = pd.date_range("2020-01-01", periods=201)
KEPT = np.random.default_rng(1).random(201) < 0.35
GAPPED = np.where(KEPT, X, np.nan)


def numbers(fit):
    return fit.hurst, *fit.interval, fit.sigma, np.mean(fit.drift), fit.p_value


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (list(X + 1e4), {}),
        (X[:, None], {}),
        (X, {"times": T - 50}),
        (X, {"times": T + 1.7e9}),
        (X, {"times": DAYS}),
        (X, {"times": list(DAYS.strftime("%d/%m/%Y"))}),
        (pd.Series(X, 3 + T / 7), {"horizon": 200}),
        (pd.Series(X, DAYS), {}),
        (pd.Series(X, T - 0.5), {}),
        (pd.DataFrame({"year": 1800 + T, "x": X}), {}),
        (xr.DataArray(X, {"time": DAYS}), {}),
        (xr.DataArray(X, {"time": ("time", 24 * T, {"units": "hours since 2000-01-01"})}), {}),
        (np.exp(X), {"log": True}),
        (np.diff(X), {"increments": True}),
        (np.diff(X), {"increments": True, "times": T + 9}),
        (np.diff(X), {"increments": True, "times": T[:-1]}),
        (np.diff(X, prepend=0), {"increments": True, "times": T}),
        (pd.Series(X, pd.bdate_range("2020-01-01", periods=201)).diff(), {"increments": True}),
        (pd.DataFrame({"year": 622 + 5 * T[1:], "level": np.diff(X)}), {"increments": True}),
        (np.array([X, -X, X + 0]), {}),
    ],
)
@pytest.mark.subsample(3, rest="slow")
def test_the_same_path_in_other_forms(data, options):
    assert_allclose(numbers(dfbm.fit(data, **options)), numbers(dfbm.fit(X)), rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (GAPPED, {}),
        (np.ma.masked_invalid(GAPPED), {}),
        (pd.Series(GAPPED).dropna(), {}),
        (pd.DataFrame({"particle": 4, "frame": T.astype(int), "x": X})[KEPT][::-1], {}),
        (np.diff(X[KEPT]), {"increments": True, "times": T[KEPT]}),
    ],
)
def test_the_same_gaps_in_other_forms(data, options):
    expected = numbers(dfbm.fit(X[KEPT], times=T[KEPT]))
    assert_allclose(numbers(dfbm.fit(data, **options)), expected, rtol=1e-4)


@pytest.mark.parametrize("drift", [2, 1000, 1e6])
def test_units_and_drift(drift):
    plain = dfbm.fit(X)
    other = dfbm.fit(5 * X + drift * T, times=T / 30)
    assert other.hurst == pytest.approx(plain.hurst, abs=1e-5)
    assert other.sigma == pytest.approx(5 * plain.sigma * 30**plain.hurst, rel=1e-4)
    assert other.drift == pytest.approx(30 * (5 * plain.drift + drift), rel=1e-6)


@pytest.mark.parametrize(
    "data", [pd.Series(X, T.astype(int) + 1), pd.DataFrame({"frame": T + 1, "x": X})]
)
def test_forecasts_count_as_the_data_do(data):
    assert dfbm.fit(data).predict(1)["mean"].item() == X[0]


def test_tracks_keep_their_names(tmp_path):
    table = pd.DataFrame({"particle": np.repeat([30, 4, 7, 9, 8, 5], 201), "frame": np.tile(T, 6)})
    table = table.assign(x=PATHS[:6].ravel(), y=PATHS[6:].ravel(), mass=300.5)
    table = table[(table.particle != 7) | (table.frame < 2)]
    table.sample(frac=1, random_state=1).to_csv(tmp_path / "spots.csv", index=False)
    fit = dfbm.fit(tmp_path / "spots.csv", each=True)
    hursts = fit.hurst.to_dataframe().set_index(["particle", "column"]).hurst
    assert hursts[4, "y"] == pytest.approx(dfbm.fit(PATHS[7]).hurst, abs=1e-4)
    assert hursts[7].isna().all()
    result = json.loads(fit.to_json())
    assert (result["paths"], result["left_out"]) == (10, {"too short": 2})
    assert result["hurst"][result["labels"]["particle"].index(7)] is None
    assert "values from columns x, y" in result["read"]


@pytest.mark.slow
def test_dimensions_of_dfbms_own_data():
    ensemble = dfbm.Ensemble([0.3, 0.7], 30, steps=64, horizon=2, components=2, seed=1)
    fit = dfbm.fit(ensemble)
    each = dfbm.fit(ensemble.to_xarray(chunk=7), each=True)
    assert (abs(fit.hurst - fit.hurst.H) < 3 * fit.stderr).all()
    assert_allclose(fit.sigma, 1, atol=0.1)
    assert each.hurst.dims == fit.drift.dims == ("H", "sample", "component")
    alone = dfbm.fit(ensemble.to_numpy()[1, 22, 1])
    assert each.hurst[1, 22, 1] == pytest.approx(alone.hurst, abs=1e-4)
    assert pickle.loads(pickle.dumps(fit)).predict([3.0])["mean"].shape == (2, 30, 2, 1)


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("workers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_store_is_streamed(each, workers, tmp_path, monkeypatch, request):
    ensemble = dfbm.Ensemble(0.3, 50, steps=64, seed=1)
    ensemble.to_zarr(tmp_path, chunk=17)
    expected = dfbm.fit(ensemble.to_numpy(), horizon=1, each=each)
    monkeypatch.setattr(source, "_MAX_HELD_VALUES", 0)
    if workers:
        request.getfixturevalue("client")
    streamed = dfbm.fit(tmp_path, each=each)
    for name in "hurst", "sigma", "drift":
        assert_allclose(getattr(streamed, name), getattr(expected, name), atol=1e-3)
    (tmp_path / "paths/c/0/1/0").unlink()
    with pytest.raises((ValueError, OSError), match="missing"):
        dfbm.fit(tmp_path, each=each)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full(50, 3.0), {}, "constant"),
        (np.zeros((9, 50)), {"each": True}, "constant"),
        (3 + 0.1 * T, {"drift": False}, "straight line"),
        ((T / 7).round(3), {}, "straight line"),
        (np.outer(range(1, 9), T / 3), {}, "straight line"),
        (np.sin(T / 9), {}, "smooth or periodic"),
        (X[:1], {}, "too short"),
        (X[:7], {}, "too short"),
        (PATHS[:, :3], {}, "too short"),
        (PATHS[:2].T, {}, "see transpose"),
        (X * np.nan, {}, "not missing"),
        (np.append(X, np.inf), {}, "must be finite, but one is inf, at time 201"),
        (X * 1e200, {}, "rescale"),
        (X, {"times": np.r_[0, T[:-1]]}, "two values at one time"),
        (pd.DataFrame({"t": np.r_[T[:99], T[98:-1]], "x": X}), {}, "two values at one time"),
        (pd.Series(X, DAYS[np.r_[0, :200]]), {}, "two values at one time"),
        ([X, X], {"times": [T, np.r_[0, T[:-1]]]}, "path 1 has two rows at t 0"),
        (X, {"times": T[::-1]}, "must increase"),
        (X, {"times": T[:50]}, "50 times, but each path has 201"),
        (X, {"times": np.geomspace(1e-20, 1, 201)}, "times their shortest step"),
        (X, {"log": True}, "log needs values above 0"),
        (X, {"log": True, "increments": True}, "log does not go with increments"),
        (X, {"exposure": -1}, "exposure must be finite and at least 0"),
        (X, {"exposure": 100}, "exposure is limited to 64 steps"),
        (X, {"noise": 0.1}, "noise must be True or False"),
        (np.broadcast_to(0.0, 2**22 + 2), {}, "limited to paths of 4,194,304 steps"),
        (dfbm.Ensemble(0.3, 10**9), {}, "limited to 67,108,864 paths"),
    ],
)
def test_what_cannot_be_fitted(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.fit(data, **options)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.random.default_rng(1).normal(size=2000), {}, "noise about a level.*increments=True"),
        (dense.paths(0.6, 1, T)[0].cumsum(), {}, "smooth"),
        (dense.paths(0.6, 1, T)[0], {"increments": True}, "paths already"),
        (100 + np.diff(X), {"increments": True, "drift": False}, "leave out drift=False"),
        (X, {"times": T / 20, "exposure": 1}, "exposure, which is in the unit of the times"),
    ],
)
def test_an_estimate_at_the_edge_says_what_that_means(data, options, words):
    with pytest.warns(UserWarning, match=rf"at the edge of \(0, 1\).*{words}"):
        fit = dfbm.fit(data, **options)
    assert "at the edge of (0, 1)" in str(fit)


@pytest.mark.slow
def test_likely_misreadings_are_named():
    noise = np.diff(dense.paths(0.8, 1, np.arange(701))[0])
    with pytest.warns(UserWarning, match="try increments=True"):
        assert "try increments=True" in str(dfbm.fit(noise))
    assert "try log=True" in str(dfbm.fit(np.exp(noise.cumsum() / 60)))
    assert "try" not in str(dfbm.fit(100 + dense.paths(0.15, 1, np.arange(701))[0]))
