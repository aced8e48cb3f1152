"""Times far from 0, nearly equal times, and observations next to a time of the grid."""

from functools import cache

import mpmath
import numpy as np
import pytest

import dfbm
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from tests.verification.recorded import failed

UNIT = np.arange(1, 13) / 12
CLOCK = 1.7e9 + np.arange(12.0)
KILOHERTZ = 1.7e9 + np.arange(12) / 1000
NEARLY_EQUAL = np.union1d(np.linspace(0, 1, 11), np.arange(11) / 10)[1:]

# The times of the paths; and the observations' times, values and noise.
CASES = {
    "an observation 3e-11 from a time": (UNIT, ([0.3333333333], [1.0], [0.0])),
    "an observation 1e-7 from a time": (UNIT, ([0.5 + 1e-7], [1.0], [0.0])),
    "two close observations": (UNIT, ([0.41, 0.41 + 1e-7], [1.0, 1.0], [0.0, 0.0])),
    "nearly exact observations": (UNIT, ([0.25, 0.75], [1.0, 2.0], [1e-9, 1e-9])),
    "clock times": (CLOCK, ([CLOCK[4]], [1.0], [0.0])),
    "clock times, with noise": (CLOCK, ([CLOCK[4] + 0.5, CLOCK[9]], [1.0, 3.0], [0.1, 0.1])),
    "1 kHz, and an early observation": (KILOHERTZ, ([5, 1.7e9 + 0.0023], [0.0, 1.0], [0.0, 0.0])),
    "clock times alone": (CLOCK, None),
    "1 kHz alone": (KILOHERTZ, None),
    "nearly equal times": (NEARLY_EQUAL, None),
    "one of two nearly equal times is given": (NEARLY_EQUAL, ([0.6], [1.0], [0.0])),
}


@cache
def exact_law(case, hurst):
    """The mean, and a root of the covariance of the increments, in 80 digits."""
    times, given = CASES[case]

    def covariance(rows, columns):
        power = 2 * mpmath.mpf(hurst)
        rows = list(map(mpmath.mpf, rows))
        columns = list(map(mpmath.mpf, columns))
        entries = [[s**power + t**power - abs(t - s) ** power for t in columns] for s in rows]
        return mpmath.matrix(entries) / 2

    with mpmath.workdps(80):
        matrix = covariance(times, times)
        mean = mpmath.zeros(len(times), 1)
        if given:
            observed, values, noise = given
            among = covariance(observed, observed) + mpmath.diag(noise) ** 2
            weights = covariance(times, observed) * among**-1
            mean = weights * mpmath.matrix(values)
            matrix -= weights * covariance(observed, times)
        root = mpmath.cholesky(matrix + mpmath.eye(len(times)) * mpmath.mpf("1e-50"))
        steps = mpmath.matrix(np.eye(len(times)) - np.eye(len(times), k=-1)) * root
        return np.array(mean.tolist(), float).ravel(), np.array(steps.tolist(), float)


def exact_paths(case, hurst, scale=1.0, seed=1):
    """Paths from mpmath and NumPy alone, whose random part is `scale` times the right one."""
    mean, root = exact_law(case, hurst)
    normals = np.random.default_rng(seed).standard_normal((2000, len(mean)))
    return mean + scale * np.cumsum(normals @ root.T, axis=1)


def verified(paths, case, hurst, **options):
    times, given = CASES[case]
    return dfbm.verify(paths, hurst=hurst, times=times, given=given, **options)


@pytest.mark.parametrize("hurst", [0.1, 0.9])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.subsample(2, rest="calibration")
def test_exact_paths_pass_and_slightly_larger_ones_fail(case, hurst):
    report = verified(exact_paths(case, hurst), case, hurst)
    assert report.passed
    assert report.verdicts[0].power.scale < 0.035  # which takes nearly all the times
    assert "scale" in failed(verified(exact_paths(case, hurst, 1.05), case, hurst))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["an observation 3e-11 from a time", "clock times, with noise"])
def test_false_alarms_stay_within_alpha(case):
    paths = (exact_paths(case, 0.9, seed=seed) for seed in range(100))
    alarms = sum(not verified(x, case, 0.9, alpha=0.2).passed for x in paths)
    assert 2 <= alarms <= 30  # at a rate of 0.2, more than 30 has a probability below 0.01


def test_the_time_next_to_an_observation_is_judged_too():
    case = "an observation 1e-7 from a time"
    paths = exact_paths(case, 0.9)
    paths[:, 5] = 1.0
    assert "variance" in failed(verified(paths, case, 0.9))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("process", ["fbm", "liouville", Tempered(3), OrnsteinUhlenbeck(2)])
@pytest.mark.parametrize("case", ["an observation 3e-11 from a time", "clock times, with noise"])
@pytest.mark.subsample(2, rest="calibration")
def test_our_own_conditioned_paths_pass_and_fail_as_another_h(case, process, dtype):
    times, given = CASES[case]
    options = {"times": times, "given": given, "process": process, "dtype": dtype}
    ensemble = dfbm.Ensemble(0.9, 2000, seed=1, **options)
    assert dfbm.verify(ensemble).passed
    assert dfbm.verify(ensemble, hurst=0.8).outcome == "failed"


def test_a_failure_names_a_clock_time_in_full():
    paths = exact_paths("clock times", 0.9)
    paths[:, 4] += 0.01
    assert "given: at t = 1700000004" in str(verified(paths, "clock times", 0.9))


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_rounded_times_are_allowed_for_alike_wherever_they_start(start):
    rng = np.random.default_rng(1)
    true = np.append(0, 0.0134 + np.cumsum(np.append(0, rng.uniform(0.3, 0.9, 20))))
    steps = rng.standard_normal((20_000, len(true) - 1)) * np.sqrt(np.diff(true))
    paths = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])
    options = {"hurst": 0.5, "times": (start + true).round(2), "relative": True}
    assert dfbm.verify(paths, **options).outcome != "failed"
    assert dfbm.verify(1.1 * paths, **options).outcome == "failed"


@pytest.mark.filterwarnings("ignore:.*float32 rounds them away")
def test_steps_that_float32_hides_are_named_and_give_no_estimate():
    coarse, fine = (
        dfbm.verify(dfbm.Ensemble(0.9, 500, times=CLOCK, dtype=dtype, seed=1))
        for dtype in ("float32", "float64")
    )
    assert coarse.verdicts[0].estimate is None
    assert coarse.outcome == "cannot judge"
    assert "for the digits that they have" in coarse.verdicts[0].obstacle
    assert fine.verdicts[0].estimate.hurst == pytest.approx(0.9, abs=0.05)
    assert fine.passed
    assert "rounding" not in str(fine)


class WrittenFbm(dfbm.Process):
    """fBm as a user writes it, without a formula for the variance of an increment."""

    def covariance(self, hurst, s, t):
        return dfbm.covariance(hurst, s, t)


@pytest.mark.parametrize("all_times", [False, True])
@pytest.mark.parametrize("factor", [0, 1, 2])
def test_steps_that_a_covariances_rounding_hides_cannot_be_judged(factor, all_times):
    paths = exact_paths("clock times alone", 0.9)
    paths = paths[:, :1] + factor * (paths - paths[:, :1])
    report = verified(paths, "clock times alone", 0.9, process=WrittenFbm(), all_times=all_times)
    assert report.outcome == "cannot judge"
    assert "rounding of the covariance" in report.verdicts[0].obstacle
    assert report.verdicts[0].power is None
    assert report.compared_times == 1


def test_times_that_rounding_merges_are_counted_once_for_each_h():
    times = np.append(UNIT, 1 + 1e-10 * np.arange(1, 4))
    paths = dfbm.Ensemble([0.1, 0.9], 200, times=times, seed=1).to_numpy()
    report = dfbm.verify(paths, hurst=[0.1, 0.9], times=times, process=WrittenFbm())
    rough, smooth = str(report).splitlines()[1:3]
    assert rough.endswith("compared 15 of 15 times in pairs")
    assert smooth.endswith("compared 12 of 15 times in pairs")
    assert report.compared_times == 12


def test_a_law_that_stands_still_hides_no_steps():
    class Stairs(dfbm.Process):
        def covariance(self, hurst, s, t):
            return np.floor(2 * np.minimum(s, t))

    jumps = np.random.default_rng(1).standard_normal((500, 2))
    paths = jumps @ (np.array([[0.5], [1]]) <= UNIT)
    options = {"hurst": 0.5, "times": UNIT, "process": Stairs()}
    report = dfbm.verify(paths, **options)
    assert report.passed
    assert report.compared_times == 12
    paths[:, 2] = 0.1 * jumps[:, 0]
    assert "variance" in failed(dfbm.verify(paths, **options))


def test_a_note_counts_the_times_whose_values_are_fixed():
    report = verified(exact_paths("clock times", 0.9), "clock times", 0.9)
    assert "at 11 times" in str(report)
    assert "leaves out 1 time at which the value is given" in str(report)


def test_values_too_large_for_their_type_cannot_be_judged():
    report = dfbm.verify(dfbm.Ensemble(0.9, 50, steps=8, dtype="float32", given=(0.5, 1e9), seed=1))
    assert report.outcome == "cannot judge"
    assert "for the digits that they have" in report.verdicts[0].obstacle
