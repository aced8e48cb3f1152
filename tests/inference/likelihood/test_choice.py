"""`compare`, the next steps after a rejection, and the refusals of models that cannot be fitted."""

import json
from typing import ClassVar

import numpy as np
import pytest
from scipy.signal import lfilter

import dfbm
from dfbm.processes import Arfima
from tests.inference.likelihood import processes
from tests.inference.likelihood.cases import Bifractional

pytestmark = pytest.mark.filterwarnings("ignore:H is ")


def white(*shape, seed=2):
    return np.random.default_rng(seed).normal(size=shape)


def drawn(variance, steps, **errors):
    covariance = processes.step_covariance(variance, np.arange(steps + 1.0), **errors)
    return processes.paths(covariance, seed=5)[0]


@pytest.mark.parametrize(
    ("variance", "best"),
    [
        (processes.ornstein_uhlenbeck(0.5, 0.1), {"ou"}),
        (processes.fbm(0.5), {"bm"}),
        (processes.fbm(0.75), {"fbm"}),
        (processes.ornstein_uhlenbeck(0.75, 0.2), {"fou", "tempered"}),
    ],
)
@pytest.mark.subsample(4, rest="calibration")
def test_compare_puts_the_true_process_first(variance, best):
    table = dfbm.compare(drawn(variance, 600))
    assert list(table.columns) == ["aic", "p_value", "fit"]
    assert sorted(table.index) == ["bm", "fbm", "fou", "ou", "tempered"]
    assert table.index[0] in best
    assert table["aic"].is_monotonic_increasing
    assert [fit.aic for fit in table["fit"]] == list(table["aic"])
    # A model cannot be more likely than one that includes it.
    heights = table["fit"].map(lambda fit: fit.log_likelihood)
    for inner, outer in ("bm", "fbm"), ("bm", "ou"), ("fbm", "fou"), ("ou", "tempered"):
        assert heights[inner] < heights[outer] + 0.01
    assert "p_value" in repr(table)


def test_compare_of_increments_takes_the_options_of_fit():
    steps = np.diff(drawn(processes.arfima(0.8), 200))
    table = dfbm.compare(steps, increments=True, drift=False, fixed={"sigma": 1})
    assert sorted(table.index) == ["arfima", "bm", "fbm"]
    assert table.loc["bm", "aic"] == pytest.approx(
        -2 * processes.log_likelihood(np.eye(200), steps)
    )


def test_compare_leaves_out_arfima_at_times_that_it_lacks():
    assert sorted(dfbm.compare(white(50), increments=True, horizon=1).index) == ["bm", "fbm"]


STEPS = np.arange(1500)
# name: the data, the options that were given, and the option that they lack
FAULTS = {
    "noise": (lambda: white(1500).cumsum() + 1.2 * white(1500, seed=3), {}, {"noise": True}),
    "noise behind an exposure": (
        lambda: drawn(processes.averaged(processes.fbm(0.1), 1), 1000, noise=0.8),
        {"exposure": 1},
        {"noise": True},
    ),
    "exposure": (lambda: white(8, 8000).cumsum(1).reshape(8, -1, 8).mean(2), {}, {"exposure": 1}),
    "reversion": (lambda: lfilter([1], [1, -0.9], white(1500)), {}, {"process": "ou"}),
    "season": (
        lambda: white(1500) + (STEPS % 12 < 4) * 2,
        {"increments": True},
        {"period": 12},
    ),
    "strong season": (
        lambda: white(1500) + 5 * np.sin(2 * np.pi * STEPS / 12),
        {"increments": True},
        {"period": 12},
    ),
    "trend": (lambda: white(1500) + STEPS / 400, {"increments": True}, {"trend": True}),
    "drift": (lambda: (white(1500) + 0.8).cumsum(), {"drift": False}, {"drift": True}),
    "short memory": (
        lambda: lfilter([1], [1, -0.5], white(1500)),
        {"increments": True},
        {"process": "arfima:ar1=0"},
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.subsample(4, rest="calibration")
def test_a_rejection_names_the_one_step_that_cures_it(fault):
    make, options, remedy = FAULTS[fault]
    data = make()
    fit = dfbm.fit(data, **options)
    ((name, value),) = remedy.items()
    (step,) = fit.to_dict()["misfits"]
    assert step.endswith(f"try {name}={value!r}")
    assert str(fit).count("try ") == 1
    assert dfbm.fit(data, **options | remedy).p_value > 0.01


@pytest.mark.parametrize(
    "fixed", [{"hurst": 0.5}, {"sigma": 1.3}, {"hurst": 0.3, "sigma": 0.8}, {"trend": 0.2}]
)
@pytest.mark.subsample(3, rest="calibration")
def test_wrong_fixed_values_are_rejected(fixed):
    path = drawn(processes.fbm(0.3), 500)
    assert "the data disagree with the fixed" in str(dfbm.fit(path, fixed=fixed))
    assert dfbm.fit(path, fixed={"hurst": 0.3, "sigma": 1}).p_value > 0.05


@pytest.mark.parametrize("fixed", [{"hurst": 0.3}, {"hurst": 0.3, "sigma": 1}])
@pytest.mark.slow
def test_true_fixed_values_raise_false_alarms_at_their_level(fixed):
    covariance = processes.step_covariance(processes.fbm(0.3), np.arange(101.0))
    fit = dfbm.fit(processes.paths(covariance, 1000), fixed=fixed, each=True)
    assert (fit.p_value < 0.05).mean() == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_a_pass_names_the_faults_that_the_test_notices_four_times_in_five():
    reversion, noise, _ = dfbm.fit(white(1025).cumsum()).to_dict()["not_ruled_out"]
    time_scale = float(reversion.split()[-4])
    paths = lfilter([1], [1, -np.exp(-1 / time_scale)], white(400, 1225))[:, 200:]
    assert 0.7 < (dfbm.fit(paths, each=True).p_value < 0.05).mean() < 0.98
    paths = white(400, 1025).cumsum(1) + float(noise.split()[-1]) * white(400, 1025, seed=3)
    assert 0.7 < (dfbm.fit(paths, each=True).p_value < 0.05).mean() < 0.98


def test_a_season_that_the_test_misses_gets_a_note():
    fit = dfbm.fit(white(2000) + 0.25 * np.sin(2 * np.pi * np.arange(2000) / 7), increments=True)
    assert fit.p_value > 0.01
    assert "try period=7" in str(fit)


def test_json_has_open_intervals_as_text():
    fit = dfbm.fit(white(100), process="ou", fixed={"hurst": 0.5})
    result = json.loads(fit.to_json())
    assert result["process"] == "Ornstein–Uhlenbeck"
    assert (result["parameters"]["theta"]["high"], result["parameters"]["theta"]["stderr"]) == (
        "inf",
        None,
    )


class NoKeywords(dfbm.Process):
    bounds: ClassVar = {"k": (0, 1)}

    def covariance(self, hurst, s, t):
        return np.minimum(s, t)


class Reserved(NoKeywords):
    bounds: ClassVar = {"sigma": (0, 1)}


class Indefinite(dfbm.Process):
    def covariance(self, hurst, s, t):
        return np.maximum(s, t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": "heston"}, "process must be one of"),
        ({"process": 3}, "must be a name, or a dfbm.Process"),
        ({"fixed": {"theta": 1}}, "fixed names 'theta', but fBm has only hurst, sigma"),
        ({"fixed": {"hurst": 1}}, r"fixed\['hurst'\]"),
        ({"fixed": {"noise": -1}}, r"fixed\['noise'\]"),
        ({"fixed": 0.5}, "fixed must map names to numbers"),
        ({"fixed": {"drift": 1}, "drift": False}, "does not go with drift=False"),
        ({"trend": True, "drift": False}, "does not go with drift=False"),
        ({"period": 1}, "at least two of the data's steps"),
        ({"period": 30}, "too short for a period of 30"),
        ({"noise": "sum"}, "or 'values'"),
        ({"process": "arfima", "exposure": 1}, "only whole times"),
        ({"process": "arfima", "horizon": 1}, "only whole times"),
        ({"process": Arfima([0, 0]), "fixed": {"ar1": 1.5, "ar2": 0.5}}, "must be stationary"),
        ({"process": Arfima([0] * 9)}, "limited to a process with 8 parameters"),
        ({"process": Bifractional, "times": np.arange(50) - 5}, "begins at the time 0"),
        ({"process": "liouville", "increments": True, "times": np.arange(50.0)}, "begins at -1"),
        ({"process": Bifractional(1.5)}, "outside its bounds"),
        ({"process": NoKeywords}, "must take the names in its attribute `bounds` as keywords"),
        ({"process": Reserved}, "which every fit has of its own"),
        ({"process": Indefinite()}, "not positive semi-definite"),
    ],
)
def test_a_model_that_cannot_be_fitted(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.fit(white(50).cumsum(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": "ou"}, "chooses the processes itself"),
        ({"each": True}, "does not go with each"),
        ({"fixed": {"hurst": 0.5}}, "a fixed hurst"),
        ({"fixed": {"kappa": 1}}, "fixed names 'kappa'"),
        ({"noisy": True}, r"compare\(\) got an unexpected keyword"),
    ],
)
def test_what_cannot_be_compared(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.compare(white(50).cumsum(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("each", [False, True])
def test_a_users_process_is_fitted_on_workers(client, each, monkeypatch):
    from dfbm.inference.likelihood import source

    paths = dfbm.Ensemble(0.6, 4, steps=40, process=Bifractional(0.7), seed=1)
    options = {"process": Bifractional, "fixed": {"k": 0.7}, "each": each}
    expected = dfbm.fit(paths.to_numpy(), horizon=1, **options)
    monkeypatch.setattr(source, "_MAX_HELD_VALUES", 0)
    fit = dfbm.fit(paths.to_xarray(chunk=2), **options)
    np.testing.assert_allclose(fit.parameters["high"], expected.parameters["high"], rtol=1e-4)


def test_compare_says_when_a_short_memory_beats_all_its_rows():
    values = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=600))
    best = dfbm.compare(values, increments=True)["fit"].iloc[0]
    assert "a short memory with no long memory has an AIC that is lower" in str(best)


def test_a_process_with_a_long_time_scale_does_not_hide_a_wrong_drift():
    values = lfilter([1], [1, -0.9], np.random.default_rng(3).normal(size=400))
    fit = dfbm.fit(values, process="ou", fixed={"hurst": 0.5, "drift": 1})
    assert fit.to_dict()["misfits"] == ["the data disagree with the fixed drift: fit that too"]


def test_a_season_is_named_though_mean_reversion_hides_it_from_the_first_fit():
    weather = lfilter([2], [1, -0.75], np.random.default_rng(0).normal(size=3000))
    temperature = 8 * np.sin(2 * np.pi * np.arange(3000) / 365.25) + weather
    assert "try period=365.25" in str(dfbm.fit(temperature))


def test_sigma_has_an_open_interval_where_h_may_be_1_and_the_noise_is_fixed():
    paths = processes.paths(processes.step_covariance(processes.fbm(0.9), np.arange(15.0)), 2)
    table = dfbm.fit(paths, fixed={"noise": 0.01}).parameters
    assert table["high"].sel(parameter=["hurst", "sigma"]).values.tolist() == [1, np.inf]
