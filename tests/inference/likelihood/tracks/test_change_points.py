"""`change_points`, on tracks whose changes are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dfbm
from tests.inference.likelihood.tracks import simulated
from tests.inference.likelihood.tracks.simulated import CAMERA

SWITCH = [(100, 0.2, 1), (99, 0.7, 1)]


def changes_of(segments):
    return segments[segments["track"].duplicated()]


def test_a_change_of_hurst_is_found_within_ten_frames_and_within_its_interval():
    segments = dfbm.change_points(simulated.table(simulated.switching(100, SWITCH)), drift=False)
    assert list(segments)[:5] == ["track", "start", "stop", "hurst", "sigma"]
    changes = changes_of(segments)
    assert 100 <= len(changes) <= 105
    assert ((changes["start"] - 100).abs() <= 10).sum() >= 90
    assert ((changes["start_low"] <= 100) & (changes["start_high"] >= 100)).sum() >= 92
    assert ((changes["hurst_low"] <= 0.7) & (changes["hurst_high"] >= 0.7)).sum() >= 88
    first = segments.groupby("track").first()
    assert first.index.tolist() == list(range(10, 310, 3))
    assert first["hurst"].median() == pytest.approx(0.2, abs=0.03)
    assert (first["stop"].values == changes.groupby("track")["start"].first().values).all()


@pytest.mark.slow
def test_a_camera_with_gaps_on_a_moving_stage_hides_neither_the_change_nor_the_noise():
    paths = simulated.flowing(simulated.switching(30, SWITCH, noise=0.3, exposure=1), [2, -1])
    paths[:, 0, 50] = np.nan  # x alone
    segments = dfbm.change_points(simulated.table(paths, 0.9), drift="shared", **CAMERA)
    assert ((changes_of(segments)["start"] - 100).abs() <= 15).sum() >= 26
    assert segments.attrs["noise"] == pytest.approx(0.3, abs=0.03)
    assert segments["sigma"].median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("hurst", "frames", "components", "options"),
    [
        (0.2, 60, 2, {"drift": False}),
        (0.8, 100, 1, {}),
        (0.5, 20, 3, {"fixed": {"hurst": 0.5}}),
        (0.35, 50, 2, {"drift": False} | CAMERA),
    ],
)
@pytest.mark.subsample(4, rest="slow")
def test_false_alarms_keep_their_rate(hurst, frames, components, options):
    camera = {"noise": 0.4, "exposure": 1} if "noise" in options else {}
    paths = simulated.tracks(hurst, 500, frames, components=components, **camera)
    for alpha, least, most in (0.05, 5, 35), (0.2, 50, 115):
        segments = dfbm.change_points(simulated.table(paths), alpha, **options)
        assert least <= changes_of(segments)["track"].nunique() <= most


def test_several_changes_of_a_series_are_given_in_its_dates():
    stretches = [(300, 0.5, 1), (60, 0.5, 4), (300, 0.5, 1), (400, 0.15, 1)]
    days = pd.date_range("2020-01-01", periods=1061, tz="Europe/Paris")
    prices = pd.Series(np.exp(simulated.switching(1, stretches, components=1)[0, 0] / 100), days)
    segments = dfbm.change_points(prices, log=True)
    late = pd.DatetimeIndex(segments["start"]) - days[[0, 300, 360, 660]]
    assert (abs(late.days) <= [0, 3, 3, 30]).all()
    assert segments["stop"].iloc[-1] == days[-1]
    assert_allclose(segments["sigma"], [0.01, 0.04, 0.01, 0.01], rtol=0.25)


def test_increments_are_divided_between_their_rows():
    values = 5 + np.random.default_rng(1).normal(size=100) * np.repeat([1, 100], [40, 60])
    values[[10, 70]] = np.nan
    segments = dfbm.change_points(values, increments=True)
    assert segments[["start", "stop"]].values.tolist() == [[1, 40], [41, 100]]


def test_every_track_has_a_row_under_its_own_name():
    paths = simulated.tracks(0.5, 4, 40)
    paths[0, :, 10:] = paths[1, :, 1:] = np.nan
    paths[2, 0] = np.nan
    data = simulated.table(paths).assign(film="=a")
    segments = dfbm.change_points(data, 1e-4, path_column="film,particle")
    assert segments["track"].tolist() == [(name, "=a") for name in (10, 13, 16, 19)]
    assert segments["stop"].tolist() == [9, 0, 39, 39]
    assert segments["hurst"].isna().tolist() == [False, True, False, False]
    assert segments.attrs["tested"] == 2


def test_a_track_that_stops_dead_is_cut_there():
    (track,) = simulated.tracks(0.5, 1, 100)
    track[:, 60:] = track[:, 60:61]
    assert dfbm.change_points(track.T)["start"].tolist() == [0, 60]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 5}, "alpha must be"),
        ({"populations": 2}, "change_points does not go with populations"),
        ({"period": 5}, "change_points does not go with period"),
        ({"process": "ou"}, "any other parameters held with fixed"),
        ({"process": "liouville"}, "stationary increments"),
        ({"level": 0.1}, r"change_points\(\) got an unexpected keyword argument 'level'"),
    ],
)
def test_bad_options_get_one_clear_error(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dfbm.change_points(simulated.tracks(0.5, 1, 50), **options)


def test_heavy_tails_get_a_warning_and_true_changes_do_not(recwarn):
    dfbm.change_points(simulated.switching(20, [(50, 0.5, 1), (50, 0.5, 5)]))
    assert not recwarn
    steps = np.random.default_rng(1).standard_t(4, (20, 100))
    with pytest.warns(UserWarning, match="more tracks are split by chance than alpha says"):
        dfbm.change_points(steps.cumsum(axis=1))


def test_both_ends_of_a_pause_are_found():
    steps = np.random.default_rng(1).normal(size=(6, 200, 2))
    steps[:, 81:141] = 0
    segments = dfbm.change_points(steps.cumsum(axis=1), alpha=1e-3)
    for _, starts in segments.groupby("track")["start"]:
        assert (np.abs(starts.to_numpy()[:, None] - [80, 140]).min(axis=0) <= 1).all()
    assert len(segments) <= 3 * 6 + 1
