"""`process`, `sigma` and `relative`; the hints that lead to them; and what a pass is worth."""

import re

import numpy as np
import pytest
from scipy import stats

import dfbm
from tests.oracles import cholesky_paths, liouville_covariance
from tests.verification.recorded import exact, failed, hybrid, hybrid_covariance


def cause(paths, **options):
    (verdict,) = dfbm.verify(paths, **options).verdicts
    assert verdict.outcome == "failed"
    return verdict.cause


@pytest.mark.parametrize("hurst", [0.1, 0.7])
def test_each_process_passes_as_itself_and_is_named_as_the_other(hurst):
    for process, other in [("fbm", "liouville"), ("liouville", "fbm")]:
        paths = exact(hurst, 5000, 32, process=process)
        assert dfbm.verify(paths, hurst=hurst, process=process).passed
        assert f"--process {process}" in cause(paths, hurst=hurst, process=other)


def test_the_kernel_of_rough_bergomi_is_named_with_its_scale():
    sigma = 0.665987  # √(2H) Γ(H + ½)
    paths = sigma * exact(0.1, 5000, 32, process="liouville")
    assert f"has sigma {sigma}" in cause(paths, hurst=0.1, process="liouville")
    assert dfbm.verify(paths, hurst=0.1, process="liouville", sigma=sigma).passed


@pytest.mark.parametrize("sigma", [1, "fit"])
@pytest.mark.subsample(2, rest="slow")
def test_the_hybrid_scheme_fails_on_enough_paths_with_its_true_error(sigma):
    options = {"hurst": 0.1, "process": "liouville", "sigma": sigma}
    assert dfbm.verify(hybrid(0.1, 500, 32), **options).passed
    assert dfbm.verify(exact(0.1, 100_000, 32, process="liouville"), **options).passed
    hint = cause(hybrid(0.1, 100_000, 32), **options)
    assert "hybrid" in hint
    laws = hybrid_covariance(0.1, 32), liouville_covariance(0.1, np.arange(1, 33) / 32)
    scheme, true = (np.diff(np.diff(law), axis=0).diagonal() for law in laws)
    if sigma == 1:
        error = float(re.search(r"off by (\S+)%", hint)[1])
        assert error == pytest.approx(100 * np.mean(scheme / true - 1), abs=0.3)


@pytest.mark.parametrize("scale", [1e-9, 0.2, 3, 1e9])
def test_a_scale_is_given_or_fitted(scale):
    paths = scale * exact(0.3, 2000, 64)
    assert "--sigma fit" in cause(paths, hurst=0.3)
    assert dfbm.verify(paths, hurst=0.3, sigma=scale).passed
    assert "scale" in failed(dfbm.verify(paths, hurst=0.3, sigma=1.03 * scale))
    (verdict,) = dfbm.verify(paths, hurst=0.3, sigma="fit").verdicts
    assert verdict.passed
    assert verdict.sigma == pytest.approx(scale, rel=0.01)
    assert "another H" in cause(paths, hurst=0.33, sigma="fit")


def test_a_fitted_scale_needs_more_than_one_time():
    values = np.random.default_rng(0).normal(size=(1000, 1))
    assert dfbm.verify(values, hurst=0.3, sigma="fit").outcome == "cannot judge"


@pytest.mark.parametrize("start", [100, np.random.default_rng(0).normal(5, 3, (500, 1))])
def test_paths_may_start_anywhere(start):
    paths = exact(0.7, 500, 64)
    assert cause(paths + start, hurst=0.7).endswith("try --relative")
    assert cause(3 * paths + start, hurst=0.7).endswith("try --relative --sigma fit")
    assert dfbm.verify(paths + start, hurst=0.7, relative=True).passed
    assert dfbm.verify((3 * paths + start).round(3), hurst=0.7, relative=True, sigma="fit").passed
    assert dfbm.verify(paths + start, hurst=0.68, relative=True).outcome == "failed"


@pytest.mark.parametrize("process", ["fbm", "liouville"])
def test_a_later_part_of_the_paths_is_measured_from_its_own_start(process):
    paths, times = exact(0.2, 5000, 32, process=process)[:, 8:], np.arange(8, 33) / 32
    options = {"process": process, "times": times, "relative": True}
    assert dfbm.verify(paths + 7, hurst=0.2, **options).passed
    assert dfbm.verify(paths + 7, hurst=0.22, **options).outcome == "failed"


def test_the_options_apply_to_an_ensemble_too():
    ensemble = dfbm.Ensemble(0.3, 3000, steps=16, seed=1)
    assert dfbm.verify(ensemble, sigma="fit", relative=True).passed
    assert not dfbm.verify(ensemble, sigma=1.1).passed
    assert not dfbm.verify(ensemble, process="liouville").passed


@pytest.mark.parametrize(("hurst", "samples"), [(0.1, 300), (0.3, 300), (0.8, 300), (0.7, 1)])
def test_paths_given_as_increments_are_called_paths(hurst, samples):
    paths = exact(hurst, samples, 128)
    assert "paths already" in cause(paths, hurst=hurst, increments=True)
    assert "paths already" not in cause(3 * np.diff(paths), hurst=hurst, increments=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "sigma must be"),
        ({"sigma": "auto"}, "or 'fit'"),
        ({"process": "ou"}, "process must be one of"),
        ({"relative": "yes"}, "True or False"),
        ({"process": "liouville", "against": "method"}, "contradicts"),
    ],
)
def test_bad_hypotheses_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.verify(dfbm.Ensemble(0.3, 10, steps=4), **options)


def at_most(events, rate):
    assert stats.binomtest(sum(events), len(events), rate, "greater").pvalue > 0.01


@pytest.mark.parametrize(
    ("samples", "steps", "seeds"),
    [
        (30, 8, 60),
        pytest.param(1, 256, 50, marks=pytest.mark.slow),
        pytest.param(2000, 32, 50, marks=pytest.mark.slow),
        pytest.param(1, 256, 200, marks=pytest.mark.calibration),
        pytest.param(2000, 32, 200, marks=pytest.mark.calibration),
    ],
)
def test_false_alarms_stay_within_alpha_at_a_fitted_scale(samples, steps, seeds):
    options = {"hurst": 0.7, "sigma": "fit", "relative": True, "alpha": 0.1}
    paths = (5 + 3 * exact(0.7, samples, steps, seed) for seed in range(seeds))
    at_most([not dfbm.verify(x, **options).passed for x in paths], 0.1)


@pytest.mark.parametrize("sigma", [1, "fit"])
@pytest.mark.parametrize("seeds", [10, pytest.param(100, marks=pytest.mark.calibration)])
@pytest.mark.subsample(2, rest="slow")
def test_the_stated_power_in_h_is_true_and_not_far_too_modest(sigma, seeds):
    times = np.arange(1, 33) / 32

    def passes(shift):
        paths = (cholesky_paths(0.4 + (-1) ** s * shift, 500, times, s) for s in range(seeds))
        return [dfbm.verify(x, hurst=0.4, sigma=sigma).passed for x in paths]

    report = dfbm.verify(exact(0.4, 500, 32), hurst=0.4, sigma=sigma)
    size = report.verdicts[0].power.hurst
    assert f"H to ±{size:g}" in str(report)
    at_most(passes(size), 0.1)
    assert np.mean(passes(size / 3)) > 0.7


def test_the_stated_power_in_scale_is_that_of_a_chi_square_test():
    power = dfbm.verify(exact(0.4, 5000, 16), hurst=0.4).verdicts[0].power
    normal = stats.norm.isf(0.2 * 1e-3 / 2) + stats.norm.isf(0.1)
    assert power.scale == pytest.approx(normal / np.sqrt(2 * 5000 * 16), rel=0.1)
