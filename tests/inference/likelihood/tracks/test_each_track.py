"""`each="track"` and `drift="shared"`, against dense LAPACK and on tracks of a known law."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal

import dfbm
from tests.inference.likelihood import dense
from tests.inference.likelihood.tracks import simulated
from tests.inference.likelihood.tracks.simulated import CAMERA

LEVEL = 1.959964**2


def log_likelihood(track, hurst, sigma, noise, exposure, drift):
    """The density of a track's steps, or of their orthonormal contrasts that no drift changes."""
    total = 0.0
    for path in track:
        (times,) = np.nonzero(~np.isnan(path))
        covariance = sigma**2 * dense.step_covariance(hurst, times, exposure, (noise / sigma) ** 2)
        contrasts = null_space(np.diff(times)[None]) if drift else np.eye(len(times) - 1)
        normal = multivariate_normal(cov=contrasts.T @ covariance @ contrasts, allow_singular=True)
        total += normal.logpdf(np.diff(path[times]) @ contrasts)
    return total


@pytest.mark.parametrize(
    ("hurst", "frames", "noise", "exposure", "drift", "kept"),
    [
        (0.35, 40, 0.3, 1, False, 1),
        (0.6, 50, 0.2, 0.5, True, 0.85),
        (0.3, 30, 0, 0, False, 1),
        pytest.param(0.7, 300, 2, 0, False, 1, marks=pytest.mark.slow),
    ],
)
def test_a_track_has_the_maximum_and_the_intervals_of_its_dense_likelihood(
    hurst, frames, noise, exposure, drift, kept
):
    paths = simulated.tracks(hurst, 3, frames, noise=noise, exposure=exposure)
    paths[np.random.default_rng(1).random(paths.shape) > kept] = np.nan
    fit = dfbm.fit(paths, each="track", fixed={"noise": noise}, exposure=exposure, drift=drift)
    row = fit.parameters.isel(sample=1)

    def deviance(hurst, sigma):
        return -2 * log_likelihood(paths[1], hurst, sigma, noise, exposure, drift)

    best = minimize(lambda x: deviance(*x), [hurst, 1], bounds=[(0.01, 0.99), (0.1, 9)])
    assert_allclose(row["estimate"][:2], best.x, atol=0.004)
    assert fit.log_likelihood[1].item() == pytest.approx(-best.fun / 2, abs=0.02)
    for end in "low", "high":
        at_hurst, at_sigma = row[end].values[:2]
        along_sigma = minimize_scalar(lambda s, h=at_hurst: deviance(h, s), bounds=(0.1, 9))
        along_hurst = minimize_scalar(lambda h, s=at_sigma: deviance(h, s), bounds=(0.01, 0.99))
        assert along_sigma.fun - best.fun == pytest.approx(LEVEL, abs=0.1)
        assert along_hurst.fun - best.fun == pytest.approx(LEVEL, abs=0.3)
    if drift:
        (times,) = np.nonzero(~np.isnan(paths[1, 0]))
        nugget = (noise / best.x[1]) ** 2
        *_, slope = dense.sums(best.x[0], times, np.diff(paths[1, 0, times]), exposure, nugget)
        assert fit.drift[1, 0].item() == pytest.approx(slope, abs=1e-3)


@pytest.mark.slow
def test_a_track_at_very_uneven_times_has_its_dense_maximum():
    times = dense.poisson(200)
    paths = dense.paths(0.7, 2, times, noise=0.01)
    fit = dfbm.fit([paths.T], times=[times], each="track", fixed={"noise": 0.01}, drift=False)

    def deviance(x):
        covariance = x[1] ** 2 * dense.step_covariance(x[0], times, 0, (0.01 / x[1]) ** 2)
        return -2 * multivariate_normal(cov=covariance).logpdf(np.diff(paths)).sum()

    best = minimize(deviance, [0.7, 1], bounds=[(0.1, 0.9), (0.3, 3)])
    assert_allclose([fit.hurst.item(), fit.sigma.item()], best.x, atol=0.003)


@pytest.mark.parametrize(("frames", "error"), [(20, 0.2), (50, 0.12)])
def test_short_noisy_tracks_are_fitted_well_and_their_intervals_cover(frames, error):
    paths = simulated.tracks(0.35, 500, frames, noise=0.5, exposure=1)
    fit = dfbm.fit(simulated.table(paths), each="track", drift=False, **CAMERA)
    low, high = fit.interval
    assert np.sqrt(np.mean((fit.hurst - 0.35) ** 2)) < error
    assert np.median(fit.sigma**2 / 2) == pytest.approx(0.5, rel=0.25)
    assert 0.92 < np.mean((low <= 0.35) & (high >= 0.35)) < 0.98
    assert fit.noise == pytest.approx(0.5, abs=0.03)


def test_tracks_that_differ_do_not_pass_for_noise():
    kinds = [(0.2, 0.5), (0.8, 2.0)]
    paths = [simulated.tracks(h, 150, 30, sigma=s, noise=0.2, exposure=1) for h, s in kinds]
    data = simulated.table(np.vstack(paths))
    assert dfbm.fit(data, drift=False, **CAMERA).noise > 0.22
    assert dfbm.fit(data, each="track", drift=False, **CAMERA).noise == pytest.approx(0.2, abs=0.01)


def test_the_interval_of_a_single_track_allows_for_the_error_of_its_noise():
    data = simulated.table(simulated.tracks(0.5, 1, 300, noise=0.7))
    fit = dfbm.fit(data, each="track", noise=True, drift=False)
    free = dfbm.fit(data, noise=True, drift=False).interval
    held = dfbm.fit(data, fixed={"noise": fit.noise}, drift=False).interval
    assert np.ptp(free) > 1.25 * np.ptp(held)
    assert np.ptp(np.ravel(fit.interval)) == pytest.approx(np.ptp(free), rel=0.15)


def test_a_track_that_says_little_has_a_wide_interval_and_one_that_says_nothing_has_nan():
    paths = simulated.tracks(0.5, 30, 40, noise=0.3, exposure=1)
    paths[0, :, 3:] = paths[1, :, 2:] = np.nan
    paths[2] = 7
    paths[3] = np.random.default_rng(2).normal(0, 0.25, (2, 40))  # stuck to the glass
    fit = dfbm.fit(simulated.table(paths), each="track", drift=False, **CAMERA)
    low, high = fit.interval
    assert high[0] - low[0] > 0.8
    assert np.isnan(fit.hurst[1:3]).all()
    assert high[3] - low[3] > 0.99
    assert fit.parameters["low"].sel(parameter="sigma")[3] == 0
    assert "each of 28 tracks" in str(fit)


PATHS = simulated.tracks(0.4, 12, 30, noise=0.2)
TABLE = simulated.table(PATHS)
WIDE = pd.DataFrame({f"bead{i}_{c}": PATHS[i, j] for i in range(12) for j, c in enumerate("xy")})
TRACKMATE = {"particle": "TRACK_ID", "frame": "FRAME", "x": "POSITION_X", "y": "POSITION_Y"}
FORMS = {
    "table": TABLE,
    "TrackMate": TABLE.rename(columns=TRACKMATE).assign(POSITION_Z=0.0, QUALITY=3.5),
    "a row for each coordinate": TABLE.melt(["particle", "frame"], var_name="axis"),
    "a column for each coordinate": WIDE,
    "time first": PATHS.transpose(0, 2, 1),
    "list": list(PATHS.transpose(0, 2, 1)),
    "xarray": xr.DataArray(PATHS, dims=("sample", "component", "t")).chunk(sample=5),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_tracks_coordinates_are_found_in_any_form(form):
    options = {"fixed": {"noise": 0.2}, "drift": False}
    fit = dfbm.fit(FORMS[form], each="track", **options)
    assert fit.hurst.dims == ("sample",)
    assert fit.drift.dims == ("sample", "component")
    for track in 0, 7:
        alone = dfbm.fit(PATHS[track], **options)
        assert fit.hurst[track].item() == pytest.approx(alone.hurst, abs=0.003)


def test_results_keep_the_names_of_the_tracks_and_forecast_each_with_its_own_law():
    data = simulated.table(PATHS, kept=0.9)
    fit = dfbm.fit(data, each="track", fixed={"noise": 0.2})
    assert fit.hurst["particle"].values.tolist() == list(range(10, 46, 3))
    track = data[data["particle"] == 16]
    own = {"hurst": fit.hurst[2], "sigma": fit.sigma[2], "noise": 0.2}
    alone = dfbm.fit(track["y"].to_numpy(), times=track["frame"].to_numpy(), fixed=own)
    forecast = fit.predict([35]).sel(sample=2, component="y")
    assert_allclose(forecast.to_array(), alone.predict([35]).to_array(), rtol=2e-3)
    assert fit.p_value[2].item() > 0.01


def test_a_table_with_one_coordinate_has_a_track_for_each_path():
    data = TABLE.drop(columns="y")
    assert_allclose(dfbm.fit(data, each="track").hurst, dfbm.fit(data, each=True).hurst, atol=0.003)


def test_alpha_and_d_are_in_the_summary_and_the_json():
    paths = simulated.tracks(0.5, 40, 200, sigma=3.0)
    fit = dfbm.fit(paths, times=np.arange(200) / 4, each="track", fixed={"hurst": 0.5})
    output = json.loads(fit.to_json())
    assert output["alpha"] == [1] * 40
    assert np.median(output["D"]) == pytest.approx(9 * 4 / 2, rel=0.05)
    low, high = np.array(output["D_interval"])
    assert np.mean((low < 18) & (high > 18)) > 0.85
    assert "\n  alpha  1\n  D      1" in str(fit)


def test_each_path_alone_says_when_tracks_would_serve_better():
    assert "each='track' would fit a track's coordinates" in str(dfbm.fit(TABLE, each=True))
    assert "each='track'" not in str(dfbm.fit(PATHS[:, 0], each=True))


@pytest.mark.slow
def test_each_track_may_have_its_own_trap():
    paths = np.vstack([simulated.trapped(2, 400, 1, each, 0, 0) for each in (2, 20)])
    fit = dfbm.fit(paths, each="track", process="ou", fixed={"hurst": 0.5}, drift=False)
    theta = fit.parameters.sel(parameter="theta")
    truth = np.repeat([1 / 2, 1 / 20], 2)
    assert (np.abs(theta["estimate"] - truth) < 3 * theta["stderr"]).all()
    assert (theta["stderr"] < 0.3 * truth).all()


def test_a_shared_drift_has_the_dense_restricted_likelihood():
    paths = simulated.flowing(simulated.tracks(0.7, 4, 15, noise=0.2), [3, -1])
    paths[1, :, 4] = paths[2, :, 11:] = np.nan
    held = {"hurst": 0.7, "sigma": 1, "noise": 0.2}
    fit = dfbm.fit(simulated.table(paths), drift="shared", fixed=held)
    total = 0.0
    for index, component in enumerate(paths.transpose(1, 0, 2)):
        times = [np.flatnonzero(~np.isnan(path)) for path in component]
        covariance = block_diag(*(dense.step_covariance(0.7, t, 0, 0.04) for t in times))
        steps = np.concatenate([np.diff(p[t]) for p, t in zip(component, times, strict=True)])
        lengths = np.concatenate([np.diff(t) for t in times])
        contrasts = null_space(lengths[None])
        total += multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(
            steps @ contrasts
        )
        weights = np.linalg.solve(covariance, lengths)
        assert fit.drift[index].item() == pytest.approx(weights @ steps / (weights @ lengths))
        assert fit.to_dict()["drift_stderr"][index] == pytest.approx((weights @ lengths) ** -0.5)
    assert fit.log_likelihood == pytest.approx(total)
    assert fit.drift["component"].values.tolist() == ["x", "y"]


@pytest.mark.parametrize("options", [{}, {"each": True}, {"each": "track"}, {"populations": 2}])
def test_a_moving_stage_changes_nothing_but_the_shared_drift(options):
    paths = np.vstack([simulated.tracks(hurst, 15, 30) for hurst in (0.25, 0.7)])
    times = np.arange(30) / 10
    still, moving = (
        dfbm.fit(simulated.flowing(paths, v), times=times, drift="shared", **options)
        for v in ([0, 0], [5, -2])
    )
    assert_allclose(moving.hurst, still.hurst, atol=1e-4)
    assert_allclose(moving.drift - still.drift, [50, -20], rtol=1e-5)
    assert_allclose(moving.residuals, still.residuals, atol=1e-3)
    change = (moving.predict([4.0]) - still.predict([4.0]))["mean"].squeeze()
    assert_allclose(change, np.tile([200, -80], (30, 1)), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"each": "tracks"}, "each must be True or False, or 'track', got 'tracks'"),
        ({"drift": "common"}, "drift must be True or False, or 'shared'"),
        ({"drift": "shared", "trend": True}, "drift='shared' does not go with trend"),
        ({"populations": 0}, "populations must be"),
        ({"populations": 9}, "populations must be"),
        ({"populations": "many"}, "populations must be a number or 'auto'"),
        ({"populations": 2, "each": "track"}, "populations does not go with each"),
        ({"populations": 2, "process": "ou"}, "hold any other parameters of the process"),
        ({"populations": 2, "fixed": {"sigma": 1}}, "leave sigma free"),
    ],
)
def test_bad_options_get_one_clear_error(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dfbm.fit(TABLE, **options)


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_tracks_are_fitted_on_workers_in_chunks(two_workers, lazy, capsys):
    from distributed import Client, get_task_stream

    paths = simulated.switching(500, [(20, 0.3, 1), (20, 0.7, 3)])
    data = simulated.table(paths)
    if lazy:
        data = xr.DataArray(paths, dims=("sample", "component", "t")).chunk(sample=150)
    runs = [
        lambda: dfbm.fit(data, each="track", progress=True).hurst.values,
        lambda: dfbm.fit(data, populations=2, progress=True).membership.values,
        lambda: dfbm.change_points(data, progress=True).to_numpy(float),
    ]
    for run in runs:
        expected = run()
        assert "100%" in capsys.readouterr().err
        with Client(two_workers), get_task_stream() as stream:
            assert_allclose(run(), expected, atol=1e-6)
        assert len(stream.data) >= 2


def test_fast_tracks_do_not_spoil_the_shared_drift_of_slow_ones():
    sigmas = np.repeat([1, 0.01], 50)[:, None, None]
    paths = simulated.flowing(sigmas * simulated.tracks(0.5, 100, 50), [0.1, 0])
    data = simulated.table(paths).rename(columns={"x": "body_x", "y": "body_y"})
    fit = dfbm.fit(data, variable="body_x,body_y", drift="shared", populations=2)
    assert_allclose(fit.hurst, 0.5, atol=0.025)
    assert "drift x  0.100" in str(fit)


def test_the_noise_comes_from_tracks_that_can_be_fitted():
    paths = simulated.tracks(0.5, 900, 40, noise=0.5)
    paths[:400] = np.nan
    paths[400:850] = 3
    data = xr.DataArray(paths, dims=("sample", "component", "t")).chunk(sample=100)
    fit = dfbm.fit(data, each="track", noise=True, drift="shared")
    assert fit.noise == pytest.approx(0.5, abs=0.1)
    assert "each of 50 tracks" in str(fit)


def test_one_track_in_a_flow_and_a_few_masked_ones_are_read_as_tracks():
    (track,) = simulated.flowing(simulated.tracks(0.5, 1, 60), [9, 0])
    assert dfbm.fit(track.T, each="track").drift[0, 0].item() == pytest.approx(9, abs=0.5)
    masked = np.ma.masked_greater(PATHS[:4].transpose(0, 2, 1), 4)
    expected = dfbm.fit(masked.filled(np.nan), each="track").hurst
    assert_allclose(dfbm.fit(masked, each="track").hurst, expected)
