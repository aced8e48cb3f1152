"""What every law, route, kind of noise and variable promises of the samples."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.outputs import STANDARD_OUTPUTS
from tests.contract import laws
from tests.contract.cases import CASES, EVERY_PROCESS, FAMILY, GRIDS, SEEDED
from tests.family.members import varied

SEVERAL_TILES = 1600  # more samples than are drawn at a time


def cases(where=lambda case: True, calibration=lambda case: False):
    """Run a test on some of the cases, and leave some of those to the calibration."""
    chosen = [
        pytest.param(case, id=name, marks=pytest.mark.calibration if calibration(case) else ())
        for name, case in CASES.items()
        if where(case)
    ]
    return pytest.mark.parametrize("case", chosen)


def on_its_second_grid(case):
    return case.options.get("times") is GRIDS["uneven"]["times"]


each_member = pytest.mark.parametrize("case", FAMILY.values(), ids=FAMILY)
# Between them, these use every attribute that describes a law. The calibration has the others.
_UNLIKE = ("listed", "tracks", "along t", "an H each, correlated", "ou", "a user's", "given")
each_member_slowly = pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case, id=name, marks=pytest.mark.slow if name in _UNLIKE else pytest.mark.calibration
        )
        for name, case in FAMILY.items()
    ],
)


@pytest.fixture
def one_thread():
    """For tests of the law, not of the chunks. On so few samples, threads only cost time."""
    with dask.config.set(scheduler="synchronous"):
        yield


def labelled(ensemble):
    """The paths in memory, with no dimension H if there is only one."""
    paths = ensemble.to_xarray().paths.compute()
    return paths.squeeze("H") if paths.sizes.get("H") == 1 else paths


def assert_within_plan(ensemble):
    description = ensemble._description
    samplers = [build_sampler(description, h) for h in description.samplers(description.variables)]
    planned = ensemble.plan().matrix_bytes
    assert 0 < sum(each.nbytes for each in samplers) <= planned
    return samplers


@cases()
def test_it_takes_its_route_and_keeps_within_its_plan(case):
    ensemble = case.ensemble(0.3, 10)
    assert ensemble.route == case.route
    samplers = assert_within_plan(ensemble)
    assert len(pickle.dumps(samplers)) <= ensemble.plan().matrix_bytes + 4096


@pytest.mark.slow
@each_member
@pytest.mark.parametrize("steps", [24, 2000])
@pytest.mark.subsample(2, rest="calibration")
def test_a_longer_run_keeps_within_its_plan(case, steps):
    assert_within_plan(case.ensemble([0.3, 0.7], 10, steps=steps))


@cases()
@pytest.mark.subsample(2, rest="slow")
def test_a_sample_has_the_same_bits_however_it_is_reached(case):
    count, chunk = (20, 7) if on_its_second_grid(case) else (500, 77)
    ensemble = case.ensemble([0.3, 0.7], count)
    whole = ensemble.to_xarray(chunk=chunk).paths.compute()
    assert_array_equal(varied(ensemble.to_numpy()), whole)
    for start, stop in (count // 4, count - 3), (count - 1, None), (5, 5):
        part = whole.isel(sample=slice(start, stop)).values
        assert_array_equal(ensemble.to_numpy(start, stop), part, strict=True)
    if case.varying:
        more = 700 if case.options.get("along") == "sample" else 10**12
        assert_array_equal(case.ensemble(0.3, more).to_numpy(0, count), whole)
    else:
        assert_array_equal(case.ensemble(0.7, 10**12).to_numpy(0, count), whole[1])


def documented_dimensions(case, ensemble):
    """Of each variable that a case has."""
    hurst = () if case.varying else ("H",)
    has_components = {"components", "correlation"} & set(case.options)
    if has_components or case.options.get("along") == "component":
        rows = ("sample", "component")
    else:
        rows = ("sample",)
    dimensions = {"paths": (*hurst, *rows, "t")}
    if ensemble.order and "refine" not in case.options:
        dimensions["noise"] = (*rows, "k")
    if "method" in case.options:
        dimensions["coefficients"] = (*hurst, *rows, "k")
    if "brownian" in case.options:
        dimensions["brownian"] = (*rows, "t")
    return dimensions


@cases(calibration=on_its_second_grid)
@pytest.mark.subsample(3, rest="slow")
def test_every_variable_is_the_same_lazy_stored_and_streamed(case, tmp_path):
    ensemble = case.ensemble([0.3, 0.7], 45)
    lazy = ensemble.to_xarray(chunk=13).compute()
    dimensions = documented_dimensions(case, ensemble)
    assert [(name, lazy[name].dims) for name in lazy] == list(dimensions.items())
    assert lazy.H.dims == (ensemble.along,)
    xr.testing.assert_identical(ensemble.to_zarr(tmp_path, chunk=20).compute(), lazy)
    for name, together in zip(lazy, ensemble.to_numpy(variable=list(lazy)), strict=True):
        assert_array_equal(varied(together), lazy[name])
        assert_array_equal(
            ensemble.to_numpy(3, variable=name), lazy[name].isel(sample=slice(3, None))
        )
    seen = []
    dfbm.expectation(ensemble, lambda chunk: seen.append(chunk) or chunk.paths.isel(t=-1))
    xr.testing.assert_identical(seen[0], lazy)


def test_the_cases_cover_every_variable():
    found = {name for case in CASES.values() for name in case.ensemble(0.3, 1).to_xarray()}
    assert found == {name for name, variable in STANDARD_OUTPUTS.items() if not variable.is_label}


@cases(calibration=on_its_second_grid)
@pytest.mark.subsample(3, rest="slow")
def test_the_verifier_passes_it_and_fails_it_when_scaled(case, one_thread):
    ensemble = case.ensemble(0.3, 1000)
    if case.noise.sequences:
        with pytest.raises(ValueError, match="cannot judge"):
            dfbm.verify(ensemble)
        return
    assert dfbm.verify(ensemble).passed
    if "given" in case.options:  # which does not go with sigma
        paths = labelled(ensemble)
        mean = laws.moments(paths, **case.options)[0].reshape(paths.shape[1:])
        scaled = (mean + 1.15 * (paths.values - mean)).astype(paths.dtype)
        assert dfbm.verify(paths.copy(data=scaled)).outcome == "failed"
    else:
        assert dfbm.verify(ensemble, sigma=1.15).outcome == "failed"


@cases(lambda case: "given" in case.options and not case.noise.sequences, on_its_second_grid)
@pytest.mark.subsample(2, rest="slow")
def test_a_store_and_a_selection_keep_their_observations(case, tmp_path):
    ensemble = case.ensemble(0.3, 601)
    assert (ensemble.order, ensemble.coupling) == (0, "path")
    paths = ensemble.to_zarr(tmp_path, chunk=251).paths
    assert dfbm.verify(tmp_path).passed
    if ensemble.along != "t":  # whose law depends on every step
        assert dfbm.verify(paths.isel(component=1, t=slice(2, None), missing_dims="ignore")).passed


@cases()
@pytest.mark.subsample(3, rest="slow")
def test_another_seed_gives_other_paths(case):
    one, other = (case.ensemble(0.3, 4, seed=seed) for seed in (1, 2))
    observed = case.options.get("given", [[]])[0]
    free = (one.times > 0) & ~np.isin(one.times, observed)
    assert (one.to_numpy() != other.to_numpy())[..., free].all()


@cases()
@pytest.mark.parametrize("hurst", [0.05, 0.95])
@pytest.mark.subsample(2, rest="slow")
def test_float32_gives_the_same_paths_and_so_does_a_pickle(case, hurst):
    samples = 20 if on_its_second_grid(case) else SEVERAL_TILES
    wide = case.ensemble(hurst, samples, dtype="float64").to_numpy()
    pickled = pickle.dumps(case.ensemble(hurst, samples, dtype="float32"))
    narrow = pickle.loads(pickled).to_numpy()
    assert narrow.dtype == np.float32
    assert np.abs(narrow - wide).max() <= 1e-5
    varied(wide[:20])


def takes_any_horizon(case):
    options = case.options
    has_whole_times = getattr(options.get("process"), "whole_times", False)
    return "given" not in options and options.get("along") != "t" and not has_whole_times


@cases(where=takes_any_horizon)
@pytest.mark.parametrize("horizon", [0.001, 250])
@pytest.mark.subsample(3, rest="slow")
def test_paths_scale_with_the_horizon(case, horizon):
    unit = case.ensemble(0.3, 10)
    change = {"times": unit.times * horizon} if "times" in case.options else {"horizon": horizon}
    scaled = case.ensemble(0.3, 10, **change).to_numpy()
    paths = varied(unit.to_numpy())
    hursts = np.asarray(unit.hurst if unit.along != "sample" else unit.to_numpy(variable="H"))
    if unit.along == "sample":
        hursts = hursts.reshape(-1, *[1] * (paths.ndim - 2))
    alike = np.allclose(scaled / horizon ** hursts[..., None], paths, rtol=1e-7, atol=1e-7)
    assert alike == EVERY_PROCESS[laws.name_of(case.options.get("process", "fbm"))].self_similar


@cases(calibration=lambda case: case.costly)
@pytest.mark.parametrize("hurst", [0.1, 0.9])
@pytest.mark.subsample(2, rest="slow")
def test_the_paths_follow_their_law_and_no_other(case, hurst, one_thread):
    # mpmath is slow at the default order of a series, which the paper's tables test.
    change = {"order": 12} if "method" in case.options else {}
    step = 2 if case.noise.paired else 1
    paths = labelled(case.ensemble(hurst, 4096 * step, **change))
    distance = laws.Distance(*laws.moments(paths, **case.options | change))
    independent = not case.noise.sequences
    for start in range(step):
        assert distance(paths.values[start::step], independent) < 6
    # Many steps tell a wrong law from few samples.
    count = step * (512 if paths.sizes["t"] > 50 and not change else 4096)
    assert distance(paths.values[:count:step], independent, scale=1.2**0.5) > 6
    # Where H varies, only one of its ends moves, and so it has to move further.
    wrong = 0.5 + 0.8 * (hurst - 0.5) if case.varying else hurst - 0.05
    others = case.ensemble(wrong, count, **change).to_numpy()
    assert distance(others[::step], independent) > 6


@cases(where=lambda case: case.varying and "along" in case.options)
def test_the_labels_are_the_h_that_were_asked_for(case):
    ensemble = case.ensemble(0.2, 5)
    asked = case.varying(0.2, 0.62, 5)
    labels = ensemble.to_xarray().H.values
    if callable(asked):  # it is taken at the middle of each step
        edges = np.union1d(0, ensemble.times)
        asked = asked((edges[:-1] + edges[1:]) / 2)
        labels = labels[ensemble.times > 0]
    assert_allclose(labels, asked, rtol=1e-14)


@cases(where=lambda case: "times" not in case.options or case.options["times"][0] == 0)
def test_paths_start_at_exactly_zero_if_their_law_does(case):
    start = varied(case.ensemble(0.2, 9).to_numpy())[..., 0]
    law = laws.EXACT[laws.name_of(case.options.get("process", "fbm"))]
    is_zero = start.tobytes() == bytes(start.nbytes)
    assert is_zero == ("method" not in case.options and not law(0.2, [0.0]).item())


@pytest.mark.parametrize("noise", SEEDED)
def test_noise_depends_on_the_seed_alone_and_a_larger_order_extends_it(noise):
    base = dfbm.sample(0.3, 100, order=70, seed=4, noise=noise).noise.values
    other = dfbm.sample([0.1, 0.9], 999, order=33, method="weak", seed=4, noise=noise, chunk=13)
    assert_array_equal(other.noise[:100], varied(base[:, :33]))


@cases()
def test_the_variable_noise_is_what_drives_the_paths(case):
    ensemble = case.ensemble(0.3, SEVERAL_TILES)
    if not ensemble.order or "refine" in case.options:
        assert "noise" not in ensemble.to_xarray()
        return
    paths, noise = ensemble.to_numpy(variable=["paths", "noise"])
    if ensemble.components:  # the first is the ensemble without components
        paths, noise = paths[:, 0], noise[:, 0]
    # The supplied kind. Pairs have other remainders than single samples, so take one of each.
    step = 2 if case.noise.paired else 1
    supplied = {"noise": noise[::step], "components": None, "correlation": None}
    again = case.ensemble(0.3, SEVERAL_TILES // step, **supplied)
    assert_array_equal(again.to_numpy(), paths[::step])
    varied(paths[:20])


@pytest.mark.parametrize("noise", SEEDED)
def test_the_standard_error_is_the_true_one(noise):
    """For values that pairs cancel in part, and that Sobol points integrate far better.

    A Brownian motion of one step is its first coefficient. The others give further scores.
    """

    def values(chunk):
        return np.sin(chunk.noise.where(chunk.k > 0, chunk.paths[0, :, -1]) + 0.3)

    scores = []
    for seed in range(15):
        ensemble = dfbm.Ensemble(0.5, 2048, steps=1, order=10, noise=noise, seed=seed)
        result = dfbm.expectation(ensemble, values)
        scores.append((result["mean"] - np.sin(0.3) * np.exp(-0.5)) / result["stderr"])
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


@each_member
@pytest.mark.subsample(3, rest="slow")
def test_derived_arrays_use_its_law(case):
    """`geometric` takes the variance before any conditioning, and `bridge` the covariance."""
    lazy = case.ensemble(0.3, 3000, steps=6, horizon=9).to_xarray(chunk=1000).paths
    paths = lazy.compute()
    varied(paths.values)
    law = laws.unconditioned(paths, paths.t.values, **case.options)
    shape = (*law.shape[:-2], *paths.isel(H=0, sample=0, missing_dims="ignore").shape)
    variance = np.diagonal(law, axis1=-2, axis2=-1).reshape(shape)
    prices = dfbm.derived.geometric(lazy, sigma=0.1)
    assert_allclose(prices, np.exp(0.1 * paths - 0.005 * variance), rtol=1e-10)

    if "given" in case.options:
        with pytest.raises(ValueError, match="bridge does not go with given"):
            dfbm.derived.bridge(lazy)
        return
    if paths.H.dims == ("component",) and "correlation" in case.options:
        with pytest.raises(ValueError, match="bridge does not go with correlation"):
            dfbm.derived.bridge(lazy)
        lazy = lazy.isel(component=1)
    bridge = dfbm.derived.bridge(lazy)
    if "component" in lazy.dims:
        lazy, bridge = lazy.isel(component=1), bridge.isel(component=1)
    own = slice(7, 14) if "component" in paths.dims else slice(7)
    with_end = law[..., own, own][..., -1]
    values = lazy.values
    assert_allclose(bridge, values - values[..., -1:] * with_end / with_end[..., -1:], atol=1e-10)


@each_member_slowly
def test_on_workers(case, client, tmp_path):
    ensemble = case.ensemble([0.3, 0.7], 600, **GRIDS["even"])
    stored = ensemble.to_zarr(tmp_path, chunk=250)
    xr.testing.assert_identical(stored.compute(), ensemble.to_xarray(99).compute())
    assert_array_equal(stored.paths, varied(ensemble.to_numpy()))
    for source in ensemble, ensemble.to_xarray(99), stored:
        assert dfbm.verify(source).passed
    assert dfbm.verify(tmp_path, process=ensemble.process).passed


@each_member_slowly
def test_what_xarray_saves_still_says_its_law(case, tmp_path):
    ensemble = case.ensemble([0.3, 0.7], 600, **GRIDS["even"])
    data = ensemble.to_xarray()
    expected = dfbm.verify(data, process=ensemble.process)
    assert expected.passed
    for save in data.to_netcdf, data.to_zarr:
        save(copy := tmp_path / save.__name__)
        report = dfbm.verify(copy, process=ensemble.process)
        read = report.to_dict()["read"]
        assert str(report).replace(f"\nRead: {read}", "") == str(expected)
        assert read.startswith("600 paths")
