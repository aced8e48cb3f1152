"""Headers of several rows, rows that describe the columns, and names that look like data."""

import numpy as np
import pandas as pd
import pytest

import dfbm
from tests.files.known import assert_read, fbm, read_array

FRAMES = np.arange(60)
PATHS = (fbm(6, FRAMES, 0.7) + 200 + 60 * np.arange(6)[:, None]).round(4)
PARTS = ["head", "body", "tail"]
DAYS = pd.date_range("2020-01-01", periods=60)


def pose(*, scorer=True):
    likelihood = np.random.default_rng(1).uniform(0.9, 1, (3, 1, 60)).round(5)
    cells = np.concatenate([PATHS.reshape(3, 2, 60), likelihood], axis=1).reshape(9, 60).T
    levels = {"scorer": ["net"], "bodyparts": PARTS, "coords": ["x", "y", "likelihood"]}
    columns = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    return pd.DataFrame(cells, columns=columns if scorer else columns.droplevel(0))


def pose_forms(saved, tmp_path):
    yield pose()
    yield saved(pose())
    yield saved(pose(scorer=False), "two.csv", sep=";", decimal=",")
    pose(scorer=False).to_excel(tmp_path / "merged.xlsx")
    yield tmp_path / "merged.xlsx"


def test_a_pose_table_gives_every_coordinate(saved, tmp_path):
    for data in pose_forms(saved, tmp_path):
        account = assert_read(data, PATHS)
        assert "(head/x, head/y, body/x, body/y, tail/x, tail/y)" in account
        assert "head/likelihood" in account.partition("left out")[2]


@pytest.mark.parametrize(
    ("variable", "rows"),
    [
        ("head", [0, 1]),
        ("x", [0, 2, 4]),
        ("body/y", [3]),
        (("body", "y"), [3]),
        ("head,tail", [0, 1, 4, 5]),
        ("head,tail,x", [0, 4]),
        ([("head", "x"), ("tail", "y")], [0, 5]),
    ],
)
def test_names_select_what_they_say(saved, tmp_path, variable, rows):
    for data in pose_forms(saved, tmp_path):
        assert_read(data, PATHS[rows], variable=variable)


def test_a_pose_table_whose_later_headers_pandas_took_for_rows(saved):
    table = pd.read_csv(saved(pose()))
    assert_read(table, PATHS)
    assert_read(table, PATHS[2:4], variable="body")


def test_each_result_is_named_apart():
    names = dfbm.fit(pose(), each=True).hurst["column"].values
    assert names.tolist() == [f"{part}/{axis}" for part in PARTS for axis in "xy"]


@pytest.mark.parametrize("joint", ["_", "."])
def test_a_flattened_pose_table(saved, joint):
    table = pose(scorer=False)
    assert_read(saved(table.set_axis(table.columns.map(joint.join), axis=1), index=False), PATHS)


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("index", [None, "frame"])
def test_numbered_particles_over_their_coordinates(saved, swap, index):
    columns = pd.MultiIndex.from_product([[3, 7, 8], ["x", "y"]], names=["particle", "axis"])
    table = pd.DataFrame(PATHS.T, pd.Index(FRAMES, name=index), columns)
    table = table.swaplevel(axis=1) if swap else table
    for data in table, saved(table):
        assert_read(data, PATHS)
        assert_read(data, PATHS[2:4], variable="7")


def test_repeated_names_in_one_header_are_all_read_and_told_apart(saved):
    file = saved(pd.DataFrame(PATHS.T, columns=list("xyxyxy")), index=False)
    assert "x (1), y (2), x (3)" in assert_read(file, PATHS)


def test_a_ticker_does_not_select_its_unlike_quantities(saved):
    columns = pd.MultiIndex.from_product([["Close", "Open", "Volume"], ["AA", "LOW"]])
    table = pd.DataFrame(PATHS.T, DAYS, columns)
    for data in table, saved(table):
        assert_read(data, PATHS[:2], variable="Close")
        assert_read(data, PATHS[:1], variable="Close/AA")
        with pytest.raises(ValueError, match=r"different quantities.*Close/AA, Open/AA, Volume/AA"):
            read_array(data, variable="AA")


DATED = pd.DataFrame(PATHS[:2].T, DAYS).to_csv(header=False)


@pytest.mark.parametrize(
    "rows",
    [
        "yyyy-mm-dd,m3/s,m3/s\n",
        "20d,14n,14n\n",
        ",(m),(m)\ndate,float,float\n",
        "UTC,1,1\n",
        "latitude,45.25,46.5\nlongitude,-120.5,-121.75\n",
    ],
)
def test_rows_that_describe_the_columns_are_skipped_and_named(saved, rows):
    account = assert_read(saved("date,upper,lower\n" + rows + DATED), PATHS[:2])
    assert "upper, lower" in account
    assert "describe the columns" in account or "above the table" in account


def test_a_title_of_numbers_above_the_header(saved):
    assert_read(saved("1990,2020,12\ndate,upper,lower\n" + DATED), PATHS[:2])


@pytest.mark.parametrize(
    ("top", "rest"),
    [
        ("date,level\n2019-12-31,M\n", pd.Series(PATHS[0], DAYS).to_csv(header=False)),
        ("2019-12-31,M\n", pd.Series(PATHS[0], DAYS).to_csv(header=False)),
        ("t,level\n0,M\n", pd.Series(PATHS[0], FRAMES + 1).to_csv(header=False)),
        ("0,M\n", pd.Series(PATHS[0], FRAMES + 1).to_csv(header=False)),
        ("t,x,y\n0,M,M\n", pd.DataFrame(PATHS[:2].T, FRAMES + 1).to_csv(header=False)),
    ],
)
def test_a_word_in_the_first_row_does_not_drop_the_row(saved, top, rest):
    file = saved(top + rest)
    with pytest.raises(ValueError, match=r"column 2: 'M' is not a number.*--missing='M'"):
        read_array(file)
    paths = read_array(file, missing="M", variable=2)
    np.testing.assert_array_equal(paths[0], [np.nan, *PATHS[0]])


def long(names):
    return pd.DataFrame({"track": np.repeat(names, 60), "frame": [*FRAMES] * 6, "x": PATHS.ravel()})


@pytest.mark.parametrize(
    "names",
    [
        [f"#{number}" for number in range(1, 7)],
        [f"%{letter}" for letter in "abcdef"],
        ["#a", "#b", "cc", "dd", "ee", "ff"],
        ["aa", "bb", "cc", "dd", "#ee", "%ff"],
        ["1.1", "1.2", "1.3", "2.1", "2.2", "2.3"],
        ["1.1", "1.2", "1.9", "1.10", "1.11", "1.20"],
        ["1", "2", "7", "01", "02", "07"],
        ["INF", "AAPL", "AMZN", "MSFT", "NVDA", "TSLA"],
        ["GE", "NA", "IBM", "INF", "NAN", "TRUE"],
    ],
)
@pytest.mark.parametrize("order", [["track", "frame", "x"], ["frame", "x", "track"]])
def test_every_name_is_a_path_of_its_own(saved, names, order):
    table = long(names)[order]
    for data in (
        table,
        saved(table, index=False),
        saved(table.sort_values("frame"), "b", index=False),
    ):
        assert_read(data, PATHS, FRAMES)
    assert_read(saved(table.drop(columns="frame"), index=False), PATHS)


def test_a_ticker_named_inf_may_fill_the_first_rows(saved):
    values = fbm(2, np.arange(250))
    table = pd.DataFrame(values.T, pd.date_range("2020", periods=250), ["INF", "MSFT"])
    assert_read(saved(table.INF), values[:1])
    table = table.rename_axis(index="date", columns="ticker").unstack().rename("close")
    assert_read(saved(table), values)


def test_rows_that_are_commented_out_stay_comments(saved):
    lines = long(range(6)).to_csv(index=False).splitlines(keepends=True)
    text = "".join([*lines[:9], "#0,8,99.5\n", "# 9,1,2.5\n", "#1,7,12.5\n", *lines[9:]])
    assert "skipped 3 comments" in assert_read(saved(text), PATHS, FRAMES)
    rows = pd.DataFrame(PATHS[:, 1:]).to_csv(header=False, index=False).splitlines(keepends=True)
    assert_read(saved("#" + rows[0] + "#" + rows[1] + "".join(rows[2:])), PATHS[2:, 1:])


def test_a_whole_path_behind_a_mark_is_asked_about(saved):
    with pytest.raises(ValueError, match="rows of '6' begin as comments do"):
        read_array(saved(long(["1", "2", "3", "4", "5", "#6"]), index=False))


def test_numbers_held_as_text_are_numbers(saved, tmp_path):
    table = long(range(6))
    top = "track,frame,x\nTrack,Frame,X\nnone,none,(um)\n"
    as_read = pd.read_csv(saved(top + table.to_csv(index=False, header=False)))
    table.astype(str).to_parquet(tmp_path / "a.parquet")
    commas = table.assign(x=table.x.astype(str).str.replace(".", ","))
    mixed = pd.concat([table[:90].astype(str), table[90:]])
    for data in as_read[2:], tmp_path / "a.parquet", commas, mixed:
        assert_read(data, PATHS, FRAMES)
    assert "took the first 2 rows" in assert_read(as_read, PATHS, FRAMES)
    wide = pd.DataFrame(PATHS.T, DAYS, list("abcdef")).astype({"c": str})
    assert_read(wide, PATHS)
    wide.iloc[30, 2] = "lost"
    with pytest.raises(ValueError, match="row 31, column 4: 'lost' is not a number"):
        read_array(wide)
    assert np.isnan(read_array(wide, missing="lost")[2, 30])


def test_a_code_held_as_text_stays_a_label():
    assert_read(pd.DataFrame({"station": "00123", "level": PATHS[0]}, DAYS), PATHS[:1])
