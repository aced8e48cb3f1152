"""A Parquet file or folder reads as the DataFrame that wrote it."""

import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from dfbm.files.options import CallerNeeds
from tests.files.known import assert_read, fbm, read_array

PATHS = fbm(3, np.arange(48)) + 5
ONE = pd.DataFrame({"x": PATHS[0]})
FIT = CallerNeeds(free=True, summed=False)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_parts(frame, names, **options):
    """Write a frame in twelve parts, with these names."""
    for number, name in enumerate(names):
        file = Path("folder", name)
        file.parent.mkdir(parents=True, exist_ok=True)
        frame.iloc[4 * number : 4 * number + 4].to_parquet(file, **options)
    return "folder"


def assert_same(source, frame, **options):
    expected = read_array(frame, needs=FIT, **options)
    assert_read(source, expected.values, expected.t, needs=FIT, **options)


JOB = uuid.UUID(int=7)


@pytest.mark.parametrize(
    "name",
    [
        "part.{n}.parquet",
        "part-{n}",
        f"part-{{n:05}}-{JOB}-c000.snappy.parquet",
        "{n:08x}.parquet",
        "year={year}/month={month}/data_0.parquet",
        "batch={negative}/a.parquet",
        "day=2024-01-{day}%2000%3A00%3A00/a.parquet",
        "{year}/{month}/a.parquet",
    ],
)
def test_parts_are_read_in_their_order(name):
    names = [
        name.format(n=n, year=999 + n // 6, month=7 + n % 6, negative=n / 2 - 3, day=n + 10)
        for n in range(12)
    ]
    folder = write_parts(ONE, names, index=False)
    Path(folder, "_SUCCESS").touch()
    assert_read(folder, PATHS[:1], variable="x", time_column="none")


def test_a_key_is_no_path():
    dated = ONE.set_index(pd.date_range("2024-01-01", periods=48))
    folder = write_parts(dated, [f"a={n // 6}/b={n}/0.parquet" for n in range(12)])
    assert "left out columns a, b" in assert_read(folder, PATHS[:1])


def test_keys_name_the_paths():
    long = pd.DataFrame({"t": np.tile(np.arange(48), 3), "x": PATHS.ravel()})
    long = long.assign(ticker=np.repeat(["A/B", "INF", "Z z"], 48), half=long.t // 24)
    long.to_parquet("folder", partition_cols=["half", "ticker"])
    paths = read_array("folder", variable="x")
    np.testing.assert_array_equal(paths, PATHS)
    assert paths.encoding["provenance"].names["ticker"].tolist() == ["A/B", "INF", "Z z"]


def test_a_null_key_comes_last():
    keys = [*range(11), "__HIVE_DEFAULT_PARTITION__"]
    folder = write_parts(ONE, [f"k={key}/a.parquet" for key in keys], index=False)
    assert_read(folder, PATHS[:1], variable="x", time_column="none")


def test_parts_whose_order_is_not_known():
    rng = np.random.default_rng(1)
    names = [f"{rng.bytes(16).hex()}-0.parquet" for _ in range(12)]
    with pytest.raises(ValueError, match=r"order of the parts .* is not known"):
        read_array(write_parts(ONE, names, index=False))
    dated = ONE.set_index(pd.date_range("2024-01-01", periods=48))
    for frame in ONE, dated:
        assert_same(write_parts(frame, names), frame)


def test_parts_with_names_of_their_own_are_warned_of():
    with pytest.warns(UserWarning, match="in the order of their names"):
        assert_read(write_parts(ONE, "abcdefghijkl", index=False), PATHS[:1])


def test_parts_whose_schemas_differ():
    frame = pd.DataFrame({"t": np.arange(48), "p1": PATHS[0], "p2": PATHS[1]})
    frame.loc[:3, ["p1", "p2"]] = [5, np.nan]
    folder = write_parts(frame, [f"{n}.parquet" for n in range(12)], index=False)
    frame.iloc[:4, [1, 0]].astype("int32").to_parquet("folder/0.parquet", index=False)
    assert_read(folder, frame[["p1", "p2"]].T, np.arange(48), needs=FIT)
    frame[:4].astype(str).to_parquet("folder/0.parquet", index=False)
    with pytest.raises(ValueError, match="cannot be read as one Parquet table"):
        read_array(folder)


@pytest.mark.subsample(2, rest="slow")
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(48),
        pd.RangeIndex(1, 49),
        pd.RangeIndex(10, 250, 5),
        pd.RangeIndex(0, 96, 2, name="t"),
        pd.RangeIndex(1950, 1998, name="year"),
        pd.Index(np.delete(np.arange(50), [7, 20])),
        pd.Index(np.arange(48) ** 1.5, name="time"),
        pd.period_range("2001-01", periods=48, freq="M"),
        pd.date_range("2024-03-01", periods=48, tz="Europe/Berlin"),
        pd.to_timedelta(np.arange(48) ** 2, "s"),
        pd.MultiIndex.from_product([["a", "b"], np.arange(24) / 2]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_every_kind_of_index(index):
    frame = ONE.set_index(index)
    frame.to_parquet("a.parquet")
    assert_same("a.parquet", frame)
    assert_same(write_parts(frame, [f"part.{n}.parquet" for n in range(12)]), frame)


def test_arrow_gives_each_part_the_range_of_the_whole():
    frame = ONE.set_index(pd.RangeIndex(0, 96, 2, name="t"))
    limits = {"max_rows_per_file": 4, "max_rows_per_group": 4, "use_threads": False}
    ds.write_dataset(pa.Table.from_pandas(frame), "folder", format="parquet", **limits)
    assert_read("folder", PATHS[:1], np.arange(0, 96, 2), needs=FIT)


def test_columns_of_numbers_or_of_several_levels():
    rows = pd.DataFrame(PATHS, columns=np.arange(48) ** 2 / 4)
    rows.to_parquet("a.parquet")
    assert_read("a.parquet", PATHS, rows.columns)
    columns = pd.MultiIndex.from_tuples([("head", "x"), ("head", "y"), ("tail", "x")])
    pose = pd.DataFrame(PATHS.T, pd.RangeIndex(48, name="frame"), columns)
    pose.to_parquet("a.parquet")
    assert_read("a.parquet", PATHS[:2], variable="head")


@pytest.mark.slow
def test_periods_in_a_fresh_process():
    ONE.assign(date=pd.period_range("2001", periods=48, freq="Q")).to_parquet("a.parquet")
    code = "import dfbm; print(dfbm.fit('a.parquet'))"
    assert "in days since 2001-01-01" in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )


def test_numbered_parts_may_each_have_a_random_name():
    Path("delta").mkdir()
    for number in range(12):
        name = f"part-{number:05}-{uuid.UUID(int=2**127 - 10**30 * number)}-c000.parquet"
        ONE[4 * number : 4 * number + 4].to_parquet(f"delta/{name}", index=False)
    assert_read("delta", PATHS[:1])


def test_partitions_by_month_follow_the_calendar_or_the_dates():
    days = pd.date_range("2010-01-01", periods=48, freq="7D")
    ONE.assign(month=days.strftime("%b")).to_parquet("names", partition_cols=["month"], index=False)
    assert_read("names", PATHS[:1])
    days += pd.Timedelta(days=182)
    ONE.assign(date=days, month=days.month).to_parquet(
        "dated", partition_cols=["month"], index=False
    )
    assert_read("dated", PATHS[:1])


def test_parts_that_are_named_as_tracks_are_warned_of():
    Path("tracks").mkdir()
    for number, path in enumerate(PATHS):
        pd.DataFrame({"x": path}).to_parquet(f"tracks/track_{number}.parquet")
    with pytest.warns(UserWarning, match="joined end to end"):
        read_array("tracks")
