"""What a run will not draw exactly, although its options suggest that it will."""

from collections.abc import Iterator

import numpy as np

from dfbm.model import Array
from dfbm.model.description import Description
from dfbm.model.grid import thinned
from dfbm.processes.own import MOST_CHECKED, Own
from dfbm.sampling.clock import unconditioned

_FAR = 1e4  # steps between 0 and a time
_LOST = 1e-13  # a step's variance over a value's, at which rounding leaves it two digits


def has_inexact_pairs(description: Description) -> bool:
    """Whether several H are drawn with one Brownian motion, but not jointly with each other.

    A path is its mean given the Brownian motion on the grid, plus a remainder. The remainders of
    two H share their normals, and so lack their true correlation. H = ½ has no remainder.
    """
    if not description.brownian or description.method.truncated:
        return False
    return sum(hurst != 0.5 for hurst in description.hurst) > 1


def _loses_its_steps(process: Own, hurst: float, times: Array) -> bool:
    """Whether, on times far from 0, most steps are as small as the rounding of the covariance."""
    if len(times) < 2 or times[len(times) // 2] < _FAR * np.median(np.diff(times)):
        return False
    starts = thinned(len(times) - 1, 64)
    of_steps = process.increment_variance(hurst, times[starts], times[starts + 1])
    return bool(np.median(of_steps - _LOST * process.variance(hurst, times[starts])) < 0)


def _of_own_process(description: Description, process: Own) -> Iterator[str]:
    grid = unconditioned(description).grid
    if not process.smooth and not process.checks_all_pairs(grid.steps):
        yield (
            f"the paths of {process.label!r} are checked against its covariance at every pair of "
            f"times only up to {MOST_CHECKED:,} steps, and this run has {grid.steps:,}. A feature "
            "at a few single times or lags could be left out of them. If the covariance is smooth "
            "away from s = t, set smooth = True in its class"
        )
    hurst = float(description.indices.max())
    if _loses_its_steps(process, hurst, grid.times):
        yield (
            f"on these times the steps of {process.label!r} at hurst {hurst:g} are so small beside "
            "its values that the rounding of its covariance hides them: differences of the paths "
            "will be wrong. Count the times from the start of the run, or take longer steps"
        )


def caveats(description: Description) -> Iterator[str]:
    """The warnings that an Ensemble gives when it is made."""
    if has_inexact_pairs(description):
        yield (
            "with brownian, the paths of each H have their exact joint law with the Brownian "
            "motion, but those of two H do not have it with each other. Use each H on its own: a "
            "model that combines them, such as one with two rough factors, would be biased"
        )
    if isinstance(description.process, Own):
        yield from _of_own_process(description, description.process)
