"""Marks for missing values: those that the user names, and those that the user is asked about."""

import numpy as np
import pandas as pd
import pytest

import dfbm
from dfbm.files.options import CallerNeeds
from dfbm.files.reading import read_paths
from tests.files.known import assert_read, fbm, read_array

DAYS = pd.date_range("2001-01-01", periods=300)
LEVELS = (300 + fbm(3, np.arange(300), 0.7)).round(2)
GAPS = LEVELS.copy()
GAPS[:, [3, 7, 70, 71, 250]] = np.nan


def forms(saved, tmp_path, values, mark):
    filled = np.where(np.isnan(values), mark, values)
    yield saved(pd.DataFrame(filled.T, DAYS, list("abc")))
    yield pd.DataFrame(filled.T, DAYS).stack().rename_axis(["date", "id"]).reset_index(name="x")
    yield filled
    np.save(tmp_path / "a.npy", filled)
    yield tmp_path / "a.npy"


@pytest.mark.parametrize("mark", [-99.99, -999, 9999, -9999.9, 999.9, -32768, 1e20, -1e30])
def test_a_usual_mark_is_asked_about_and_then_is_a_gap(saved, tmp_path, mark):
    for data in forms(saved, tmp_path, GAPS, mark):
        with pytest.raises(ValueError, match="--missing=") as caught:
            read_array(data)
        suggested = str(caught.value).partition("--missing=")[2].partition(";")[0]
        assert float(suggested) == mark
        assert "marks a gap" in assert_read(data, GAPS, missing=suggested)
        assert not np.isnan(read_array(data, missing="none")).any()


def test_a_mark_within_the_range_of_the_values_is_found():
    values = (LEVELS - 300) * 3 - 100
    assert values.min() < -99.99 < values.max()
    values[0, np.argsort(np.abs(values[0] + 100))[[-20, -50]]] = -99.99
    with pytest.raises(ValueError, match=r"--missing=-99\.99"):
        read_array(values)


def test_a_mark_in_float32_is_found_and_matched():
    values = np.where(np.isnan(GAPS), -99.99, GAPS).astype("float32")
    with pytest.raises(ValueError, match=r"--missing=-99\.99;"):
        read_array(values)
    for data in values, values.astype(float):
        assert_read(data, GAPS.astype("float32"), missing=-99.99)


def test_a_second_mark_is_asked_about_too():
    values = np.where(np.isnan(GAPS), -999, GAPS)
    values[:, 100] = -99
    with pytest.raises(ValueError, match="--missing=-99 too"):
        read_array(values, missing=-999)
    assert np.isnan(read_array(values, missing=[-999, -99])).sum() == 18


@pytest.mark.parametrize("estimate", [dfbm.fit, dfbm.estimate_hurst])
@pytest.mark.parametrize("mark", [0, -1, -1234.5])
def test_an_estimate_is_guarded_against_any_repeated_number(estimate, mark):
    values = np.where(np.isnan(GAPS), mark, GAPS)
    with pytest.raises(ValueError, match=f"--missing={mark};"):
        estimate(values)
    assert estimate(values, missing=mark).hurst == estimate(GAPS).hurst


def test_a_negative_mark_among_amounts_need_not_be_far():
    rain = np.random.default_rng(1).gamma(0.3, 40, 1000).round(1)
    rain[[5, 500]] = -99
    with pytest.raises(ValueError, match="--missing=-99"):
        dfbm.fit(rain, increments=True)


def test_true_values_that_look_like_marks_are_kept():
    rng = np.random.default_rng(2)
    prices = (100 + 0.02 * rng.normal(size=(20, 500)).cumsum(axis=1)).round(2)
    walks = rng.choice([-1, 1], (20, 20_000)).cumsum(axis=1) * 1.0
    rain = rng.gamma(0.3, 40, (20, 500)).round() * (rng.random((20, 500)) < 0.4)
    assert (prices == 99.99).any()
    for values in prices, np.maximum(walks, -99), np.maximum(walks, -1), rain:
        paths, _ = read_paths(values, CallerNeeds(summed=False))
        np.testing.assert_array_equal(paths, values)


TRACKS = pd.DataFrame(
    {"TRACK_ID": np.repeat(range(3), 300), "FRAME": [*range(300)] * 3, "POSITION_X": GAPS.ravel()}
)


@pytest.mark.parametrize("mark", ["ø", "None", "-1", "unassigned"])
def test_spots_with_no_track_are_left_out(saved, mark):
    strays = pd.DataFrame({"TRACK_ID": mark, "FRAME": [4, 4, 9], "POSITION_X": [1.5, 2.5, 3.5]})
    table = pd.concat([strays, TRACKS])
    options = {} if mark in ("ø", "None") else {"missing": mark}
    for data in table, saved(table, index=False):
        assert "left out 3 rows with no path" in assert_read(data, GAPS, **options)
    if mark == "-1":
        with pytest.raises(ValueError, match="--missing=-1"):
            read_array(table)


def test_the_mark_0_leaves_the_first_track_and_frame_alone(saved):
    assert_read(saved(TRACKS.fillna(0), index=False), GAPS, range(300), missing=0)


@pytest.mark.parametrize("mark", ["M", "---", "***", "n.d."])
def test_words_as_marks(saved, mark):
    values = GAPS.copy()
    values[1, :220] = np.nan
    file = saved(pd.DataFrame(values.T, DAYS, list("abc")), na_rep=mark)
    with pytest.raises(ValueError, match="--missing="):
        read_array(file)
    assert_read(file, values, missing=mark)


def test_a_bad_option_is_named():
    with pytest.raises(TypeError, match="missing must be numbers or texts, got dict"):
        read_array(LEVELS, missing=[{}])


def test_marks_among_counts_and_rare_marks_are_asked_about():
    counts = (100 + 20 * np.diff(LEVELS[0])).round()
    counts[::9] = -1
    with pytest.raises(ValueError, match="give --missing=-1"):
        dfbm.estimate_hurst(counts, increments=True)
    levels = LEVELS[0].copy()
    levels[[9, 99]] = -7777
    with pytest.raises(ValueError, match="give --missing=-7777"):
        dfbm.estimate_hurst(levels)


def test_paths_that_are_padded_with_zeros_are_asked_about():
    gapped = 1 + fbm(8, np.arange(90), 0.7)
    gapped[2:5, 60:] = np.nan
    with pytest.raises(ValueError, match="end in a run of zeros"):
        dfbm.fit(np.nan_to_num(gapped))
    assert dfbm.fit(np.nan_to_num(gapped), missing=0).hurst == dfbm.fit(gapped).hurst
