"""netCDF's conventions: fill values, valid ranges, packing, and times in any calendar."""

import cftime
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.io import netcdf_file

import dfbm
from dfbm.files.options import CallerNeeds
from dfbm.inference.likelihood.forecast_times import times_ahead
from dfbm.inference.likelihood.labels import to_json_value
from dfbm.inference.likelihood.result import summary_of
from tests.files.known import assert_read, fbm, read_array

FLOAT_FILL = 9.969209968386869e36  # NC_FILL_FLOAT and NC_FILL_DOUBLE in netcdf.h
PACKED = {"scale_factor": 0.5, "add_offset": 100.0}
SERIES = fbm(1, np.arange(48))[0] + 5


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def netcdf3(stored, attrs):
    with netcdf_file("a.nc", "w") as file:
        file.createDimension("time", len(stored))
        variable = file.createVariable("x", stored.dtype, ["time"])
        variable[:] = stored
        for name, value in attrs.items():
            setattr(variable, name, value if isinstance(value, str) else np.asarray(value))
    return "a.nc"


def hdf5(stored, attrs):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attrs)
    return "a.h5"


def zarr_array(stored, attrs):
    attributes = {name: np.asarray(value).tolist() for name, value in attrs.items()}
    zarr.create_array("a.zarr", data=stored, attributes=attributes)
    return "a.zarr"


def opened(stored, attrs):
    return xr.load_dataset(netcdf3(stored, attrs), engine="scipy")


def opened_raw(stored, attrs):
    return xr.load_dataarray(netcdf3(stored, attrs), engine="scipy", mask_and_scale=False).chunk()


NAN = np.nan
CASES = [
    ("f4", [1, FLOAT_FILL, 2], {}, [1, NAN, 2]),
    ("f8", [1, FLOAT_FILL, -9], {"missing_value": -9.0}, [1, NAN, NAN]),
    ("i4", [1, -2147483647, 2], {}, [1, NAN, 2]),
    ("i1", [1, -127, 2], {}, [1, -127, 2]),
    ("i2", [1, -32767, 2], PACKED, [100.5, NAN, 101]),
    ("i2", [1, -32767, 2], {"_FillValue": np.int16(2)}, [1, -32767, NAN]),
    ("f4", [0.1, 0.7, 0.8], {"valid_max": 0.7}, [0.1, 0.7, NAN]),
    ("f8", [-1, 0, 3], {"valid_min": 0.0}, [NAN, 0, 3]),
    ("i2", [-1, 0, 4, 5], PACKED | {"valid_range": np.int16([0, 4])}, [NAN, 100, 102, NAN]),
    ("i2", [-1, 0, 4, 5], PACKED | {"valid_range": [100.0, 102.0]}, [NAN, 100, 102, NAN]),
    ("i1", [1, -2, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 254, NAN]),
]


@pytest.mark.subsample(2, rest="slow")
@pytest.mark.parametrize("save", [netcdf3, hdf5, zarr_array, opened, opened_raw])
@pytest.mark.parametrize(("dtype", "stored", "attrs", "values"), CASES)
def test_every_format_is_decoded_alike(save, dtype, stored, attrs, values):
    np.testing.assert_allclose(read_array(save(np.array(stored, dtype), attrs)), [values], 1e-7)


def test_an_opened_file_with_the_dimensions_of_dfbm_is_decoded_too():
    values = fbm(20, np.arange(30.0))
    stored = np.where(np.eye(20, 30, 5), FLOAT_FILL, values)
    dataset = xr.Dataset({"paths": (("sample", "t"), stored)}, {"t": np.arange(30.0)})
    dataset.to_netcdf("a.nc", engine="h5netcdf", encoding={"paths": {"_FillValue": None}})
    expected = dfbm.fit(np.where(np.eye(20, 30, 5), np.nan, values)).sigma
    assert dfbm.fit(xr.load_dataset("a.nc")).sigma == pytest.approx(expected)


def test_a_valid_range_does_not_outlive_arithmetic():
    kelvin = opened(np.array([280.0, 281, 283]), {"valid_min": 150.0}).x
    assert_read((kelvin - 280).assign_attrs(kelvin.attrs), [[0, 1, 3]])


def test_a_users_mark_may_be_a_packed_number():
    file = hdf5(np.int16([1, -999, 2]), PACKED)
    for mark in -999, -399.5:
        assert_read(file, [[100.5, NAN, 101]], missing=mark)


def test_lists_rows_records_and_labels_are_decoded():
    stored = np.int16([[0, 2, -1, 4], [0, -1, 6, 8], [0, 4, 2, 6]])
    attrs = PACKED | {"_FillValue": np.int16(-1)}
    values = np.where(stored == -1, NAN, 100 + stored / 2)
    with h5py.File("list.h5", "w") as file:
        for number, row in enumerate(stored):
            file.create_dataset(f"p{number}", data=row).attrs.update(attrs)
    assert_read("list.h5", values)
    with h5py.File("rows.h5", "w") as file:
        rows = file.create_dataset("sim/x", (3,), h5py.vlen_dtype(np.int16))
        rows.attrs.update(attrs)
        for number, row in enumerate(stored):
            rows[number] = row
        file.create_dataset("t", data=np.int16([0, 1, 3, 7])).attrs["scale_factor"] = 0.25
    assert_read("rows.h5", values, [0, 0.25, 0.75, 1.75])
    with h5py.File("groups.h5", "w") as file:
        file["sim/x"] = np.stack([values, -values])
        file.create_dataset("H", data=np.int8([2, 7])).attrs["scale_factor"] = 0.1
        file.create_dataset("time", data=[0, 12, 24, 72]).attrs["units"] = "hr since 2000-1-1"
    np.testing.assert_allclose(read_array("groups.h5").H, [0.2, 0.7])
    days = read_array("groups.h5", needs=CallerNeeds(free=True)).t
    np.testing.assert_allclose(days, [0, 0.5, 1, 3])
    records = np.rec.fromarrays([np.arange(4.0), [0, FLOAT_FILL, -9, 3]], names="t,x")
    assert_read(hdf5(records, {"missing_value": -9.0}), [[0, NAN, NAN, 3]])


@pytest.mark.parametrize("chunks", [(2, 9), None])
def test_unwritten_hdf5_is_never_read_as_zeros(chunks):
    values = fbm(6, np.arange(9))
    written = 4 if chunks else 0
    expected = np.where(np.arange(6)[:, None] < written, values, NAN)
    for fill, attrs in (None, {}), (None, {"_FillValue": -999.0}), (NAN, {}), (-9999, {}):
        with h5py.File("a.h5", "w") as file:
            array = file.create_dataset("x", (6, 9), "f8", chunks=chunks, fillvalue=fill)
            array.attrs.update(attrs)
            if written:
                array[:written] = values[:written]
        if fill is None:
            with pytest.raises(ValueError, match="parts of x were never written"):
                read_array("a.h5")
        else:
            assert_read("a.h5", expected)


def test_hdf5_may_leave_the_start_unwritten():
    values = fbm(6, np.arange(9))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (6, 9), "f8", chunks=(6, 1))[:, 1:] = values[:, 1:]
    assert_read("a.h5", values)


def series(times, units, calendar="standard"):
    time = ("time", times, {"units": units, "calendar": calendar})
    return xr.DataArray(SERIES[: len(times)], {"time": time})


def ahead(fit, count):
    forecast = fit.predict(times_ahead(summary_of(fit).data, count))
    return [text.replace("T", " ")[:13] for text in to_json_value(forecast["t"])]


@pytest.mark.parametrize(
    ("unit", "per_day"),
    [
        ("s", 86400),
        ("sec", 86400),
        ("min", 1440),
        ("hour", 24),
        ("Hrs", 24),
        ("d", 1),
        ("us", 864e8),
    ],
)
def test_every_spelling_of_a_unit(unit, per_day):
    fit = dfbm.fit(series(per_day * np.arange(48), f"{unit} since 2000-1-1"))
    assert fit.sigma == pytest.approx(dfbm.fit(SERIES).sigma)
    assert fit.predict("2000-02-17")["mean"].item() == pytest.approx(SERIES[-1])


@pytest.mark.subsample(3, rest="slow")
@pytest.mark.parametrize(
    ("origin", "calendar", "first", "last", "following"),
    [
        ("1900-01-01", "noleap", 36500 + 11, "2000-02-28", "2000-03-01"),
        ("1900-01-01", "360_day", 36000 + 12, "2000-02-30", "2000-03-01"),
        ("1900-01-01", "all_leap", 36966 + 11, "2001-02-28", "2001-02-29"),
        ("1900-01-01", "julian", 11, "1900-02-28", "1900-02-29"),
        ("1-1-1 00:00:0.0", "standard", 730121, "2000-02-17", "2000-02-18"),
        ("1-1-1", "proleptic_gregorian", 730119, "2000-02-17", "2000-02-18"),
        ("0850-01-01", "365_day", 0, "0850-02-17", "0850-02-18"),
        ("1999-12-31 18:00 -6:00", "noleap", 0, "2000-02-17", "2000-02-18"),
        ("1999-12-31 18:00:00 -6:00", "gregorian", 0, "2000-02-17", "2000-02-18"),
    ],
)
def test_a_forecast_at_the_last_date_is_the_last_value(origin, calendar, first, last, following):
    stored = series(24.0 * (first + np.arange(48)), f"hours since {origin}", calendar)
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    decoded = xr.decode_cf(stored.to_dataset(name="x"), decode_times=coder).x
    date = cftime.datetime(*map(int, last.split("-")), calendar=calendar)
    fits = [dfbm.fit(data) for data in (stored, decoded, decoded.to_series())]
    for fit in *fits, dfbm.fit(SERIES, times=decoded.time):
        for time in last, date, decoded.time[-1], decoded.indexes["time"][-1:]:
            forecast = fit.predict(time)
            assert forecast["mean"].item() == pytest.approx(SERIES[-1])
            assert forecast["std"].item() == pytest.approx(0, abs=1e-6)
        assert ahead(fit, 1)[0].startswith(following)


@pytest.mark.parametrize(
    ("calendar", "expected"),
    [
        ("noleap", ["2004-01-16 12", "2004-02-15 00", "2004-03-16 12"]),
        ("360_day", ["2004-01-16 00", "2004-02-16 00", "2004-03-16 00"]),
        ("standard", ["2004-01-16 12", "2004-02-15 12", "2004-03-16 12"]),
    ],
)
def test_monthly_means(calendar, expected):
    units = "days since 1850-01-01"
    firsts = [cftime.datetime(2000 + n // 12, n % 12 + 1, 1, calendar=calendar) for n in range(49)]
    bounds = cftime.date2num(firsts, units)
    means = series((bounds[1:] + bounds[:-1]) / 2, units, calendar)
    assert ahead(dfbm.fit(means), 3) == expected
    assert ahead(dfbm.fit(series(bounds[:-1], units, calendar)), 3)[2].startswith("2004-03-01")
    steps = means.copy(data=np.diff(SERIES, prepend=5))
    kept = ~np.isin(np.arange(48), [13, 30, 31])
    with_gaps = dfbm.fit(steps.where(kept).values, increments=True)
    assert dfbm.fit(steps[kept], increments=True).hurst == pytest.approx(with_gaps.hurst)


def test_a_forecast_in_another_calendar_is_drawn_and_refuses_other_days():
    fit = dfbm.fit(series(np.arange(48), "days since 2000-01-01", "noleap"))
    with pytest.raises(ValueError, match=r"dates of the noleap calendar.*2000-02-29"):
        fit.predict("2000-02-29")
    assert fit.predict(20000217)["mean"].item() == pytest.approx(SERIES[-1])
    samples = fit.sample(["2000-03-01", "2000-03-02"], 3, seed=1)
    assert samples.sel(t="2000-03-02").size == 3
    dfbm.plot.paths(samples)
    assert plt.gca().lines[0].get_xdata().tolist() == [0, 1]
    plt.close()
    dfbm.plot.fit(fit, forecast=fit.predict(["2000-03-01", "2000-03-02"]))
    assert any(list(line.get_xdata()[-2:]) == [59, 60] for line in plt.gcf().axes[0].lines)
    plt.close()


def test_months_stay_numbers():
    fit = dfbm.fit(series(np.arange(48) + 0.5, "months since 1960-01-01", "360"))
    assert fit.sigma == pytest.approx(dfbm.fit(SERIES).sigma)
    assert times_ahead(summary_of(fit).data, 2).tolist() == [48.5, 49.5]
    with pytest.raises(ValueError, match=r"not converted to dates.* from 0.5 to 47.5"):
        fit.predict("1963-12-16")


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("fortnights since 2000-01-01", "standard"),
        ("days since 2000-13-01", "standard"),
        ("days since 2000-01-01", "lunar"),
    ],
)
def test_times_that_cannot_be_decoded_are_refused(units, calendar):
    data = series(np.arange(48), units, calendar)
    with pytest.raises(ValueError, match=r"cannot decode times.*give --times"):
        read_array(data)
    assert_read(data, [SERIES], times=np.arange(1, 49))
