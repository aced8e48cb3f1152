import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq
from scipy.special import ndtr

import dfbm

NOISES = ["random", "antithetic", "sobol"]


def end(chunk):
    return chunk.paths.isel(t=-1)


def test_other_dimensions_are_kept_and_the_moments_are_numpys():
    strikes = xr.DataArray([0.0, 1.0], coords={"strike": [0.0, 1.0]})
    ensemble = dfbm.Ensemble([0.3, 0.7], 5000, seed=1)
    result = dfbm.expectation(ensemble, lambda chunk: 1e9 + (end(chunk) > strikes))
    values = ensemble.to_numpy()[:, :, -1, None] > [0, 1]
    assert result["mean"].dims == ("H", "strike")
    assert (list(result.H), list(result.strike)) == ([0.3, 0.7], [0, 1])
    np.testing.assert_allclose(result["mean"] - 1e9, values.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(result.stderr, values.std(axis=1, ddof=1) / 5000**0.5, rtol=1e-6)


@pytest.mark.parametrize("noise", NOISES)
def test_the_source_and_its_chunks_do_not_matter(noise, tmp_path):
    ensemble = dfbm.Ensemble(0.3, 640, steps=8, noise=noise, seed=1)
    values = np.exp(ensemble.to_numpy()[:, -1])
    units = {"antithetic": values.reshape(-1, 2).mean(1), "sobol": values.reshape(-1, 32).mean(0)}
    unit = units.get(noise, values)
    stored = ensemble.to_zarr(tmp_path, chunk=77)
    for source in (ensemble, tmp_path, stored, stored.compute()):
        result = dfbm.expectation(source, lambda chunk: np.exp(end(chunk)))
        assert result["mean"].item() == pytest.approx(values.mean())
        assert result.stderr.item() == pytest.approx(unit.std(ddof=1) / len(unit) ** 0.5)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_intervals_cover_a_known_value(noise):
    # B(½) is N(0, σ²), so its positive part has the mean σ/√(2π).
    known, hits = 0.5**0.3 / math.sqrt(2 * math.pi), 0
    for seed in range(200):
        ensemble = dfbm.Ensemble(0.3, 1024, steps=2, order=4, noise=noise, seed=seed)
        result = dfbm.expectation(ensemble, lambda chunk: chunk.paths[0, :, 1].clip(0))
        hits += abs(result["mean"].item() - known) < 1.96 * result.stderr.item()
    assert 180 <= hits <= 198


def test_a_tolerance_stops_the_run():
    result = dfbm.expectation(dfbm.Ensemble(0.3, 10**14, steps=256, seed=1), end, tolerance=0.005)
    assert result.stderr.item() <= 0.005
    assert 39_000 < result.attrs["samples"] < 60_000  # the variance is 1, so 40,000 are needed
    with pytest.warns(UserWarning, match="above the tolerance"):
        dfbm.expectation(dfbm.Ensemble(0.3, 100, steps=4), end, tolerance=0.005)


@pytest.mark.slow
def test_a_rare_event_that_has_not_happened_yet_does_not_stop_the_run():
    ensemble = dfbm.Ensemble(0.5, 10**9, seed=1)
    assert not (ensemble.to_numpy(0, 1024)[:, -1] > 3.7).any()
    result = dfbm.expectation(ensemble, lambda chunk: end(chunk) > 3.7, tolerance=1e-3)
    assert result["mean"].item() * result.attrs["samples"] > 9.99
    assert abs(result["mean"].item() - ndtr(-3.7)) < 3 * result.stderr.item()


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (lambda c: end(c).where(c["sample"] != 1500), "NaN or infinity for sample 1500"),
        (lambda c: end(c).values, "must return a DataArray, got ndarray"),
        (lambda c: end(c).mean("sample"), "must keep the chunk's sample dimension"),
        (lambda c: end(c)[:, ::2], "must keep the chunk's sample dimension"),
        (lambda c: c.paths[..., : 2 + int(c["sample"][0] > 0)], "same dimensions"),
        (lambda c: 1j * end(c), "real numbers"),
        ("mean", "must be callable"),
    ],
)
def test_a_bad_functional_gets_a_clear_error(functional, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.expectation(dfbm.Ensemble(0.3, 3000, seed=1), functional)


@pytest.mark.filterwarnings("error")
def test_times_may_have_a_zone():
    dates = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    values = np.random.default_rng(1).normal(size=(200, 3))
    paths = xr.DataArray(values, {"t": dates}, ("sample", "t")).chunk(sample=50)
    result = dfbm.expectation(paths, lambda chunk: chunk.paths)
    assert result.indexes["t"].equals(dates)
    np.testing.assert_allclose(result["mean"], values.mean(axis=0))
    with pytest.warns(UserWarning, match=r"at t = 2024-03-30 00:00:00\+01:00 .* never varied"):
        dfbm.expectation(paths, lambda chunk: chunk.paths > 9)


def test_progress_goes_to_standard_error(capsys):
    dfbm.expectation(dfbm.Ensemble(0.3, 100, steps=4), end, progress=True)
    assert "100/100" in capsys.readouterr().err


@pytest.mark.slow
def test_sobol_cuts_the_variance_of_an_asian_call():
    def payoff(chunk):
        price = np.exp(0.2 * chunk.paths - 0.02 * chunk.t ** (2 * chunk.H))
        return (price.mean("t", skipna=False) - 1).clip(0)

    plain, sobol = (
        dfbm.expectation(dfbm.Ensemble([0.1, 0.3, 0.7], 2**17, steps=256, noise=n, seed=1), payoff)
        for n in ("random", "sobol")
    )
    assert ((plain.stderr / sobol.stderr) ** 2 >= [5, 500, 200]).all()
    assert (abs(plain["mean"] - sobol["mean"]) < 4 * plain.stderr).all()


def black_call(log_strike, variance):
    d = (variance / 2 - log_strike) / np.sqrt(variance)
    return ndtr(d) - np.exp(log_strike) * ndtr(d - np.sqrt(variance))


@pytest.mark.slow
def test_the_rough_bergomi_smile():
    # McCrickerd and Pakkanen, arXiv:1708.02563, Table 2.
    hurst, eta, xi, horizon, steps, rho = 0.07, 1.9, 0.235**2, 0.25, 312, -0.9
    strikes, published = np.array([-0.1787, 0, 0.1041]), [29.61, 20.61, 15.76]

    def calls(chunk):
        driver = math.sqrt(2 * hurst) * math.gamma(hurst + 0.5) * chunk.paths.values[0, :, :-1]
        variance = xi * np.exp(eta * driver - eta**2 / 2 * chunk.t.values[:-1] ** (2 * hurst))
        total = variance.sum(axis=1, keepdims=True) * horizon / steps
        moves = np.sqrt(variance) * np.diff(chunk.brownian.values)
        log_forward = rho * moves.sum(axis=1, keepdims=True) - rho**2 / 2 * total
        prices = np.exp(log_forward) * black_call(strikes - log_forward, (1 - rho**2) * total)
        prices -= (strikes < 0) * np.expm1(log_forward)  # has mean 0, and cancels most noise
        return xr.DataArray(prices, dims=["sample", "strike"])

    options = {"steps": steps, "horizon": horizon, "process": "liouville", "brownian": True}
    ensemble = dfbm.Ensemble(hurst, 2**18, noise="sobol", seed=1, **options)
    prices = dfbm.expectation(ensemble, calls)["mean"].values
    for strike, price, expected in zip(strikes, prices, published, strict=True):
        implied = brentq(lambda v, k=strike, p=price: black_call(k, v * v * horizon) - p, 0.01, 1)
        assert 100 * implied == pytest.approx(expected, abs=0.2)
