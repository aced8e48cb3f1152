"""Paths with gaps, unequal lengths or their own times. An unexpected warning fails a test."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.files.path_data import PathData
from dfbm.files.reading import Provenance
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.inference.gaps import Contrasts, without_short
from dfbm.inference.sums import PathSums
from tests.oracles import cholesky_paths, fbm_covariance

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng


def frames(count):
    return np.arange(1.0, count + 1)


def paths(hurst, samples, steps, seed=1):
    return cholesky_paths(hurst, samples, frames(steps), seed)


def thinned(values, missing=0.3):
    return np.where(RANDOM(2).random(np.shape(values)) < missing, np.nan, values)


def padded(values, least):
    lengths = RANDOM(3).integers(least, values.shape[1] + 1, (len(values), 1))
    return np.where(np.arange(values.shape[1]) < lengths, values, np.nan)


def as_tracks(values, times, account=""):
    """As a reader hands them on. Their dense array holds nothing."""
    kept = ~np.isnan(values)
    grid, places = np.unique(np.broadcast_to(times, values.shape)[kept], return_inverse=True)
    tracks = Tracks(np.append(0, kept.sum(axis=1).cumsum()), places, values[kept])
    dense = np.broadcast_to(np.inf, (len(values), len(grid)))
    array = xr.DataArray(dense, {"t": grid}, ("sample", "t"), "paths")
    return PathData(array, Provenance(TimeAxis(grid), [], tracks=tracks, account=account))


def at_poisson_times(hurst, samples, steps):
    times = RANDOM(4).exponential(size=(samples, steps)).cumsum(axis=1)
    values = [cholesky_paths(hurst, 1, t, seed)[0] for seed, t in enumerate(times)]
    return np.array(values), times


def design(name, hurst, repeats):
    """Values and times, with the axes (repeat, sample, t)."""
    samples, steps = {"padded": (8, 60), "short": (60, 10), "Poisson": (10, 20)}.get(name, (1, 400))
    x = paths(hurst, repeats * samples, steps)
    times = frames(steps)
    if name == "Poisson":
        x, times = at_poisson_times(hurst, repeats * samples, steps)
    elif name in ("padded", "short"):
        x = padded(x, 3)
    elif name == "hole":
        x[:, 100:300] = np.nan
    elif name == "alternate":
        x[:, ::2] = np.nan
    else:
        x = thinned(x, name)
    return [a.reshape(repeats, samples, steps) for a in np.broadcast_arrays(x, times)]


DESIGNS = [0.01, 0.5, 0.9, "alternate", "hole", "padded", "short", "Poisson"]


@pytest.mark.parametrize("hurst", [pytest.param(0.2, marks=pytest.mark.slow), 0.8])
@pytest.mark.parametrize("name", DESIGNS)
def test_fbm_gets_its_h_and_no_warning(name, hurst):
    if (name, hurst) == ("padded", 0.2):  # so few values of such rough paths may be noise
        warnings.filterwarnings("ignore", ".*depends on what the data are")
    x, times = (a.reshape(-1, a.shape[-1]) for a in design(name, hurst, 6))
    estimate, stderr = dfbm.estimate_hurst(as_tracks(x, times) if name == "Poisson" else x)
    assert abs(estimate - hurst) < 3 * stderr < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.subsample(2, rest="calibration")
def test_intervals_cover(name):
    scores = []
    for hurst in 0.1, 0.9:
        for x, times in zip(*design(name, hurst, 50), strict=True):
            data = as_tracks(x, times)
            fit = Contrasts.from_segments(without_short(data.tracks), data.time_axis.times).fit()
            scores.append((fit.hurst - hurst) / fit.stderr)
    assert np.mean(np.abs(scores) < 1.96) >= 0.89
    assert 0.7 < np.std(scores) < 1.25


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_the_expected_squares_give_h_whatever_the_scale_of_each_path(hurst):
    rng = RANDOM(0)
    segments = np.repeat(np.arange(500), rng.integers(5, 30, 500))
    times = (rng.exponential(size=len(segments)) * (1 + segments % 7)).cumsum()
    scales = 1 / np.bincount(segments)[segments]

    def squared(first, stencils):
        p = stencils.p
        q = stencils.q
        power = 2 * hurst
        return scales[first] * ((p + q) * (p ** (power - 1) + q ** (power - 1)) - (p + q) ** power)

    starts = np.append(0, np.bincount(segments).cumsum())
    tracks = Tracks(starts, np.arange(len(times)), 0 * times)
    fit = Contrasts.from_segments(tracks, times, 0, squared).fit()
    assert fit.hurst == pytest.approx(hurst, abs=2e-4)


def test_the_standard_error_is_that_of_isserlis():
    """Paths of 5 even times set their three short second differences against their long one."""
    filters = np.array([[1, -2, 1, 0, 0], [0, 1, -2, 1, 0], [0, 0, 1, -2, 1], [1, 0, -2, 0, 1]])
    x = np.pad(paths(0.3, 4000, 5), ((0, 0), (0, 1)), constant_values=np.nan)
    estimate, stderr = dfbm.estimate_hurst(x)
    squares = np.mean((x[:, :5] @ filters.T) ** 2, axis=0)
    assert estimate == pytest.approx(np.log(squares[3] / squares[:3].mean()) / np.log(4), abs=1e-6)
    covariance = filters @ fbm_covariance(estimate, frames(5)) @ filters.T
    weights = np.array([-1, -1, -1, 3]) / 3 / covariance.diagonal()
    expected = np.sqrt(2 * weights @ covariance**2 @ weights / 4000) / np.log(4)
    assert stderr == pytest.approx(expected, rel=0.04)


X = paths(0.7, 30, 200)


def test_form_scale_origin_drift_copies_and_useless_paths_do_not_matter():
    x = thinned(X[:8])
    t = frames(200)
    expected = dfbm.estimate_hurst(x)
    offsets, drifts = RANDOM(0).normal(size=(2, 8, 1))
    useless = np.where(np.arange(200) < [[0], [1], [4]], 1e3 * X[:3], np.nan)
    for same in (
        1e-100 * x,
        x + 100 * offsets + drifts * t,
        x.astype("float32"),
        np.vstack([useless, x]),
        np.vstack([x, -x, x]),
        as_tracks(x, t + 1000 * np.arange(8)[:, None]),
    ):
        hurst, stderr = dfbm.estimate_hurst(same)
        assert hurst == pytest.approx(expected.hurst, abs=2e-4)
        assert stderr == pytest.approx(expected.stderr, rel=0.05)


def test_the_first_gap_may_come_in_a_late_chunk():
    x = np.vstack([X[:20], thinned(X[20:]), np.full((10, 200), np.nan)])
    array = xr.DataArray(x, {"t": frames(200)}, ("sample", "t"))
    hurst, stderr = dfbm.estimate_hurst(array)
    late = dfbm.estimate_hurst(array.chunk(sample=10))
    assert late.hurst == pytest.approx(hurst, abs=1e-6)
    assert late.stderr == pytest.approx(stderr, rel=0.05)


def test_a_complete_path_and_its_copy_in_a_chunk_with_gaps_count_once():
    x = np.vstack([paths(0.7, 200, 10), np.full((1, 10), np.nan)])
    twice = xr.DataArray(np.vstack([x[:-1], x]), {"t": frames(10)}, ("sample", "t"))
    stderr = dfbm.estimate_hurst(twice.chunk(sample=(200, 201))).stderr
    assert stderr == pytest.approx(dfbm.estimate_hurst(x).stderr, rel=0.05)


def test_each_h_has_its_own_gaps():
    estimate = dfbm.estimate_hurst(np.stack([thinned(paths(0.3, 30, 200)), X]))
    assert (abs(estimate.hurst - [0.3, 0.7]) < 3 * estimate.stderr).all()


@pytest.mark.slow
def test_a_path_longer_than_a_batch():
    estimate, stderr = dfbm.estimate_hurst(thinned(RANDOM(0).normal(size=150_000).cumsum(), 0.1))
    assert abs(estimate - 0.5) < 3 * stderr < 0.01


@pytest.mark.slow
def test_what_is_kept_does_not_grow_with_the_paths():
    total = None
    sizes = []
    for seed in range(4):
        x = thinned(RANDOM(seed).normal(size=(5000, 20)).cumsum(axis=1))
        sums = PathSums.from_rows(x, frames(20), increments=False, seed=seed)
        total = total.merge(sums) if total else sums
        sizes.append(len(pickle.dumps(total)))
    assert sizes[-1] < 1.01 * sizes[1]


def test_no_second_difference_spans_a_missing_increment():
    warnings.filterwarnings("ignore", ".*depends on what the data are")  # the halves are short
    steps = np.diff(X[:5, :60])
    steps[:, 30] = np.nan
    halves = np.vstack(
        [X[:5, 1:31], np.pad(X[:5, 31:60], [(0, 0), (0, 1)], constant_values=np.nan)]
    )
    expected = dfbm.estimate_hurst(halves).hurst
    assert dfbm.estimate_hurst(steps, increments=True).hurst == pytest.approx(expected, abs=1e-6)
    later = as_tracks(steps, frames(59) + np.arange(5)[:, None])
    assert dfbm.estimate_hurst(later, increments=True).hurst == pytest.approx(expected, abs=1e-6)


def test_increments_at_their_own_times_have_no_gaps():
    x, times = at_poisson_times(0.3, 10, 30)
    estimate = dfbm.estimate_hurst(as_tracks(np.diff(x, prepend=0), times), increments=True)
    assert estimate == pytest.approx(dfbm.estimate_hurst(as_tracks(x, times)))


T = np.linspace(0, 1, 400)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((3, 9), np.nan), {}, "no path has 5 values"),
        (np.where(np.arange(200) % 50, np.nan, X), {}, "no path has 5 values"),
        (np.where(np.arange(200) % 4, X, np.nan), {"increments": True}, "5 increments in a row"),
        (np.append(thinned(X[0]), np.inf), {}, "infinity"),
        (1e200 * thinned(X), {}, "rescale"),
        (np.tile(thinned(X[0]), (50, 1)), {}, "all 50 paths are identical"),
        (thinned(0 * T + 0.3), {}, "constant"),
        (thinned(0 * T + 0.3), {"increments": True}, "straight lines"),
        (thinned(np.round(0.37 * T, 3)), {}, "straight lines"),
        (padded(np.outer(X[:, 0], T), 3), {}, "straight lines"),
        (thinned(T**2), {}, "smooth curves"),
        (thinned(np.round(np.sin(300 * T), 4)), {}, "periodic"),
    ],
)
def test_data_without_an_h_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        dfbm.estimate_hurst(data, **options)


WEEKDAYS = np.resize([1.0, 1, 1, 1, 3], 100).cumsum()
UNLIKE = {
    "noise": (thinned(np.diff(X)), {}, "look like increments"),
    "transposed": (thinned(X).T, {}, "down the columns, try transpose"),
    "summed twice": (thinned(paths(0.15, 30, 200), 0.02), {"increments": True}, "paths already"),
    "integrated": (thinned(X.cumsum(axis=1)), {}, "about 1 or more"),
    "rounded": (thinned(X.round()), {}, "rounding lowers"),
    "correlated": (thinned(X + 0.7 * paths(0.7, 1, 200, seed=2)), {}, "paths are correlated"),
    "jumps": (thinned(RANDOM(0).standard_cauchy(2000).cumsum()), {}, "far larger"),
    "weekends": (thinned(cholesky_paths(0.3, 300, WEEKDAYS, 1), 0.1), {}, "without times="),
    "measurement noise": (thinned(X + RANDOM(0).normal(0, 0.7, X.shape)), {}, "no single H"),
    "that in short tracks": (
        padded(paths(0.7, 6000, 12) + RANDOM(0).normal(0, 0.6, (6000, 12)), 3),
        {},
        "no single H",
    ),
}


@pytest.mark.parametrize("name", UNLIKE)
@pytest.mark.subsample(3, rest="slow")
def test_data_unlike_fbm_get_one_warning_with_the_likely_cause(name):
    data, options, cause = UNLIKE[name]
    with pytest.warns(UserWarning, match=cause) as caught:
        dfbm.estimate_hurst(data, **options)
    assert len(caught) == 1


def test_a_warning_says_how_the_data_were_read():
    with pytest.warns(UserWarning, match=r"increments=True \(read: 30 tracks of x\)$"):
        dfbm.estimate_hurst(as_tracks(np.diff(X), frames(199), "30 tracks of x"))
