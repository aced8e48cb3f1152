"""The standard error of dependent samples and of rare events. Unexpected warnings fail a test."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import dfbm
from dfbm import derived

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = 1024
GROUP = {"antithetic": lambda number: number // 2, "sobol": lambda number: number % 32}
SHUFFLED = np.random.default_rng(0).permutation(SAMPLES)
SELECTIONS = {
    "all": np.arange(SAMPLES),
    "odd offset": np.arange(3, SAMPLES - 3),
    "stride 2": np.arange(1, SAMPLES, 2),
    "stride 3": np.arange(0, SAMPLES, 3),
    "reversed": np.arange(SAMPLES)[::-1],
    "shuffled": SHUFFLED,
    "random half": SHUFFLED[::2],
}


def ensemble(noise, samples=SAMPLES):
    return dfbm.Ensemble(0.3, samples, steps=8, noise=noise, brownian=True, seed=1)


def energy(chunk):
    (array,) = chunk.values()
    return (array**2).sum("t")


def clustered(dataset, groups):
    """The cluster-robust standard error of a mean (Liang and Zeger, 1986)."""
    values = pd.Series(energy(dataset).values.ravel())
    totals = (values - values.mean()).groupby(groups).sum()
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(values)


def stderr(dataset):
    return dfbm.expectation(dataset, energy).stderr.item()


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("noise", GROUP)
@pytest.mark.subsample(3, rest="slow")
def test_any_selection_of_derived_samples_keeps_its_groups(noise, selection):
    numbers = SELECTIONS[selection]
    prices = derived.geometric(ensemble(noise).to_xarray(chunk=301), sigma=0.3)
    dataset = prices.isel(sample=numbers).to_dataset()
    expected = clustered(dataset, GROUP[noise](numbers))
    assert stderr(dataset) == pytest.approx(expected)
    assert stderr(dataset.compute()) == pytest.approx(expected)


@pytest.mark.parametrize("noise", GROUP)
def test_whatever_is_made_of_the_samples_keeps_its_groups(noise, tmp_path):
    data = ensemble(noise, 256).to_xarray().compute()
    derived.increments(data).to_netcdf(tmp_path / "saved.nc", engine="h5netcdf")
    for array in (
        derived.ornstein_uhlenbeck(derived.bridge(data, 1.0)),
        data.brownian,
        data.paths.integrate("t") * data.t,
        abs(data.paths).drop_attrs(deep=False),
        xr.load_dataarray(tmp_path / "saved.nc", engine="h5netcdf"),
    ):
        dataset = array.to_dataset(name="renamed")
        assert stderr(dataset) == pytest.approx(clustered(dataset, GROUP[noise](np.arange(256))))


@pytest.mark.parametrize("chunk", [1, 2, 3, 50])
def test_a_pair_may_be_repeated_and_span_any_chunks(chunk):
    numbers = np.random.default_rng(0).integers(24, size=30)
    dataset = ensemble("antithetic").to_xarray()[["paths"]].compute().isel(sample=np.sort(numbers))
    expected = clustered(dataset, np.sort(numbers) // 2)
    assert stderr(dataset.chunk(sample=chunk)) == pytest.approx(expected)


@pytest.mark.parametrize("noise", GROUP)
def test_the_data_confirm_groups_that_lost_their_numbers(noise, tmp_path):
    ensemble(noise).to_zarr(tmp_path, chunk=301)
    plain, numbers = xr.open_zarr(tmp_path, consolidated=False), np.arange(SAMPLES)
    assert "sample" not in plain.coords
    prices = derived.geometric(plain, sigma=0.3).to_dataset()
    labelled = dfbm.open_zarr(tmp_path)[["paths"]]
    for dataset, kept in [
        (prices, numbers),
        (prices.isel(sample=slice(5, None)), numbers[5:]),
        (labelled.assign_coords(sample=labelled["sample"] + 1), numbers),
        (labelled.assign_coords(sample=[f"run {i}" for i in numbers]), numbers),
    ]:
        assert stderr(dataset) == pytest.approx(clustered(dataset, GROUP[noise](kept)))


def test_mirror_images_are_paired_without_any_label():
    dataset = xr.Dataset({"x": (("sample", "t"), ensemble("antithetic").to_numpy())})
    assert stderr(dataset) == pytest.approx(clustered(dataset, np.arange(SAMPLES) // 2))
    sizes = (dataset**2).cumsum("t")
    assert stderr(sizes) == pytest.approx(clustered(sizes, np.arange(SAMPLES) // 2))
    halves = dataset.isel(sample=slice(None, None, 2))
    assert stderr(halves) == pytest.approx(clustered(halves, np.arange(SAMPLES // 2)))


@pytest.mark.parametrize("noise", GROUP)
def test_groups_that_are_lost_give_a_warning_and_no_smaller_error(noise):
    dataset = ensemble(noise).to_xarray()[["paths"]].compute()
    true = clustered(dataset, GROUP[noise](np.arange(SAMPLES)))
    lost = [dataset.isel(sample=SHUFFLED).assign_coords(sample=np.arange(SAMPLES))]
    if noise == "antithetic":
        lost.append(dataset.assign_coords(sample=2 * dataset["sample"]))
    for each in lost:
        with pytest.warns(UserWarning, match="cannot tell which"):
            assert stderr(each) > 0.99 * true


def test_sorted_samples_are_not_taken_for_scramblings():
    paths = ensemble("sobol").to_xarray().paths.compute()
    ranked = paths.isel(sample=paths.values[0].mean(axis=1).argsort()).drop_vars("sample")
    with pytest.warns(UserWarning, match="cannot tell which"):
        stderr(ranked.to_dataset())


def test_independent_samples_that_are_selected_twice_count_once():
    data, numbers = ensemble("random").to_xarray(301)[["paths"]], np.r_[:700, 200:SAMPLES]
    twice = xr.concat([data.isel(sample=slice(700)), data.isel(sample=slice(200, None))], "sample")
    for dataset in (twice, twice.compute()):
        assert stderr(dataset) == pytest.approx(clustered(twice, numbers // 2))


def test_pairs_that_the_user_made_are_found():
    paths = ensemble("random").to_xarray()[["paths"]].compute()
    both = xr.concat([paths, -paths], "sample")
    assert stderr(both) == pytest.approx(stderr(paths), rel=0.1)
    noise = np.random.default_rng(0).normal(size=(SAMPLES, 1, 64)) * [[1], [-1]]
    own = dfbm.Ensemble(0.3, 2 * SAMPLES, steps=8, noise=noise.reshape(-1, 64), seed=1)
    expected = clustered(own.to_xarray()[["paths"]], np.arange(2 * SAMPLES) // 2)
    assert dfbm.expectation(own, lambda c: energy(c[["paths"]])).stderr == pytest.approx(expected)


def test_one_sobol_scrambling_gives_no_standard_error():
    dataset = ensemble("sobol", 2**13).to_xarray()[["paths"]].isel(sample=slice(None, None, 64))
    with pytest.warns(UserWarning, match="too few independent groups"):
        assert np.isnan(stderr(dataset))
    with pytest.warns(UserWarning, match="cannot tell which"):
        stderr(dataset.drop_vars("sample"))


def test_two_kinds_of_dependence_are_refused():
    dataset = xr.Dataset({noise: ensemble(noise).to_xarray().paths for noise in GROUP})
    with pytest.raises(ValueError, match="mix antithetic and Sobol"):
        stderr(dataset)


def end(chunk):
    return chunk.paths.isel(t=-1)


def brownian(samples, **options):
    return dfbm.Ensemble(0.5, samples, steps=2, order=1, seed=1, **options)


@pytest.mark.parametrize("tolerance", [None, 0.01])
@pytest.mark.parametrize("payoff", [lambda x: x > 5, lambda x: x < 5, lambda x: (x - 5).clip(0)])
def test_an_event_that_was_never_seen_gets_a_warning(payoff, tolerance):
    with pytest.warns(UserWarning, match=r"never varied in 2,000 samples.* up to 0\.002"):
        dfbm.expectation(brownian(2000), lambda chunk: payoff(end(chunk)), tolerance=tolerance)


def test_its_error_bar_covers_its_probability_and_decides_when_to_stop():
    with pytest.warns(UserWarning, match="never varied"):
        found = dfbm.expectation(brownian(10**12), lambda chunk: end(chunk) > 6, tolerance=5e-6)
    assert ndtr(-6) < 2 * found.stderr.item() < 5e-6
    assert found.attrs["samples"] >= 3 / 5e-6


@pytest.mark.parametrize("seen", [1, 2, 9])
def test_an_event_that_was_seldom_seen_is_named(seen):
    level = np.sort(brownian(3000).to_numpy()[:, -1])[-seen - 1]
    levels = xr.DataArray([0.0, level], {"level": ["near", "far"]})
    with pytest.warns(UserWarning, match=f"level = far varied in only {seen} of 3,000"):
        dfbm.expectation(brownian(3000).to_xarray(700), lambda c: (end(c) - levels).clip(0))


@pytest.mark.parametrize("noise", ["random", "antithetic", "sobol"])
def test_a_heavy_tail_gets_a_warning_and_a_light_one_does_not(noise):
    samples = brownian(4096, noise=noise)
    light = dfbm.expectation(samples, lambda chunk: np.exp(end(chunk)))
    assert abs(light["mean"].item() - np.exp(0.5)) < 3 * light.stderr.item()
    with pytest.warns(UserWarning, match="rests on a few extreme samples"):
        heavy = dfbm.expectation(samples, lambda chunk: -np.exp(7 * end(chunk)))
    assert heavy["mean"].item() + np.exp(7**2 / 2) > 10 * heavy.stderr.item()


def test_scramblings_that_agree_by_chance_do_not_make_an_event_exact():
    # B(1) is the first Sobol coordinate, so each scrambling has 16 of its 32 points above 0.
    found = dfbm.expectation(brownian(1024, noise="sobol"), lambda chunk: end(chunk) > 1e-4)
    assert found["mean"].item() == 0.5
    assert 0.5 - ndtr(-1e-4) < 2 * found.stderr.item() < 0.005


@pytest.mark.parametrize(
    "functional",
    [
        lambda chunk: chunk.paths**2,
        lambda chunk: chunk.paths > 0.5,
        lambda chunk: derived.geometric(chunk, sigma=0.2),
        lambda chunk: chunk.paths * chunk.paths.rename(t="s"),
        lambda chunk: xr.DataArray(chunk.paths.values, dims=chunk.paths.dims),
    ],
)
def test_the_value_at_time_zero_is_constant_without_a_word(functional):
    found = dfbm.expectation(dfbm.Ensemble(0.3, 10**9, steps=8, seed=1), functional, tolerance=0.1)
    assert not found.stderr.isel(t=0).any()
    assert found.attrs["samples"] < 2**16


def test_so_is_the_end_of_a_bridge_but_not_a_rare_value_between():
    pinned = derived.bridge(brownian(500).to_xarray(), 1.0).to_dataset()
    assert dfbm.expectation(pinned, lambda chunk: chunk.bridge).stderr[0, -1] == 0
    with pytest.warns(UserWarning, match=r"t = 0\.5 never varied"):
        dfbm.expectation(pinned, lambda chunk: chunk.bridge > 9)
