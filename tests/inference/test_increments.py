"""Increments that are passed as paths, and the reverse, get the same hint from both estimators."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from dfbm.files.tracks import Tracks
from dfbm.inference.increments import find_misreading
from tests.oracles import cholesky_paths

ESTIMATORS = dfbm.fit, dfbm.estimate_hurst
RANDOM = np.random.default_rng


def paths(hurst, count, size=1000):
    return 40 + cholesky_paths(hurst, count, np.arange(1.0, size + 1), 1)


def noise(hurst, count, size=1000):
    return 40 + np.diff(paths(hurst, count, size), prepend=40)


def misreading(rows, increments):
    tracks = Tracks.where(np.isfinite(rows), rows)
    return find_misreading(tracks, np.arange(rows.shape[1]), increments=increments)


def warned(estimator, data, **options):
    """Return the result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = estimator(data, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("make", "hurst"), [(noise, 0.3), (noise, 0.72), (noise, 0.85), (paths, 0.1), (paths, 0.3)]
)
def test_the_wrong_reading_nearly_always_gets_a_hint_and_the_right_one_seldom(make, hurst):
    rows = make(hurst, 30)[:, None]
    right = make is noise
    assert sum(bool(misreading(row, not right)) for row in rows) >= 29
    assert sum(bool(misreading(row, right)) for row in rows) <= 1


def dated(frequency):
    return lambda rows: pd.Series(rows[0], pd.date_range("1900", periods=1000, freq=frequency))


FORMS = {
    "one": lambda rows: rows[0],
    "gaps": lambda rows: np.where(RANDOM(0).random(rows.shape) < 0.3, np.nan, rows),
    "a hole": lambda rows: np.where(abs(np.arange(1000) - 400) < 100, np.nan, rows),
    "short": lambda rows: rows.reshape(100, 40),
    "ragged": lambda rows: [row[: 50 + n] for n, row in enumerate(rows.reshape(40, 100))],
    "mixed scales": lambda rows: rows * [[1], [1e3], [1], [1e-3]],
    "chunks": lambda rows: xr.DataArray(rows.reshape(100, 40), dims=("sample", "t")).chunk(30),
    "business days": dated("B"),
    "months": dated("MS"),
    "rounded": lambda rows: (2 * rows[0]).round(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.subsample(3, rest="slow")
def test_both_estimators_warn_of_the_wrong_reading_only(form):
    steps = FORMS[form](noise(0.8, 4))
    levels = FORMS[form](paths(0.12, 4))
    for estimator in ESTIMATORS:
        assert "look like increments" in warned(estimator, steps)[1]
        assert "paths already" in warned(estimator, levels, increments=True)[1]
        for data, increments in (steps, True), (levels, False):
            result, text = warned(estimator, data, increments=increments)
            assert "increments=True" not in f"{result} {text}"


@pytest.mark.parametrize("options", [{}, {"each": True}, {"drift": False}, {"log": True}])
def test_a_fit_does_not_call_misread_data_fine(options):
    fit, text = warned(dfbm.fit, noise(0.8, 2), **options)
    assert "H is not to be trusted: the data look like increments" in text
    assert "Note: the data look like increments" in str(fit)
    assert "No sign against" not in str(fit)


def test_data_with_two_readings_get_a_conditional_hint():
    data = noise(0.8, 1, 100)
    fit, text = warned(dfbm.fit, data)
    assert not text
    assert "unless the data are increments" in str(fit)
    assert "if the data are increments" in str(fit)
    assert "if the data are increments" in warned(dfbm.estimate_hurst, data)[1]


def test_a_rough_path_under_measurement_noise_is_not_called_increments():
    data = paths(0.2, 1) + RANDOM(0).normal(0, 2, 1000)
    fit, text = warned(dfbm.fit, data, noise=True)
    assert "look like increments" not in f"{fit} {text}"


def test_a_trend_does_not_make_noise_a_path():
    data = noise(0.7, 1) + np.linspace(0, 6, 1000)
    assert misreading(data, increments=False).is_clear
    assert not misreading(data, increments=True).is_clear


def test_many_short_paths_at_the_same_uneven_times_are_left_alone():
    times = RANDOM(0).exponential(size=6).cumsum()
    rows = cholesky_paths(0.1, 1000, times, 1)
    assert "increments" not in warned(dfbm.estimate_hurst, rows, times=times)[1]


def test_copies_add_no_evidence():
    row = noise(0.8, 1, 100)
    assert not misreading(np.tile(row, (50, 1)), increments=False).is_clear
    assert misreading(noise(0.8, 50, 100), increments=False).is_clear


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_skipped_month_is_a_missing_increment(estimator):
    rows = noise(0.8, 3, 600)
    rows[:, 1:-1][RANDOM(0).random((3, 598)) < 0.05] = np.nan
    rows[:, 200:204] = np.nan
    months = pd.date_range("1950", periods=600, freq="MS")
    table = pd.DataFrame(
        {"id": np.repeat(list("abc"), 600), "date": np.tile(months, 3), "flow": rows.ravel()}
    )
    for bare, skipping in (rows[0], pd.Series(rows[0], months).dropna()), (rows, table.dropna()):
        expected, _ = warned(estimator, bare, increments=True)
        result, _ = warned(estimator, skipping, increments=True)
        assert result.hurst == pytest.approx(expected.hurst, abs=1e-6)
