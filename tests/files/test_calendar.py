"""Dates in parts, grids of years by months, times of day, and increments that skip a step."""

import calendar

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from tests.files.known import assert_read, fbm, read_array

VALUES = fbm(2, np.arange(480), 0.7).round(3)
NOISE = np.diff(fbm(1, np.arange(481), 0.8)[0])
DAYS = pd.date_range("2011-06-01", periods=480)
HOURS = pd.date_range("2011-12-25", periods=480, freq="h")
WEEKS = pd.date_range("2011-06-06", periods=480, freq="7D")
MONTHS = pd.date_range("1950-01-01", periods=480, freq="MS")
QUARTERS = pd.date_range("1850-01-01", periods=480, freq="QS")
NAMES = list(calendar.month_abbr)[1:]


def unit_times(stamps):
    return np.asarray((stamps - stamps[0]) / (stamps[-1] - stamps[0]))


PARTS = [
    (DAYS, {"YEAR": DAYS.year, "DOY": DAYS.day_of_year}),
    (DAYS, {"year": DAYS.year, "day": DAYS.day_of_year}),
    (DAYS, {"YEAR": DAYS.year, "MO": DAYS.month, "DY": DAYS.day}),
    (DAYS, {"Tag": DAYS.day, "Monat": DAYS.month, "Jahr": DAYS.year}),
    (DAYS, {"year": DAYS.year, "month": DAYS.month, "yday": DAYS.day_of_year}),
    (DAYS, {"date": DAYS, "year": DAYS.year, "month": DAYS.month, "doy": DAYS.day_of_year}),
    (HOURS, {"YY": HOURS.year, "MM": HOURS.month, "DD": HOURS.day, "hh": HOURS.hour, "mm": 0}),
    (HOURS, {"Year": HOURS.year, "DoY": HOURS.day_of_year, "Hour": HOURS.hour}),
    (HOURS, {"date": HOURS.normalize(), "HR": HOURS.hour + 1}),
    (HOURS, {"date": HOURS.normalize(), "clock": HOURS.time}),
    (WEEKS, {"year": WEEKS.isocalendar().year.values, "week": WEEKS.isocalendar().week.values}),
    (MONTHS, {"Year": MONTHS.year, "Month": MONTHS.strftime("%b")}),
    (MONTHS, {"Year": MONTHS.year, "Period": MONTHS.strftime("M%m")}),
    (MONTHS, {"SEAS": ["DJFMAMJJASONDJ"[m - 1 : m + 2] for m in MONTHS.month], "YR": MONTHS.year}),
    (MONTHS, {"month": MONTHS.strftime("%Y%m").astype(int)}),
    (QUARTERS, {"yr": QUARTERS.year, "qtr": QUARTERS.quarter}),
]


@pytest.mark.parametrize(("stamps", "parts"), PARTS, ids=[",".join(p) for _, p in PARTS])
def test_the_parts_of_a_date_are_one_time(saved, stamps, parts):
    table = pd.DataFrame(parts | {"TEMP": VALUES[0]})
    for data in table, saved(table, index=False):
        assert_read(data, VALUES[:1], unit_times(stamps))
    both = pd.concat([table.assign(station="a"), table.assign(station="b", TEMP=VALUES[1])])
    assert_read(both, VALUES, unit_times(stamps))


@pytest.mark.parametrize("names", [("rok", "miesiac"), ("year", "miesiac")])
def test_parts_with_unknown_names_are_asked_about(saved, names):
    table = pd.DataFrame({names[0]: MONTHS.year, names[1]: MONTHS.month, "value": VALUES[0]})
    with pytest.raises(ValueError, match=f"parts of a date; if so, give --time-column {names[0]},"):
        read_array(table)
    assert_read(table, VALUES[:1], unit_times(MONTHS), time_column=",".join(names))
    bare = saved(table, header=False, index=False)
    assert_read(bare, VALUES[:1], unit_times(MONTHS), time_column="1,2")


def test_a_bare_record_that_skips_months_is_not_closed_up(saved):
    table = pd.DataFrame({"y": MONTHS.year, "m": MONTHS.month, "v": VALUES[0]}).drop([7, 8])
    file = saved(table, header=False, index=False)
    with pytest.raises(ValueError, match="give --time-column 1,2, and if not, --time-column none"):
        read_array(file, variable=3)
    assert_read(file, [table.v], unit_times(MONTHS.delete([7, 8])), time_column="1,2")


def test_years_may_be_given_as_the_paths():
    table = pd.DataFrame({"year": np.repeat([2020, 2021], 240), "day": [*range(1, 241)] * 2})
    assert_read(table.assign(x=VALUES[0]), VALUES[0].reshape(2, -1), path_column="year")


def test_a_day_that_is_the_value_or_a_count_is_no_part_of_a_date():
    melt = (120 + VALUES[0] / 3).round()
    assert_read(pd.DataFrame({"year": range(1500, 1980), "doy": melt}), [melt])
    counted = pd.DataFrame({"year": DAYS.year, "day": range(1, 481), "x": VALUES[0] + 5})
    assert_read(counted, VALUES[:1] + 5, range(1, 481))


GRID = pd.DataFrame(VALUES[0].reshape(-1, 12), pd.Index(range(1950, 1990), name="Year"), NAMES)
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


@pytest.mark.parametrize(
    "table",
    [
        GRID,
        GRID[::-1],
        GRID.rename_axis(None),
        GRID.assign(Annual=GRID.mean(axis=1), DJF=0.5),
        GRID.set_axis(GERMAN.split(), axis=1),
        GRID.T.rename_axis("Month"),
    ],
)
def test_a_grid_of_years_by_months_is_one_series(saved, table):
    for data in table, saved(table):
        assert "a grid" in assert_read(data, VALUES[:1], unit_times(MONTHS))


def test_other_grids(saved):
    quarters = pd.DataFrame(VALUES[0].reshape(-1, 4), range(1850, 1970), ["Q1", "Q2", "Q3", "Q4"])
    assert_read(quarters, VALUES[:1], unit_times(QUARTERS))
    other = GRID * 0 + VALUES[1].reshape(-1, 12)
    assert_read(saved(pd.concat({"a": GRID, "b": other}, names=["station"])), VALUES)
    assert_read(GRID, VALUES[:1, 1::12], variable="Feb")


def test_a_grid_without_the_names_of_months_is_asked_about(saved):
    numbered = GRID.set_axis(range(1, 13), axis=1)
    for data in numbered, saved(numbered), saved(GRID, "bare.txt", header=False, sep=" "):
        with pytest.raises(ValueError, match="may be their months; if so, give --axes year,month"):
            read_array(data)
        assert_read(data, VALUES[:1], unit_times(MONTHS), axes="year,month")
        assert_read(data, GRID.values.T, axes="t,sample")
    assert_read(GRID.reset_index().to_numpy(), VALUES[:1], axes="year,month")


def test_twelve_paths_by_year_are_no_grid(saved):
    paths = fbm(12, np.arange(100), 0.5)
    table = pd.DataFrame(paths.T, pd.Index(range(1900, 2000), name="year"), range(1, 13))
    assert_read(table, paths)
    assert_read(table.rename_axis(columns="plot").stack().rename("value"), paths)


def test_a_grid_under_its_first_and_last_year(saved):
    file = saved(" 1950 1989\n" + GRID.to_csv(header=False, sep=" "))
    assert_read(file, VALUES[:1], axes="year,month")


def test_a_grid_of_months_by_days_is_refused():
    table = pd.DataFrame(VALUES[0, :465].reshape(15, 31), columns=range(1, 32)).add_prefix("d")
    table.insert(0, "month", MONTHS.month[:15])
    table.insert(0, "year", MONTHS.year[:15])
    with pytest.raises(ValueError, match="a column for each day"):
        read_array(table)


def test_durations_and_times_of_day_in_a_header_or_a_column(saved, tmp_path):
    elapsed = pd.to_timedelta(np.arange(40) ** 2, "s")
    paths = fbm(20, np.arange(40) ** 2)
    for stamps in elapsed, (pd.Timestamp("2020-01-01 09:30") + elapsed).time:
        rows = pd.DataFrame(paths, columns=stamps)
        days = rows.set_axis(DAYS[:20])
        columns = pd.DataFrame({"time": stamps, "x": paths[0]})
        columns.to_parquet(tmp_path / "a.parquet")
        for data in rows, saved(rows), days, rows.T:
            assert_read(data, paths, unit_times(elapsed))
        for data in columns, columns.set_index("time").x, tmp_path / "a.parquet":
            assert_read(data, paths[:1], unit_times(elapsed))
        assert_read(paths, paths, unit_times(elapsed), times=stamps)


SKIPPED = np.isin(np.arange(480), [5, 30, 31, 32, 200, *range(300, 340), 470])
GAPPED = np.where(SKIPPED, np.nan, NOISE)


@pytest.mark.parametrize(
    "stamps",
    [
        MONTHS,
        pd.date_range("1950", periods=480, freq="BME"),
        QUARTERS,
        WEEKS,
        DAYS,
        HOURS,
        DAYS.tz_localize("Europe/Berlin"),
        pd.Index(range(1500, 1980), name="year"),
        pd.Index(np.round(1950 + (np.arange(480) + 0.5) / 12, 3), name="year"),
    ],
    ids=lambda stamps: str(stamps[1]),
)
def test_a_skipped_step_is_a_missing_increment(stamps):
    series = pd.Series(NOISE, stamps)[~SKIPPED]
    for estimate in dfbm.fit, dfbm.estimate_hurst:
        expected = estimate(GAPPED, increments=True).hurst
        assert estimate(series, increments=True).hurst == pytest.approx(expected, abs=2e-4)
    account = dfbm.fit(series, increments=True).to_dict()["read"]
    assert "with 46 steps missing" in account
    assert "count as time" not in account


WORKING_DAYS = pd.bdate_range("2011-01-03", periods=500).delete(
    [*range(9, 500, 33), *range(80, 84)]
)
TRADING_HOURS = pd.date_range("2011-01-03 09:00", periods=481, freq="bh")


@pytest.mark.parametrize(
    "stamps",
    [
        WORKING_DAYS[:480],
        TRADING_HOURS[:480],
        pd.Index(WORKING_DAYS[:480].as_unit("s").asi8, name="timestamp"),
        DAYS[0] + pd.to_timedelta(np.random.default_rng(1).exponential(size=480).cumsum(), "h"),
    ],
    ids=["days", "hours", "unix", "ticks"],
)
def test_nights_weekends_and_holidays_are_closed_up(stamps):
    result = dfbm.fit(pd.Series(NOISE, stamps), increments=True)
    assert result.hurst == dfbm.fit(NOISE, increments=True).hurst
    assert "closed up" in result.to_dict()["read"]


def test_a_month_that_a_working_calendar_skips_is_a_gap():
    stamps = pd.bdate_range("2011-01-03", periods=480)
    kept = stamps.month != 6
    result = dfbm.fit(pd.Series(NOISE, stamps)[kept], increments=True)
    expected = dfbm.fit(np.where(kept, NOISE, np.nan), increments=True)
    assert result.hurst == pytest.approx(expected.hurst, abs=2e-4)


def test_a_sum_does_not_cross_a_skipped_step():
    steps = np.random.default_rng(3).normal(size=(400, 24))
    table = pd.DataFrame(steps.T, MONTHS[:24]).drop(MONTHS[16])
    report = dfbm.verify(table, hurst=0.5, increments=True, horizon=24)
    assert report.passed
    assert "left out the 7 increments after the first gap" in str(report)
    with pytest.raises(ValueError, match="skip a step after increment 16"):
        read_array(table, increments=True)


def test_the_months_of_a_grid_may_come_in_any_order_and_under_other_names(saved):
    water_years = GRID.set_axis(NAMES[9:] + NAMES[:9], axis=1)
    from_october = pd.date_range("1949-10-01", periods=480, freq="MS")
    assert_read(saved(water_years), VALUES[:1], unit_times(from_october))
    assert_read(GRID[sorted(NAMES)], VALUES[:1], unit_times(MONTHS))
    assert_read(GRID.set_axis(pd.Index(range(850, 890), name="year")), VALUES[:1])
    assert_read(pd.concat({"a": 2 * GRID, "b": GRID}, axis=1), VALUES[:1], variable="b")
    labels = {"year": range(1950, 1990), "month": range(1, 13)}
    assert_read(xr.DataArray(GRID.values, labels).T, VALUES[:1], unit_times(MONTHS))
    quarters = pd.DataFrame(VALUES[0].reshape(-1, 4), pd.Index(range(1850, 1970), name="year"))
    for names in ["Qtr1", "Qtr2", "Qtr3", "Qtr4"], ["I", "II", "III", "IV"]:
        assert_read(quarters.set_axis(names, axis=1), VALUES[:1], unit_times(QUARTERS))
    assert_read(quarters.set_axis([*"abcd"], axis=1), VALUES[:1], axes="year,quarter")


def test_the_series_of_a_grid_may_be_named_on_its_right(saved):
    other = GRID * 0 + VALUES[1].reshape(-1, 12)
    assert_read(saved(pd.concat([GRID.assign(station="a"), other.assign(station="b")])), VALUES)


def test_no_row_below_twelve_months_is_lost():
    with pytest.raises(ValueError, match="but then the row Jan"):
        read_array(pd.concat([GRID.T, 2 * GRID.T]))


@pytest.mark.parametrize(
    ("name", "count"), [("Q{}", 4), ("Q{}", 5), ("M{:02}", 12), ("M{:02}", 20)]
)
def test_gauges_and_members_are_no_quarters_or_months(name, count):
    paths = fbm(count, np.arange(100), 0.7)
    names = [name.format(number + 1) for number in range(count)]
    assert_read(pd.DataFrame(paths.T, pd.Index(range(1900, 2000), name="year"), names), paths)


def test_contracts_named_for_months_are_paths_if_the_rows_have_dates():
    paths = 50 + fbm(12, np.arange(480), 0.7)
    table = pd.DataFrame(paths.T, columns=NAMES)
    assert_read(pd.concat([pd.DataFrame({"date": DAYS, "year": DAYS.year}), table], axis=1), paths)


def test_an_hour_goes_with_a_date_in_digits(saved):
    table = pd.DataFrame({"YYYYMMDD": HOURS.strftime("%Y%m%d"), "HH": HOURS.hour + 1})
    assert_read(saved(table.assign(value=VALUES[0]), index=False), VALUES[:1], unit_times(HOURS))


@pytest.mark.parametrize(
    "parts",
    [
        {"date": HOURS.normalize(), "settlement": HOURS.hour + 1},
        {"year": 1990 + np.arange(480) // 73, "pentad": 1 + np.arange(480) % 73},
        {"year": 1990 + np.arange(480) // 36, "dekad": 1 + np.arange(480) % 36},
    ],
)
def test_numbered_periods_of_a_day_or_a_year_are_asked_about(parts):
    table = pd.DataFrame(parts | {"value": VALUES[0]})
    with pytest.raises(ValueError, match=f"if so, give --time-column {','.join(parts)}"):
        read_array(table)
    paths = read_array(table, time_column=",".join(parts))
    np.testing.assert_array_equal(paths.values, VALUES[:1])
    np.testing.assert_allclose(np.diff(paths.t), np.diff(paths.t).mean(), rtol=1e-8)


def test_the_bare_days_of_one_year_are_asked_about(saved):
    days = DAYS[:200]
    table = pd.DataFrame({0: days.year, 1: days.month, 2: days.day, 3: NOISE[:200]})
    with pytest.raises(ValueError, match="if so, give --time-column 1,2,3"):
        read_array(saved(table, header=False, index=False))


def test_the_months_of_water_years_are_not_sorted_by_the_calendar():
    table = pd.DataFrame({"year": MONTHS.year + (MONTHS.month > 9), "month": MONTHS.month})
    with pytest.raises(ValueError, match="if they are even steps, give --time-column none"):
        read_array(table.assign(flow=NOISE))


def test_months_after_a_point_are_no_fractions_of_a_year(saved):
    table = pd.DataFrame({"Date": MONTHS.strftime("%Y.%m"), "P": VALUES[0]})
    assert_read(saved(table, index=False), VALUES[:1], unit_times(MONTHS))


@pytest.mark.parametrize(("spelling", "unit"), [("%I:%M %p", "min"), ("%M:%S.0", "s")])
def test_other_spellings_of_a_clock(saved, spelling, unit):
    clock = pd.Timestamp("2020-01-01 11:00") + pd.to_timedelta(np.arange(25) ** 2, unit)
    table = pd.DataFrame({"Time": clock.strftime(spelling), "x": VALUES[0, :25]})
    assert_read(saved(table, index=False), VALUES[:1, :25], unit_times(clock))


def test_a_clock_that_cannot_be_read_is_not_left_out():
    table = pd.DataFrame({"time": [f"kl. 11:{minute:02}" for minute in range(40)]})
    with pytest.raises(ValueError, match="give --date-format"):
        read_array(table.assign(x=VALUES[0, :40]))


def test_trades_have_no_missing_steps():
    seconds = np.random.default_rng(0).geometric(0.4, 480).cumsum()
    trades = pd.Series(NOISE, pd.Timestamp("2020-01-02 10:00") + pd.to_timedelta(seconds, "s"))
    assert dfbm.estimate_hurst(trades, increments=True) == dfbm.estimate_hurst(
        NOISE, increments=True
    )


def test_a_clock_in_digits_is_no_count():
    seconds = np.sort(np.random.default_rng(0).choice(400, 100, replace=False))
    clock = pd.Timestamp("2020-01-01 09:58") + pd.to_timedelta(seconds, "s")
    table = pd.DataFrame({"time": clock.strftime("%H%M%S").astype(int), "x": VALUES[0, :100]})
    assert_read(table, VALUES[:1, :100], unit_times(clock))
    assert_read(table.assign(time=95_800 + seconds), VALUES[:1, :100], 95_800 + seconds)


def test_calendars_of_one_year_and_grids_side_by_side_are_refused():
    days = pd.DataFrame(NOISE[:372].reshape(31, 12), pd.Index(range(1, 32), name="Day"), NAMES)
    with pytest.raises(ValueError, match="a row for each day and a column for each month"):
        read_array(days)
    months = days.T.set_axis(pd.MultiIndex.from_product([[2020], range(1, 13)]))
    with pytest.raises(ValueError, match="a row for each month and a column for each day"):
        read_array(months.rename_axis(["year", "month"]).add_prefix("D"))
    with pytest.raises(ValueError, match="side by side; give --variable"):
        read_array(pd.concat({"a": GRID, "b": GRID}, axis=1))


def test_a_ticker_named_day_is_a_path():
    assert_read(pd.DataFrame(50 + VALUES.T, DAYS, ["DAY", "IBM"]), 50 + VALUES)


@pytest.mark.parametrize("name", ["classic.nc", "hdf5.nc", "group.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_grid_in_a_file_of_arrays_has_the_values_of_the_file(tmp_path, name):
    labels = {"year": np.arange(1950, 1990), "month": np.arange(1, 13)}
    dataset = xr.DataArray(GRID.values, labels).T.to_dataset(name="flow")
    if name.endswith(".zarr"):
        dataset.to_zarr(tmp_path / name)
    else:
        dataset.to_netcdf(tmp_path / name, engine="scipy" if name == "classic.nc" else "h5netcdf")
    assert_read(tmp_path / name, VALUES[:1], unit_times(MONTHS))
