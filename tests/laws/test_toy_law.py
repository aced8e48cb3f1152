"""A law that is defined in one place is drawn, stored and verified as itself, or is refused.

The toy is 2·B_H. It has every capability that fBm has, so any code that takes "like fBm" for "is
fBm" draws it at half its size.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dfbm
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ComposedLaw
from dfbm.laws.path_law import Affine
from dfbm.laws.process import Embeddable, KnownProcess
from dfbm.laws.registry import PROCESSES, build_law
from tests.oracles import fbm_covariance


class Doubled(Embeddable):
    name = "doubled"

    def covariance(self, hurst, s, t):
        return 4 * FBM.covariance(hurst, s, t)

    def increment_covariance(self, hurst, times):
        return 4 * FBM.increment_covariance(hurst, times)

    def increment_block(self, hurst, rows, columns):
        values, rounding = FBM.increment_block(hurst, rows, columns)
        return 4 * values, 4 * rounding

    def autocovariance(self, hurst, count):
        return 4 * FBM.autocovariance(hurst, count)

    def modes(self, hurst, order, times):
        return 2 * FBM.modes(hurst, order, times)

    def mode_changes(self, hurst, order, times, lengths):
        return 2 * FBM.mode_changes(hurst, order, times, lengths)

    def driver_covariance(self, hurst, t, s):
        return 2 * FBM.driver_covariance(hurst, t, s)

    def driver_block(self, hurst, rows, columns):
        return 2 * FBM.driver_block(hurst, rows, columns)

    def series(self, hurst, order, pathwise):
        return 2 * FBM.series(hurst, order, pathwise)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(PROCESSES, "doubled", Doubled())


def doubled(hurst=0.3, samples=2000, steps=16, **options):
    return dfbm.Ensemble(hurst, samples, steps=steps, process="doubled", seed=1, **options)


DRAWN = {
    "dense": {},
    "fft": {"steps": 200},
    "causal": {"route": "causal"},
    "an H for each sample": {"hurst": np.resize([0.3, 0.6], 2000), "along": "sample"},
    "an H for each component": {"hurst": [0.3, 0.6], "along": "component"},
    "correlated components": {"components": 2, "correlation": 0.5},
    "conditioned components": {"components": 2, "given": ([0.5], [[1.0], [-1.0]], 0.2)},
    "with its driver": {"hurst": 0.5, "brownian": True},
    "with its driver, causal": {"hurst": 0.5, "brownian": True, "route": "causal"},
    "strong": {"hurst": 0.7, "method": "strong"},
}


@pytest.mark.parametrize("case", DRAWN)
def test_it_is_drawn_stored_and_verified_as_itself(case, tmp_path):
    ensemble = doubled(**DRAWN[case])
    stored = ensemble.to_zarr(tmp_path)
    np.testing.assert_array_equal(stored.paths.squeeze(), ensemble.to_numpy())
    assert dfbm.verify(tmp_path).passed
    assert dfbm.verify(tmp_path, process="fbm").outcome == "failed"
    if "given" not in DRAWN[case]:  # Var B(1) is 1 at every H, and 3% is its standard error here
        variances = np.square(ensemble.to_numpy()[..., -1]).mean(axis=0)
        assert_allclose(variances, 4, rtol=0.13)


def test_conditioned_it_has_the_mean_and_covariance_of_the_closed_form():
    ensemble = doubled(samples=20_000, steps=4, given=([0.5], [3.0], 1.0))
    prior = 4 * fbm_covariance(0.3, ensemble.times)
    gains = prior[2] / (prior[2, 2] + 1)
    paths = ensemble.to_numpy()
    assert_allclose(paths.mean(axis=0), 3 * gains, atol=0.05)
    assert_allclose(np.cov(paths.T), prior - np.outer(gains, prior[2]), atol=0.12)


@pytest.mark.parametrize("route", [None, "causal"])
def test_at_one_half_it_is_twice_its_driver_and_not_the_driver(route):
    ensemble = doubled(0.5, 10, brownian=True, route=route)
    paths, brownian = ensemble.to_numpy(variable=["paths", "brownian"])
    assert np.abs(brownian).max() > 0.5
    assert_allclose(paths, 2 * brownian, atol=1e-4)


ONLY_FBM = {
    "along 't'": {"hurst": np.linspace(0.3, 0.6, 16), "along": "t"},
    "correlation along 'component'": {
        "hurst": [0.3, 0.6],
        "along": "component",
        "correlation": 0.3,
    },
}


@pytest.mark.parametrize("option", ONLY_FBM)
def test_what_only_fbm_has_is_refused_by_the_sampler_and_by_the_verifier(option):
    message = f"{option} does not go with process 'doubled'"
    with pytest.raises(ValueError, match=message):
        doubled(**ONLY_FBM[option])
    of_fbm = dfbm.Ensemble(samples=100, steps=16, seed=1, **ONLY_FBM[option])
    with pytest.raises(ValueError, match=message):
        dfbm.verify(of_fbm, process="doubled")


def test_a_tiny_multiple_is_not_lifted_by_the_floor_on_the_spectrum(monkeypatch):
    class Tiny(Doubled):
        def autocovariance(self, hurst, count):
            return 1e-16 * FBM.autocovariance(hurst, count)

    monkeypatch.setitem(PROCESSES, "doubled", Tiny())
    ensemble = doubled(steps=200, order=0)
    assert ensemble.route == "fft"
    assert np.square(ensemble.to_numpy()[:, -1]).mean() == pytest.approx(1e-16, rel=0.13, abs=0)


def test_a_kernel_that_scales_with_another_index_is_refused(monkeypatch):
    class HalfIndex(Doubled):
        def covariance(self, hurst, s, t):
            return FBM.covariance(hurst / 2, s, t)

    monkeypatch.setitem(PROCESSES, "doubled", HalfIndex())
    with pytest.raises(ValueError, match="is not self-similar"):
        doubled(horizon=100)


@pytest.mark.slow
def test_a_registered_covariance_keeps_a_feature_at_two_lone_times(monkeypatch):
    class Shocked(KnownProcess):
        name = "doubled"

        def covariance(self, hurst, s, t):
            return FBM.covariance(hurst, s, t) + 1e4 * (np.isin(s, lone) & np.isin(t, lone))

    lone = [1234, 2345]
    monkeypatch.setitem(PROCESSES, "doubled", Shocked())
    with pytest.warns(UserWarning, match="The dense route draws it exactly instead"):
        paths = doubled(samples=200, steps=3100, horizon=3100).to_numpy()
    assert np.corrcoef(paths[:, lone].T)[0, 1] > 0.98


@dataclass(frozen=True)
class Twice(ComposedLaw):
    """Twice any law of one process: a toy way to compose laws."""

    def marginal(self, hurst):
        return Affine(self.base.marginal(hurst), 2.0)

    def increments(self, hurst, times):
        return self.base.with_process(Doubled()).increments(hurst, times)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 300},
        {"route": "causal"},
        {"components": 2, "correlation": 0.5},
        {"hurst": np.resize([0.3, 0.6], 2000), "along": "sample"},
    ],
)
def test_a_new_way_to_compose_laws_is_never_drawn_as_its_base(monkeypatch, options):
    monkeypatch.setattr(
        "dfbm.ensemble.options.build_law", lambda *parts, **more: Twice(build_law(*parts, **more))
    )
    ensemble = dfbm.Ensemble(samples=2000, seed=1, **{"hurst": 0.3, "steps": 16} | options)
    assert_allclose(np.square(ensemble.to_numpy()[..., -1]).mean(axis=0), 4, rtol=0.13)
    with pytest.raises(ValueError, match="the law Twice does not go with brownian"):
        dfbm.Ensemble(0.3, 1, brownian=True)
