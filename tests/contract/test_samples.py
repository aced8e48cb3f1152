"""What every process, route, kind of noise and variable promises of the samples."""

import pickle

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.noise import NOISES
from dfbm.sampling.outputs import VARIABLES
from tests.contract import laws
from tests.contract.cases import CASES, EVERY_PROCESS, SEEDED

SEVERAL_TILES = 1600  # more samples than are drawn at a time


@pytest.fixture(params=CASES)
def options(request):
    return {**CASES[request.param], "seed": 11}


@pytest.mark.parametrize("case", CASES)
def test_it_takes_its_route_and_keeps_within_its_plan(case):
    ensemble = dfbm.Ensemble(0.3, 10, **CASES[case])
    description = ensemble._description
    assert description.route == case.split()[0]
    samplers = [build_sampler(description, h) for h in description.samplers(description.variables)]
    sent = len(pickle.dumps(samplers))
    assert 0 < sum(each.nbytes for each in samplers) <= ensemble.plan().matrix_bytes
    assert sent <= ensemble.plan().matrix_bytes + 4096


def test_a_sample_has_the_same_bits_however_it_is_reached(options):
    ensemble = dfbm.Ensemble([0.3, 0.7], 500, **options)
    whole = ensemble.to_numpy()
    np.testing.assert_array_equal(ensemble.to_numpy(123, 456), whole[:, 123:456])
    np.testing.assert_array_equal(ensemble.to_numpy(499), whole[:, 499:])
    np.testing.assert_array_equal(ensemble.to_xarray(chunk=77).paths, whole)
    np.testing.assert_array_equal(dfbm.Ensemble(0.7, 10**12, **options).to_numpy(0, 500), whole[1])
    assert ensemble.to_numpy(5, 5).shape == (2, 0, whole.shape[2])


def test_every_variable_is_the_same_lazy_stored_and_streamed(options, tmp_path):
    ensemble = dfbm.Ensemble([0.3, 0.7], 45, **options)
    lazy = ensemble.to_xarray(chunk=13).compute()
    expected = ["paths", "noise" * bool(ensemble.order)]
    expected += ["coefficients" * ("method" in options), "brownian" * ("brownian" in options)]
    assert list(lazy) == list(filter(None, expected))
    assert {name: lazy[name].dims for name in lazy} == {name: VARIABLES[name].dims for name in lazy}
    xr.testing.assert_identical(ensemble.to_zarr(tmp_path, chunk=20).compute(), lazy)
    for name, together in zip(lazy, ensemble.to_numpy(variable=list(lazy)), strict=True):
        np.testing.assert_array_equal(together, lazy[name])
        np.testing.assert_array_equal(ensemble.to_numpy(3, variable=name), lazy[name][..., 3:, :])
    seen = []
    dfbm.expectation(ensemble, lambda chunk: seen.append(chunk) or chunk.paths.isel(t=-1))
    xr.testing.assert_identical(seen[0], lazy)


def test_the_cases_cover_every_variable():
    found = {name for options in CASES.values() for name in dfbm.sample(0.3, 1, **options)}
    assert found == {name for name, variable in VARIABLES.items() if not variable.is_label}


def test_the_verifier_passes_it_and_fails_it_when_scaled(options):
    ensemble = dfbm.Ensemble(0.3, 1000, **options)
    if NOISES[options["noise"]].sequences:
        with pytest.raises(ValueError, match="cannot judge"):
            dfbm.verify(ensemble)
    else:
        assert dfbm.verify(ensemble).passed
        assert dfbm.verify(ensemble, sigma=1.15).outcome == "failed"


def test_another_seed_gives_other_paths(options):
    one, other = (dfbm.Ensemble(0.3, 4, **options | {"seed": s}).to_numpy() for s in (1, 2))
    assert (one[:, 1:] != other[:, 1:]).all()


@pytest.mark.parametrize("hurst", [0.05, 0.95])
def test_float32_gives_the_same_paths(options, hurst):
    wide, narrow = (
        dfbm.Ensemble(hurst, SEVERAL_TILES, dtype=dtype, **options).to_numpy()
        for dtype in ("float64", "float32")
    )
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, wide, atol=1e-5)


@pytest.mark.parametrize("horizon", [0.001, 250])
def test_paths_scale_with_the_horizon(options, horizon):
    unit = dfbm.Ensemble(0.3, 10, **options)
    scaled = {"times": unit.times * horizon} if "times" in options else {"horizon": horizon}
    paths = dfbm.Ensemble(0.3, 10, **options | scaled).to_numpy()
    alike = np.allclose(paths / horizon**0.3, unit.to_numpy(), rtol=1e-7, atol=1e-7)
    assert alike == EVERY_PROCESS[options["process"]].self_similar


def departure(rows, covariance, independent=True):
    """How far the rows are from N(0, covariance), in the standard errors of independent draws."""
    sizes, directions = np.linalg.eigh(covariance)
    kept = sizes > 1e-12 * sizes[-1]
    if np.abs(rows @ directions[:, ~kept]).max(initial=0) > 1e-5 * sizes[-1] ** 0.5:
        return np.inf
    white = rows @ directions[:, kept] / np.sqrt(sizes[kept])
    count, rank = white.shape
    errors = (white.T @ white / count - np.eye(rank)) * np.sqrt(count / (1 + np.eye(rank)))
    errors = errors[np.triu_indices(rank)]
    return max(
        np.abs(errors).max(),
        (np.mean(errors**2) - 1) * np.sqrt(errors.size / 2),
        np.abs(white.mean(axis=0)).max() * np.sqrt(count),
        abs(np.mean(white**2) - 1) * np.sqrt(white.size / 2),
        abs(np.mean(white**4) - 3) * np.sqrt(white.size / 96),
        abs(np.mean(white[1:] * white[:-1])) * np.sqrt(white.size) * independent,
    )


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_the_paths_follow_their_law_and_no_other(options, hurst):
    if "method" in options:
        options |= {"order": 12}  # mpmath is slow at the default, which the paper's tables test
    paired = NOISES[options["noise"]].paired
    ensemble = dfbm.Ensemble(hurst, 4096 * (1 + paired), **options)
    paths, law = ensemble.to_numpy(), laws.covariance(hurst, ensemble.times, **options)
    independent = not NOISES[options["noise"]].sequences
    for rows in (paths[::2], paths[1::2]) if paired else (paths,):
        assert departure(rows, law, independent) < 6
    for wrong in (1.2 * law, laws.covariance(hurst - 0.05, ensemble.times, **options)):
        assert departure(rows, wrong, independent) > 6


def test_paths_start_at_exactly_zero_if_their_law_does(options):
    start = dfbm.Ensemble(0.2, 9, **options).to_numpy()[:, 0]
    assert (start.tobytes() == bytes(72)) == (
        "method" not in options and not laws.EXACT[options["process"]](0.2, [0.0]).item()
    )


@pytest.mark.parametrize("noise", SEEDED)
def test_noise_depends_on_the_seed_alone_and_a_larger_order_extends_it(noise):
    base = dfbm.sample(0.3, 100, order=70, seed=4, noise=noise).noise.values
    other = dfbm.sample([0.1, 0.9], 999, order=33, method="weak", seed=4, noise=noise, chunk=13)
    np.testing.assert_array_equal(other.noise[:100], base[:, :33])


def test_the_variable_noise_is_what_drives_the_paths(options):
    data = dfbm.sample(0.3, SEVERAL_TILES, **options)
    if "noise" not in data:
        assert data.attrs["order"] == 0
        return
    # The supplied kind. Pairs have other remainders than single samples, so take one of each.
    step = 1 + NOISES[options["noise"]].paired
    supplied = options | {"noise": data.noise.values[::step]}
    again = dfbm.Ensemble(0.3, SEVERAL_TILES // step, **supplied)
    np.testing.assert_array_equal(again.to_numpy(), data.paths[0, ::step])


@pytest.mark.parametrize("noise", SEEDED)
def test_the_standard_error_is_the_true_one(noise):
    """For a value that pairs cancel in part, and that Sobol points integrate far better."""
    scores = []
    for seed in range(150):
        ensemble = dfbm.Ensemble(0.5, 2048, steps=1, order=1, noise=noise, seed=seed)
        result = dfbm.expectation(ensemble, lambda chunk: np.sin(chunk.paths[0, :, -1] + 0.3))
        scores.append((result["mean"] - np.sin(0.3) * np.exp(-0.5)) / result["stderr"])
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25
