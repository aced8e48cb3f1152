"""Dates and "+N" in a forecast, where steps or a horizon have replaced the dates in the fit."""

from inspect import signature

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm.files.options import Reading
from dfbm.inference.likelihood.data import open_data
from dfbm.inference.likelihood.forecast_times import (
    axis_times,
    read_times,
    time_labels,
    times_ahead,
)
from dfbm.inference.likelihood.options import FitOptions

NEW_YORK = "America/New_York"
INCREMENTS = {"increments": True}
ROWS = {"time_column": "none"}
HORIZON = {"horizon": 2.0}
# Four weeks that end on a Friday, without Monday 19 February.
TRADING_DAYS = pd.bdate_range("2024-02-12", "2024-03-08").drop("2024-02-19")
NEXT_DAYS = pd.to_datetime(["2024-03-11", "2024-03-12", "2024-03-13"])


def values(count):
    return np.random.default_rng(3).normal(size=count).cumsum()


def series(index):
    return pd.Series(values(len(index)), index)


def opened(data, **reading):
    defaults = {name: each.default for name, each in signature(dfbm.fit).parameters.items()}
    options = FitOptions.from_arguments(defaults | reading)
    return open_data(data, Reading(**reading), options)


def numbers(times, data):
    return read_times(times, data)[1]


def as_list(labels):
    return list(labels.to_index())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("reading", "first", "ahead"),
    [
        ({}, 0, [28, 29, 30]),
        (INCREMENTS, 1, [20, 21, 22]),
        (ROWS, 0, [19, 20, 21]),
        (ROWS | INCREMENTS, 1, [20, 21, 22]),
        (HORIZON, 0, np.array([28, 29, 30]) * 2 / 25),
        (HORIZON | ROWS, 0, np.array([19, 20, 21]) * 2 / 18),
        (HORIZON | INCREMENTS, 2 / 19, np.array([20, 21, 22]) * 2 / 19),
    ],
    ids=str,
)
@pytest.mark.subsample(4, rest="slow")
def test_dates_under_every_option(reading, first, ahead):
    data = opened(series(TRADING_DAYS), **reading)
    labels, times = read_times("+3", data)
    assert as_list(labels) == list(NEXT_DAYS)
    assert_allclose(times, ahead)
    for dates in NEXT_DAYS, NEXT_DAYS.strftime("%d %b %Y"), [20240311, 20240312, 20240313]:
        assert_allclose(numbers(dates, data), ahead)
    assert_allclose(numbers("2024-02-12", data), [first])
    assert_array_equal(numbers(TRADING_DAYS, data), data.time_axis.times)
    assert as_list(time_labels(data, data.time_axis.times)) == list(TRADING_DAYS)
    assert as_list(time_labels(data, times)) == list(NEXT_DAYS)
    assert time_labels(data, times[:0]).dtype.kind == "M"
    assert_allclose(axis_times(data, labels), ahead)

    labels, times = read_times([3, 40], data)
    assert as_list(labels) == list(times) == list(axis_times(data, labels)) == [3, 40]


def test_times_ahead_are_numbers_where_the_dates_are_replaced():
    for reading, expected in (INCREMENTS, [20, 21]), (ROWS, [19, 20]), ({"horizon": 25}, [26, 27]):
        assert_allclose(times_ahead(opened(series(TRADING_DAYS), **reading), 2), expected)


def test_data_without_dates_have_numbers_for_labels():
    years = pd.DataFrame({"year": np.arange(622, 642), "level": values(20)})
    for data, expected in (opened(values(20)), [20, 21]), (opened(years, **INCREMENTS), [642, 643]):
        labels, times = read_times("+2", data)
        assert as_list(labels) == as_list(time_labels(data, times)) == list(times) == expected
        with pytest.raises(ValueError, match="must be numbers too"):
            read_times("2024-03-11", data)
        with pytest.raises(ValueError, match="the steps ahead"):
            read_times("+0", data)


@pytest.mark.parametrize(
    "frequency",
    [
        *("B", "ME", "h", "MS", "BME", "QS", "YE", "WOM-3FRI", "D", "W", "30D", "7h", "250us"),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    ],
    ids=str,
)
@pytest.mark.subsample(2, rest="slow")
def test_other_dates_are_counted_along_the_calendar(frequency):
    """pandas makes 90 dates, across a change of the clocks. The data are the middle 30."""
    dates = pd.date_range("2024-03-07 09:30", periods=90, freq=frequency, tz=NEW_YORK)
    data = opened(series(dates[30:60]), **INCREMENTS)
    steps = np.arange(-29.0, 61)
    assert_array_equal(numbers(dates, data), steps)
    assert as_list(time_labels(data, steps)) == list(dates)


def test_skipped_increments_have_their_dates():
    months = pd.period_range("2020-01", periods=30, freq="M")
    data = opened(series(months[:26].delete([5, 6, 7, 20])), **INCREMENTS)
    assert_array_equal(numbers(months, data), np.arange(1, 31))
    assert as_list(time_labels(data, np.arange(1.0, 31))) == list(months.to_timestamp())
    assert_array_equal(numbers([202007, 202204], data), [7, 28])


def test_steps_ahead_are_whole_although_half_the_steps_are_double():
    months = pd.date_range("2020-01", periods=31, freq="MS")[np.cumsum([0, *[1, 2] * 10])]
    labels, times = read_times("+2", opened(series(months), **INCREMENTS))
    assert list(times) == [32, 33]
    assert as_list(labels) == list(pd.to_datetime(["2022-08", "2022-09"]))


def test_skipped_rows_are_no_steps():
    months = pd.date_range("2020-01-01", periods=26, freq="MS")
    data = opened(series(months.delete(5)), **ROWS)
    assert_array_equal(numbers(["2020-05", "2020-07", "2022-04"], data), [4, 5, 26])
    with pytest.raises(ValueError, match="between 2020-05-01 and 2020-07-01"):
        read_times("2020-06", data)


def test_every_step_of_a_long_break_has_a_date_of_its_own():
    days = pd.bdate_range("2024-01-01", periods=100).delete(slice(40, 55))
    data = opened(series(days), **INCREMENTS)
    steps = np.arange(1, data.time_axis.times[-1] + 1)
    labels = time_labels(data, steps).to_index()
    assert list(labels[:55]) == list(pd.bdate_range("2024-01-01", periods=55))
    assert list(labels[-45:]) == list(days[-45:])
    assert_array_equal(axis_times(data, labels), steps)


@pytest.mark.parametrize(
    ("date", "neighbours"),
    [
        ("2024-03-09", "2024-03-08 and 2024-03-11"),
        ("2024-02-19", "2024-02-16 and 2024-02-20"),
        ("2024-02-11", "2024-02-09 and 2024-02-12"),
        ("2024-03-12 10:00:00", "2024-03-12 and 2024-03-13"),
    ],
)
@pytest.mark.subsample(2, rest="slow")
def test_a_date_that_is_no_step_is_refused(date, neighbours):
    with pytest.raises(ValueError, match=f"{date} is not one .* between {neighbours}$"):
        read_times(["2024-03-11", date], opened(series(TRADING_DAYS), **ROWS))


def test_a_horizon_takes_any_date():
    data = opened(series(TRADING_DAYS), horizon=50)
    assert_allclose(numbers(["2024-03-09 12:00", "2024-02-11"], data), [53, -2])


@pytest.mark.filterwarnings("error")
def test_the_way_back_takes_dates_between_steps():
    data = opened(series(TRADING_DAYS), **ROWS)
    assert_allclose(axis_times(data, pd.to_datetime(["2024-03-09"])), [18 + 1 / 3])
    assert as_list(time_labels(data, np.array([0.5]))) == [pd.Timestamp("2024-02-12 12:00")]


@pytest.mark.parametrize("reading", [ROWS, pytest.param(INCREMENTS, marks=pytest.mark.slow)])
def test_opening_hours(reading):
    hours = pd.date_range("2024-02-26 09:00", periods=120, freq="bh").tz_localize(NEW_YORK)
    data = opened(series(hours[13:75]), **reading)
    assert as_list(read_times("+45", data)[0]) == list(hours[75:])
    assert_array_equal(numbers(hours, data) - data.time_axis.times[0], np.arange(-13, 107))


@pytest.mark.slow
def test_a_market_that_opens_on_sunday_evening():
    hours = pd.date_range("2024-01-07 22:00", periods=24 * 7 * 7, freq="h")
    hours = hours[np.arange(len(hours)) % (24 * 7) < 24 * 5]
    data = opened(series(hours[:600]), **ROWS)
    assert as_list(read_times("+240", data)[0]) == list(hours[600:])


@pytest.mark.slow
def test_dates_with_no_pattern_go_on_by_their_median_step():
    seconds = np.random.default_rng(5).integers(1, 10_000, 200).cumsum()
    dates = pd.to_datetime(seconds, unit="s")
    data = opened(series(dates), **ROWS)
    step = pd.Timedelta(seconds=np.median(np.diff(seconds)))
    assert as_list(read_times("+2", data)[0]) == [dates[-1] + step, dates[-1] + 2 * step]
    assert_array_equal(numbers(dates, data), np.arange(200))


@pytest.mark.parametrize("reading", [INCREMENTS, ROWS, HORIZON], ids=str)
@pytest.mark.subsample(1, rest="slow")
def test_durations(reading):
    minutes = pd.to_timedelta(np.arange(5, 28), "min")
    data = opened(series(minutes[:20]), **reading)
    labels, times = read_times("+3", data)
    assert as_list(labels) == list(minutes[20:])
    assert_allclose(numbers(["0:25", "0:26", "0:27"], data), times)
    assert_allclose(axis_times(data, labels), times)
    assert as_list(time_labels(data, data.time_axis.times)) == list(minutes[:20])


@pytest.mark.parametrize(
    ("reading", "expected"), [(INCREMENTS, [2, 26]), ({"horizon": 23}, [1, 25])], ids=str
)
def test_cf_times(reading, expected):
    attrs = {"units": "days since 1990-01-01", "calendar": "360_day"}
    array = xr.DataArray(values(24), {"time": ("time", 3629.0 + 30 * np.arange(24), attrs)})
    data = opened(array, **reading)
    assert_allclose(numbers(["2000-02-30", "2002-02-30"], data), expected)
    assert_allclose(numbers([20000230, 20020230], data), expected)
    labels, times = read_times("+2", data)
    assert as_list(labels) == [cftime.Datetime360Day(2002, month, 30) for month in (1, 2)]
    assert_allclose(axis_times(data, labels), times)


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize("frequency", ["6h", "D", "mid-month"])
def test_the_steps_of_a_climate_model(calendar, frequency):
    if frequency == "mid-month":
        firsts = xr.date_range("2000", periods=91, freq="MS", calendar=calendar, use_cftime=True)
        dates = firsts.values[:-1] + np.diff(firsts.values) / 2
    else:
        dates = xr.date_range(
            "2000", periods=90, freq=frequency, calendar=calendar, use_cftime=True
        )
    data = opened(xr.DataArray(values(30), {"time": dates[30:60]}), **INCREMENTS)
    assert_array_equal(numbers([str(date) for date in dates], data), np.arange(-29, 61))


@pytest.mark.slow
@pytest.mark.parametrize("reading", [INCREMENTS, ROWS], ids=str)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "parts"])
def test_text_files(tmp_path, spelling, reading):
    days = TRADING_DAYS
    if spelling == "parts":
        columns = {"year": days.year, "month": days.month, "day": days.day}
        wanted = "2024-03-12"
    else:
        columns = {"date": days.strftime(spelling)}
        wanted = NEXT_DAYS[1].strftime(spelling)
    pd.DataFrame(columns | {"price": values(19)}).to_csv(tmp_path / "prices.csv", index=False)
    data = opened(tmp_path / "prices.csv", variable="price", **reading)
    assert numbers(wanted, data) == data.time_axis.times[-1] + 2
    assert as_list(time_labels(data, data.time_axis.times)) == list(days)


@pytest.mark.slow
def test_text_with_offsets_goes_on_through_daylight_saving():
    closes = (TRADING_DAYS + pd.Timedelta(hours=16)).tz_localize(NEW_YORK)
    data = opened(series(closes.astype(str)), **ROWS)
    assert_array_equal(numbers(["2024-03-11 16:00", "2024-03-12T16:00-04:00"], data), [19, 20])


def long_table(*dates):
    tables = [pd.DataFrame({"id": name, "date": days}) for name, days in enumerate(dates)]
    table = pd.concat(tables, ignore_index=True)
    return table.assign(value=values(len(table)))


def test_paths_of_a_long_table_share_their_dates():
    data = opened(long_table(TRADING_DAYS[:12], TRADING_DAYS), **ROWS)
    assert_array_equal(numbers(["2024-02-20", "2024-03-11"], data), [5, 19])
    data = opened(long_table(TRADING_DAYS[7:], TRADING_DAYS), **INCREMENTS)
    assert_array_equal(numbers(["2024-02-20", "2024-03-11"], data), [6, 20])


@pytest.mark.parametrize(
    "table",
    [
        long_table(TRADING_DAYS[:12], TRADING_DAYS[7:]),
        series(TRADING_DAYS[:12][::-1]),
        series(TRADING_DAYS[:6].repeat(2)),
        series(TRADING_DAYS[:11].insert(4, pd.NaT)),
    ],
    ids=["staggered", "falling", "repeated", "missing"],
)
@pytest.mark.subsample(2, rest="slow")
def test_rows_whose_dates_are_out_of_order_have_only_numbers(table):
    data = opened(table, **ROWS)
    assert as_list(read_times("+1", data)[0]) == [12]
    with pytest.raises(ValueError, match="only if each row has one, they increase"):
        read_times("2024-03-11", data)


def test_rows_are_counted_although_their_dates_cannot_be_read():
    dates = [*TRADING_DAYS[:11].strftime("%Y-%m-%d"), "2024-02-31"]
    data = opened(pd.DataFrame({"date": dates, "value": values(12)}), **ROWS)
    assert as_list(read_times("+1", data)[0]) == [12]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(H is|increments)")
@pytest.mark.parametrize(
    ("reading", "times"),
    [(INCREMENTS, [20, 21, 22]), (ROWS, [19, 20, 21]), ({"horizon": 50}, [56, 58, 60])],
    ids=str,
)
def test_a_forecast_at_dates_is_that_at_their_numbers(reading, times):
    fit = dfbm.fit(series(TRADING_DAYS), **reading)
    expected = fit.predict(times).assign_coords(t=NEXT_DAYS)
    xr.testing.assert_allclose(fit.predict("+3"), expected)
    xr.testing.assert_allclose(fit.predict(NEXT_DAYS), expected)
    samples = fit.sample("+3", 2, seed=1)
    assert list(samples.indexes["t"]) == list(NEXT_DAYS)
    assert_allclose(samples, fit.sample(times, 2, seed=1))
