"""A mapped sample has the values that its paths give, with the same bits however it is computed."""

import multiprocessing
import operator
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm import functionals as F
from dfbm.sampling import draw

SEVERAL_TILES = 1700
ENSEMBLE = dfbm.Ensemble(0.3, 50, steps=16, seed=1)
LAWS = {
    "several H": {"hurst": [0.3, 0.7]},
    "antithetic, given": {"hurst": 0.3, "noise": "antithetic", "given": (0.5, 1.0)},
    "components": {"hurst": [0.3, 0.7], "components": 2, "correlation": 0.5},
    "H per sample": {"hurst": dfbm.Uniform(0.2, 0.8)},
    "listed H": {"hurst": np.linspace(0.2, 0.8, SEVERAL_TILES), "along": "sample"},
    "H per component": {"hurst": [0.2, 0.7], "along": "component"},
    "own noise": {"hurst": 0.3, "noise": np.random.default_rng(1).normal(size=(SEVERAL_TILES, 4))},
    "series, driver": {"hurst": 0.3, "method": "strong", "brownian": True, "dtype": "float32"},
}


def summary(data):
    paths = data.paths
    return xr.Dataset(
        {
            "power": (paths**2).mean("t"),
            "up": (paths.sel(t=[0.25, 0.5]) > 0).transpose(..., "sample").rename(t="date"),
            "picked": paths.isel(t=[*range(9), *range(9)]).sum("t"),
            "scaled": paths.max("t") * data["H"].fillna(0),
        }
    )


@pytest.mark.parametrize(
    "functional", [F.occupation([0, 0.2]), summary], ids=["compiled", "xarray"]
)
@pytest.mark.parametrize("law", LAWS)
def test_every_way_out_gives_what_the_whole_paths_do(law, functional, monkeypatch):
    if functional is summary:
        monkeypatch.setattr(draw, "_LARGEST_PIECE_BYTES", 2**17)  # so that there are several
        monkeypatch.setattr(draw, "_PIECE_BYTES", 2**17)
    ensemble = dfbm.Ensemble(samples=SEVERAL_TILES, steps=8, seed=1, **LAWS[law])
    expected = functional(ensemble.to_xarray().compute())
    if isinstance(expected, xr.DataArray):
        expected = expected.to_dataset(name="value")
    mapped = ensemble.map(functional)
    lazy = mapped.to_xarray(701).compute()
    assert list(lazy) == list(expected)
    for name, array in lazy.items():
        xr.testing.assert_equal(array, expected[name].transpose(*array.dims))
        assert array.dtype == expected[name].dtype
        if array.sizes.get("H") == 1:
            array = array.squeeze("H")
        eager = mapped.to_numpy(3, variable=name)
        np.testing.assert_array_equal(eager, array.isel(sample=slice(3, None)), strict=True)
        alone = mapped.to_numpy(5, 6, variable=name)
        np.testing.assert_array_equal(alone, array.isel(sample=[5]), strict=True)


def test_a_functional_may_combine_or_select_the_values_of_hurst():
    ensemble = dfbm.Ensemble([0.3, 0.5, 0.7], 20, steps=4, seed=1)
    last = ensemble.to_numpy()[..., -1]
    spread = ensemble.map(lambda data: data.paths[..., -1].std("H"))
    np.testing.assert_allclose(spread.to_xarray(7)["value"], last.std(axis=0))
    two = ensemble.map(lambda data: data.paths[..., -1].sel(H=[0.7, 0.3])).to_xarray(7)["value"]
    np.testing.assert_array_equal(two.sel(H=0.7), last[2])


def test_maps_chain_and_the_name_follows_the_dimensions():
    prices = ENSEMBLE.map(lambda data: np.exp(data.paths.isel(t=slice(None, None, 2))))
    highest = prices.map(F.maximum())
    payoff = highest.map(lambda data: (data["value"] - 1.5).clip(min=0))
    assert [list(each.to_xarray()) for each in (prices, highest)] == [["paths"], ["value"]]
    expected = np.maximum(np.exp(ENSEMBLE.to_numpy()[:, ::2]).max(axis=1) - 1.5, 0)
    np.testing.assert_array_equal(payoff.to_numpy(), expected)
    assert "<lambda> | maximum | <lambda>" in repr(payoff)
    assert "<table" in payoff._repr_html_()
    assert "process" not in prices.to_xarray().paths.attrs  # they are no longer of its law


def test_a_function_that_checks_the_law_of_its_paths_can_be_mapped():
    ensemble = dfbm.Ensemble(0.2, 50, steps=256, seed=1)
    prices = ensemble.map(dfbm.derived.geometric)
    expected = np.exp(ensemble.to_numpy() - ensemble.times**0.4 / 2)
    np.testing.assert_allclose(prices.to_xarray(7).paths[0], expected)
    np.testing.assert_allclose(
        prices.map(lambda data: data.paths[..., -1]).to_numpy(), expected[:, -1]
    )


def test_an_open_seed_is_the_ensembles():
    ensemble = dfbm.Ensemble(0.3, 5, steps=4)
    mapped = ensemble.map(F.maximum())
    assert "drawn at first use" in repr(mapped)
    np.testing.assert_array_equal(mapped.to_numpy(), ensemble.to_numpy().max(axis=1))
    assert mapped.seed == ensemble.seed


def test_lazy_results_that_differ_only_in_a_captured_value_are_told_apart():
    def above(level):
        return ENSEMBLE.map(lambda data: data.paths.max("t") > level).to_xarray()["value"]

    assert above(50).data.name != above(60).data.name
    assert (above(-1).astype(int) - above(60)).sum() == 50


def test_a_function_that_changes_its_data_harms_nothing_else():
    def careless(data):
        result = data.paths.max("t")
        data["paths"].values[:] = 9
        data["H"].values[:] = 9
        return result

    ensemble = dfbm.Ensemble(dfbm.Uniform(0.2, 0.8), 30, steps=4, seed=1)
    result = ensemble.map(careless).to_xarray(7)
    np.testing.assert_array_equal(result["H"], ensemble.to_numpy(variable="H"))
    np.testing.assert_array_equal(result["value"], ensemble.to_numpy().max(axis=1))


def test_only_what_is_needed_is_drawn():
    ensemble = dfbm.Ensemble(0.3, 5, steps=4, brownian=True, seed=1)
    ensemble.map(F.maximum()).to_numpy()
    assert list(ensemble._run.samplers) == [0.3]


@pytest.mark.parametrize(
    ("functional", "error", "words"),
    [
        (lambda data: data.paths - data.paths.mean("sample"), ValueError, "each sample alone"),
        (lambda data: data.paths.cumsum("sample"), ValueError, "each sample alone"),
        (lambda data: data.paths + np.random.default_rng().random(), ValueError, "random"),
        (lambda data: data.paths.mean("sample"), ValueError, "keep the sample dimension"),
        (lambda data: data.paths[:, ::-1], ValueError, "in their order"),
        (lambda data: data.paths[..., : data.sizes["sample"]], ValueError, "the sizes"),
        (lambda data: data.paths.values, TypeError, "DataArray or a Dataset, got ndarray"),
        (lambda data: data.paths * 1j, TypeError, "real numbers"),
        (lambda data: data["price"], KeyError, "price"),
        (lambda t, path: path, TypeError, "dfbm.pathwise"),
        ("maximum", TypeError, "callable"),
    ],
)
def test_an_unfit_functional_is_refused_at_once(functional, error, words):
    with pytest.raises(error, match=words):
        ENSEMBLE.map(functional)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda values: values[..., 1:], "has the sizes"),
        (lambda values: values.assign_coords(t=values.t + 1), "coordinate 't' has changed"),
        (lambda values: values + 0.5, "is float64, and before bool"),
    ],
)
def test_a_result_that_changes_its_form_later_is_refused(change, words):
    def fickle(data):
        values = data.paths > 0
        return change(values) if data["sample"][0] >= 20 else values

    with pytest.raises(ValueError, match=f"samples 20 to 49 .*{words}"):
        ENSEMBLE.map(fickle).to_numpy(20)


def test_several_variables_need_a_choice():
    mapped = ENSEMBLE.map(summary)
    with pytest.raises(ValueError, match="power, up, picked, scaled"):
        mapped.to_numpy()
    power, up = mapped.to_numpy(variable=["power", "up"])
    assert power.shape == (50,)
    assert up.shape == (50, 2)


def test_chunks_are_sized_by_the_work_and_the_graph_stays_small():
    mapped = dfbm.Ensemble(0.3, 10**8, order=0, seed=1).map(F.maximum())
    plan = mapped.plan()
    assert plan.bytes == 8 * 10**8
    assert 10**4 < plan.chunk < 10**5
    tracemalloc.start()
    values = mapped.to_xarray()["value"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert len(values.data.dask.layers) == 3
    assert values[0, 98_765_432] == mapped.to_numpy(98_765_432, 98_765_433)[0]


@pytest.mark.parametrize("functional", [F.maximum(), lambda data: data.paths.max("t")])
def test_the_paths_are_never_held(functional):
    mapped = dfbm.Ensemble(0.3, 16_000, order=0, seed=1).map(functional)
    mapped.to_numpy(0, 1)
    tracemalloc.start()
    mapped.to_numpy()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16_000 * 8200 / 4


def test_mapped_paths_are_paths_to_other_functions():
    ensemble = dfbm.Ensemble(0.3, 40, steps=64, seed=1)
    doubled = ensemble.map(lambda data: 2 * data.paths)
    np.testing.assert_allclose(
        dfbm.estimate_hurst(doubled).hurst, dfbm.estimate_hurst(ensemble).hurst
    )
    np.testing.assert_allclose(
        dfbm.derived.increments(doubled)[0], 2 * np.diff(ensemble.to_numpy())
    )
    with pytest.raises(ValueError, match="holds no paths"):
        dfbm.fit(ensemble.map(F.maximum()))


@pytest.mark.slow
@pytest.mark.parametrize("law", ["several H", "H per sample", "own noise"])
def test_workers_give_the_same_bits(client, law):
    ensemble = dfbm.Ensemble(samples=SEVERAL_TILES, steps=8, seed=1, **LAWS[law])
    mapped = ensemble.map(lambda data: data.paths**2).map(F.integral())
    expected = mapped.to_numpy()
    np.testing.assert_array_equal(mapped.to_xarray(300)["value"].squeeze(), expected)
    mean = dfbm.expectation(mapped, lambda data: data["value"])["mean"]
    np.testing.assert_allclose(mean.squeeze(), expected.mean(axis=-1))


# Batches


def test_batches_hold_every_sample_once_and_can_be_gone_through_again():
    batches = ENSEMBLE.batches(16)
    assert len(batches) == 4
    for _ in range(2):
        np.testing.assert_array_equal(np.concatenate(list(batches)), ENSEMBLE.to_numpy())
    np.testing.assert_array_equal(batches[-1], ENSEMBLE.to_numpy(48))
    highest = np.concatenate(list(ENSEMBLE.map(F.maximum()).batches(7)))
    np.testing.assert_array_equal(highest, ENSEMBLE.to_numpy().max(axis=1))
    assert len(dfbm.Ensemble(0.3, 10**15).batches(1000)) == 10**12


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ENSEMBLE.batches(0), ValueError, "size"),
        (lambda: ENSEMBLE.batches(8, "H"), ValueError, "variable"),
        (lambda: ENSEMBLE.batches(16)[4], IndexError, "4 batches"),
    ],
)
def test_bad_batches_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_processes_that_share_the_batches_by_number_repeat_no_sample():
    """PyTorch's DataLoader uses a map-style dataset in this way."""
    ensemble = dfbm.Ensemble(dfbm.Uniform(0.2, 0.8), 50, steps=8)
    batches = ensemble.batches(16, ["paths", "H"])
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        drawn = pool.starmap(operator.getitem, [(batches, index) for index in range(len(batches))])
    paths, labels = map(np.concatenate, zip(*drawn, strict=True))
    np.testing.assert_array_equal(paths, ensemble.to_numpy())
    assert len(set(labels)) == 50
