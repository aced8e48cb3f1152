"""The figures of tracks, and of H against D, show each track where and as it was fitted."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dfbm
from tests.plot.particles import long_table, sped_up, walks
from tests.plot.test_labels import drawn

BROWNIAN = {"fixed": {"hurst": 0.5}}


def tracks(*arguments, **options):
    return dfbm.plot.tracks(*arguments, ax=Figure().subplots(), **options)


def diffusion(result):
    return dfbm.plot.diffusion(result, Figure().subplots())


def scattered(values):
    return values + 1000 * np.arange(len(values))[:, None, None]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("options", [{}, {"each": "track"}])
def test_tracks_lie_where_they_were_measured(options):
    values = scattered(walks(5, 30, 3))
    values[1, :, 2:] = np.nan  # too short to fit
    values[2, 1, 7] = np.nan
    values[3, :, 10:22] = np.nan
    ax = tracks(dfbm.fit(long_table(values), **options))
    first, lacks_y, with_gap, _ = (line.get_xydata().T for line in ax.lines)
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("4 tracks", "x", "y")
    assert_allclose(first, values[0, :2])
    assert_allclose(lacks_y, np.delete(values[2, :2], 7, axis=1))
    assert_allclose(with_gap, np.delete(values[3, :2], range(11, 22), axis=1))


def test_many_tracks_are_thinned_and_a_heap_is_moved_apart():
    values = walks(400, 8)
    assert tracks(dfbm.fit(long_table(scattered(values)))).get_title() == "300 of 400 tracks"
    ax = tracks(dfbm.fit(long_table(values)))
    assert ax.get_title() == "60 of 400 tracks, moved apart"
    assert_allclose(np.diff(ax.lines[-1].get_xydata().T), np.diff(values[-1]))
    assert np.std([line.get_xydata()[0] for line in ax.lines], axis=0).min() > 5


def test_the_colour_of_a_track_shows_its_hurst():
    values = walks(2, 200, 1)
    values[0, 0] = np.diff(values[0, 0], prepend=1)  # white noise, with H near 0
    values[1] = values[1].cumsum(axis=-1)  # smooth, with H near 1
    rough, smooth = tracks(dfbm.fit(long_table(values), each="track")).lines
    assert_allclose(rough.get_data(), [range(200), values[0, 0]])
    red, _, blue, _ = np.transpose([rough.get_color(), smooth.get_color()])
    assert (blue > red).tolist() == [True, False]


def test_populations_have_the_same_colours_in_every_panel():
    values = walks(20, 40)
    values[15:] *= 10
    fit = dfbm.fit(long_table(scattered(values)), populations=2, **BROWNIAN)
    ax = tracks(fit)
    assert [label[-3:] for label in legend(ax)] == ["75%", "25%"]
    slow, fast = (to_hex(handle.get_color()) for handle in ax.get_legend().legend_handles)
    assert [to_hex(line.get_color()) for line in ax.lines] == [slow] * 15 + [fast] * 5

    points = [bars.lines[0] for bars in diffusion(fit).containers]
    assert [to_hex(point.get_color()) for point in points] == [slow, fast]
    assert_allclose([point.get_xydata()[0] for point in points], [[0.5, 0.75], [50, 0.25]], 0.2)
    membership = dfbm.plot.fit(fit, ax=Figure().subplots(2, 2))[1]
    assert [bars.datavalues[-1] for bars in membership.containers] == [15, 5]


def test_segments_meet_at_a_mark_even_if_some_rows_are_filtered_out():
    values = scattered(walks(3, 61))
    values[1] = sped_up(values[1], 30, 100)
    table = long_table(values).rename(columns={"x": "$_^$"})
    reading = {"variable": "$_^$,y"}
    segments = dfbm.change_points(table, 0.001, **reading, **BROWNIAN)
    ax = tracks(segments[segments["sigma"] > 10], table, **reading)
    whole, fast, change = (line.get_xydata().T for line in ax.lines)
    assert_allclose(whole, values[1])
    assert_allclose(fast, values[1, :, 30:])
    assert_allclose(change, values[1, :, 30:31])
    assert ">$_^$<" in drawn(ax.figure)


def test_a_change_in_dated_increments_is_marked_at_its_date():
    days = pd.bdate_range("2024-01-01", periods=60)
    returns = pd.Series(np.diff(sped_up(walks(1, 61, 1), 30, 100)).ravel(), days)
    segments = dfbm.change_points(returns, 0.001, increments=True, **BROWNIAN)
    change = tracks(segments, returns, increments=True).lines[-1]
    assert list(change.get_xdata()) == [days[29]]


def segment_table(hurst, sigma):
    columns = {"track": range(len(hurst)), "start": 0, "stop": 9, "hurst": hurst, "sigma": sigma}
    columns |= {"hurst_low": hurst - 0.1, "hurst_high": np.minimum(hurst + 0.1, 1)}
    return pd.DataFrame(columns | {"sigma_low": sigma / 2, "sigma_high": sigma * 2})


def test_a_diffusion_that_runs_off_is_a_triangle_at_the_end_of_the_axis():
    hurst = np.append(np.linspace(0.2, 0.8, 20), [0.999, np.nan])
    ax = diffusion(segment_table(hurst, np.append(np.full(20, 2), [1e4, np.nan])))
    points, beyond = (line.get_xydata() for line in ax.lines[:2])
    assert (ax.get_title(), ax.get_xscale()) == ("H and D of 21 segments", "log")
    assert_allclose(points, np.column_stack([np.full(20, 2), hurst[:20]]))
    assert_allclose(beyond, [[ax.get_xlim()[1], 0.999]])
    assert ax.get_xlim()[1] < 20
    across, _ = ax.containers[0].lines[2]
    assert_allclose(np.array(across.get_segments())[..., 0], [[0.5, 8]] * 3)
    assert legend(ax) == ["1 beyond the axis", "H = ½", "typical 95% intervals"]


def test_with_a_fixed_hurst_the_tracks_are_counted():
    ax = diffusion(dfbm.fit(long_table(walks(12, 30)), each="track", **BROWNIAN))
    assert (ax.get_title(), ax.containers[0].datavalues.sum()) == (
        "D of 12 tracks, with H = 0.5",
        12,
    )


def test_what_cannot_be_drawn():
    segments = segment_table(np.array([0.5]), np.array([1.0]))
    table = long_table(walks(2, 20))
    for arguments, message in [
        ([np.zeros(9)], r"dfbm\.fit or dfbm\.change_points"),
        ([table], "has no column track"),
        ([segments[:0], table], "no segments"),
        ([segments], "need their data"),
        ([segments, table], "have no track 0"),
        ([dfbm.fit(table), table], "a fit has its own data"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tracks(*arguments)


def test_x_runs_across_though_the_table_has_y_first():
    x, y = np.random.default_rng(1).normal(size=(2, 40)).cumsum(axis=1) + np.c_[[0, 1000]]
    table = pd.DataFrame({"y": y, "x": x, "frame": range(40)})
    ax = dfbm.plot.tracks(dfbm.fit(table), ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert ax.get_ylim()[0] > 900
