"""Pivots, totals, times on top of arrays, unequal lengths and gaps."""

import numpy as np
import pandas as pd
import pytest

import dfbm
from tests.files.known import assert_read, fbm, read_array

STEPS = np.arange(41)
UNIT = STEPS / 40
PATHS = fbm(10, STEPS)
IDS = [3, 17, 25, 26, 40, 41, 90, 200, 201, 555]
ROWS = pd.DataFrame(PATHS).rename(index="run {}".format)


@pytest.mark.parametrize("name", ["t", "frame", "step"])
@pytest.mark.parametrize("ids", [IDS, IDS[::-1], range(10), range(1, 11), np.array(IDS) * 1.0])
@pytest.mark.parametrize("start", [0, 100 + np.arange(10.0) ** 2])
def test_a_pivot_whose_labels_are_numbers(saved, name, ids, start):
    table = pd.DataFrame(PATHS.T + start, pd.Index(STEPS, name=name), ids)
    for data in table, saved(table):
        assert_read(data, table.values.T, STEPS)


@pytest.mark.parametrize("name", ["particle", None])
def test_a_pivot_with_the_times_across(saved, name):
    table = pd.DataFrame(PATHS, pd.Index(IDS, name=name), 2 * STEPS)
    for data in table, saved(table), saved(table.rename(index="p{}".format), "words.csv"):
        assert_read(data, PATHS, 2 * STEPS)


def test_an_unnamed_index_of_times(saved):
    for table in pd.DataFrame(PATHS.T, UNIT**2), pd.Series(PATHS[0], UNIT**2):
        for data in table, saved(table):
            assert_read(data, np.atleast_2d(table.values.T), UNIT**2)


def test_plain_pandas_objects_read_as_their_arrays():
    assert_read(pd.DataFrame(PATHS), PATHS, UNIT)
    assert_read(pd.DataFrame(PATHS.T), PATHS, UNIT, transpose=True)
    assert_read(pd.Series(PATHS[0], name="x"), PATHS[:1], UNIT)
    kept = STEPS[STEPS % 7 != 3]
    assert_read(pd.Series(PATHS[0])[kept], PATHS[:1, kept], kept)


def test_a_count_of_steps_stays_an_index_where_it_was_released_as_one(saved):
    table = pd.DataFrame(PATHS.T, pd.Index(STEPS, name="step")).add_prefix("p")
    assert_read(saved(table), PATHS, UNIT, transpose=True)
    assert_read(saved(table.p0), PATHS[:1], UNIT)
    assert_read(saved(table.p0), PATHS[:1], STEPS, time_column="step")


def test_times_that_start_at_1(saved):
    table = pd.DataFrame(PATHS.T, pd.Index(STEPS + 1, name="t")).add_prefix("p")
    assert "less 1" in assert_read(saved(table), PATHS, STEPS)
    assert_read(saved(table[1:]), PATHS[:, 1:], STEPS[1:] + 1)


@pytest.mark.parametrize("times", [UNIT, STEPS * 1.0, UNIT**2])
def test_a_row_of_times_on_top_of_an_array(tmp_path, times):
    np.save(tmp_path / "a.npy", array := np.vstack([times, PATHS]))
    assert "times from the first row" in assert_read(tmp_path / "a.npy", PATHS, times)
    assert_read(array.T, PATHS, times, transpose=True)
    with pytest.raises(ValueError, match=r"first column looks like times.*give --transpose"):
        read_array(array.T)


def test_smooth_paths_that_rise_are_not_times():
    paths = fbm(3000, STEPS, 0.97)
    rising = np.flatnonzero((np.diff(paths) > 0).all(axis=1))
    assert len(rising) > 100
    for first in rising[:100]:
        assert read_array(paths[first : first + 9]).sizes["sample"] == 9


def with_rows(table, *names):
    return pd.concat(
        [table, table.agg([name.lower().replace("total", "sum") for name in names]).set_axis(names)]
    )


@pytest.mark.parametrize(
    "table",
    [
        with_rows(ROWS, "Total"),
        with_rows(ROWS, "Mean", "std"),
        with_rows(pd.DataFrame(PATHS), "sum"),
        with_rows(ROWS, "Total").iloc[np.roll(range(11), 1)],
        with_rows(ROWS, "sum").rename(index={"sum": "Somme"}),
        with_rows(ROWS, "mean").reset_index(drop=True),
        ROWS.assign(Total=ROWS.sum(axis=1)),
        pd.DataFrame(PATHS.T, pd.Index(UNIT, name="t")).assign(mean=PATHS.mean(axis=0)),
        with_rows(pd.DataFrame(PATHS.T, pd.Index(UNIT, name="t")).add_prefix("p"), "Total"),
    ],
)
def test_totals_are_left_out_and_named(saved, table):
    for data in table, saved(table):
        account = assert_read(data, PATHS, UNIT).lower()
        assert any(word in account.partition("left out")[2] for word in ("total", "sum", "mean"))


def test_columns_beside_a_header_of_times(saved):
    table = pd.DataFrame(PATHS, columns=UNIT**2)
    table.insert(0, "seed", np.array(IDS) * 7919)
    table.insert(1, "H", 0.3)
    assert_read(file := saved(table.assign(runtime=0.25), index=False), PATHS, UNIT**2)
    assert read_array(file).H == 0.3


def test_three_axes(tmp_path):
    many = fbm(200, UNIT).reshape(2, 100, 41)
    for array, lead in (
        (many, "H"),
        (many.swapaxes(0, 1), "component"),
        (np.moveaxis(many, 0, 2), "component"),
    ):
        np.save(tmp_path / "a.npy", array)
        assert_read(tmp_path / "a.npy", many, UNIT)
        assert read_array(tmp_path / "a.npy").dims[0] == lead


LENGTHS = [41, 12, 30, 41, 25, 9, 41, 40, 33, 20]
PADDED = np.where(np.array(LENGTHS)[:, None] > STEPS, PATHS, np.nan)
LISTED = [path[:length] for path, length in zip(PATHS, LENGTHS, strict=True)]


def lines(paths, separator=",", label=""):
    rows = (separator.join(map(repr, path.tolist())) for path in paths)
    return "".join(f"{label.format(number)}{row}\n" for number, row in enumerate(rows))


def test_unequal_lengths_in_every_form(saved, tmp_path):
    np.savez(tmp_path / "a.npz", *LISTED)
    for data in (
        LISTED,
        [path.tolist() for path in LISTED],
        [pd.Series(path) for path in LISTED],
        np.array(LISTED, dtype=object),
        np.ma.array(PATHS, mask=np.isnan(PADDED)),
        tmp_path / "a.npz",
        saved(lines(LISTED)),
        saved(lines(LISTED, " "), "spaces.txt"),
        saved(lines(LISTED, label="p{},"), "labels.csv"),
        saved(pd.DataFrame(PADDED), "empty.csv"),
        saved(pd.DataFrame(PADDED), "bare.csv", header=False, index=False),
    ):
        assert_read(data, PADDED, UNIT)
    assert_read(saved(lines(LISTED[1:])), PADDED[1:], UNIT)
    assert_read(saved(lines(LISTED[1:3])), PADDED[1:3, :30])


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "null", "#N/A", "N/A", "None", ".", "\\N"])
@pytest.mark.parametrize("decimal", [".", ","])
def test_each_spelling_of_a_gap(saved, gap, decimal):
    values = np.where(np.random.default_rng(1).random(PATHS.shape) < 0.3, np.nan, PATHS)
    values[:9, 0] = np.nan
    table = pd.DataFrame(values.T, pd.date_range("2024-01-01", periods=41)).add_prefix("p")
    assert_read(saved(table, na_rep=gap, sep=";", decimal=decimal), values)


MANY = fbm(400, STEPS)


def test_verify_fails_nan_and_empty_cells_by_name(saved):
    broken = MANY.copy()
    broken[300, 7] = np.nan
    for data in broken, saved(pd.DataFrame(broken)), [*broken[:-1], broken[-1, :30]]:
        report = dfbm.verify(data, hurst=0.3, horizon=40)
        assert report.outcome == "failed"
        assert "finite: NaN, infinity or overflow at t = 7" in str(report)


def test_verify_tests_the_complete_part_of_tracks_and_says_so():
    rng = np.random.default_rng(2)
    starts, lengths = rng.integers(0, 500, 400), rng.integers(25, 42, 400)
    rows = [(i, starts[i] + n, 50 + i + MANY[i, n]) for i in range(400) for n in range(lengths[i])]
    table = pd.DataFrame(rows, columns=["particle", "frame", "x"])
    report = dfbm.verify(table, hurst=0.3, relative=True)
    best = max(range(25, 42), key=lambda size: size * (lengths >= size).sum())
    assert (report.passed, report.samples) == (True, (lengths >= best).sum())
    assert f"at {best} times" in str(report)
    assert "of 400 paths with gaps or different lengths" in str(report)
    assert not dfbm.verify(table, hurst=0.4, relative=True).passed
    with pytest.raises(ValueError, match=r"too few in common.*--relative"):
        dfbm.verify(table, hurst=0.3)
    hurst, stderr = dfbm.estimate_hurst(table)
    assert abs(hurst - 0.3) < 3 * stderr < 0.04


@pytest.mark.parametrize("start", [0, 1])
def test_a_frame_with_no_times_is_read_the_way_its_paths_run(saved, start):
    paths = fbm(20, np.arange(100))[:, start:]
    for some in paths, paths[:3]:
        assert_read(pd.DataFrame(some), some)
        assert_read(pd.DataFrame(some.T), some)
        assert_read(saved(pd.DataFrame(some.T).add_prefix("path_"), index=False), some)
