"""At the edges of the family, a law is drawn to the stated accuracy, or the run says it is not."""

import time
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import dfbm
from dfbm.compute import progress
from dfbm.laws.multifractional import Multifractional
from dfbm.linalg import search
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from dfbm.sampling.draw import build_sampler
from tests.family import spectra
from tests.family.members import subfractional, varied, written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow
calibration = pytest.mark.calibration
WITH_RATE = {"ou": OrnsteinUhlenbeck(3), "tempered": Tempered(3)}


def covariance_at(sampler, places):
    """Of the values that the sampler gives at these of its random times."""
    summands = np.arange(sampler.count) <= np.asarray(places)[:, None]
    (weights,) = sampler.factor.transposed(summands.astype(float))
    return weights @ weights.T


def sampler_of(ensemble):
    return build_sampler(ensemble._description, ensemble.hurst)


def relative_error(found, expected):
    deviations = np.sqrt(expected.diagonal())
    return (np.abs(found - expected) / np.outer(deviations, deviations)).max()


def smooth(process):
    type(process).smooth = True
    return process


def twice_over(steps):
    """Some of these times are there twice, a float spacing apart."""
    return np.union1d(np.linspace(0, 1, steps + 1), np.arange(2 * steps + 1) / (2 * steps))


def with_shared_shock(first, second):
    def formula(h, s, t):
        return np.exp(-abs(t - s) / 5) + 25 * np.isin(s, [first, second]) * np.isin(
            t, [first, second]
        )

    return written(formula)


def arfima(h, s, t):
    d, lag = h - 0.5, abs(t - s)
    return np.exp(gammaln(1 - d) - gammaln(d) + gammaln(lag + d) - gammaln(lag + 1 - d))


@pytest.mark.parametrize(
    ("steps", "first", "second"),
    [pytest.param(2400, 368, 1834, marks=slow), pytest.param(5000, 799, 2632, marks=calibration)],
)
def test_a_feature_at_two_single_times_is_drawn(steps, first, second):
    process = with_shared_shock(first, second)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*The dense route draws it exactly instead")
        sampler = sampler_of(dfbm.Ensemble(0.5, 1, steps=steps, horizon=steps, process=process))
    assert_allclose(covariance_at(sampler, [first, second]), [[26, 25], [25, 26]], rtol=1e-9)


@pytest.mark.parametrize("is_smooth", [False, True])
def test_all_pairs_are_checked_with_progress_unless_the_class_is_smooth(
    is_smooth, monkeypatch, capsys
):
    seen = np.zeros((2401, 2401), bool)

    def formula(h, s, t):
        on_grid = (s % 1 == 0) & (t % 1 == 0)
        seen[s[on_grid].astype(int), t[on_grid].astype(int)] = True
        return np.minimum(s, t)

    process = smooth(written(formula)) if is_smooth else written(formula)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    dfbm.Ensemble(0.5, 1, steps=2400, horizon=2400, process=process).to_numpy()
    assert seen[1:, 1:].all() != is_smooth
    assert "setting up H = 0.5: 100%" in capsys.readouterr().err


def test_a_run_too_long_to_check_warns_unless_the_class_is_smooth():
    class Scaled(Tempered):
        pass

    for options in (
        {"steps": 16_385, "process": subfractional()},
        {"steps": 16_385, "process": Scaled(1.0)},
        {"steps": 16_384, "process": subfractional(), "given": (2.0, 0.0)},
    ):
        with pytest.warns(UserWarning, match="this run has 16,385.*smooth = True"):
            dfbm.Ensemble(0.3, 1, **options)
    dfbm.Ensemble(0.3, 1, steps=16_384, process=subfractional())
    dfbm.Ensemble(0.3, 1, steps=16_385, process=smooth(subfractional()))
    dfbm.Ensemble(0.3, 1, steps=16_385, process=Tempered(1))


@slow
@pytest.mark.parametrize("name", WITH_RATE)
def test_the_closed_forms_are_those_of_the_spectral_densities(name):
    matrix = spectra.ou_matrix if name == "ou" else spectra.tempered_matrix
    times = [0.125, 1.0]
    assert_allclose(spectra.closed_matrix(name, 0.1, 8, times), matrix(0.1, 8, times), 1e-12)


GRIDS = {
    "from 1e-12": np.geomspace(1e-12, 1, 12),
    "from 1e-20": np.geomspace(1e-20, 1, 12),
    "twice over": twice_over(10),
    "long, from 1e-20": np.geomspace(1e-20, 1, 300),
    "long, twice over": twice_over(130),
}


@pytest.mark.parametrize("hurst", [pytest.param(0.7, marks=slow), 0.9])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", WITH_RATE)
@pytest.mark.subsample(3, rest="slow")
def test_no_step_is_too_short_for_a_process_with_a_time_scale(name, grid, hurst):
    sampler = sampler_of(dfbm.Ensemble(hurst, 1, times=GRIDS[grid], process=WITH_RATE[name]))
    times = GRIDS[grid][-sampler.count :]
    closest = np.diff(times).argmin()
    places = np.unique([0, 1, closest, closest + 1, len(times) // 2, len(times) - 1])
    expected = spectra.closed_matrix(name, hurst, 3, times[places])
    assert relative_error(covariance_at(sampler, places), expected) < 1e-10
    formula = WITH_RATE[name].covariance(hurst, times[places, None], times[places])
    assert relative_error(formula, expected) < 1e-12


def test_h_along_t_tells_adjacent_floats_apart():
    times = twice_over(10)
    law = Multifractional(times, np.full(len(times) - 1, 0.05))
    assert_allclose(law.increment_variance(times[:-1], times[1:]), np.diff(times) ** 0.1, 1e-10)
    assert dfbm.verify(dfbm.Ensemble(0.05, 2000, times=times, along="t", seed=1)).passed


@pytest.mark.parametrize("steps", [40, 400])
def test_a_variance_that_falls_below_the_rounding_of_its_past_warns(steps):
    damped = written(lambda h, s, t: np.exp(-s - t) * np.minimum(s, t))
    dfbm.Ensemble(0.5, 1, steps=steps, horizon=4, process=damped).to_numpy()
    with pytest.warns(UserWarning, match="with an error of up to .* variance falls"):
        dfbm.Ensemble(0.5, 1, steps=steps, horizon=30, process=damped).to_numpy()


def test_a_covariance_whose_rounding_hides_the_steps_warns():
    times = 1.7e9 + np.arange(64) / 1000
    steps = np.diff(dfbm.Ensemble(0.3, 99, times=times, process=subfractional(), seed=1).to_numpy())
    assert steps.var() == pytest.approx(1e-3**0.6, rel=0.1)
    for some in times, np.append(np.arange(1, 300) * 5e6, times):
        with pytest.warns(UserWarning, match="t = 1700000000, .* its covariance hides them"):
            dfbm.Ensemble([0.3, 0.9], 1, times=some, process=subfractional())
    dfbm.Ensemble(0.9, 1, times=twice_over(10), process=subfractional())


def test_steps_that_float32_rounds_away_warn():
    options = {"times": 1.7e9 + np.arange(64) / 1000, "dtype": "float32", "seed": 1}
    steps = np.diff(dfbm.Ensemble(0.3, 99, **options).to_numpy())
    assert steps.var() == pytest.approx(1e-3**0.6, rel=0.1)
    with pytest.warns(UserWarning, match="float32 rounds them away"):
        assert (np.diff(dfbm.Ensemble(0.7, 99, **options).to_numpy()) == 0).mean() > 0.5


def test_a_right_formula_that_cancels_is_told_so():
    ensemble = dfbm.Ensemble(0.95, 1, times=np.geomspace(1e-30, 1, 200), process=subfractional())
    with pytest.raises(ValueError, match=r"not positive semi-definite.*does not cancel"):
        ensemble.to_numpy()


def test_a_bridge_that_ends_at_zero_but_for_rounding_does_not_warn():
    bridge = written(lambda h, s, t: np.minimum(s, t) - s * t * (1 - 2**-53))
    paths = varied(dfbm.Ensemble(0.5, 9, steps=40, process=bridge).to_numpy())
    assert np.abs(paths[:, -1]).max() < 1e-6


@slow
def test_a_warning_of_a_workers_set_up_reaches_the_client(client, recwarn):
    damped = written(lambda h, s, t: np.exp(-s - t) * np.minimum(s, t))
    ensemble = dfbm.Ensemble(0.5, 9, steps=40, horizon=30, process=damped)
    dfbm.expectation(ensemble, lambda chunk: chunk.paths.isel(t=-1), progress=False)
    deadline = time.monotonic() + 30
    while not any("with an error of up to" in str(each.message) for each in recwarn):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("options", "subject"),
    [
        ({"given": (0.5, 1e45)}, "a value in given is 1e\\+45"),
        ({"given": ([0.01, 0.02], [-3e38, 3e38])}, "the mean of the paths"),
        ({"process": OrnsteinUhlenbeck(1e-45)}, "the deviation of process"),
        ({"process": Tempered(1e48)}, "the deviation of process"),
        ({"process": subfractional(1e80)}, "the deviation of process"),
    ],
)
def test_what_float32_cannot_hold_is_refused_and_loses_no_store(options, subject, tmp_path):
    old = dfbm.Ensemble(0.3, 3, steps=4, seed=1).to_zarr(tmp_path).compute()
    with pytest.raises(ValueError, match=f"^{subject}.*'float32' cannot hold"):
        dfbm.Ensemble(0.9, 3, steps=4, dtype="float32", **options).to_zarr(tmp_path, overwrite=True)
    assert dfbm.open_zarr(tmp_path).identical(old)
    paths = dfbm.Ensemble(0.9, 3, steps=4, **options).to_numpy()[:, 1:]
    assert (np.isfinite(paths) & (paths != 0)).all()


@pytest.mark.parametrize(
    "steps", [pytest.param(3500, marks=slow), pytest.param(20_000, marks=calibration)]
)
def test_a_covariance_with_a_rounding_of_its_own_is_drawn_within_the_plan(steps):
    ensemble = dfbm.Ensemble(0.8, 1, steps=steps, horizon=steps, process=smooth(written(arfima)))
    sampler = sampler_of(ensemble)
    assert sampler.nbytes < ensemble.plan().matrix_bytes
    lags = np.arange(1, steps + 1)
    recursion = np.append(1, np.cumprod((lags - 0.7) / (lags - 0.3)))
    places = np.array([0, 1, 47, 48, 49, 1000, steps - 1, steps])
    expected = recursion[np.abs(places[:, None] - places)]
    assert relative_error(covariance_at(sampler, places), expected) < 1e-10


def test_such_a_factor_gives_the_samples_of_the_full_one_with_observations_too(monkeypatch):
    def noisy(h, s, t):
        return arfima(h, s, t) * (1 + 1e-10 * np.sin(1e4 * (s - t) ** 2))

    def draw():
        given = [7.5, 200], [1, -1], [0.1, 0]
        options = {"steps": 600, "horizon": 600, "process": written(noisy), "seed": 1}
        return dfbm.Ensemble(0.8, 3, given=given, **options).to_numpy()

    with monkeypatch.context() as patch:
        patch.setattr(search, "FEW_STEPS", 1000)
        full = varied(draw())
    monkeypatch.setattr(
        search, "_MAX_UNPLANNED_DENSE", 300
    )  # past which the full factor would warn
    assert 0 < np.abs(draw() - full).max() < 1e-7


def test_the_full_factor_says_what_it_takes_and_names_a_rounding(monkeypatch):
    def walk(h, s, t):
        return np.minimum(s, t) * (1 + 1e-9 * np.sin(1e4 * (s * t) ** 2))

    monkeypatch.setattr(search, "_MAX_UNPLANNED_DENSE", 300)
    ensemble = dfbm.Ensemble(0.5, 1, steps=1000, horizon=1000, process=written(walk))
    with pytest.warns(UserWarning, match=r"takes about 24 MB.* rounding of about \de-10 "):
        ensemble.to_numpy()
    triangle = written(lambda h, s, t: np.maximum(1 - 2.5 * abs(s - t), 0))
    with pytest.warns(
        UserWarning, match="takes about .* MB to set up, which the plan does not count$"
    ):
        dfbm.Ensemble(0.5, 1, steps=700, process=triangle).to_numpy()


def test_a_start_that_is_random_at_only_some_hurst_is_never_drawn_as_zero():
    process = written(lambda h, s, t: np.minimum(s, t) + (1 - 2 * h) ** 2)
    options = {"along": "sample", "process": process, "steps": 4, "seed": 1}
    with pytest.raises(ValueError, match=r"hurst 0\.1 has a variance at t = 0"):
        dfbm.Ensemble([0.5, 0.1], 2, **options).to_numpy()
    starts = dfbm.Ensemble(np.resize([0.1, 0.5], 2000), 2000, **options).to_numpy()[:, 0]
    assert np.square(starts[::2]).mean() == pytest.approx(0.64, rel=0.15)
    assert not starts[1::2].any()
