"""`calibrate` finds the parameters behind some quotes, and says what is wrong with bad ones."""

import numpy as np
import pandas as pd
import pytest

import dfbm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MATURITIES = np.array([0.05, 0.25, 1])
STRIKES = np.outer(np.sqrt(MATURITIES), np.linspace(-0.3, 0.15, 5))
SMALL = {"samples": 4096, "steps": 32}
calibrate = dfbm.RoughBergomi.calibrate


def curve(t):
    return 0.04 + 0.01 * t


def quotes_of(*parameters, **options):
    smile = dfbm.RoughBergomi(*parameters, curve).smile(MATURITIES, STRIKES, **SMALL | options)
    return smile.to_dataframe().reset_index()[["maturity", "log_strike", "volatility"]]


def test_on_the_same_random_numbers_it_finds_the_parameters_themselves(capsys):
    quotes = quotes_of(0.07, 1.9, -0.9, seed=1).sample(12, random_state=1)  # ragged, in no order
    model = calibrate(quotes, curve, seed=1, progress=True, **SMALL)
    assert [model.hurst, model.eta, model.rho] == pytest.approx([0.07, 1.9, -0.9], abs=3e-3)
    assert model.residuals.index.equals(quotes.index)
    assert model.residuals.abs().max() < 1e-4
    assert "12 quotes" in repr(model)
    assert "calibrating" in capsys.readouterr().err


@pytest.mark.parametrize(
    "truth", [(0.35, 0.7, -0.2), pytest.param((0.03, 2.5, -0.6), marks=pytest.mark.slow)]
)
def test_the_errors_cover_the_truth_behind_noisy_quotes(truth):
    quotes = quotes_of(*truth, seed=1, samples=2**16)
    noise = np.random.default_rng(1).normal(0, 0.001, len(quotes))
    quotes["volatility"] += noise
    model = calibrate(quotes.to_dict("list"), curve, seed=2, **SMALL)
    assert (abs(model.parameters["estimate"] - truth) < 3 * model.parameters["stderr"]).all()
    assert (model.parameters["stderr"] < [0.06, 0.2, 0.2]).all()
    assert np.corrcoef(model.residuals, noise)[0, 1] < -0.7
    again = model.smile(MATURITIES, STRIKES, seed=2, **SMALL)["volatility"].values.ravel()
    np.testing.assert_allclose(again - quotes["volatility"], model.residuals, atol=1e-10)


@pytest.mark.slow
def test_the_bias_covers_what_a_coarse_grid_does_to_the_parameters():
    truth = (0.1, 1.5, -0.7)
    quotes = quotes_of(*truth, seed=1, samples=2**16, steps=2048)
    fitted = calibrate(quotes, curve, seed=2, samples=2**16, steps=32).parameters
    errors = abs(fitted["estimate"] - truth)
    assert (errors < fitted["bias"] + 2 * fitted["stderr"]).all()
    assert (errors > 2 * fitted["stderr"]).any()


def test_a_quote_too_far_out_is_left_out():
    quotes = quotes_of(0.2, 1, -0.5, seed=1)
    quotes.loc["wing"] = [0.05, 1.5, 0.9]
    with pytest.warns(UserWarning, match=r"row 'wing' of quotes \(at position 15\) is too far out"):
        model = calibrate(quotes, curve, seed=1, **SMALL)
    assert [model.hurst, model.eta, model.rho] == pytest.approx([0.2, 1, -0.5], abs=3e-3)
    assert model.residuals.isna().tolist() == [False] * 15 + [True]


@pytest.mark.slow
def test_a_volatility_in_the_place_of_the_variance_warns():
    with pytest.warns(UserWarning, match=".") as caught:
        calibrate(quotes_of(0.2, 1, -0.5, seed=1), 0.2, seed=1, samples=8192, steps=32)
    assert any("a volatility of 20% is 0.04" in str(each.message) for each in caught)


def test_flat_quotes_say_little():
    quotes = pd.DataFrame({"maturity": 1.0, "log_strike": [-0.1, 0, 0.1], "volatility": 0.2})
    with pytest.warns(UserWarning, match=".") as caught:
        model = calibrate(quotes, 0.04, seed=1, **SMALL)
    assert model.eta < 0.1
    assert any("say little of hurst" in str(each.message) for each in caught)


def test_three_quotes_cannot_show_their_scatter():
    quotes = quotes_of(0.2, 1, -0.5, seed=1).iloc[[0, 3, 11]]
    with pytest.warns(UserWarning, match="say little of hurst and eta and rho"):
        model = calibrate(quotes, curve, seed=1, **SMALL)
    assert np.isnan(model.parameters["stderr"]).all()


GOOD = pd.DataFrame({"maturity": [0.5, 1, 1, 2], "log_strike": [0, 0, 0.1, 0], "volatility": 0.2})


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("maturity", 0, "maturity is 0, but must be in years"),
        ("maturity", 365, "maturity is 365, but must be in years"),
        ("maturity", pd.Timestamp("2030-01-01"), "maturity must be a number of years"),
        ("log_strike", 4500, r"log_strike is 4500, but must be ln\(strike"),
        ("log_strike", np.inf, "log_strike must be a number"),
        ("volatility", 21.5, "volatility is 21.5, .* 20% is 0.2"),
        ("volatility", -0.2, "volatility is -0.2"),
        ("volatility", np.nan, "volatility must be a number, got nan"),
        ("volatility", None, "volatility must be a number, got None"),
        ("volatility", "21%\x1b", r"volatility must be a number, got '21%\\x1b'"),
    ],
)
def test_a_bad_quote_is_refused_with_its_row(column, value, words):
    quotes = GOOD.astype(object)
    quotes.loc[2, column] = value
    with pytest.raises(ValueError, match=f"^row 2 of quotes: {words}"):
        calibrate(quotes, 0.04)


@pytest.mark.parametrize(
    ("quotes", "error", "words"),
    [
        (GOOD.rename(columns={"log_strike": "strike"}), ValueError, "has no log_strike among"),
        (GOOD.iloc[[0, 1, 1]], ValueError, "at least three options, got 2"),
        (GOOD.iloc[:0], ValueError, "at least three options, got 0"),
        ("quotes.csv", TypeError, "pandas.read_csv"),
        (3, TypeError, "must be a table"),
    ],
)
def test_other_bad_tables(quotes, error, words):
    with pytest.raises(error, match=words):
        calibrate(quotes, 0.04)
