"""What a run will not draw exactly, although its options suggest that it will."""

from collections.abc import Iterator

from dfbm.model.description import Description
from dfbm.processes.own import MOST_CHECKED, Own
from dfbm.sampling.clock import unconditioned


def has_inexact_pairs(description: Description) -> bool:
    """Whether several H are drawn with one Brownian motion, but not jointly with each other.

    A path is its mean given the Brownian motion on the grid, plus a remainder. The remainders of
    two H share their normals, and so lack their true correlation. H = ½ has no remainder.
    """
    if not description.brownian or description.method.truncated:
        return False
    return sum(hurst != 0.5 for hurst in description.hurst) > 1


def caveats(description: Description) -> Iterator[str]:
    """The warnings that an Ensemble gives when it is made."""
    if has_inexact_pairs(description):
        yield (
            "with brownian, the paths of each H have their exact joint law with the Brownian "
            "motion, but those of two H do not have it with each other. Use each H on its own: a "
            "model that combines them, such as one with two rough factors, would be biased"
        )
    process = description.process
    if isinstance(process, Own) and not process.smooth:
        steps = unconditioned(description).grid.steps
        if not process.checks_all_pairs(steps):
            yield (
                f"the paths of {process.label!r} are checked against its covariance at every pair "
                f"of times only up to {MOST_CHECKED:,} steps, and this run has {steps:,}. A "
                "feature at a few single times or lags could be left out of them. If the "
                "covariance is smooth away from s = t, set smooth = True in its class"
            )
