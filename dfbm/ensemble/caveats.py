"""What a run will not draw exactly, although its options suggest that it will."""

from collections.abc import Iterator

import numpy as np

from dfbm.laws.user_process import MOST_CHECKED, UserProcess
from dfbm.model.formatting import time_text
from dfbm.sampling.clock import unconditioned
from dfbm.sampling.description import Description

_FAR = 2e6  # a time over the length of its step, past which rounding may hide that step
# The variance of a step over that of its value, below which rounding shows in the step.
_LOST_IN_COVARIANCE = 1e-11
_LOST_IN_FLOAT32 = 1e-13


def has_inexact_pairs(description: Description) -> bool:
    """Whether several H are drawn with one Brownian motion, but not jointly with each other.

    A path is its mean given the Brownian motion on the grid, plus a remainder. The remainders of
    two H share their normals, and so lack their true correlation. H = ½ has no remainder.
    """
    if not description.brownian or description.method.truncated:
        return False
    return sum(hurst != 0.5 for hurst in description.hurst) > 1


def _first_lost_step(description: Description, least_share: float) -> float | None:
    """The time at which steps begin to have less than this share of their values' variance.

    A lone such step, as between a time and its rounded copy, does not count.
    """
    if description.grid.listed is None:
        return None
    process = description.process
    hurst = float(description.indices.max())
    times = description.grid.times
    far = np.flatnonzero(times[:-1] > _FAR * np.diff(times))
    if not len(far):
        return None
    of_steps = process.increment_variance(hurst, times[far], times[far + 1])
    lost = far[of_steps < least_share * process.variance(hurst, times[far])]
    in_a_row = lost[:-1][np.diff(lost) == 1]
    return float(times[in_a_row[0]]) if len(in_a_row) else None


def _of_own_process(description: Description, process: UserProcess) -> Iterator[str]:
    steps = unconditioned(description).grid.steps
    if not process.smooth and not process.checks_all_pairs(steps):
        yield (
            f"the paths of {process.label!r} are checked against its covariance at every pair of "
            f"times only up to {MOST_CHECKED:,} steps, and this run has {steps:,}. A feature at a "
            "few single times or lags could be left out of them. If the covariance is smooth away "
            "from s = t, set smooth = True in its class"
        )
    if (time := _first_lost_step(description, _LOST_IN_COVARIANCE)) is not None:
        yield (
            f"from t = {time_text(time)}, steps of {process.label!r} are so small beside its "
            "values that the rounding of its covariance hides them: differences of the paths will "
            "be wrong there. Count the times from the start of the run, or take longer steps"
        )


def caveats(description: Description) -> Iterator[str]:
    """The warnings that an Ensemble gives when it is made."""
    if has_inexact_pairs(description):
        yield (
            "with brownian, the paths of each H have their exact joint law with the Brownian "
            "motion, but those of two H do not have it with each other. Use each H on its own: a "
            "model that combines them, such as one with two rough factors, would be biased"
        )
    if isinstance(description.process, UserProcess):
        yield from _of_own_process(description, description.process)
    rounded = description.dtype == "float32" and not description.given
    if rounded and (time := _first_lost_step(description, _LOST_IN_FLOAT32)) is not None:
        yield (
            f"from t = {time_text(time)}, steps are so small beside the values that float32 rounds "
            "them away: use dtype 'float64', or count the times from the start of the run"
        )
