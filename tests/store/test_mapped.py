"""Stores of a functional's results. Expected values are NumPy's, from the ensemble's own paths."""

import json
import shutil
import sys
from functools import partial

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F
from dfbm.store.location import locate
from dfbm.store.write import repair
from tests.stores import contents, identities

HURSTS = np.linspace(0.2, 0.8, 70)


def ensemble(samples=50, hurst=0.3, **options):
    return dfbm.Ensemble(hurst, samples, **{"steps": 8, "order": 2, "seed": 1} | options)


def above(level):
    return lambda data: data.paths.max("t") > level


def several(data):
    end = data.paths.isel(t=-1)
    strikes = xr.DataArray([0.0, 0.5], {"strike": ["at the money", "höher"]})
    dates = xr.DataArray([1, 2], {"day": np.array(["2024-01-01", "2024-03-01"], "M8[ns]")})
    return xr.Dataset(
        {
            "call price": (end - strikes).clip(0) * dates,
            "ups": (data.paths > 0).sum("t").astype(np.int16),
            "up": end > 0,
            "odd": xr.where(end > 0, np.inf, end).where(end > -0.5).astype(np.float32),
        },
        {"weight": ("day", [0.25, np.nan]), "wait": ("day", np.array([1, 2], "m8[s]"))},
    )


def mended(store, *functions):
    return repair(locate(store), progress=False, functions=functions)


def root(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


RUNS = {
    "two H": ({"hurst": [0.3, 0.7]}, [F.first_passage([0.5, 9])]),
    "dataset": ({"hurst": [0.3, 0.7]}, [several]),
    "components": ({"components": 2}, [F.crosses(0.5)]),
    "uniform H": ({"hurst": dfbm.Uniform(0.2, 0.8), "along": "sample", "order": 0}, [F.argmax()]),
    "H along t": ({"hurst": lambda t: 0.3 + t / 2, "along": "t", "order": 0}, [F.maximum()]),
    "antithetic": ({"noise": "antithetic"}, [F.integral()]),
    "sobol": ({"noise": "sobol", "dtype": "float32"}, [F.maximum()]),
    "paths": ({}, [lambda data: np.exp(data.paths).isel(t=slice(None, None, 2))]),
    "chain": ({}, [lambda data: abs(data.paths), F.occupation([0.1, 1])]),
    "no H": ({"hurst": [0.3, 0.7]}, [lambda data: data.paths.mean(["H", "t"])]),
    "one H of two": ({"hurst": [0.3, 0.7]}, [lambda data: data.paths.sel(H=0.7, t=1)]),
    "driver": ({"brownian": True}, [lambda data: (data.paths * data.brownian).sum("t")]),
}


def mapped(name, samples):
    options, functionals = RUNS[name]
    result = ensemble(samples, **options)
    for functional in functionals:
        result = result.map(functional)
    return result


@pytest.mark.subsample(3, rest="slow")
@pytest.mark.parametrize("name", RUNS)
def test_a_store_opens_grows_and_is_repaired(name, tmp_path):
    store = tmp_path / "grown"
    mapped(name, 30).to_zarr(store, 20)
    first = identities(store)
    stored = mapped(name, 70).to_zarr(store)
    assert first.items() <= identities(store).items()
    assert root(store)["dfbm_format"] == 3
    expected = mapped(name, 70).to_xarray().compute()
    xr.testing.assert_identical(stored.compute(), expected)
    xr.testing.assert_identical(dfbm.open_zarr(store).compute(), expected)
    xr.testing.assert_equal(xr.open_zarr(store).compute(), expected.drop_vars("sample"))

    mapped(name, 70).to_zarr(tmp_path / "whole", 20)
    whole = contents(tmp_path / "whole")
    assert contents(store) == whole
    objects = [key for key in whole if key.startswith(f"{next(iter(stored))}/c/")]
    (store / objects[0]).unlink()
    (store / objects[1]).write_bytes((store / objects[2]).read_bytes())
    assert sorted(mended(store, *RUNS[name][1])) == sorted(objects[:2])
    assert contents(store) == whole


def test_the_values_are_those_of_the_paths_and_serve_as_a_source(place):
    url = place.url("run.zarr")
    ensemble(45).map(F.maximum()).to_zarr(url, 20)
    stored = ensemble(400, seed=None).map(F.maximum()).to_zarr(url, 200, overwrite=False)
    highest = ensemble(400).to_numpy().max(axis=1)
    np.testing.assert_array_equal(stored["value"][0], highest)
    assert dfbm.expectation(url)["mean"].item() == pytest.approx(highest.mean())
    edges = [0, 0.5, 1, 9]
    counts = dfbm.distribution(url, bins=edges)["probability"].squeeze() * 400
    np.testing.assert_allclose(counts, np.histogram(highest, edges)[0])


def test_antithetic_pairs_count_in_the_error_of_a_stored_mean(tmp_path):
    ensemble(40, noise="antithetic").map(F.maximum()).to_zarr(tmp_path, 7)
    pairs = ensemble(40, noise="antithetic").to_numpy().max(axis=1).reshape(20, 2).mean(axis=1)
    for source in (tmp_path, dfbm.open_zarr(tmp_path)):
        assert dfbm.expectation(source)["stderr"].item() == pytest.approx(
            pairs.std(ddof=1) / 20**0.5
        )


def exceeds(t, path, level):
    return path.max() > level


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ([above(30)], [above(40)], "another function <lambda>: level 30, not 40"),
        ([F.crosses(30)], [F.crosses(40)], "crosses:level=30, not .* crosses:level=40"),
        ([F.crosses(30)], [above(30)], "crosses:level=30, not .* your <lambda>"),
        ([], [F.maximum()], "the paths themselves, not the results of maximum"),
        ([lambda data: data.paths], [], "your <lambda>, not the paths themselves"),
        ([np.abs, np.negative], [np.negative, np.abs], "absolute, not negative"),
        pytest.param(
            [dfbm.pathwise(partial(exceeds, level=30))],
            [dfbm.pathwise(partial(exceeds, level=40))],
            "level 30, not 40",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_one_functional_is_never_taken_for_another(first, second, cause, tmp_path):
    def write(functionals, samples, **options):
        run = ensemble(samples)
        for functional in functionals:
            run = run.map(functional)
        return run.to_zarr(tmp_path / options.pop("name", "store"), 20, **options)

    write(first, 40)
    before = contents(tmp_path)
    for samples in (40, 60):
        with pytest.raises(FileExistsError, match=cause):
            write(second, samples)
    assert contents(tmp_path) == before
    write(second, 40, overwrite=True)
    write(second, 40, name="new")
    assert contents(tmp_path / "store") == contents(tmp_path / "new")


def test_a_variable_counts_as_it_is_when_the_store_is_written(tmp_path):
    level = 30
    run = ensemble().map(lambda data: data.paths.max("t") > level)
    run.to_zarr(tmp_path)
    level = 40
    with pytest.raises(FileExistsError, match="level 30, not 40"):
        run.to_zarr(tmp_path)


def test_a_function_that_counts_and_caches_resumes_without_doing_its_work_again(tmp_path):
    seen = []
    weights = {}

    def highest(data):
        count = data.sizes["sample"]
        seen.append(count)
        if count not in weights:
            weights[count] = np.ones(count)
        return data.paths.max("t") * weights[count]

    ensemble(2000).map(highest).to_zarr(tmp_path, 500)
    (tmp_path / "value/c/0/2").unlink()
    seen.clear()
    stored = ensemble(2000).map(highest).to_zarr(tmp_path)
    assert 500 < sum(seen) < 700
    np.testing.assert_array_equal(stored["value"][0], ensemble(2000).to_numpy().max(axis=1))


def test_a_changed_file_shows_in_one_rare_value(tmp_path):
    file = tmp_path / "level.txt"
    store = tmp_path / "store"
    highest = ensemble(500).to_numpy().max(axis=1)
    assert 8 < highest.argmax() < 490

    def rare(data):
        return data.paths.max("t") >= float(file.read_text())

    file.write_text(str(highest.max()))
    assert ensemble(500).map(rare).to_zarr(store)["value"].sum() == 1
    before = contents(store)
    file.write_text("40")
    for action in (ensemble(900).map(rare).to_zarr, lambda store: mended(store, rare)):
        with pytest.raises(ValueError, match=r"values that rare does not give.*a file"):
            action(store)
    assert contents(store) == before


def test_an_overwrite_does_not_resume_the_work_of_a_changed_file(tmp_path):
    file = tmp_path / "level.txt"

    def shifted(data):
        level, last = map(float, file.read_text().split())
        assert data["sample"].max() <= last
        return data.paths.max("t") - level

    file.write_text("1 45")
    with pytest.raises(AssertionError):
        ensemble().map(shifted).to_zarr(tmp_path / "store", 10)
    file.write_text("2 99")
    stored = ensemble().map(shifted).to_zarr(tmp_path / "store", 10, overwrite=True)
    np.testing.assert_array_equal(stored["value"][0], ensemble().to_numpy().max(axis=1) - 2)


def test_a_chunk_of_another_function_is_noticed_although_its_values_are_the_same(place):
    for level in (30, 40):
        ensemble().map(above(level)).to_zarr(place.url(str(level)), 20)
    own = place.objects("30")
    place.put("30/value/c/0/1", place.objects("40")["value/c/0/1"])
    for read in (dfbm.expectation, lambda url: dfbm.open_zarr(url).compute()):
        with pytest.raises(ValueError, match=r"value/c/0/1 .* holds other samples"):
            read(place.url("30"))
    with pytest.raises(ValueError, match="never holds code: give --map"):
        mended(place.url("30"))
    with pytest.raises(ValueError, match="level 30, not 40"):
        mended(place.url("30"), above(40))
    assert mended(place.url("30"), above(30)) == ["value/c/0/1"]
    assert place.objects("30") == own


def test_every_byte_of_an_object_is_checked(tmp_path):
    ensemble(4).map(F.crosses(9)).to_zarr(tmp_path)
    file = tmp_path / "value/c/0/0"
    content = file.read_bytes()
    stored = dfbm.open_zarr(tmp_path)
    for position in range(len(content)):
        flipped = bytearray(content)
        flipped[position] ^= 1
        file.write_bytes(flipped)
        with pytest.raises(ValueError, match="dfbm repair"):
            stored.compute(scheduler="synchronous")


def test_padding_that_cannot_be_computed_is_replaced_when_the_store_grows(tmp_path):
    def listed(samples):
        run = ensemble(samples, HURSTS[:samples], along="sample", order=0)
        # It is 0 at the ends of the second chunk, where zeros would pass for it.
        return run.map(lambda data: (data["sample"] == 50) & (data["H"] > 0))

    listed(45).to_zarr(tmp_path / "listed", 35)
    assert np.flatnonzero(listed(70).to_zarr(tmp_path / "listed")["value"]) == [50]

    weights = xr.DataArray(np.arange(50.0), dims="sample")
    weighted = ensemble().map(lambda data: data.paths.max("t") * weights[data["sample"].values])
    stored = weighted.to_zarr(tmp_path / "weighted", 40)
    np.testing.assert_array_equal(stored["value"][0], ensemble().to_numpy().max(axis=1) * weights)


def test_the_users_own_noise_is_mapped_and_stored(tmp_path):
    noise = np.random.default_rng(1).standard_normal((50, 2))
    run = ensemble(noise=noise)
    run.map(F.minimum()).to_zarr(tmp_path, 20)
    (tmp_path / "value/c/0/2").unlink()
    stored = run.map(F.minimum()).to_zarr(tmp_path)
    np.testing.assert_array_equal(stored["value"][0], run.to_numpy().min(axis=1))


@pytest.mark.subsample(4, rest="slow")
@pytest.mark.parametrize("name", ["dataset", "no H", "one H of two", "components"])
def test_xarray_may_add_to_a_store_and_save_its_values_again(name, tmp_path):
    mapped(name, 40).to_zarr(tmp_path, 20)
    xr.open_zarr(tmp_path).load().assign(mine=3).to_zarr(tmp_path, mode="a")
    stored = mapped(name, 60).to_zarr(tmp_path)
    xr.testing.assert_identical(stored.compute(), mapped(name, 60).to_xarray().compute())
    assert xr.open_zarr(tmp_path)["mine"] == 3


def test_other_values_that_xarray_saved_are_neither_read_nor_replaced(tmp_path):
    run = ensemble().map(F.maximum())
    run.to_zarr(tmp_path, 20)
    (xr.open_zarr(tmp_path).load() + 1).to_zarr(tmp_path, mode="a")
    for action in (dfbm.open_zarr, run.to_zarr, mended):
        with pytest.raises(ValueError, match="another program has written other values"):
            action(tmp_path)


def test_only_some_variables_are_kept_and_a_lost_description_is_restored(tmp_path):
    run = ensemble().map(several)
    assert list(run.to_zarr(tmp_path, variables=["up"])) == ["up"]
    before = contents(tmp_path)
    (tmp_path / "H/dfbm.json").unlink()
    (tmp_path / "zarr.json").unlink()
    run.to_zarr(tmp_path, variables=["up"])
    assert contents(tmp_path) == before


def test_a_chunk_is_sized_by_its_work():
    plan = dfbm.Ensemble(0.3, 10**8, order=0).map(F.maximum()).plan()
    assert plan.bytes == 8 * 10**8
    assert 500 < plan.chunks < 5000


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda data: xr.Dataset({"a/b": data.paths}), "named 'a/b'"),
        (lambda data: xr.Dataset({"h": data.paths}), "both 'H' and 'h'"),
        (lambda data: data.paths.groupby_bins("t", 2).max(), "coordinate 't_bins'"),
        (partial(lambda rest, data: data.paths, (n for n in [1])), "holds a generator"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_anything_is_written(function, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        ensemble().map(function).to_zarr(tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_verify_has_no_law_to_test(tmp_path):
    run = ensemble().map(lambda data: 2 * data.paths)
    stored = run.to_zarr(tmp_path)
    for source in (run, run.to_xarray(), stored, tmp_path, xr.open_zarr(tmp_path)):
        with pytest.raises(ValueError, match="no law to test"):
            dfbm.verify(source, hurst=0.3)
    assert dfbm.verify(stored.paths, sigma=2).passed
    assert dfbm.estimate_hurst(tmp_path) == dfbm.estimate_hurst(run)


@pytest.mark.slow
def test_workers_write_the_same_bytes_and_refuse_a_module_that_differs(
    client, tmp_path, monkeypatch
):
    folder = str(tmp_path)
    (tmp_path / "own_payoff.py").write_text(
        "LEVEL = 30\ndef rare(data): return data.paths.max('t') > LEVEL\n"
    )
    monkeypatch.syspath_prepend(folder)
    client.run(lambda: sys.path.append(folder))
    import own_payoff

    for name, function in (("several", several), ("rare", own_payoff.rare)):
        ensemble().map(function).to_zarr(tmp_path / name, 20)
        written = contents(tmp_path / name)
        shutil.rmtree(tmp_path / name / "H/c")
        assert mended(tmp_path / name, function) == ["H/c/0"]
        assert contents(tmp_path / name) == written
    own_payoff.LEVEL = 40
    with pytest.raises(ValueError, match=r"a worker has another function rare.*LEVEL 40, not 30"):
        ensemble().map(own_payoff.rare).to_zarr(tmp_path / "changed", 20)
    assert not list(tmp_path.glob("changed/value/c/*/?"))
