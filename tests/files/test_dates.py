"""Dates as times, and columns that are different quantities."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from tests.files.known import assert_read, fbm, read_array

DAYS = pd.bdate_range("2024-01-01", periods=30, name="Date")
UNIT = np.array([7 * (n // 5) + n % 5 for n in range(30)]) / 39  # five days a week, from a Monday
PATHS = fbm(6, UNIT)
TABLE = pd.DataFrame(PATHS.T, DAYS).add_prefix("p")


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%y"),
        *("%d-%m-%Y", "%d-%b-%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%Y%m%d", "%d%b%Y"),
        *("%Y-%m-%d 16:00:00", "%Y-%m-%dT16:00:00Z", "%Y-%m-%d 00:00:00-05:00", "%d/%m/%Y 16:00"),
        *("%m/%d/%Y 4:00 PM", "%a, %d %b %Y", "%s"),
    ],
)
@pytest.mark.parametrize("columns", [6, 1])
@pytest.mark.subsample(3, rest="slow")
def test_each_spelling(saved, spelling, columns):
    table = TABLE.iloc[:, :columns]
    dates = DAYS.as_unit("s").astype(int) if spelling == "%s" else DAYS.strftime(spelling)
    assert_read(saved(table.set_axis(dates.rename("Date"))), PATHS[:columns], UNIT)


LAYOUTS = {
    "newest first": TABLE[::-1].to_csv(),
    "in any order": TABLE.sample(frac=1, random_state=1).to_csv(),
    "no header": TABLE.to_csv(header=False),
    "no name": TABLE.rename_axis(None).to_csv(),
    "another name": TABLE.rename_axis("Tag").to_csv(sep=";", decimal=","),
    "after an index": TABLE.reset_index().to_csv(),
    "on the right": TABLE.assign(day=DAYS).to_csv(index=False),
    "numbered columns": TABLE.set_axis([3, 17, 25, 40, 41, 90], axis=1).to_csv(),
    "counted columns": TABLE.set_axis(range(6), axis=1).to_csv(),
    "tickers": TABLE.set_axis(["AAPL", "MSFT", "X", "IBM", "GE", "F"], axis=1).to_csv(),
    "along the rows": TABLE.T.to_csv(),
    "long": TABLE.stack().rename_axis(["date", "ticker"]).rename("close").to_csv(),
    "in parts": TABLE.assign(year=DAYS.year, month=DAYS.month, day=DAYS.day).to_csv(index=False),
    "a mean below": TABLE.to_csv() + "Mean,1.5,1,1,1,1,1\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout(saved, text):
    assert_read(saved(text), PATHS, UNIT)


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        TABLE.T,
        TABLE[::-1],
        TABLE.tz_localize("Asia/Tokyo").rename_axis(None),
        TABLE.to_period("D"),
        TABLE.set_axis(DAYS.date),
        TABLE.set_axis(DAYS - DAYS[0]),
        TABLE.reset_index(),
        [TABLE[name] for name in TABLE],
        xr.DataArray(TABLE),
    ],
)
def test_in_memory(data):
    assert_read(data, PATHS, UNIT)


def test_other_containers(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    xr.DataArray(TABLE.values, {"time": DAYS.values}, ("time", "n")).to_netcdf(tmp_path / "a.nc")
    for name in "a.parquet", "a.xlsx", "a.nc":
        assert_read(tmp_path / name, PATHS, UNIT)


def test_options_on_dates(saved):
    file = saved(TABLE)
    assert "scaled to end at 39" in assert_read(file, PATHS, 39 * UNIT, horizon=39)
    assert_read(file, PATHS, np.linspace(0, 1, 30), time_column="none")
    assert_read(file, PATHS, UNIT**2, times=UNIT**2)
    assert_read(PATHS, PATHS, UNIT, times=DAYS)
    assert_read(
        saved(TABLE.diff()[1:]), np.diff(PATHS).cumsum(1), np.arange(1, 30) / 29, increments=True
    )


def test_a_date_beside_a_time_of_day(saved):
    stamps = pd.date_range("2024-03-01 22:00", periods=30, freq="15min")
    table = TABLE.assign(Date=stamps.strftime("%d.%m.%Y"), Time=stamps.strftime("%H:%M"))
    assert_read(saved(table[["Date", "Time", *TABLE]], index=False), PATHS, np.linspace(0, 1, 30))


def test_years_only_label_increments(saved):
    table = pd.DataFrame({"year": range(622, 630), "level": [5, 3, 8, 1, 9, 2, 2, 7]})
    sums = [[5, 8, 16, 17, 26, 28, 30, 37]]
    assert_read(saved(table, index=False), sums, np.arange(1, 9) / 8, increments=True)


def test_day_or_month_first_is_not_guessed(saved):
    file = saved("date,x\n" + "".join(f"01/{n:02}/2024,{n % 3}.5\n" for n in range(1, 6)))
    with pytest.raises(ValueError, match=r"day or the month first; give --date-format '%m/%d/%Y'"):
        read_array(file)
    days = np.array([0, 31, 60, 91, 121]) + 30.5
    np.testing.assert_allclose(read_array(file, date_format="%d/%m/%Y").t, days / days[-1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2024-01-10", "2024-13-10", "'2024-13-10' is not a date"),
        ("2024-01-10", "2024-01-09", "repeat, as in rows 7 and 8"),
        ("2024-01-10", "2042-01-10", "fall at row 9"),
    ],
)
def test_a_bad_date_is_named(saved, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_array(saved(TABLE.to_csv().replace(old, new)))


PRICES = pd.DataFrame(100 + PATHS[:5].T, DAYS, ["Open", "High", "Low", "Close", "Volume"])


@pytest.mark.parametrize(
    "table",
    [
        PRICES,
        PRICES.reset_index(drop=True),
        PRICES[["Close", "Volume"]],
        (PRICES[["Close", "Low"]] * [1, 1e4]).set_axis(["Close", "foo"], axis=1),
        pd.concat({"AAPL": PRICES}, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1),
    ],
)
def test_different_quantities_are_not_one_ensemble(saved, table):
    for data in table, saved(table):
        with pytest.raises(ValueError, match=r"--variable.*Close"):
            read_array(data)
        assert_read(data, 100 + PATHS[3:4], variable="close")


def test_unknown_names_are_distinguished_by_their_steps():
    with pytest.raises(ValueError, match=r"different scales.*foo, bar"):
        read_array((TABLE[["p0", "p1"]] * [1, 1e3]).set_axis(["foo", "bar"], axis=1))


def test_dated_prices_are_estimated_and_verified(saved):
    assert dfbm.verify(pd.DataFrame(fbm(300, UNIT).T, DAYS), hurst=0.3).passed
    dates = pd.date_range("2020-01-01", periods=513, name="Date")
    prices = pd.DataFrame(100 + fbm(5, np.linspace(0, 1, 513), 0.8).T, dates).add_prefix("p")
    for data in saved(prices), prices.p0:
        hurst, stderr = dfbm.estimate_hurst(data)
        assert abs(hurst - 0.8) < 3 * stderr < 0.15


WEEKS = pd.date_range("2020-01-06", periods=256, freq="7D")
WALK = 100 + fbm(3, np.arange(256), 0.5)


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("week", WEEKS.strftime("%G-W%V")),
        ("when", WEEKS.strftime("%G-W%V-%u")),
        ("d", WEEKS.strftime("%Y%m%d")),
        ("unix", WEEKS.as_unit("s").asi8),
        ("open_time", WEEKS.as_unit("ms").asi8),
    ],
)
def test_weeks_and_dates_that_are_numbers(saved, name, stamps):
    kept = np.arange(256) % 7 != 3
    file = saved(pd.DataFrame({name: stamps, "v": WALK[0] - 100})[kept], index=False)
    account = assert_read(file, WALK[:1, kept] - 100, np.flatnonzero(kept) / 254)
    assert f"column {name} (gaps count as time, unless --time-column none)" in account


@pytest.mark.parametrize("spelling", ["${:,.2f}", "{:.2f} €", "£{:.2f}"])
def test_prices_with_their_currency(saved, spelling):
    prices = (WALK[:1] * 10).round(2)
    table = pd.DataFrame({"Date": WEEKS, "Close/Last": map(spelling.format, prices[0])})
    (file := saved("")).write_bytes(table[::-1].to_csv(index=False).encode())
    assert_read(file, prices)


@pytest.mark.parametrize("other", [np.diff(WALK[0], prepend=100), WALK[0] + 1, np.roll(WALK[0], 1)])
def test_unknown_names_are_distinguished_by_how_they_wander(other):
    with pytest.raises(ValueError, match=r"different quantities.*Kurs, foo"):
        read_array(pd.DataFrame({"Kurs": WALK[0], "foo": other}, WEEKS)[1:])


@pytest.mark.parametrize("hurst", [0.05, 0.2, 0.5, 0.95])
def test_correlated_tickers_are_one_ensemble(hurst):
    market, *own = fbm(6, np.arange(256), hurst)
    prices = 100 + market + np.array(own) / 3
    assert_read(pd.DataFrame(prices.T, WEEKS, ["AA", "BB", "CC", "DD", "EE"]), prices)
