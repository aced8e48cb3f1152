"""Each sentence of advice, on tracks that have its fault and on tracks that have the opposite."""

import re

import numpy as np
import pytest

import dfbm
from tests.inference.likelihood.tracks import simulated
from tests.inference.likelihood.tracks.simulated import CAMERA, flowing, tracks, trapped

pytestmark = pytest.mark.filterwarnings("ignore:H is ")

SHAPES = {"short": (300, 20), "medium": (100, 50), "long": (12, 500)}


def filmed(count, frames, hurst=0.5, sigma=1.0, seed=1):
    return tracks(hurst, count, frames, seed, sigma, noise=0.3, exposure=1)


def with_steps(count, frames, draw):
    return draw(np.random.default_rng(1), (count, 2, frames)).cumsum(axis=-1)


def with_jump(count, frames):
    paths = tracks(0.5, count, frames)
    paths[1, 0, frames // 2 :] += 9
    return paths


def with_gaps(count, frames, *, frozen):
    """Every fifth frame is missing. In that time the particle rests, or moves far more."""
    sizes = np.where(np.arange(frames) % 5 == 4, 0 if frozen else 2, 1)
    paths = with_steps(count, frames, lambda rng, shape: sizes * rng.normal(size=shape))
    paths[..., 4::5] = np.nan
    return paths


def own_velocities(count):
    return np.random.default_rng(2).normal(0, 0.5, (count, 2))


# The data, their options, and the advice that they must get first.
FAULTS = {
    "trap": (trapped, CAMERA, "wander too little.*process='ou'"),
    "trap, no drift": (trapped, CAMERA | {"drift": False}, "wander too little.*process='ou'"),
    "trap, exact": (
        lambda *shape: trapped(*shape, noise=0, exposure=0),
        {"drift": False},
        "wander too little.*process='ou'",
    ),
    "trap on a moving stage": (
        lambda *shape: flowing(trapped(*shape), [0.5, -0.2]),
        CAMERA,
        "wander too little.*process='ou'",
    ),
    "the same, shared": (
        lambda *shape: flowing(trapped(*shape), [0.5, -0.2]),
        CAMERA | {"drift": "shared"},
        "wander too little.*process='ou'",
    ),
    "flow": (
        lambda *shape: flowing(filmed(*shape), [0, 0.4]),
        CAMERA | {"drift": False},
        "all move one way.*drift='shared'",
    ),
    "weak flow": (
        lambda n, frames: flowing(filmed(n, frames), [8 / np.sqrt(n * frames), 0]),
        CAMERA | {"drift": False},
        "all move one way.*drift='shared'",
    ),
    "a noisier z": (
        lambda n, frames: np.hstack([filmed(n, frames), tracks(0.5, n, frames, 2, 1, 0.9, 1, 1)]),
        CAMERA,
        "coordinates of a track differ.*variable='x,y'",
    ),
    "swimmers": (
        lambda n, frames: flowing(filmed(n, frames), own_velocities(n)),
        CAMERA | {"drift": False},
        "(steadily one way|wander too far).*drift=True",
    ),
    "swimmers, shared": (
        lambda n, frames: flowing(filmed(n, frames), own_velocities(n)),
        CAMERA | {"drift": "shared"},
        "(steadily one way|wander too far).*drift=True",
    ),
    "acceleration": (
        lambda n, frames: tracks(0.5, n, frames) + 10 * np.arange(frames) ** 2 / frames**1.5,
        {},
        "drift changes with time.*trend=True",
    ),
    "noise": (lambda *shape: tracks(0.7, *shape, noise=0.6), {}, "too rough.*noise=True"),
    "noise under an exposure": (
        lambda *shape: tracks(0.5, *shape, noise=0.7, exposure=1),
        {"exposure": 1, "drift": False},
        "too rough.*noise=True",
    ),
    "blur": (lambda *shape: tracks(0.3, *shape, exposure=1), {}, "too smooth.*exposure=1"),
    "exposure in the wrong unit": (filmed, {"exposure": 10}, "exposure.*is too long|noise=True"),
    "vibration": (
        lambda n, frames: tracks(0.5, n, frames) + np.sin(np.pi / 2 * np.arange(frames)),
        {},
        "mean repeats.*period=4",
    ),
    "two H": (
        lambda n, frames: np.vstack(
            [filmed(n // 2, frames, h, seed=i) for i, h in [(1, 0.2), (2, 0.7)]]
        ),
        CAMERA | {"drift": False},
        "paths differ in.*populations='auto', or each='track'",
    ),
    "two sigma": (
        lambda n, frames: np.vstack([filmed(n // 2, frames, sigma=s, seed=s) for s in (1, 2)]),
        CAMERA,
        "paths differ in.*populations='auto'",
    ),
    "faster": (
        lambda n, frames: simulated.switching(n, [(frames // 2, 0.5, s) for s in (1, 1.4)]),
        {},
        "changes along the paths.*change_points",
    ),
    "slower": (
        lambda n, frames: simulated.switching(n, [(frames // 2, 0.5, s) for s in (1.4, 1)]),
        {},
        "changes along the paths.*change_points",
    ),
    "wrong link": (with_jump, {}, "a step is far larger|large steps are too frequent"),
    "lattice": (
        lambda *shape: with_steps(*shape, lambda rng, size: rng.uniform(-1, 1, size)),
        {},
        "too alike in size",
    ),
    "rests in the gaps": (lambda *shape: with_gaps(*shape, frozen=True), {}, "gaps.*too small"),
    "hurries in the gaps": (lambda *shape: with_gaps(*shape, frozen=False), {}, "gaps.*too large"),
    "a shaking stage": (
        lambda n, frames: tracks(0.5, n, frames) + tracks(0.5, 1, frames, seed=2) / 2,
        {},
        "neighbouring paths move together",
    ),
}
OPPOSITES = [
    ("wander too little", "one way|wander too far|trend=True"),
    ("too rough", "too smooth"),
    ("gaps.*too small", "gaps.*too large"),
    ("too alike", "too frequent|far larger"),
]


@pytest.mark.parametrize("length", SHAPES)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
@pytest.mark.subsample(2, rest="calibration")
def test_each_fault_gets_its_own_advice_and_never_the_opposite(fault, length):
    make, options, expected = FAULTS[fault]
    steps = dfbm.fit(simulated.table(make(*SHAPES[length])), **options).to_dict()["misfits"]
    assert re.search(expected, steps[0]), steps
    for pair in OPPOSITES:
        assert not all(re.search(side, " ".join(steps)) for side in pair), steps


@pytest.mark.slow
@pytest.mark.subsample(3, rest="calibration")
@pytest.mark.parametrize("drift", [True, False, "shared"])
def test_a_trap_is_noticed_in_short_tracks_and_free_ones_pass(drift):
    def rejected(make):
        fits = (dfbm.fit(make(seed), drift=drift, **CAMERA) for seed in range(20))
        return sum(fit.p_value < 0.01 for fit in fits)

    assert rejected(lambda seed: trapped(100, 20, seed)) >= 15
    assert rejected(lambda seed: filmed(100, 20, 0.35, seed=seed)) <= 1


@pytest.mark.slow
@pytest.mark.subsample(3, rest="calibration")
@pytest.mark.parametrize("drift", [True, False, "shared"])
@pytest.mark.parametrize(("hurst", "count", "frames"), [(0.2, 6, 30), (0.85, 100, 8)])
def test_false_alarms_stay_within_their_level(hurst, count, frames, drift):
    runs = (tracks(hurst, count, frames, seed) for seed in range(200))
    fits = (dfbm.fit(paths, axes="sample,component,t", drift=drift) for paths in runs)
    assert sum(fit.p_value < 0.05 for fit in fits) <= 18  # 10 are expected


@pytest.mark.slow
def test_a_fit_of_each_track_warns_of_a_trap_that_no_single_track_shows():
    text = str(dfbm.fit(trapped(200, 20), each="track", drift=False, **CAMERA))
    assert "does not fit the tracks together" in text
    assert "wander too little" in text
    sigmas = np.random.default_rng(1).lognormal(0, 0.5, (200, 1, 1))
    assert "No sign against" in str(dfbm.fit(sigmas * tracks(0.5, 200, 20), each="track"))


def test_the_displacement_shows_the_plateau_of_a_trap():
    msd = dfbm.fit(trapped(200, 20), **CAMERA).msd
    assert msd["lag"][-1] >= 18
    plateau = 5 * (1 - 1 / 15) + 2 * 0.3**2  # twice the variance of a blurred, noisy position
    assert msd["raw"].sel(lag=slice(14, None)).mean() == pytest.approx(plateau, rel=0.12)
    assert msd["process"][-1] > 1.3 * msd["raw"][-1]
