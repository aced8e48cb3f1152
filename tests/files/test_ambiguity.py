"""A table is read only if the reading accounts for all of it. Otherwise the refusal gets there."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import dfbm
from tests.files.known import assert_read, fbm, read_array

RNG = np.random.default_rng(5)
FRAMES = np.arange(40)
X = (fbm(20, FRAMES, 0.35) + RNG.uniform(50, 400, (20, 1))).round(4)
Y = (fbm(20, FRAMES, 0.35, seed=2) + RNG.uniform(50, 400, (20, 1))).round(4)
TRACKS = pd.DataFrame(
    {
        "x": X.ravel(),
        "y": Y.ravel(),
        "frame": np.tile(FRAMES, 20),
        "track": np.repeat(range(1, 21), 40),
        "light": RNG.uniform(3000, 5000, 800).round(1),
    }
)
WALK = (100 + fbm(6, np.arange(240), 0.5)).round(2)
MONTHS = pd.date_range("1990-01-01", periods=240, freq="MS")
BARE = {"header": False, "index": False}


def bars():
    close, spread = WALK[0], np.abs(RNG.normal(size=(2, 240))).round(2)
    start = np.append(100, close[:-1])
    high = np.maximum(start, close) + spread[0]
    low = np.minimum(start, close) - spread[1]
    volume = RNG.integers(10**6, 10**7, 240)
    return (
        pd.DataFrame(np.c_[start, high, low, close])
        .assign(volume=volume)
        .set_axis(range(5), axis=1)
    )


BARS = bars()
RECORD = pd.DataFrame(
    {
        0: MONTHS.year,
        1: MONTHS.month,
        2: (MONTHS.year + (MONTHS.month - 0.5) / 12).values.round(3),
        3: WALK[0],
        4: -1,
        5: 1,
    }
)


def refusal(data, **options):
    with pytest.raises(ValueError, match="--") as caught:
        read_array(data, **options)
    return str(caught.value)


def first_option(message, flag):
    """Return the value that a message suggests for an option."""
    return shlex.split(re.search(rf"{flag}[ =](\S+?)[,;]?(?:\s|$)", message)[1])[0]


def forms(saved, table):
    """Yield a table without its names, and the number by which options know its first column."""
    counted = table.set_axis(range(table.shape[1]), axis=1).reset_index(drop=True)
    yield saved(table, **BARE), 1
    yield saved(table, "spaces.txt", sep=" ", **BARE), 1
    yield saved(counted, index=False), 1
    yield saved(counted.rename(columns=lambda number: f"V{number + 1}"), index=False), 1
    yield counted, 0
    yield table.to_numpy(float), 1


@pytest.mark.parametrize("order", [["track", "frame"], ["frame", "track"]])
def test_a_bare_table_of_tracks_is_read_at_the_second_try(saved, order):
    for data, first in forms(saved, TRACKS.sort_values(order)):
        message = refusal(data).replace(" V", " ")
        assert first_option(message, "--path-column") == str(first + 3)
        assert first_option(message, "--time-column") == str(first + 2)
        columns = {
            "path_column": first + 3,
            "time_column": first + 2,
            "variable": [first, first + 1],
        }
        assert_read(data, np.vstack([X, Y]), FRAMES, **columns)


@pytest.mark.parametrize(
    "options", [{"variable": "1"}, {"path_column": 4}, {"time_column": 3}, {"transpose": True}]
)
def test_half_an_answer_is_not_enough(saved, options):
    refusal(saved(TRACKS, **BARE), **options)


def test_the_unnamed_frames_of_a_given_path_put_its_rows_in_order(saved):
    shuffled = saved(TRACKS.sample(frac=1, random_state=1), **BARE)
    assert_read(shuffled, X, FRAMES, path_column=4, variable=1)
    assert_read(saved(TRACKS, **BARE), X, (FRAMES + 1) / 40, path_column=4, variable=1)


@pytest.mark.parametrize(
    "table",
    [
        RECORD,
        RECORD[[0, 1, 3]],
        RECORD.round().astype(int),
        BARS,
        BARS[[0, 1, 2, 3]],
        BARS[[0, 3, 4]],
    ],
)
def test_unlike_columns_without_names_are_asked_about(saved, table):
    column = list(table).index(3)
    for data, first in forms(saved, table):
        assert "--variable" in refusal(data)
        assert_read(data, [table[3]], variable=first + column)


def test_a_shuffled_table_is_still_no_matrix_of_paths(saved):
    for data, _ in forms(saved, TRACKS.sample(frac=1, random_state=1)):
        refusal(data)


def test_dated_bars_without_names_are_asked_about(saved):
    for table in BARS, BARS[[0, 1, 2, 3]]:
        file = saved(table.set_index(MONTHS), header=False)
        assert "--variable" in refusal(file)
        assert_read(file, WALK[:1], variable=5)


def test_paths_down_the_columns_of_a_bare_table_are_asked_about(saved):
    for names in False, list("abcdef"):
        file = saved(pd.DataFrame(WALK.T), header=names, index=False)
        assert "--transpose" in refusal(file)
        assert_read(file, WALK, transpose=True)
        assert_read(file, WALK, axes="t,sample")
        assert_read(file, WALK.T, axes=["sample", "t"])


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.97])
@pytest.mark.parametrize("shape", [(16, 3), (20, 60), (200, 5), (200, 64)])
def test_true_paths_are_never_asked_about(saved, hurst, shape):
    count, size = shape
    for seed in range(3):
        paths = fbm(count, np.arange(size), hurst, seed)
        ends = np.argsort(paths[:, -1])
        spread = paths + np.sort(RNG.uniform(0, 900, count))[:, None]
        for values in paths, paths[ends], spread, (10 * paths).round(), np.exp(paths / size**hurst):
            assert_read(values, values, horizon=1)
            assert read_array(saved(pd.DataFrame(values), index=False), horizon=1).shape == shape


def test_a_refusal_shows_the_first_rows_under_the_numbers_of_their_columns(saved):
    _, *table = refusal(saved(RECORD, sep=";", **BARE)).splitlines()
    assert [line.split() for line in table[:2]] == [
        ["column", "1", "2", "3", "4", "5", "6"],
        ["row", "1", "1990", "1", "1990.042", "100.0", "-1", "1"],
    ]
    wide = pd.DataFrame(np.ones((3, 40))).add_prefix("\x1b[2J" + "long" * 9)
    _, numbers, names, *_ = refusal(wide, variable="absent").splitlines()
    assert numbers.split()[-3:] == ["11", "…", "40"]
    assert names.isprintable()


def test_every_column_that_is_left_out_has_a_reason(saved):
    table = TRACKS.assign(t=TRACKS.frame / 2, z=0.0, note="fine", spot_id=range(800))
    account = assert_read(saved(table, index=False), np.vstack([X, Y]))
    for reason in "frame (other times)", "z (constant)", "note (words)", "light (another quantity)":
        assert reason in account
    assert "spot_id (labels)" in account
    assert "(not chosen)" in assert_read(table, X, variable="x")


@pytest.mark.parametrize("name", ["fish", "name"])
@pytest.mark.parametrize("label", ["f{}".format, int])
def test_tracks_that_follow_one_another_are_not_joined(saved, name, label):
    table = pd.DataFrame({name: TRACKS.track.map(label), "t": range(800), "depth": TRACKS.x})
    file = saved(table, index=False)
    assert name in refusal(file, variable="depth")
    assert len(read_array(file, variable="depth", path_column=name)) == 20
    assert_read(file, X.reshape(1, -1), variable="depth", path_column="none")


@pytest.mark.parametrize("order", [["x", "y", "frame"], ["frame", "x", "y"]])
def test_tracks_whose_frames_start_anew_are_not_joined(saved, order):
    file = saved(TRACKS[order], **BARE)
    assert "starts anew" in refusal(file, variable=order.index("x") + 1)
    assert_read(file, X.reshape(1, -1), variable=order.index("x") + 1, path_column="none")


def test_a_mean_beside_its_uncertainty_is_no_summary(saved):
    table = pd.DataFrame({"mean": WALK[0], "spread": 1 + WALK[1] / 100}, MONTHS)
    assert "mean, spread" in refusal(saved(table))


def test_a_station_number_beside_dates_is_no_path(saved):
    table = pd.DataFrame({"site_no": 1646500, "date": MONTHS, "flow": WALK[0], "cd": "A"})
    assert_read(saved(table, index=False), WALK[:1])


def test_rain_is_not_pooled_with_temperatures():
    weather = {"Lampo": RNG.normal(15, 4, 240), "Sade": RNG.gamma(0.3, 10, 240)}
    assert "different quantities" in refusal(pd.DataFrame(weather, MONTHS), increments=True)


def test_columns_named_as_series_are_not_taken_for_times(saved):
    steps = np.diff(WALK)
    file = saved(
        pd.DataFrame(steps.T, columns=[f"{letter}stad" for letter in "abcdef"]), index=False
    )
    assert "named as series" in refusal(file)
    assert_read(saved(pd.DataFrame(steps.T).add_prefix("path_"), index=False), steps)


def test_the_dated_returns_of_related_series_are_not_read_along_the_rows(saved):
    returns = RNG.normal(size=240) + RNG.normal(size=(10, 240)) / 2
    table = pd.DataFrame(returns.T, MONTHS, [letter * 3 for letter in "BCDEFGHIJK"])
    assert_read(saved(table), returns.cumsum(axis=1), increments=True)
    numbered = table.set_axis(range(10), axis=1).add_prefix("asset_")
    assert "--transpose" in refusal(numbered, increments=True)
    assert_read(numbered, returns.cumsum(axis=1), increments=True, transpose=True)


def test_a_label_that_marks_no_jumps_is_left_out():
    table = pd.DataFrame({"phase": np.repeat(list("abcd"), 60), "t": range(240), "depth": WALK[0]})
    assert_read(table, WALK[:1])


def test_tracks_numbered_anew_in_each_film_are_not_joined():
    table = TRACKS[["x"]].assign(film=(TRACKS.track - 1) // 4, track=(TRACKS.track - 1) % 4)
    assert "--path-column film,track" in refusal(table)
    assert_read(table, X, path_column="film,track")


def test_a_track_that_splits_is_named():
    branch = TRACKS[(TRACKS.track == 3) & (TRACKS.frame > 25)].assign(x=1.5)
    message = refusal(pd.concat([TRACKS, branch]))
    assert re.search(r"track 3 has two rows at frame 26, and 1 of 20 .* splits", message)


def test_one_column_cannot_have_two_roles():
    with pytest.raises(ValueError, match="two roles to column frame"):
        read_array(TRACKS, path_column="frame", time_column=3)


def test_a_column_named_t_may_be_a_ticker_or_a_temperature(saved):
    table = pd.DataFrame(WALK[:3].T, MONTHS, ["T", "ALL", "INF"])
    for data in table, saved(table):
        assert_read(data, WALK[:3])
    assert_read(table.assign(SUM=table.sum(axis=1)), WALK[:3])
    exact = 15 + fbm(2, np.arange(240), 0.5)
    assert "goes up and down" in refusal(pd.DataFrame({"T": exact[0], "humidity": exact[1]}))


KEPT = np.r_[0:20, 23:90, 91:150, 160:240]


@pytest.mark.parametrize("name", [None, "Bild"])
def test_a_first_column_that_skips_rows_gives_the_times(saved, name):
    table = pd.DataFrame({"x": WALK[0], "y": WALK[1]}).rename_axis(name).iloc[KEPT]
    assert_read(saved(table), WALK[:2, KEPT], KEPT)
    assert_read(saved(table), WALK[:1, KEPT], KEPT, variable="x")
    assert_read(saved(table.x), WALK[:1, KEPT], KEPT)


def test_an_uneven_first_column_of_unknown_name_is_asked_about(saved):
    ages = np.cumsum(RNG.uniform(0.5, 3, 240)).round(2)
    file = saved(pd.DataFrame({"age": ages, "d18O": WALK[0]}), index=False)
    assert "--time-column age" in refusal(file, variable="d18O")
    assert_read(file, WALK[:1], ages, variable="d18O", time_column="age")


@pytest.mark.parametrize("steps", [np.arange(240), np.r_[0:220, 230:250], np.arange(-5, 235)])
@pytest.mark.parametrize("name", ["step", None])
def test_the_three_functions_take_the_same_columns(saved, steps, name):
    file = saved(pd.DataFrame({"x": WALK[0]}, pd.Index(steps, name=name)))
    from_array = dfbm.estimate_hurst(WALK[0], times=steps - steps[0])
    assert dfbm.estimate_hurst(file).hurst == pytest.approx(from_array.hurst)
    assert dfbm.fit(file).hurst == pytest.approx(dfbm.fit(WALK[0], times=steps).hurst)
    if name and steps[0] == 0:
        for result in dfbm.fit(file), dfbm.verify(file, hurst=0.5, relative=True):
            assert "times from column step" in result.to_dict()["read"]


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("XML", '<?xml version="1.0"?>\n<Tracks>\n <spot t="1" x="0.5" />\n</Tracks>\n'),
        ("XML", "<data>\n<x>0.5</x>\n</data>"),
        ("HTML", "<!DOCTYPE html>\n<html><body>404</body></html>\n"),
        ("JSON", TRACKS.to_json()),
        ("JSON", TRACKS.to_json(orient="records", lines=True)),
        ("JSON", "[\n 0.5,\n 0.25,\n 1.5\n]\n"),
    ],
    ids=lambda text: text[:12],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_markup_is_refused_by_its_name(tmp_path, language, text, encoding):
    (tmp_path / "data").write_text(text, encoding)
    with pytest.raises(ValueError, match=f"is {language}, which"):
        read_array(tmp_path / "data")


@pytest.mark.parametrize("top", ["<DATE>,<CLOSE>\n", '{"seed": 1}\ndate,close\n', "[Data]\nd,c\n"])
def test_a_table_that_only_begins_like_markup_is_read(saved, top):
    assert_read(saved(top + pd.Series(WALK[0], MONTHS).to_csv(header=False)), WALK[:1])


def test_spots_without_a_track_are_no_track():
    lost = TRACKS.sample(15, random_state=1).assign(track=-1, frame=range(15))
    table = pd.concat([TRACKS, lost], ignore_index=True)
    with pytest.raises(ValueError, match="give --missing=-1"):
        read_array(table)
    assert_read(table, np.vstack([X, Y]), missing=-1)


def test_an_index_counts_time_after_dropna_but_not_after_a_filter(saved):
    path = 100 + fbm(1, np.arange(900), 0.7)[0]
    rows = np.flatnonzero(np.random.default_rng(0).random(900) < 0.5)
    filtered = pd.DataFrame({"symbol": "A", "price": path[: len(rows)]}, rows)
    for data in filtered, filtered.price, saved(filtered):
        assert dfbm.fit(data).hurst == pytest.approx(dfbm.fit(path[: len(rows)]).hurst)
    dropped = filtered.assign(price=path[rows])
    for data in dropped, dropped.price, saved(dropped):
        assert dfbm.fit(data).hurst == pytest.approx(dfbm.fit(path[rows], times=rows).hurst)


def test_frames_by_atoms_by_coordinates_are_asked_about():
    positions = np.stack([X, Y]).T
    with pytest.raises(ValueError, match="give --axes t,sample,component"):
        dfbm.fit(positions)
    hurst = dfbm.fit(positions, axes="t,sample,component").hurst
    assert hurst == pytest.approx(dfbm.fit(np.vstack([X, Y])).hurst)


def test_an_index_of_increments_that_skips_a_few_rows_marks_missing_ones():
    noise = np.diff(fbm(1, np.arange(501), 0.8)[0])
    gapped = np.where(np.arange(500) % 11 == 5, np.nan, noise)
    expected = dfbm.fit(gapped, increments=True).hurst
    assert dfbm.fit(pd.Series(gapped).dropna(), increments=True).hurst == pytest.approx(expected)
    rows = np.random.default_rng(0).geometric(0.5, 500).cumsum()
    expected = dfbm.fit(noise, increments=True).hurst
    assert dfbm.fit(pd.Series(noise, rows), increments=True).hurst == pytest.approx(expected)
