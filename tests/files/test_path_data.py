"""Every function that takes paths takes them in every form, and finds the same paths there."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dfbm

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
ENSEMBLE = dfbm.Ensemble(0.3, 300, steps=16, horizon=2, seed=1)
PATHS, TIMES = ENSEMBLE.to_numpy(), np.linspace(0, 2, 17)
SERIES = dfbm.Ensemble([0.3, 0.6], 64, steps=4, order=5, method="strong", noise="sobol", seed=1)


def own_forms(ensemble, folder):
    """Return an ensemble in each form that keeps dfbm's labels."""
    lazy = ensemble.to_xarray(chunk=70)
    stored = ensemble.to_zarr(folder / "store.zarr")
    lazy.to_netcdf(folder / "4.nc", engine="h5netcdf")
    lazy.to_netcdf(folder / "3.nc", engine="scipy")
    lazy.to_zarr(folder / "saved.zarr")
    files = {name: folder / name for name in ("store.zarr", "4.nc", "3.nc", "saved.zarr")}
    objects = {"ensemble": ensemble, "lazy": lazy, "loaded": lazy.compute(), "stored": stored}
    return {**objects, **files, "name": str(folder / "store.zarr")}


OWN = ["ensemble", "lazy", "loaded", "stored", "store.zarr", "4.nc", "3.nc", "saved.zarr", "name"]
LABELLED = ["array of xarray", "one H", "transposed labels"]
BARE = ["numpy", "list", "dask", "npy", "csv", "columns", "steps", "other names", "other variable"]


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    """The same paths in every form, each with the options that say how to read it."""
    folder = tmp_path_factory.mktemp("forms")
    own = own_forms(ENSEMBLE, folder)
    np.save(folder / "a.npy", PATHS)
    np.savetxt(folder / "a.csv", PATHS, delimiter=",")
    np.savetxt(folder / "b.csv", np.column_stack([TIMES, PATHS.T]), header="t" + " x" * 300)
    named, paths = xr.DataArray(PATHS.T, {"time": TIMES}, ("time", "run")), own["lazy"].paths
    return {
        **{name: (form, {}) for name, form in own.items()},
        "array of xarray": (paths, {}),
        "one H": (paths.sel(H=0.3), {}),
        "transposed labels": (paths.T.compute(), {}),
        "numpy": (PATHS, {"horizon": 2}),
        "list": (PATHS.tolist(), {"times": TIMES}),
        "dask": (da.from_array(PATHS.T, 5), {"horizon": 2, "transpose": True}),
        "npy": (folder / "a.npy", {"horizon": 2}),
        "csv": (str(folder / "a.csv"), {"horizon": 2}),
        "columns": (folder / "b.csv", {}),
        "steps": (np.diff(PATHS, prepend=0), {"times": TIMES, "increments": True}),
        "other names": (named, {}),
        "other variable": (xr.Dataset({"x": named, "y": 2 * named}), {"variable": "x"}),
    }


@pytest.fixture(params=OWN + LABELLED + BARE)
def form(request, forms):
    """The data, how to read them, and their H if they do not say it."""
    return *forms[request.param], {"hurst": 0.3} if request.param in BARE else {}


def rows(array):
    return array.squeeze().transpose("sample", "t").values


@pytest.mark.subsample(2, rest="slow")
def test_verify_and_estimate_hurst(form):
    data, reading, hurst = form
    report = dfbm.verify(data, **reading, **hurst)
    assert report.passed
    assert_allclose(report.dataset["variance"][0], np.mean(PATHS**2, axis=0), atol=1e-12)
    estimate = dfbm.estimate_hurst(data, **reading)
    assert estimate.hurst == pytest.approx(0.3, abs=3 * estimate.stderr)
    assert estimate == pytest.approx(dfbm.estimate_hurst(PATHS))


def test_expectation(form):
    data, reading, _ = form
    result = dfbm.expectation(data, lambda chunk: chunk.paths.sel(t=1.0) ** 2, **reading)
    squares = PATHS[:, 8] ** 2
    assert_allclose(result["mean"], squares.mean())
    assert_allclose(result["stderr"], squares.std(ddof=1) / 300**0.5)


@pytest.mark.subsample(2, rest="slow")
def test_derived(form):
    data, reading, hurst = form
    assert_allclose(rows(dfbm.derived.increments(data, **reading)), np.diff(PATHS), atol=1e-12)
    prices = np.exp(PATHS - TIMES**0.6 / 2)
    assert_allclose(rows(dfbm.derived.geometric(data, **reading, **hurst)), prices)
    weights = (TIMES**0.6 + 2**0.6 - (2 - TIMES) ** 0.6) / 2**1.6
    pinned = rows(dfbm.derived.bridge(data, **reading, **hurst))
    assert_allclose(pinned, PATHS - weights * PATHS[:, -1:], atol=1e-12)
    drift = dfbm.derived.ornstein_uhlenbeck(data, sigma=0, start=1, **reading)
    assert_allclose(rows(drift)[0], np.exp(-TIMES))


@pytest.mark.subsample(2, rest="slow")
def test_plots(form):
    data, reading, hurst = form
    (ax,) = dfbm.plot.paths(data, [7, 299], ax=Figure().subplots(), **reading, **hurst)
    assert ax.get_title() == "H = 0.3"
    assert [line.get_label() for line in ax.lines] == ["sample 7", "sample 299"]
    assert_allclose(ax.lines[1].get_xydata().T, [TIMES, PATHS[299]], atol=1e-12)
    ax = dfbm.plot.variance(data, ax=Figure().subplots(), **reading, **hurst)
    assert_allclose(ax.lines[0].get_ydata(), np.mean(PATHS[:, 1:] ** 2, axis=0))


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    forms = own_forms(SERIES, folder)
    SERIES.to_zarr(folder / "small.zarr", variables=["coefficients"])
    return forms | {"no paths": folder / "small.zarr", "coefficients": forms["lazy"].coefficients}


@pytest.mark.parametrize("name", [*OWN, "no paths", "coefficients"])
def test_evaluate(series, name):
    coefficients = series["loaded"].coefficients.values * np.sqrt(2 * np.arange(5) + 1)
    expected = coefficients @ np.polynomial.legendre.legvander([-0.8, 0.4], 4).T
    assert_allclose(dfbm.evaluate(series[name], [0.1, 0.7]), expected, atol=1e-12)


@pytest.mark.filterwarnings("error::UserWarning:tests")
@pytest.mark.parametrize("name", OWN)
def test_a_functional_gets_every_variable_and_the_samples_keep_their_groups(series, name):
    result = dfbm.expectation(series[name], lambda chunk: chunk.noise[:, 0] * chunk.paths[0, :, -1])
    values = (series["loaded"].noise[:, 0] * series["loaded"].paths[0, :, -1]).values
    assert_allclose(result["stderr"], values.reshape(2, 32).mean(axis=0).std(ddof=1) / 32**0.5)


def test_a_saved_dataset_with_a_missing_chunk_is_refused(tmp_path):
    SERIES.to_xarray(chunk=20).to_zarr(tmp_path)
    (tmp_path / "coefficients/c/1/2/0").unlink()
    with pytest.raises(ValueError, match="chunk c/1/2/0 of coefficients is missing"):
        dfbm.evaluate(tmp_path, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["4.nc", "3.nc", "saved.zarr", "store.zarr/paths", "csv"])
def test_workers_read_the_files(forms, client, name):
    data, reading = forms.get(name) or (forms["store.zarr"][0] / "paths", {"horizon": 2})
    result = dfbm.expectation(data, lambda chunk: chunk.paths.sel(t=2.0), **reading)
    assert_allclose(result["mean"], PATHS[:, -1].mean())


def test_another_tools_file_may_hold_text_beside_its_paths(tmp_path):
    names = [f"run {number}" for number in range(300)]
    data = xr.Dataset({"x": (("sample", "t"), PATHS), "name": ("sample", names)}, {"t": TIMES})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    result = dfbm.expectation(tmp_path / "a.nc", lambda chunk: chunk.paths.sel(t=2.0))
    assert_allclose(result["mean"], PATHS[:, -1].mean())


def test_a_lone_array_has_its_own_name_too():
    prices = dfbm.derived.geometric(ENSEMBLE)
    result = dfbm.expectation(prices, lambda chunk: (chunk.geometric + chunk.paths).sel(t=1.0))
    assert_allclose(result["mean"], 2 * np.exp(PATHS[:, 8] - 0.5).mean())


def test_several_h_in_a_bare_array_take_their_labels():
    paths = dfbm.Ensemble([0.2, 0.7], 3, steps=4, seed=1).to_numpy()
    prices = dfbm.derived.geometric(paths, hurst=[0.2, 0.7])
    assert_allclose(prices.sel(H=0.7), np.exp(paths[1] - np.linspace(0, 1, 5) ** 1.4 / 2))
    axes = dfbm.plot.paths(paths, hurst=[0.2, 0.7], ax=Figure().subplots(2))
    assert [ax.get_title() for ax in axes] == ["H = 0.2", "H = 0.7"]
    with pytest.raises(ValueError, match="hurst must be 2 values"):
        dfbm.derived.bridge(paths, hurst=[0.2, 0.7, 0.9])


CALLS = {
    "verify": lambda data, **reading: dfbm.verify(data, hurst=0.3, **reading),
    "estimate_hurst": lambda data, **reading: dfbm.estimate_hurst(data, **reading),
    "expectation": lambda data, **reading: dfbm.expectation(data, lambda c: c.paths, **reading),
    "increments": lambda data, **reading: dfbm.derived.increments(data, **reading),
    "paths": lambda data, **reading: dfbm.plot.paths(data, **reading),
    "variance": lambda data, **reading: dfbm.plot.variance(data, hurst=0.3, **reading),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_fault_has_the_same_words_everywhere(call, tmp_path):
    (tmp_path / "a.csv").write_text("0,1.5,2\n0,oops,1\n0,0.5,3\n")
    for error, words, data, reading in [
        (FileNotFoundError, "no such file", tmp_path / "absent.npy", {}),
        (ValueError, "a.csv: line 2, column 2", tmp_path / "a.csv", {}),
        (ValueError, "expected an Ensemble, a store, a file name", {1: 2}, {}),
        (ValueError, "horizon is for other tools' data", ENSEMBLE, {"horizon": 2}),
        (ValueError, "3 times, but each path has 17", PATHS, {"times": [1, 2, 3]}),
        (TypeError, "unexpected keyword argument 'horizont'", PATHS, {"horizont": 2}),
    ]:
        with pytest.raises(error, match=words):
            call(data, **reading)


@pytest.mark.parametrize("name", ["increments", "paths"])
def test_labels_that_show_there_are_no_times_are_not_guessed_at(name):
    data = ENSEMBLE.to_xarray()
    for array in data.noise, data.paths.sel(t=1.0), data.paths.sel(t=1.0, H=0.3):
        with pytest.raises(ValueError, match=r"dimension '?t"):
            CALLS[name](array)


def test_a_derived_process_is_not_made_on_times_that_were_dropped():
    with pytest.raises(ValueError, match="times as its coordinate"):
        dfbm.derived.ornstein_uhlenbeck(ENSEMBLE.to_xarray().drop_vars("t"))


def test_one_sample_is_no_ensemble():
    with pytest.raises(TypeError, match="need a dimension 'sample'"):
        CALLS["expectation"](ENSEMBLE.to_xarray().isel(sample=3))
