"""`fit` and `estimate_hurst` see the same rounding, however the values were recorded."""

import numpy as np
import pytest

import dfbm
from dfbm.files.rounding import rounding_of

TIMES = np.arange(2000)
BROWNIAN = np.random.default_rng(5).normal(size=len(TIMES)).cumsum()
TICKS = np.round(BROWNIAN)

# Each is the same path, on a lattice with the step beside it.
RECORDED = {
    "1/64 to 4 decimals": (np.round(TICKS / 64, 4), 1 / 64),
    "1/32 to 2 decimals": (np.round(100 + TICKS / 32, 2), 1 / 32),
    "0.05": (np.round(TICKS * 0.05, 2), 0.05),
    "1/3 to 3 decimals, shifted": (np.round(np.pi + TICKS / 3, 3), 1 / 3),
    "1/3 in float32": ((1000 + TICKS / 3).astype(np.float32), 1 / 3),
    "far from 0": (1.7e9 + TICKS / 100, 0.01),
    "sums of printed increments": (np.round(np.diff(TICKS, prepend=0) / 64, 4).cumsum(), 1 / 64),
    "under a steep drift": (TICKS + 1000 * TIMES, 1),
}


@pytest.mark.parametrize(("values", "step"), RECORDED.values(), ids=RECORDED)
def test_coarse_rounding_is_named(values, step):
    assert rounding_of(values).step == pytest.approx(step, rel=2e-3)
    assert "rounding lowers H" in str(dfbm.fit(values[:1000]))


@pytest.mark.parametrize(
    ("name", "gaps"),
    [("1/64 to 4 decimals", False), ("under a steep drift", False), ("under a steep drift", True)],
)
def test_estimate_hurst_warns_of_it(name, gaps):
    values = RECORDED[name][0].reshape(20, 100).copy()
    if gaps:
        values[::2, 50] = np.nan
    with pytest.warns(UserWarning, match="rounding lowers"):
        dfbm.estimate_hurst(values)


def test_few_values_on_every_other_decimal():
    values = np.round(np.random.default_rng(1).normal(size=300)) * 0.02
    assert rounding_of(values).step == 0.02


def test_fit_names_the_rounding_of_increments_and_of_prices():
    increments = np.round(np.diff(TICKS) / 64, 4)
    assert "rounded to steps of 0.0156" in str(dfbm.fit(increments, increments=True))
    prices = np.round(50 * np.exp(BROWNIAN / 5000), 2)
    assert "rounded to 2 decimals" in str(dfbm.fit(prices, log=True))
    assert "rounded" not in str(dfbm.fit(prices[:100], log=True, noise=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [
        BROWNIAN.astype(np.float32),
        BROWNIAN.round(2),
        BROWNIAN + 1000 * TIMES,
        BROWNIAN / 1000 + 1000 * TIMES,
        np.round(BROWNIAN / 100 + 1000 * TIMES, 5),
    ],
)
def test_fine_rounding_and_a_steep_drift_are_not_reported(values):
    estimate = dfbm.estimate_hurst(values)
    assert abs(estimate.hurst - 0.5) < 3 * estimate.stderr
    assert dfbm.fit(values[:300]).to_dict()["notes"] == []


PRICES = 100 + np.round(BROWNIAN * 0.64) / 64
RETURNS = np.diff(np.log(PRICES))
# Each has the step of the ticks, or of their logarithms near 100, and whether it holds increments.
DISTORTED = {
    "5 digits": (np.char.mod("%.5g", PRICES).astype(float), 1 / 64, False),
    "2 decimals": (PRICES.round(2), 1 / 64, False),
    "logarithms": (np.log(PRICES), 1 / 6400, False),
    "log returns": (RETURNS, 1 / 6400, True),
    "log returns less their mean": (RETURNS - RETURNS.mean(), 1 / 6400, True),
    "differences of printed ticks": (np.diff(PRICES.round(4)), 1 / 64, True),
}


@pytest.mark.parametrize(("values", "step", "increments"), DISTORTED.values(), ids=DISTORTED)
def test_distorted_ticks_are_found_from_their_ties(values, step, increments):
    assert rounding_of(values).step == pytest.approx(step, rel=0.3)
    assert "are rounded to" in str(dfbm.fit(values[:1000], increments=increments))
    with pytest.warns(UserWarning, match="rounding lowers"):
        dfbm.estimate_hurst(values, increments=increments)


def test_ties_without_a_gap_are_not_rounding():
    steep = BROWNIAN + 100 * TIMES
    for filled in BROWNIAN[:100].repeat(40), BROWNIAN.clip(np.median(BROWNIAN)), steep.repeat(2):
        for values in filled, np.diff(filled):
            assert rounding_of(values).step < 1e-6


def test_unrounded_values_show_no_lattice():
    rng = np.random.default_rng(2)
    for size in [5, 8, 20, 100, 1000] * 20:
        values = rng.normal(size=size).cumsum() * 10 ** rng.uniform(-3, 3)
        assert rounding_of(values).steps(values).max() < 1e-6 * values.std()
