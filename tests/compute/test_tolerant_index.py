"""Selection tolerates rounding, and all else is as with xarray's ordinary index."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.base import tokenize

import dfbm
from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.store.read import StoreSource

TIMES = np.linspace(0, 1, 101)
TYPED = np.arange(101) / 100  # 0.35, where the label is 0.35000000000000003
ENSEMBLE = dfbm.Ensemble([0.1 + 0.2, 0.7], 4, steps=100, seed=1)


def ordinary(data):
    return data.assign_coords({d: (d, np.array(data[d]), data[d].attrs) for d in ("t", "H")})


@pytest.fixture(scope="module")
def paths():
    return ENSEMBLE.to_xarray().paths.compute()


def assert_tolerates_rounding(data):
    place = data.t.values.tolist().index(TIMES[35])
    assert data.sel(t=0.35).identical(data.isel(t=place))
    assert data.sel(t=[0.35, 0.35]).identical(data.isel(t=[place, place]))
    assert data.loc[{"t": slice(None, 0.35)}].t[-1] == TIMES[35]


def test_every_typed_time_is_found(paths):
    assert paths.t.values.tolist() == TIMES.tolist() != TYPED.tolist()
    for times in (TYPED, TIMES, np.nextafter(TIMES, 2), np.cumsum([0] + [0.01] * 100)):
        assert paths.sel(t=times).identical(paths)
        for place, time in list(enumerate(times))[5::10]:
            assert paths.sel(t=time).t == TIMES[place]
            assert paths.sel(t=slice(time, time)).t.values.tolist() == [TIMES[place]]
    assert paths.sel(H=0.3).H == 0.1 + 0.2
    assert paths.sel(t=0.1 + 0.2 - 0.3).t == 0
    assert paths.sel(t=xr.DataArray([[0.35]], dims=("a", "b"))).t == TIMES[35]
    assert paths.drop_sel(t=0.35).sizes["t"] == 100
    assert paths.isel(t=slice(None, None, -1)).sel(t=slice(0.35, 0.33)).sizes["t"] == 3


@pytest.mark.parametrize("time", [0.355, 0.35 + 1e-11, -0.01, 2, np.nan, np.inf, [0.35, 0.355]])
def test_an_absent_time_is_still_an_error(paths, time):
    with pytest.raises(KeyError):
        paths.sel(t=time)


def test_a_margin_still_leaves_a_time_out(paths):
    assert paths.sel(t=slice(1e-300, 1 - 1e-12)).sizes["t"] == 99


def test_close_times_are_not_confused():
    times = [1e-30, 1.0, 1 + 1e-13]
    data = with_tolerant_indexes(xr.DataArray([1, 2, 3], {"t": times}))
    assert data.sel(t=times).values.tolist() == [1, 2, 3]
    for absent in (0.0, 1 + 5e-14):
        with pytest.raises(KeyError):
            data.sel(t=absent)


@pytest.mark.parametrize("step", [1e-3, 1.0, 60.0])
def test_times_far_from_zero_are_allowed_only_their_rounding(step):
    times = 1.7e9 + step * np.arange(50)
    data = with_tolerant_indexes(xr.DataArray(np.arange(50), {"t": times}))
    assert data.sel(t=np.nextafter(times, 0)).values.tolist() == list(range(50))
    assert data.sel(t=slice(times[2] + 1e-4, None))[0] == 3
    with pytest.raises(KeyError):
        data.sel(t=times[2] + 1e-4)


@pytest.mark.parametrize(("start", "step"), [(86_400, 0.01), (2000, 1 / 365)])
def test_times_summed_up_from_a_late_start_are_found(start, step):
    times = np.cumsum([start] + [step] * 730)
    typed = start + step * np.arange(731)
    assert (times != typed).any()
    assert with_tolerant_indexes(xr.DataArray(times, {"t": times})).sel(
        t=typed
    ).values.tolist() == [*times]
    assert dfbm.Ensemble(0.1, 1, times=times, given=(typed[365], 0)).given[0] == times[365]


def test_all_that_is_handed_out_tolerates_rounding(tmp_path, paths):
    stored = ENSEMBLE.to_zarr(tmp_path / "store")
    series = dfbm.sample(0.3, 2, method="strong", seed=1)
    for data in (
        ENSEMBLE.to_xarray(),
        stored,
        dfbm.open_zarr(tmp_path / "store"),
        dfbm.derived.increments(stored),
        dfbm.derived.geometric(ordinary(paths)),
        dfbm.evaluate(series, TIMES),
        dfbm.expectation(ENSEMBLE, lambda chunk: chunk.paths),
        pickle.loads(pickle.dumps(paths)),
        (paths.copy(deep=True) ** 2).mean("sample").isel(t=slice(5, None, 5)),
        xr.concat([paths[..., :50], paths[..., 50:]], "t"),
        paths + paths[..., 10:],
    ):
        assert_tolerates_rounding(data)
    for data in (ENSEMBLE, stored, stored.isel(sample=slice(1, None)), ordinary(paths)):
        dfbm.expectation(data, lambda chunk: chunk.paths.sel(t=0.35, H=0.3))
    assert StoreSource.from_lazy_data(stored)
    assert StoreSource.from_lazy_data(pickle.loads(pickle.dumps(stored)))
    assert not StoreSource.from_lazy_data(stored.assign_coords(t=TYPED))


def other(times):
    return xr.DataArray(np.arange(len(times), dtype=float), {"t": times}, name="other")


OPERATIONS = {
    "same labels": lambda a: a * other(TIMES),
    "fewer labels": lambda a: other(TIMES[::3]) - a,
    "typed labels": lambda a: a + other(TYPED),
    "typed labels first": lambda a: other(TYPED) + a,
    "unsorted labels": lambda a: a + other(np.roll(TYPED, 7)),
    "outer join": lambda a: xr.merge([a, other(TYPED)], join="outer"),
    "unsorted outer join": lambda a: xr.merge([a, other(np.roll(TYPED, 7))], join="outer"),
    "outer join first": lambda a: xr.merge([other(TYPED), a], join="outer"),
    "exact join": lambda a: xr.align(a, other(TIMES), join="exact")[0],
    "assign": lambda a: a.to_dataset().assign(other=other(TYPED)),
    "concat": lambda a: xr.concat([a[..., :50], ordinary(a)[..., 50:]], "t"),
    "concat samples": lambda a: xr.concat([ordinary(a), a], "sample"),
    "combine": lambda a: xr.combine_by_coords([a[..., 50:], ordinary(a)[..., :50]]),
    "groupby": lambda a: a.isel(t=[1, 35, 35]).groupby("t").mean(),
    "bins": lambda a: a.groupby_bins("t", [0, 0.35, 1]).mean(),
    "interp": lambda a: a.interp(t=[0.35, 0.355]),
    "reindex": lambda a: a.reindex(t=[0.5, 0.555]),
    "nearest": lambda a: a.sel(t=[0.352, 0.35], method="nearest"),
    "pad": lambda a: a.sel(t=0.35, method="pad"),
    "stack": lambda a: a.stack(z=("H", "t")).unstack(),
    "calculus": lambda a: a.differentiate("t").rolling(t=3).mean().idxmax("t"),
    "sort": lambda a: a.roll(t=3, roll_coords=True).sortby("t").rename(t="time"),
    "empty": lambda a: a.isel(t=slice(0)).reindex(t=[0.35]),
    "table": lambda a: a.to_dataframe().to_xarray(),
    "saved": lambda a: xr.load_dataarray(a.to_netcdf(engine="h5netcdf"), engine="h5netcdf"),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_all_else_is_as_with_an_ordinary_index(paths, name):
    plain = ordinary(paths)
    assert type(plain.get_index("t")) is pd.Index
    xr.testing.assert_identical(OPERATIONS[name](paths), OPERATIONS[name](plain))


def test_it_is_identical_to_the_ordinary_one_and_has_a_steady_token(paths):
    assert paths.identical(ordinary(paths))
    assert ordinary(paths).identical(paths)
    assert tokenize(ENSEMBLE.to_xarray()) == tokenize(ENSEMBLE.to_xarray())
    pd.testing.assert_frame_equal(paths.to_dataframe(), ordinary(paths).to_dataframe())


def test_pandas_objects_are_as_with_an_ordinary_index(paths):
    ours, plain = (each[0].to_pandas().T for each in (paths, ordinary(paths)))
    pd.testing.assert_frame_equal(ours, plain, check_index_type=False)
    assert ours.to_csv() == plain.to_csv()
