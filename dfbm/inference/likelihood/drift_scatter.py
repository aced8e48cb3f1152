"""Test the fitted drifts of many paths: their scatter shows confinement, and their mean a flow."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc, fdtrc

from dfbm.inference.likelihood.drifts import DriftSums, drift_sums
from dfbm.inference.likelihood.goodness_of_fit import TestResult
from dfbm.inference.likelihood.model import Evaluation, Likelihood, deviance
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.profiles import climb
from dfbm.inference.likelihood.source import PathSource

_LEAST_PATHS = 8  # whose drifts can show confinement
_SHARE_OF_EXCESS = 0.15  # of the false alarms, where too much scatter is a fault too
_WORTH_A_SEARCH = 1.0  # an upper bound of the likelihood ratio, below which it is taken as it is


def flow_test(options: FitOptions, sums: DriftSums) -> TestResult:
    """Test whether paths that the model gives no fitted drift all move one way.

    This is an F test of the means of the drifts against their scatter, so it needs no right H.
    """
    within, count = sums.scatter(centred=True)
    if options.drift or options.shared_drift or count < _LEAST_PATHS or not within.squares > 0:
        return TestResult(np.full(1, np.nan))
    total, path_count = sums.scatter(centred=False)
    components = path_count - count
    ratio = max(total.squares - within.squares, 0) / components / (within.squares / count)
    return TestResult(np.array([fdtrc(components, count, ratio)]))


def scatter_test(
    source: PathSource, likelihood: Likelihood, best: Evaluation, sums: DriftSums
) -> TestResult:
    """Test whether the drifts scatter as much as they must. `sums` are those at the `best` fit.

    Whatever the true drifts are, the fitted ones scatter at least as much as their errors say.
    Those of confined paths scatter less. If the model has no drift for each path, too much scatter
    is a fault as well.

    The errors depend on H, which is estimated. So this takes the likelihood ratio of two fits: one
    in which the drifts scatter exactly as their errors say, and one in which that is free.
    """
    options = source.options
    model = likelihood.model
    centred = options.drift or options.shared_drift
    scatter, count = sums.scatter(centred=centred)
    shows_confinement = count >= _LEAST_PATHS
    # A process with a long time scale can hide a missing drift from the other tests.
    shows_drift = not options.drift and count > 0 and (shows_confinement or not options.is_fbm)
    if not (shows_confinement or shows_drift) or not scatter.squares > 0:
        return TestResult(np.full(1, np.nan))

    own_count = likelihood.degrees_of_freedom - (0 if options.drift else count)
    if own_count < 2 * _LEAST_PATHS:
        return TestResult(np.full(1, np.nan))

    own_drifts = Likelihood(
        model, lambda law: drift_sums(source, law).own_terms(), own_count, likelihood.scales
    )
    common_drift = Likelihood(
        model,
        lambda law: drift_sums(source, law).common_terms(centred=centred),
        own_count + count,
        likelihood.scales,
    )
    unconstrained = own_drifts.remember(best, sums.own_terms())
    constrained = common_drift.remember(best, sums.common_terms(centred=centred))
    if not options.drift:
        unconstrained = climb(own_drifts, unconstrained)
        law = model.law(unconstrained.values, unconstrained.nugget)
        scatter, _ = drift_sums(source, law).scatter(centred=centred)
    least_deviance = unconstrained.deviance + deviance(
        scatter.squares, scatter.log_determinant, count
    )
    is_excess = scatter.squares > count * model.variance(unconstrained.values)
    if options.drift and not is_excess and constrained.deviance - least_deviance > _WORTH_A_SEARCH:
        constrained = climb(common_drift, constrained)

    squares = count * _variance_ratio(constrained.deviance - least_deviance, count, is_excess)
    too_little = chdtr(count, squares)
    too_much = chdtrc(count, squares)
    sign = 1.0 if is_excess else -1.0
    if not shows_confinement:  # doubled, since the ratio has longer tails near no mean reversion
        return TestResult(np.array([min(2 * too_much, 1)]), sign, weight=_SHARE_OF_EXCESS)
    if not shows_drift:
        return TestResult(np.array([too_little]), sign)
    p_value = min(too_little / (1 - _SHARE_OF_EXCESS), too_much / _SHARE_OF_EXCESS)
    return TestResult(np.array([p_value]), sign)


def _variance_ratio(gain: float, count: int, is_excess: bool) -> float:
    """Return the mean square at which so many standard normals gain this much by a free variance.

    That turns a likelihood ratio into a χ², whose tails are right even for a few paths.
    """
    gain = max(gain, 0.0) / count
    if not math.isfinite(gain):
        return 1.0
    far_end = math.log(2 * gain + 2) if is_excess else -gain - 2
    return math.exp(brentq(lambda log_ratio: math.expm1(log_ratio) - log_ratio - gain, 0, far_end))
