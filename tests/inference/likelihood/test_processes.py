"""The likelihood of each process, its maximum and its intervals, against dense LAPACK."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import chi2

import dfbm
from dfbm.processes import Arfima
from tests.inference.likelihood import processes
from tests.inference.likelihood.cases import CASES, Bifractional, estimates, times_of

pytestmark = pytest.mark.filterwarnings("ignore:H is ")
HALF_LEVEL = chi2.ppf(0.95, 1) / 2
CONTINUOUS = ["ou", "rough ou", "smooth ou", "rough tempered", "smooth tempered", "mixed"]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("noise", "drift"), [(0, False), (0.4, True)])
@pytest.mark.subsample(3, rest="calibration")
def test_the_likelihood_at_fixed_values(name, even, noise, drift):
    process, dense, values = CASES[name]
    times = times_of(name, 90, even=even)
    covariance = processes.step_covariance(dense(**values), times, 2, noise)
    paths = processes.paths(covariance, 2) + 50 + drift * times
    fixed = values | {"sigma": 2, "noise": noise}
    fit = dfbm.fit(paths, times=times, process=process, fixed=fixed, drift=drift)
    regressors = np.diff(times) if drift else None
    expected = sum(processes.log_likelihood(covariance, s, regressors) for s in np.diff(paths))
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-6)
    assert fit.aic == pytest.approx(2 * (2 * drift - expected))


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize(("even", "exposure"), [(True, 1.0), (True, 2.5), (False, 0.2)])
@pytest.mark.subsample(6, rest="calibration")
def test_with_an_exposure(name, even, exposure):
    process, dense, values = CASES[name]
    times = times_of(name, 80 if even else 20, even=even)
    covariance = processes.step_covariance(processes.averaged(dense(**values), exposure), times)
    (path,) = processes.paths(covariance)
    options = {"fixed": values | {"sigma": 1}, "exposure": exposure, "drift": False}
    fit = dfbm.fit(path, times=times, process=process, **options)
    expected = processes.log_likelihood(covariance, np.diff(path))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)


def test_an_exposure_of_a_process_whose_increments_are_not_stationary():
    """Against means of 100 instants in each window, which begins at the value's time."""
    fine = 2 + (np.arange(1500) + 0.5) / 100
    covariance = processes.bifractional_covariance(0.9, 0.8, fine[:, None], fine)
    covariance = covariance.reshape(15, 100, 15, 100).mean(axis=(1, 3))
    covariance = np.diff(np.diff(covariance, axis=0), axis=1)
    (path,) = processes.paths(covariance)
    options = {"fixed": {"hurst": 0.9, "k": 0.8, "sigma": 1}, "exposure": 1, "drift": False}
    fit = dfbm.fit(path, times=2 + np.arange(15), process=Bifractional, **options)
    expected = processes.log_likelihood(covariance, np.diff(path))
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("noise", ["values", True])
@pytest.mark.subsample(4, rest="calibration")
def test_increments_with_gaps_and_either_noise(name, noise):
    process, dense, values = CASES[name]
    errors = {"step_noise" if noise == "values" else "noise": 0.5}
    covariance = processes.step_covariance(dense(**values), np.arange(81.0), **errors)
    steps = 7 + np.diff(processes.paths(covariance)[0])
    steps[[0, 30, 31, 60]] = np.nan
    fixed = values | {"sigma": 1, "noise": 0.5}
    fit = dfbm.fit(steps, increments=True, process=process, noise=noise, fixed=fixed)
    expected = processes.log_likelihood(covariance, steps, np.ones(80))
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-6)
    assert ("an error on each value" in str(fit)) == (noise == "values")
    assert ("an error on the running sum" in str(fit)) == (noise is True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough ou", "smooth tempered", "arfima", "arma", "bifractional"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_long_path_with_gaps(name, noise):
    process, dense, values = CASES[name]
    times = np.delete(np.arange(2200.0), np.s_[5::17])
    covariance = processes.step_covariance(dense(**values), times, noise=noise)
    (path,) = processes.paths(covariance)
    fixed = values | {"sigma": 1, "noise": noise}
    fit = dfbm.fit(path, times=times, process=process, fixed=fixed, drift=False)
    expected = processes.log_likelihood(covariance, np.diff(path))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("process", ["ou", "tempered"])
def test_a_million_steps_of_an_autoregression(process):
    """At H = ½ both are an AR(1). With its level unknown, the likelihood has a closed form."""
    from scipy.signal import lfilter

    count = 10**6
    rho = np.exp(-0.5)
    path = (
        lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=count)) * (1 - rho**2) ** 0.5
    )
    white, level = (
        np.r_[x[0], (x[1:] - rho * x[:-1]) / (1 - rho**2) ** 0.5] for x in (path, np.ones(count))
    )
    squares = white @ white - (white @ level) ** 2 / (level @ level)
    determinant = (count - 1) * np.log(2 * np.pi * (1 - rho**2)) + np.log(level @ level)
    fixed = {"hurst": 0.5, "theta" if process == "ou" else "rate": 0.5, "sigma": 1}
    fit = dfbm.fit(path, process=process, fixed=fixed, drift=False)
    assert fit.log_likelihood == pytest.approx(-(squares + determinant) / 2, abs=0.02)


def test_tracks_that_start_at_other_times_differ_for_a_users_process():
    dense = processes.bifractional(0.6, 0.5)
    times = [start + np.arange(12.0) for start in (0, 0, 40)]
    covariances = [processes.step_covariance(dense, t) for t in times]
    paths = [processes.paths(c, seed=seed)[0] for seed, c in enumerate(covariances)]
    fixed = {"hurst": 0.6, "k": 0.5, "sigma": 1}
    fit = dfbm.fit(paths, times=times, process=Bifractional(1), fixed=fixed, drift=False)
    expected = sum(map(processes.log_likelihood, covariances, np.diff(paths)))
    assert fit.log_likelihood == pytest.approx(expected)


def dense_profile(dense, times, path, start, held, *, drift):
    """The greatest log-likelihood over the parameters in `start` that are not `held`."""
    free = [name for name in start if name not in held]

    def negative(x):
        values = held | {
            name: start[name] * (1 + 0.2 * step) for name, step in zip(free, x, strict=True)
        }
        sigma = values.pop("sigma")
        noise = values.pop("noise", 0)
        if not 0 < values["hurst"] < 1 or min(values.get("theta", 1), values.get("rate", 1)) <= 0:
            return 1e9
        covariance = processes.step_covariance(dense(**values), times, sigma, noise)
        return -processes.log_likelihood(
            covariance, np.diff(path), np.diff(times) if drift else None
        )

    options = {
        "xatol": 1e-3,
        "fatol": 1e-4,
        "initial_simplex": np.eye(len(free) + 1, len(free)) / 2,
    }
    return -minimize(negative, np.zeros(len(free)), method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize(
    ("name", "noise", "drift"),
    [
        ("fbm", 0, False),
        pytest.param("fbm", 0.6, False, marks=pytest.mark.slow),
        pytest.param("rough ou", 0, True, marks=pytest.mark.slow),
        pytest.param("smooth tempered", 0, False, marks=pytest.mark.slow),
        pytest.param("arfima", 0, True, marks=pytest.mark.slow),
        pytest.param("smooth ou", 0.5, False, marks=pytest.mark.calibration),
        pytest.param("arma", 0, False, marks=pytest.mark.calibration),
    ],
)
def test_the_maximum_and_every_interval(name, noise, drift):
    process, dense, values = CASES[name]
    times = np.arange(251.0 if len(values) > 1 or noise else 41.0)
    (path,) = processes.paths(processes.step_covariance(dense(**values), times, 3, noise), seed=4)
    fit = dfbm.fit(path, process=process, noise=bool(noise), drift=drift)
    start = estimates(fit)
    start.pop("drift", None)
    assert dense_profile(dense, times, path, start, {}, drift=drift) == pytest.approx(
        fit.log_likelihood, abs=2e-3
    )
    table = fit.parameters.to_dataframe()
    ends = [(key, end) for key in start for end in table.loc[key, ["low", "high"]]]
    closed = [(key, end) for key, end in ends if abs(end) not in (0, 1, np.inf)]
    assert len(closed) >= len(start)
    for key, end in closed:
        height = dense_profile(dense, times, path, start, {key: end}, drift=drift)
        assert fit.log_likelihood - height == pytest.approx(HALF_LEVEL, abs=0.04), (key, end)


@pytest.mark.parametrize("each", [False, True])
def test_the_interval_of_a_mean_allows_for_the_error_of_hurst(each):
    times = np.arange(61.0)
    covariance = processes.step_covariance(processes.fbm(0.6), times)
    steps = 5 + np.diff(processes.paths(covariance, seed=3)[0])
    fit = dfbm.fit(steps, increments=True, each=each)

    def deviance(hurst, mean=None):
        """The restricted one, with the squares about this mean."""
        inverse = np.linalg.inv(processes.step_covariance(processes.fbm(hurst), times))
        errors = steps - (inverse.sum(0) @ steps / inverse.sum() if mean is None else mean)
        determinant = np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1]
        return 59 * np.log(errors @ inverse @ errors) + determinant

    least = minimize_scalar(deviance, bounds=(0.01, 0.99)).fun
    for end in "low", "high":
        mean = fit.parameters[end].sel(parameter="drift").item()
        at_end = minimize_scalar(deviance, bounds=(0.01, 0.99), args=(mean,)).fun
        assert at_end - least == pytest.approx(2 * HALF_LEVEL, abs=0.02)


def test_brownian_motion_has_the_intervals_of_a_normal_sample():
    steps = np.random.default_rng(1).normal(3, 2, 400)
    fit = dfbm.fit(steps, increments=True, fixed={"hurst": 0.5})
    table = fit.parameters.to_dataframe()
    assert (fit.hurst, fit.stderr, fit.interval) == (0.5, 0, (0.5, 0.5))
    assert_allclose(table["estimate"], [0.5, steps.std(ddof=1), steps.mean()])
    assert_allclose(
        table["stderr"], steps.std(ddof=1) * np.array([0, 798**-0.5, 1 / 20]), rtol=0.005
    )
    assert str(fit).startswith("Brownian motion fitted")


@pytest.mark.parametrize("name", ["fbm", "arfima", "smooth tempered"])
@pytest.mark.subsample(2, rest="calibration")
def test_each_has_the_numbers_of_each_path_alone(name):
    process, dense, values = CASES[name]
    paths = processes.paths(processes.step_covariance(dense(**values), np.arange(121.0)), 3)
    paths[1, 3:] = np.nan
    each = dfbm.fit(paths, process=process, each=True)
    assert np.isnan(each.parameters["estimate"][1]).all()
    for row in 0, 2:
        alone = dfbm.fit(paths[row], process=process)
        assert each.aic[row] == pytest.approx(alone.aic, abs=0.01)
        for column in "estimate", "low", "high":
            assert_allclose(each.parameters[column][row], alone.parameters[column], 0.01, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
@pytest.mark.subsample(2, rest="calibration")
def test_the_unit_of_time_only_scales_the_results(unit):
    dense = processes.ornstein_uhlenbeck(0.7, 0.2)
    (path,) = processes.paths(processes.step_covariance(dense, np.arange(201.0)))
    plain = dfbm.fit(path, process="ou")
    scaled = dfbm.fit(path, times=unit * np.arange(201), process="ou")
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    factors = [1, 1 / unit, unit**-plain.hurst, 1 / unit]
    assert_allclose(
        scaled.parameters["estimate"], plain.parameters["estimate"] * factors, rtol=0.01
    )


def test_a_time_scale_beyond_the_record_gets_an_open_interval_and_a_sentence():
    path = np.random.default_rng(1).normal(size=300).cumsum()
    fit = dfbm.fit(path, process="ou", fixed={"hurst": 0.5})
    theta = fit.parameters.sel(parameter="theta")
    assert (theta["low"], np.isnan(theta["stderr"])) == (0, True)
    assert 0.003 < theta["high"] < 0.1
    assert "theta  not fixed by the data" in str(fit)
    assert "cannot fix theta: they show no return to a mean" in str(fit)


def test_a_return_within_one_step_leaves_theta_and_sigma_open():
    fit = dfbm.fit(np.random.default_rng(1).normal(size=300), process="ou", fixed={"hurst": 0.5})
    assert np.isinf(fit.parameters["high"].sel(parameter=["theta", "sigma"])).all()
    assert "too quick for their steps" in str(fit)


def test_the_signs_of_arfima_are_those_of_statsmodels():
    from scipy.signal import lfilter

    values = lfilter([1, 0.4], [1, -0.6], 3 * np.random.default_rng(1).normal(size=1000))
    fit = dfbm.fit(values, increments=True, process=Arfima([0], [0]), fixed={"hurst": 0.5})
    truth = {"hurst": 0.5, "ar1": 0.6, "ma1": 0.4, "sigma": 3, "drift": 0}
    errors = fit.parameters["estimate"] - list(truth.values())
    assert list(errors["parameter"]) == list(truth)
    assert (abs(errors) <= 2.5 * fit.parameters["stderr"]).all()


def test_a_process_without_hurst_does_not_pay_for_one():
    class Brownian(dfbm.Process):
        def covariance(self, hurst, s, t):
            return np.minimum(s, t)

    path = np.random.default_rng(1).normal(size=100).cumsum()
    fit = dfbm.fit(path, process=Brownian)
    assert fit.aic == pytest.approx(dfbm.fit(path, fixed={"hurst": 0.5}).aic)
    assert "plays no part" in str(fit)


def test_liouville_at_half_is_brownian_motion():
    steps = np.random.default_rng(1).normal(size=40)
    fixed = {"hurst": 0.5, "sigma": 1}
    fit = dfbm.fit(np.r_[0, steps.cumsum()], process="liouville", fixed=fixed, drift=False)
    assert fit.log_likelihood == pytest.approx(processes.log_likelihood(np.eye(40), steps))


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        {"hurst": 0.9, "ar1": 0.8, "ma1": -0.3},
        {"hurst": 0.1, "ar1": -0.6, "ma1": -0.95},
        {"hurst": 0.7, "ar1": 1.2, "ar2": -0.7, "ma1": 0.0},
        {"hurst": 0.3, "ar1": 0.0, "ma1": 0.9},
    ],
)
def test_arfima_on_steps_that_outlast_its_short_memory(values):
    times = np.arange(1500.0)
    covariance = processes.step_covariance(processes.arfima(**values), times)
    steps = np.diff(processes.paths(covariance)[0])
    process = Arfima([0, 0] if "ar2" in values else [0], [0])
    fit = dfbm.fit(
        steps, increments=True, process=process, fixed=values | {"sigma": 1}, drift=False
    )
    assert fit.log_likelihood == pytest.approx(
        processes.log_likelihood(covariance, steps), abs=1e-3
    )


@dataclass
class Cycle(dfbm.Process):
    memory: float
    length: float
    bounds = {"memory": (0, np.inf), "length": (2, np.inf)}  # noqa: RUF012

    def covariance(self, hurst, s, t):
        return np.exp(-abs(s - t) / self.memory) * np.cos(2 * np.pi * (s - t) / self.length)


@dataclass
class QuasiPeriodic(dfbm.Process):
    memory: float
    length: float
    sharpness: float
    bounds = Cycle.bounds | {"sharpness": (0, np.inf)}

    def covariance(self, hurst, s, t):
        swing = self.sharpness * np.sin(np.pi * (s - t) / self.length) ** 2
        return np.exp(-abs(s - t) / self.memory - swing)


@pytest.mark.parametrize(
    "truth",
    [
        Cycle(40, 11),
        pytest.param(Cycle(40, 5), marks=pytest.mark.slow),
        pytest.param(Cycle(40, 30), marks=pytest.mark.slow),
        pytest.param(QuasiPeriodic(80, 11, 2), marks=pytest.mark.slow),
    ],
)
def test_a_users_class_reaches_a_peak_that_no_single_parameter_leads_to(truth):
    times = np.arange(150.0)
    covariance = truth.covariance(0.5, times[:, None], times)
    path = np.linalg.cholesky(covariance) @ np.random.default_rng(11).normal(size=150)
    steps = np.diff(np.diff(covariance, axis=0), axis=1)
    fit = dfbm.fit(path, process=type(truth))
    assert fit.log_likelihood > processes.log_likelihood(steps, np.diff(path), np.ones(149))
    assert estimates(fit)["length"] == pytest.approx(truth.length, rel=0.15)


@pytest.mark.parametrize(
    "terms", [{"ar": 0, "ma": 1}, {"ar": 1, "ma": 1}, {"ma": np.int64(2)}, {"ar": (1, 0, 1)}]
)
def test_orders_are_not_taken_for_the_coefficients_of_arfima(terms):
    with pytest.raises((TypeError, ValueError), match=r"not orders.*ar=\[0\] \* p"):
        Arfima(**terms)
    assert Arfima(0.5, [1]).parameters == {"ar1": 0.5, "ma1": 1}


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("bm", "fixed={'hurst': 0.5}"),
        ("heston", "got 'heston'$"),
        ("arfima(1,1)", "'arfima:ar1=0,ar2=0,ma1=0'"),
        ("ou:rate=2", "'ou:theta=2'"),
    ],
)
def test_an_unknown_name_gets_the_names_that_fit_takes(name, hint):
    with pytest.raises(ValueError, match=f"'fbm', 'liouville', 'ou', 'tempered', 'arfima'.*{hint}"):
        dfbm.fit(np.arange(20.0) ** 0.5, process=name)


def test_a_seasonal_autoregression_with_its_other_lags_held():
    from scipy.signal import lfilter

    values = lfilter([1], [1, *[0] * 11, -0.5], np.random.default_rng(1).normal(size=600))
    fixed = {f"ar{lag}": 0 for lag in range(1, 12)} | {"hurst": 0.5}
    fit = dfbm.fit(values, increments=True, process="arfima:ar12=0.5", fixed=fixed)
    least_squares = np.polyfit(values[:-12], values[12:], 1)[0]
    assert estimates(fit)["ar12"] == pytest.approx(least_squares, abs=0.02)
