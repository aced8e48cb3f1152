"""`populations`, against a dense mixture and on tracks of known kinds."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import dfbm
from tests.inference.likelihood import dense
from tests.inference.likelihood.tracks import simulated
from tests.inference.likelihood.tracks.simulated import CAMERA


def mixed(kinds, frames, seed=1, **camera):
    """Tracks of each (count, H, sigma)."""
    rng = np.random.default_rng(seed)
    return np.vstack([simulated.tracks(h, n, frames, rng, s, **camera) for n, h, s in kinds])


def test_a_mixture_has_the_maximum_and_the_intervals_of_its_dense_likelihood():
    paths = mixed([(60, 0.7, 1.5), (40, 0.25, 1)], 15, noise=0.3, exposure=1)
    fit = dfbm.fit(simulated.table(paths), populations=2, drift=False, **CAMERA)

    def log_joint(x):
        """The parameters are two H, two sigma, the first fraction and the noise."""
        rows = []
        for hurst, sigma, fraction in zip(x[:2], x[2:4], [x[4], 1 - x[4]], strict=True):
            covariance = sigma**2 * dense.step_covariance(hurst, range(15), 1, (x[5] / sigma) ** 2)
            steps = multivariate_normal(cov=covariance).logpdf(np.diff(paths))
            rows.append(np.log(fraction) + steps.sum(axis=1))
        return np.array(rows)

    def least(start, held=None):
        bounds = [(0.02, 0.98)] * 2 + [(0.2, 5)] * 2 + [(0.01, 0.99), (0.01, 1)]
        if held is not None:
            bounds[held] = (start[held], start[held])
        return minimize(lambda x: -2 * logsumexp(log_joint(x), axis=0).sum(), start, bounds=bounds)

    def vector(column):
        table = fit.parameters[column]
        rows = [table.sel(parameter=name).values for name in ("hurst", "sigma")]
        return np.r_[*rows, table.sel(parameter=["fraction", "noise"])[0]]

    best = least([0.25, 0.7, 1, 1.5, 0.4, 0.3])
    assert_allclose(vector("estimate"), best.x, atol=0.003)
    assert fit.aic == pytest.approx(best.fun + 2 * 6, abs=0.1)
    joint = log_joint(best.x)
    assert_allclose(fit.membership, np.exp(joint - logsumexp(joint, axis=0)).T, atol=0.01)
    for entry, end in (1, "low"), (2, "high"), (4, "low"), (5, "high"):
        start = best.x.copy()
        start[entry] = vector(end)[entry]
        assert least(start, entry).fun - best.fun == pytest.approx(3.84, abs=0.2)


def test_two_populations_are_found_with_their_fractions_and_members():
    data = simulated.table(mixed([(300, 0.6, 1), (200, 0.3, 1)], 20), kept=0.97)
    fit = dfbm.fit(data, populations="auto", drift=False)
    assert fit.hurst.dims == fit.sigma.dims == fit.fractions.dims == ("population",)
    assert_allclose(fit.hurst, [0.3, 0.6], atol=0.03)
    assert_allclose(fit.fractions, [0.4, 0.6], atol=0.05)
    assert fit.membership.dims == ("sample", "population")
    assert fit.membership["particle"][-1] == data["particle"].max()
    assert np.mean(fit.membership.argmax("population") == np.repeat([1, 0], [300, 200])) > 0.85
    assert fit.p_value > 0.01
    assert "500 tracks as 2 populations" in str(fit)
    output = json.loads(fit.to_json())
    assert_allclose(output["alpha"], [0.6, 1.2], atol=0.06)
    assert np.shape(output["membership"]) == (500, 2)


@pytest.mark.parametrize(
    ("kinds", "frames", "options"),
    [
        ([(100, 0.5, 0.3), (60, 0.5, 1), (40, 0.5, 4)], 12, {"fixed": {"hurst": 0.5}}),
        ([(5, 0.3, 1), (4, 0.5, 1), (6, 0.8, 1)], 400, {}),
        ([(4, 0.2, 0.01), (300, 0.6, 100)], 20, {}),
        pytest.param([(10, 0.2, 1), (6000, 0.7, 2)], 30, {}, marks=pytest.mark.slow),
    ],
)
def test_populations_may_differ_in_any_way_and_be_rare(kinds, frames, options):
    fit = dfbm.fit(mixed(kinds, frames), populations="auto", **options)
    counts, hursts, sigmas = np.transpose(kinds)
    assert_allclose(fit.fractions, counts / counts.sum(), rtol=0.15)
    assert_allclose(fit.hurst, hursts, atol=0.1)
    assert_allclose(fit.sigma, sigmas, rtol=0.15)


@pytest.mark.parametrize(("count", "frames"), [(5, 100), (30, 20), (300, 10)])
@pytest.mark.parametrize("camera", [{}, {"noise": 0.4, "exposure": 1}])
@pytest.mark.slow
@pytest.mark.subsample(3, rest="calibration")
def test_one_population_is_not_split(count, frames, camera):
    options = {"populations": "auto"} | (CAMERA if camera else {})
    runs = (mixed([(count, 0.4, 1)], frames, seed, **camera) for seed in range(12))
    assert sum(len(dfbm.fit(paths, **options).fractions) > 1 for paths in runs) <= 1


def test_one_population_is_the_pooled_fit_and_more_are_called_needless():
    data = simulated.table(mixed([(80, 0.4, 1)], 25, noise=0.3, exposure=1))
    pooled = dfbm.fit(data, **CAMERA)
    one = dfbm.fit(data, populations="auto", **CAMERA)
    ends = one.parameters.isel(population=0, drop=True).sel(parameter=pooled.parameters.parameter)
    assert_allclose(ends.to_array(), pooled.parameters.to_array(), atol=0.003)
    assert one.aic == pytest.approx(pooled.aic, abs=0.2)
    assert_allclose(one.drift.T.values.ravel(), pooled.drift, atol=1e-3)
    assert pooled.fractions.values.tolist() == [1]
    assert "the data do not need 2 populations" in str(dfbm.fit(data, populations=2, **CAMERA))


@pytest.mark.slow
def test_trapped_tracks_among_free_ones_are_not_taken_for_subdiffusion():
    free = simulated.tracks(0.5, 200, 30, sigma=2, noise=0.3, exposure=1)
    data = simulated.table(np.vstack([free, simulated.trapped(200, 30)]))
    fit = dfbm.fit(data, populations=2, **CAMERA)
    assert fit.p_value < 0.01
    assert "- in population 0, the paths wander too little" in str(fit)


def test_too_few_tracks_and_too_many_are_refused():
    with pytest.raises(ValueError, match="3 populations need as many tracks, but the data have 2"):
        dfbm.fit(simulated.tracks(0.5, 2, 50), populations=3)
    with pytest.raises(ValueError, match="populations is limited to 262,144 tracks"):
        dfbm.fit(dfbm.Ensemble(0.5, 300_000, steps=20, seed=1), populations=2)


@pytest.mark.parametrize("options", [{"populations": "auto"}, {"each": "track"}])
def test_dim_and_bright_brownian_particles_are_not_taken_for_two_hursts(options):
    kinds = [simulated.tracks(0.5, 100, 30, i, noise=i / 5, exposure=1) for i in (1, 3)]
    text = str(dfbm.fit(np.vstack(kinds), drift=False, **CAMERA, **options))
    assert "- the noise is not the same for all the tracks" in text


def test_stuck_particles_are_called_so_and_are_seen_not_to_share_a_flow():
    stuck = np.random.default_rng(2).normal(0, 0.1, (50, 2, 60))
    free = simulated.tracks(0.5, 150, 60, noise=0.1)
    options = {"populations": 2, "noise": True, "drift": "shared"}
    fit = dfbm.fit(simulated.flowing(np.vstack([stuck, free]), [0.3, 0]), **options)
    assert "may not move at all" in str(fit)
    assert fit.p_value > 0.01
    fit = dfbm.fit(np.vstack([stuck, simulated.flowing(free, [0.3, 0])]), **options)
    assert "- the tracks do not all have the same drift" in str(fit)
