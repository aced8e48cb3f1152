"""Right paths pass from any source, and each fault fails its check."""

import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dfbm
from tests.oracles import cholesky_paths, fbm_covariance
from tests.verification.recorded import failed

TIMES = np.arange(1, 257) / 256


@pytest.fixture(scope="module", params=[0.2, 0.8])
def right(request):
    return request.param, cholesky_paths(request.param, 10_000, TIMES, seed=1)


@pytest.mark.subsample(2, rest="slow")
def test_right_paths_pass_however_they_are_recorded(right):
    hurst, paths = right
    for recorded in (paths, paths.astype(np.float32), np.pad(paths, [(0, 0), (1, 0)])):
        assert dfbm.verify(recorded, hurst=hurst).passed
    assert dfbm.verify(paths, hurst=hurst, all_times=True).dataset.z.shape == (1, 256, 256)
    assert dfbm.verify(paths * 9**hurst, hurst=hurst, horizon=9).passed
    assert dfbm.verify(np.diff(paths, prepend=0), hurst=hurst, increments=True).passed


def spoiled(paths, where, value):
    paths = paths.copy()
    paths[where] = value
    return paths


def factors():
    values = np.random.default_rng(2).uniform(0.9, 1.1, (10_000, 1))
    return values / np.sqrt(np.mean(values**2))


FAULTS = {
    "scale": (lambda x: 1.01 * x, "scale", "times as large"),
    "drift": (lambda x: x + 0.06 * TIMES, "mean", "drift"),
    "random factor": (lambda x: factors() * x, "gaussianity", "not Gaussian"),
    "one wrong time": (lambda x: spoiled(x, (..., 77), x[:, 76]), "increments", ""),
    "chunk twice": (lambda x: spoiled(x, slice(7001, 7011), x[33:43]), "repeats", "twice"),
    "mirrored": (lambda x: spoiled(x, slice(1, None, 2), -x[::2]), "independence", "independent"),
    "one NaN": (lambda x: spoiled(x, (9999, 77), np.nan), "finite", ""),
    "one infinity": (lambda x: spoiled(x, (5, 77), -np.inf), "finite", ""),
    "overflow": (lambda x: 1e200 * x, "finite", ""),
    "zeros": (np.zeros_like, "variance", "constant"),
    "increments": (lambda x: np.diff(x, prepend=0), "variance", "--increments"),
    "transposed": (lambda x: x[:300].T, "variance", "--transpose"),
    "horizon": (lambda x: 3 * x, "scale", "with a horizon of"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.subsample(3, rest="slow")
def test_each_fault_fails_its_check_and_is_named(right, fault):
    hurst, paths = right
    spoil, check, cause = FAULTS[fault]
    report = dfbm.verify(spoil(paths), hurst=hurst)
    assert not report.passed
    assert check in failed(report)
    assert cause in (report.verdicts[0].cause or "")
    assert json.loads(report.to_json())["passed"] is False
    assert "FAIL" in str(report)


@pytest.mark.parametrize("shift", [-0.01, 0.01])
def test_another_h_is_rejected_and_named(right, shift):
    report = dfbm.verify(right[1], hurst=right[0] + shift)
    assert not report.passed
    assert float(report.verdicts[0].cause.split("about ")[1]) == pytest.approx(right[0], abs=0.002)


def test_a_random_walk_of_signs_is_not_brownian_motion():
    walk = np.random.default_rng(0).choice([-1, 1], (5000, 256)).cumsum(axis=1) / 16
    assert "gaussianity" in failed(dfbm.verify(walk, hurst=0.5))


def test_right_variances_with_wrong_correlations_fail():
    paths = cholesky_paths(0.3, 10_000, TIMES, seed=1)
    paths[:, 128:] = paths[:, 127:128] + np.roll(paths[:, 128:] - paths[:, 127:128], 2, axis=0)
    assert "covariance" in failed(dfbm.verify(paths, hurst=0.3))


def test_paths_that_do_not_start_at_zero_fail():
    data = dfbm.sample(0.3, 100, steps=16, seed=1).paths.compute()
    data[0, 50, 0] = 1e-3
    assert "do not start at 0" in dfbm.verify(data).verdicts[0].cause


@pytest.mark.parametrize("method", ["strong", "weak"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.subsample(2, rest="slow")
def test_a_series_keeps_its_own_law_and_is_not_the_process(method, dtype):
    ensemble = dfbm.Ensemble([0.2, 0.9], 10_000, steps=256, method=method, dtype=dtype, seed=1)
    by_method = dfbm.verify(ensemble)
    by_process = dfbm.verify(ensemble, against="process")
    assert (by_method.against, by_method.passed) == ("method", True)
    assert not any(verdict.passed for verdict in by_process.verdicts)
    for report in (by_method, by_process):
        assert str(report).count("Monte Carlo noise 1.4%") == 2
    assert not dfbm.verify(ensemble.to_xarray().paths.copy(data=1.02 * ensemble.to_numpy())).passed


@pytest.mark.parametrize("process", ["fbm", "liouville"])
def test_times_that_rounding_cannot_tell_apart_raise_no_alarm(process):
    times = [1e-9, 0.5, 0.5 + 1e-12, 0.5 + 1e-9, 0.7, 1]
    assert dfbm.verify(dfbm.Ensemble([0.05, 0.95], 3000, times=times, process=process, seed=1))


def test_an_array_of_several_h():
    paths = dfbm.Ensemble([0.3, 0.7], 500, steps=16, seed=1).to_numpy()
    assert dfbm.verify(paths, hurst=[0.3, 0.7]).passed
    assert not dfbm.verify(paths, hurst=[0.7, 0.3]).passed


def test_liouville_paths_are_not_fbm():
    ensemble = dfbm.Ensemble(0.3, 5000, steps=64, process="liouville", seed=1)
    assert dfbm.verify(ensemble, against="process").passed
    assert not dfbm.verify(ensemble.to_numpy(), hurst=0.3).passed


def test_every_kind_of_source_gives_the_same_report(tmp_path):
    ensemble = dfbm.Ensemble([0.3, 0.6], 900, steps=40, seed=1)
    ensemble.to_zarr(tmp_path, chunk=250)
    lazy = ensemble.to_xarray(chunk=101)
    paths = ensemble.to_numpy()
    expected = np.einsum("hns,hnt->hst", paths, paths) / 900
    sources = [ensemble, tmp_path, xr.open_zarr(tmp_path), lazy.compute(), lazy.paths.T.chunk(t=7)]
    for source in sources:
        data = dfbm.verify(source, all_times=True).dataset
        np.testing.assert_allclose(data.covariance, expected, atol=1e-13)
        np.testing.assert_allclose(data.target[1], fbm_covariance(0.6, ensemble.times), atol=1e-14)
        lagged = np.mean((paths[..., 4:] - paths[..., :-4]) ** 2, axis=1)
        np.testing.assert_allclose(data.increment_variance.sel(lag=4)[:, :-4], lagged)
    assert data.z[0, -1, -1] == pytest.approx((expected[0, -1, -1] - 1) * np.sqrt(450))
    assert [v.hurst for v in dfbm.verify(tmp_path, hurst=0.6).verdicts] == [0.6]
    assert dfbm.verify(lazy.paths.sel(H=0.6)[::2, 3::5]).passed


def test_antithetic_samples_are_judged_by_their_even_half():
    data = dfbm.sample(0.3, 2001, steps=16, noise="antithetic", seed=1, chunk=333)
    for part, count in [(data, 1001), (data.isel(sample=slice(3, None)), 999)]:
        report = dfbm.verify(part)
        assert (report.passed, report.samples) == (True, count)
    loaded = data.compute()
    loaded.paths[0, 5] *= 2
    assert failed(dfbm.verify(loaded)) == {"mirror"}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.ones((40, 8)), {}, "hurst is needed"),
        (np.ones((40, 8)), {"hurst": 1.5}, "hurst must be"),
        (np.ones((40, 8)), {"hurst": [0.2, 0.3]}, "hurst must be 1 value"),
        (np.ones((40, 8)), {"hurst": 0.5, "against": "method"}, "needs dfbm's own data"),
        (dfbm.Ensemble(0.3, 40), {"against": "truth"}, "against must be one of"),
        (dfbm.Ensemble(0.3, 40), {"alpha": 0}, "alpha must be"),
        (dfbm.Ensemble(0.3, 40), {"horizon": 2}, "horizon is for other tools' data"),
        (dfbm.Ensemble(0.3, 40, steps=5000), {"all_times": True}, "limited to 4,097"),
        (dfbm.Ensemble(0.3, 40, noise="sobol"), {}, "cannot judge Sobol samples"),
        (dfbm.Ensemble(0.3, 40, noise=np.ones((40, 2))), {}, "your own noise"),
    ],
)
def test_what_cannot_be_judged_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        dfbm.verify(source, **options)


def test_short_coarse_paths_are_not_taken_for_repeats():
    values = np.random.default_rng(0).standard_normal((300_000, 1)).astype(np.float32)
    assert len(np.unique(values)) < len(values)
    assert dfbm.verify(values, hurst=0.5).passed


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples():
    import dask

    peaks = []
    # The peak rises once, by 2 MB, before the first million samples.
    for samples in (10, 1_000_000, 3_000_000):
        tracemalloc.start()
        with dask.config.set(num_workers=1):
            assert dfbm.verify(dfbm.Ensemble(0.3, samples, steps=32, order=0, seed=1)).passed
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_values_of_h_that_are_compared_at_different_times_share_one_report():
    times = 4e5 + np.arange(300)  # the smooth law then takes a shorter run of neighbours
    options = {"times": times, "dtype": "float32", "seed": 1}
    report = dfbm.verify(dfbm.Ensemble([0.1, 0.99], 20, **options))
    alone = dfbm.verify(dfbm.Ensemble(0.1, 20, **options)).dataset
    assert report.passed
    assert report.dataset.sizes["t"] < alone.sizes["t"]
    shown = report.dataset["covariance"][:1]
    xr.testing.assert_allclose(shown, alone["covariance"].sel(s=shown.s, t=shown.t))
