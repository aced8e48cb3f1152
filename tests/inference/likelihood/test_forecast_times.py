"""The times of a forecast: in the data's notation, zone and calendar, and far from 0."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dfbm
from dfbm.inference.likelihood.forecast_times import times_ahead
from dfbm.inference.likelihood.labels import to_json_value
from dfbm.inference.likelihood.result import summary_of

VALUES = np.random.default_rng(3).normal(size=24).cumsum()
DAYS = pd.date_range(end="2024-03-22", periods=24)
NEW_YORK = "America/New_York"


def fit_at(times, name="date", **options):
    return dfbm.fit(pd.DataFrame({name: times, "value": VALUES[: len(times)]}), **options)


def ahead(fit, steps):
    return fit.predict(times_ahead(summary_of(fit).data, steps))


@pytest.mark.parametrize(
    ("dates", "options", "wanted"),
    [
        (DAYS.strftime("%Y%m%d").astype(int), {}, [20240304, "20240304", "2024-03-04", 5]),
        (DAYS.strftime("%m%d%Y").astype(int), {"date_format": "%m%d%Y"}, [3042024]),
        (DAYS.strftime("%y%m%d").astype(int), {"date_format": "%y%m%d"}, [240304]),
        (DAYS.strftime("%Y-%m-%d"), {}, [20240304, "2024-W10-1", "4 Mar 2024"]),
        (DAYS.strftime("%d/%m/%Y"), {}, ["04/03/2024", "4/3/2024 00:00", "2024-03-04"]),
        (DAYS.strftime("%m/%d/%Y %H:%M"), {}, ["03/04/2024", "03/04/2024 00:00"]),
    ],
)
def test_a_date_in_the_datas_notation_is_that_date(dates, options, wanted):
    fit = fit_at(dates, **options)
    for time in wanted:  # 4 March is the sixth day of the data
        forecast = fit.predict([time])
        assert (forecast["mean"].item(), forecast["std"].item()) == (VALUES[5], 0)


@pytest.mark.parametrize(
    ("dates", "options", "wanted"),
    [
        (pd.period_range("2023-07", periods=24, freq="M").strftime("%Y%m").astype(int), {}, 202312),
        (pd.period_range("2020Q1", periods=24, freq="Q").astype(str), {}, "2021Q2"),
        (np.arange(2001, 2025), {"date_format": "%Y"}, 2006),
        ([f"{hour}:30" for hour in range(24)], {}, "5:30"),
    ],
)
def test_months_quarters_years_and_times_of_day(dates, options, wanted):
    assert fit_at(dates, **options).predict(wanted)["mean"].item() == VALUES[5]


@pytest.mark.filterwarnings("ignore:H is at the edge")
def test_what_is_not_a_date_is_not_taken_for_days():
    fit = fit_at(DAYS.strftime("%Y%m%d").astype(int))
    for times in [20240230], [1711324800], ["03/04/2024"]:
        with pytest.raises(ValueError, match="written as in '20240228' or '2024-02-28'"):
            fit.predict(times)
    with pytest.raises(ValueError, match="all dates, or all days"):
        fit.predict([30, 20240325])
    for options in {"horizon": 1}, {"time_column": "none"}:
        with pytest.raises(ValueError, match="not dates: with these options"):
            fit_at(np.arange(2001, 2025), "year", **options).predict(20240325)


def test_ambiguous_times_are_not_guessed_in_silence():
    fit = fit_at([f"01/01/{year}" for year in range(2001, 2025)])
    with pytest.raises(ValueError, match="day or the month first"):
        fit.predict("03/04/2025")
    with pytest.warns(UserWarning, match="for the year, write a date such as 2025-01-01"):
        fit.predict(2025)
    with pytest.warns(UserWarning, match="have no time zone"):
        fit.predict("2025-01-01T00:00+09:00")
    with pytest.warns(UserWarning, match="202403 is taken as a number"):
        dfbm.fit(VALUES).predict(202403)


def test_durations_in_json():
    fit = fit_at(pd.to_timedelta(np.arange(24), "min"))
    assert to_json_value(ahead(fit, 1)["t"]) == ["0 days 00:24:00"]


ZONED = (DAYS + pd.Timedelta(hours=16)).tz_localize(NEW_YORK)  # summer time began on 10 March


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(VALUES, ZONED),
        pd.Series(VALUES, ZONED.astype(str)),
        xr.DataArray(VALUES, {"time": ZONED}),
    ],
    ids=["pandas", "text", "xarray"],
)
def test_a_forecast_keeps_the_zone(data):
    fit = dfbm.fit(data)
    wanted = ["2024-03-04 16:00", "2024-03-22T20:00Z", "2024-03-25 16:00"]
    forecast = fit.predict(wanted)
    assert_allclose(forecast["mean"][:2], VALUES[[5, -1]], rtol=0)
    assert to_json_value(forecast["t"])[1:] == [
        "2024-03-22T16:00:00-04:00",
        "2024-03-25T16:00:00-04:00",
    ]
    assert fit.predict(forecast["t"]).equals(forecast)
    assert fit.sample(wanted, 2, seed=1).indexes["t"].equals(forecast.indexes["t"])


@pytest.mark.filterwarnings("error")
def test_a_forecasts_own_dates_are_the_same_instants():
    fit = fit_at(ZONED)
    t = fit.predict(ZONED[-2:])["t"]
    local = ZONED[-1].tz_localize(None)
    for last in t[-1], t.max(), [t[-1]], t[-1:], local, str(local), local.to_pydatetime():
        assert fit.predict(last).indexes["t"][0] == ZONED[-1]


def test_numpy_dates_may_have_lost_their_zone():
    fit = fit_at(ZONED)
    utc = ZONED[-2:].tz_convert(None)
    for times in utc.to_numpy(), utc.to_numpy()[0], [*utc.to_numpy()], utc.to_pydatetime():
        with pytest.warns(UserWarning, match="pass the index or the coordinate itself") as caught:
            fit.predict(times)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_numpy_dates_are_clear_in_utc(zone):
    assert fit_at(DAYS.tz_localize(zone)).predict(DAYS.to_numpy()[5])["mean"] == VALUES[5]


@pytest.mark.filterwarnings("error")
def test_zoned_samples_are_drawn_and_fitted_on_their_clock():
    hours = pd.date_range("2024-03-08", periods=48, freq="h", tz="Asia/Tokyo")
    samples = fit_at(hours[:24]).sample(hours[24:], 3, seed=1).compute()
    (ax,) = dfbm.plot.paths(samples, ax=Figure().subplots())
    first = ax.xaxis.convert_units(ax.lines[0].get_xdata())[0]
    assert ax.xaxis.get_major_formatter().format_data_short(first) == "2024-03-09 00:00:00"
    assert ax.get_xlabel() == "date (Asia/Tokyo)"
    for again in dfbm.fit(samples), dfbm.fit(samples.values, times=samples["t"]):
        assert again.predict("2024-03-09 00:00", path=0)["mean"].item() == samples.values[0, 0]


def test_gregorian_cf_times_are_dates():
    time = ("time", np.arange(36500, 36524), {"units": "days since 1900-01-01"})
    assert to_json_value(ahead(dfbm.fit(xr.DataArray(VALUES, {"time": time})), 1)["t"]) == [
        "2000-01-01"
    ]


def test_packed_hours_need_their_format():
    hours = np.arange(2024010400, 2024010424)
    with pytest.warns(UserWarning, match="give --date-format %Y%m%d%H$"):
        ahead(fit_at(hours), 2)
    assert to_json_value(ahead(fit_at(hours, date_format="%Y%m%d%H"), 1)["t"]) == ["2024-01-05"]


def test_a_time_that_the_clocks_skip():
    with pytest.raises(ValueError, match="skip or repeat 2024-03-10 02:30"):
        fit_at(ZONED).predict("2024-03-10 02:30")


def test_the_figure_shows_the_local_clock():
    fit = fit_at(pd.date_range("2024-03-09 12:00", periods=24, freq="h", tz=NEW_YORK))
    ax = dfbm.plot.fit(fit, forecast=ahead(fit, 1), ax=Figure().subplots(2, 2))[0]
    data, forecast = (ax.xaxis.convert_units(line.get_xdata()) for line in ax.lines[:2])
    shown = ax.xaxis.get_major_formatter().format_data_short
    assert (shown(data[-1]), shown(forecast[0])) == ("2024-03-10 12:00:00", "2024-03-10 13:00:00")
    assert ax.get_xlabel() == "date (America/New_York)"


@pytest.mark.parametrize(
    "frequency",
    [
        *("MS", "ME", "BME", "BMS", "QS", "QE", "BQE", "YS", "YE", "WOM-3FRI", "LWOM-FRI"),
        *("B", "D", "W", "2W", "30D", "24h", "7h", "250us", pd.DateOffset(months=1)),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    ],
    ids=str,
)
@pytest.mark.subsample(3, rest="slow")
def test_steps_ahead_follow_the_calendar(frequency):
    """pandas makes 40 dates, across a change of the clocks, and the last 20 are to be found."""
    dates = pd.date_range("2024-02-26 09:30", periods=40, freq=frequency, tz=NEW_YORK)
    assert list(times_ahead(summary_of(fit_at(dates[:20])).data, 20)) == list(dates[20:])


def test_steps_ahead_pass_over_holidays_in_the_data():
    days = pd.bdate_range("2023-12-18", "2024-01-19").drop(["2023-12-25", "2024-01-01"])
    assert to_json_value(ahead(fit_at(days), 2)["t"]) == ["2024-01-22", "2024-01-23"]


@pytest.mark.parametrize(
    ("origin", "unit", "name"),
    [("1899-12-30", "D", "date"), ("1970-01-01", "s", "time"), ("1970-01-01", "ns", "t")],
)
def test_steps_ahead_of_dates_that_are_numbers(origin, unit, name):
    months = pd.date_range("2022-01-31", periods=27, freq="ME")
    numbers = (months - pd.Timestamp(origin)) / pd.Timedelta(1, unit)
    assert to_json_value(ahead(fit_at(numbers[:24], name), 3)["t"]) == list(numbers[24:])


@pytest.mark.parametrize("increments", [False, True])
@pytest.mark.parametrize(("origin", "step"), [(1.7e9, 1e-3), (1.7e9, 1e-4), (1.7e15, 1.0)])
def test_times_far_from_zero(origin, step, increments):
    counts = np.arange(1.0, 25)
    values = np.diff(VALUES, prepend=0) if increments else VALUES
    near = dfbm.fit(values, times=step * counts, increments=increments)
    far = dfbm.fit(values, times=origin + step * counts, increments=increments)
    assert far.hurst == pytest.approx(near.hurst, abs=1e-4)
    forecast = ahead(far, 50)
    expected = near.predict(step * np.arange(25, 75))
    assert_allclose(forecast["t"] - origin, expected["t"], rtol=0, atol=0.02 * step)
    assert_allclose(forecast["std"], expected["std"], rtol=5e-3)


def test_a_microsecond_after_a_clock_time_is_another_time():
    fit = dfbm.fit(VALUES, times=1.7e9 + np.arange(24) / 1000)
    distance = (1.7e9 + 0.023 + 1.5e-6) - (1.7e9 + 0.023)
    alone = fit.sigma * distance**fit.hurst  # given only the last value
    assert 0.7 * alone < fit.predict(1.7e9 + 0.023 + 1.5e-6)["std"].item() <= alone


def test_microseconds_since_1970_are_not_rounding():
    rng = np.random.default_rng(4)
    times = rng.integers(1, 3, 200).cumsum()
    values = rng.normal(size=(2, times[-1] + 1)).cumsum(axis=1)[:, times]
    table = pd.DataFrame({"path": np.repeat([1, 2], 200), "t": np.tile(times, 2)})
    table["x"] = values.ravel()
    far = table.assign(t=table["t"] + 1.7e15)
    assert dfbm.estimate_hurst(far) == pytest.approx(dfbm.estimate_hurst(table))
    assert dfbm.fit(far).hurst == pytest.approx(dfbm.fit(table).hurst, abs=1e-5)


def test_a_horizon_must_be_the_last_time_far_from_zero_too():
    with pytest.raises(ValueError, match=r"end at 1700000000\.023, not at the horizon 1700000001"):
        dfbm.estimate_hurst(VALUES, times=1.7e9 + np.arange(24) / 1000, horizon=1.7e9 + 1)
