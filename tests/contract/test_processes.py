"""Whatever a process says of itself is true of its law, which comes from outside the package."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dfbm
from dfbm.laws.process import Embeddable, Volterra
from tests.contract import laws
from tests.contract.cases import EVERY_PROCESS

TIMES = np.array([0, 0.02, 0.3, 0.31, 0.75, 1])
each_hurst = pytest.mark.parametrize("hurst", [0.1, 0.5, 0.85])


def each(kind=object):
    chosen = {name: p for name, p in EVERY_PROCESS.items() if isinstance(p, kind)}
    return pytest.mark.parametrize("process", chosen.values(), ids=chosen)


def law(process, hurst, times=TIMES):
    return laws.EXACT[process.name](hurst, times)


def unit(process):
    """What TIMES are multiplied by, to be times that the process has."""
    return 100 if process.whole_times else 1


def of_steps(covariance):
    return np.diff(np.diff(covariance, axis=0, prepend=0), axis=1, prepend=0)


def test_every_public_process_is_among_them():
    kinds = {type(process).__name__ for process in EVERY_PROCESS.values()}
    assert kinds >= set(dfbm.processes.__all__)


@each()
@each_hurst
def test_the_second_moments(process, hurst):
    times = unit(process) * TIMES
    expected = law(process, hurst, times)
    assert_allclose(process.covariance(hurst, times[:, None], times), expected, atol=1e-13)
    assert_allclose(process.variance(hurst, times), expected.diagonal(), atol=1e-13)
    spans = process.increment_variance(hurst, times[:-1], times[1:])
    assert_allclose(spans, of_steps(expected).diagonal()[1:], atol=1e-12)


@each()
def test_it_claims_the_symmetries_that_it_has_and_no_others(process):
    times = unit(process) * TIMES
    shifts = 0, 0.4 * unit(process)
    scales = np.allclose(law(process, 0.2, 3 * times), 3**0.4 * law(process, 0.2, times))
    steps, later = (of_steps(law(process, 0.2, times + shift))[1:, 1:] for shift in shifts)
    assert (process.self_similar, process.stationary_increments) == (
        scales,
        np.allclose(steps, later),
    )


@each()
def test_if_it_claims_to_be_like_fbm_its_short_steps_are(process):
    if process.locally_fbm:
        steps = of_steps(law(process, 0.2, 0.5 + 1e-4 * np.arange(3)))
        assert steps[1, 2] / steps[1, 1] == pytest.approx(2**-0.6 - 1, 1e-2)


@each()
def test_it_has_the_times_between_whole_ones_unless_it_says_otherwise(process):
    if process.whole_times:
        with pytest.raises(ValueError, match="only the whole times"):
            process.variance(0.2, TIMES)
    else:
        assert process.variance(0.2, TIMES[1:]).min() > 0


@each()
def test_a_worker_gets_an_equal_one(process):
    arrived = pickle.loads(pickle.dumps(process))
    assert [other for other in EVERY_PROCESS.values() if other == arrived] == [process]


@each(Volterra)
def test_at_one_half_it_is_its_own_driver(process):
    assert_allclose(law(process, 0.5), np.minimum.outer(TIMES, TIMES), atol=1e-14)
    assert_allclose(process.driver_covariance(0.5, 1.0, TIMES[1:]), TIMES[1:], atol=1e-14)


@each(Volterra)
def test_its_modes_and_its_series_add_up_to_its_law(process):
    times, expected = TIMES[2:5], law(process, 0.7, TIMES[2:5])
    basis = laws.basis(256, times)
    for factor in (
        process.modes(0.7, 256, times),
        *(basis @ process.series(0.7, 256, p) for p in (True, False)),
    ):
        assert_allclose(factor @ factor.T, expected, atol=2e-3)


@each(Volterra)
@each_hurst
def test_its_blocks_and_changes_are_the_differences_of_its_levels(process, hurst):
    steps, later = np.column_stack([TIMES[:-1], TIMES[1:]]), TIMES[1:]
    found, _ = process.increment_block(hurst, steps, steps[::-1])
    expected = of_steps(law(process, hurst, later))
    assert_allclose(found[:, ::-1], expected, atol=1e-13)
    assert_allclose(
        np.tril(process.increment_covariance(hurst, later)), np.tril(expected), atol=1e-11
    )
    crossed = [process.driver_covariance(hurst, t, np.minimum(later, t)) for t in later]
    assert_allclose(process.driver_block(hurst, steps, steps), of_steps(crossed), atol=1e-13)
    changes = process.mode_changes(hurst, 40, later, np.diff(TIMES))
    assert_allclose(changes, np.diff(process.modes(hurst, 40, TIMES), axis=0), atol=1e-12)


@each(Embeddable)
@each_hurst
def test_the_autocovariance_is_that_of_unit_steps(process, hurst):
    expected = of_steps(law(process, hurst, np.arange(7.0)))[1, 1:]
    assert_allclose(process.autocovariance(hurst, 6), expected, atol=1e-13)
