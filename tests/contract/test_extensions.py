"""Each extension is one class and a row in a table. Nothing else in dfbm has to hear of it."""

import numpy as np
import pytest

import dfbm
from dfbm.laws.increments import DifferencedIncrements
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import PROCESSES
from dfbm.sampling.noise import NOISES, Sobol
from dfbm.sampling.route import ExactSampler, Footprint, Route
from dfbm.sampling.routes import ROUTES
from dfbm.sampling.tile import Stream
from dfbm.store.location import locate
from dfbm.store.write import repair
from tests.oracles import fbm_covariance


@pytest.fixture
def mixed(monkeypatch):
    class Mixed(KnownProcess):
        """fBm plus an independent Brownian motion."""

        name = "mixed"

        def covariance(self, hurst, s, t):
            power = 2 * hurst
            return (s**power + t**power - np.abs(t - s) ** power) / 2 + np.minimum(s, t)

    monkeypatch.setitem(PROCESSES, "mixed", Mixed())
    return dfbm.Ensemble([0.2, 0.8], 4000, steps=32, horizon=5, process="mixed", seed=1)


@pytest.mark.slow
def test_a_toy_process_is_drawn_stored_and_verified_on_workers(mixed, client, tmp_path):
    stored, t = mixed.to_zarr(tmp_path, chunk=700), mixed.times
    paths = mixed.to_numpy()
    np.testing.assert_array_equal(stored.paths, paths)
    assert (stored.attrs["process"], stored.paths.long_name) == ("mixed", "mixed")
    expected = fbm_covariance(0.2, t) + np.minimum.outer(t, t)
    np.testing.assert_allclose(paths[0].T @ paths[0] / 4000, expected, atol=0.07 * expected.max())

    (tmp_path / "paths/c/1/2/0").unlink()
    assert repair(locate(tmp_path)) == ["paths/c/1/2/0"]
    report = dfbm.verify(tmp_path)
    assert report.passed
    assert "against mixed" in str(report)
    assert dfbm.verify(tmp_path, process="fbm").outcome == "failed"


def test_the_rest_of_dfbm_knows_its_law(mixed):
    assert (
        "try --process mixed"
        in dfbm.verify(mixed.to_numpy()[0], hurst=0.2, horizon=5).verdicts[0].cause
    )
    prices = dfbm.derived.geometric(mixed, sigma=0.2)
    result = dfbm.expectation(prices, lambda chunk: chunk.paths.isel(t=-1))
    assert (abs(result["mean"] - 1) < 4 * result["stderr"]).all()


def test_the_verifier_does_not_share_the_samplers_faults(mixed, monkeypatch):
    right = DifferencedIncrements.__init__
    monkeypatch.setattr(
        DifferencedIncrements, "__init__", lambda s, p, h, *a: right(s, p, h + 0.03, *a)
    )
    assert dfbm.verify(mixed).outcome == "failed"


@pytest.mark.parametrize(
    "options",
    [
        {"order": 4, "coupling": "noise"},
        {"brownian": True},
        {"method": "strong"},
        {"noise": "sobol", "coupling": "noise"},
    ],
)
def test_what_needs_more_than_a_covariance_is_refused(mixed, options):
    with pytest.raises(
        ValueError, match=r"'mixed' does not go with .* has no kernel on white noise"
    ):
        dfbm.Ensemble(0.3, 10, process="mixed", **options)


def test_sobol_points_drive_the_paths_of_a_process_that_has_no_kernel(mixed):
    ensemble = dfbm.Ensemble(0.3, 4096, steps=8, process="mixed", noise="sobol", seed=1)
    assert (ensemble.coupling, ensemble.order) == ("path", 64)
    result = dfbm.expectation(ensemble, lambda chunk: np.cos(chunk.paths[0, :, -1]))
    assert abs(result["mean"] - np.exp(-1)) < 4 * result["stderr"] < 0.015  # random: 0.04


def test_an_unknown_process_is_never_taken_for_fbm(mixed, monkeypatch, tmp_path):
    data = mixed.to_zarr(tmp_path).compute()
    monkeypatch.delitem(PROCESSES, "mixed")
    for call in dfbm.verify, dfbm.derived.bridge, dfbm.derived.geometric:
        with pytest.raises(ValueError, match="the process 'mixed' is not among this dfbm's"):
            call(data)
    with pytest.raises(ValueError, match="names a process, route or noise that this dfbm lacks"):
        dfbm.open_zarr(tmp_path)


def test_a_toy_route_is_chosen_recorded_and_verified(monkeypatch, tmp_path):
    class Walk(ExactSampler):
        def __init__(self, description, hurst):
            super().__init__(description, hurst)
            self.count, self.sizes = description.grid.steps, np.diff(description.grid.times) ** 0.5
            self.nbytes = self.sizes.nbytes

        def fill_random(self, tile, out):
            np.cumsum(tile.normals(Stream.REMAINDER, self.count) * self.sizes, axis=1, out=out)

    class WalkRoute(Route):
        name, build = "walk", Walk

        def takes(self, description):
            return description.sampler_hursts == (0.5,) and not description.order

        def footprint(self, description):
            return Footprint(description.grid.steps)

    monkeypatch.setattr("dfbm.sampling.routes.ROUTES", {"walk": WalkRoute(), **ROUTES})
    monkeypatch.setitem(ROUTES, "walk", WalkRoute())
    ensemble = dfbm.Ensemble(0.5, 60, times=np.linspace(0, 1, 20_000) ** 2, dtype="float32", seed=1)
    assert ensemble.to_zarr(tmp_path).attrs["route"] == "walk"
    assert dfbm.verify(tmp_path).passed


def test_a_toy_noise_gets_the_standard_error_that_it_declares(monkeypatch, tmp_path):
    class Few(Sobol):
        name, sequences = "few", 9

    monkeypatch.setitem(NOISES, "few", Few())
    ensemble = dfbm.Ensemble(0.3, 9 * 128, steps=4, noise="few", seed=1)
    ensemble.to_zarr(tmp_path)
    means = np.cos(ensemble.to_numpy()[:, -1]).reshape(-1, 9).mean(axis=0)
    result = dfbm.expectation(tmp_path, lambda chunk: np.cos(chunk.paths[0, :, -1]))
    assert result["stderr"].item() == pytest.approx(means.std(ddof=1) / 3)
    assert result["mean"].item() == pytest.approx(np.exp(-0.5), abs=5 * result["stderr"].item())
