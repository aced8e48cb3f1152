"""The verifier's tests. Each has an exact distribution under the law, at any number of samples.

A check is a family of tests. Its p-value is the smallest of theirs times their number, scaled up
by its share of alpha, so by the union bound all checks together raise a false alarm with a
probability of at most alpha, however the tests depend on one another.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, ndtr

from dfbm.analysis import scores
from dfbm.analysis.laws import Law
from dfbm.analysis.probes import EDGES, LAGS, Probe, Resolution
from dfbm.analysis.sums import Sums
from dfbm.sampling.description import Array


@dataclass(frozen=True)
class Check:
    """One family of tests, by its worst result."""

    name: str
    passed: bool
    p_value: float  # adjusted for every other test in the report
    z: float | None  # None where the outcome is certain
    where: str


class _Tests(NamedTuple):
    z: Array
    where: Callable[..., str]  # from an index into z


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sums of one H, and what the law makes of them."""

    law: Law
    times: Array
    resolution: Resolution
    probe: Probe
    sums: Sums

    @property
    def product_times(self) -> Array:
        return self.times if self.probe.all_times else self.times[self.probe.columns]

    def increments(self, index: int) -> tuple[Array, Array]:
        """The measured and the expected variance of the increments at LAGS[index]."""
        lag = LAGS[index]
        measured = self.sums.by_time[2 + index, :-lag] / self.sums.count
        return measured, self.law.increment_variance(self.times[:-lag], self.times[lag:])


def _worst_variances(measured: Array, expected: Array, errors: Array, count: int) -> Array:
    """Scores, of which only the two extremes are worked out: the rest cannot be the worst."""
    z, random = np.zeros(len(measured)), expected > 0
    z[~random & (measured > 4 * errors**2)] = np.inf
    (places,) = np.nonzero(random)
    if len(places):
        with np.errstate(over="ignore"):
            ratio = measured[places] / expected[places]
        slack = errors[places] / np.sqrt(expected[places])
        high = np.argmax(ratio / (1 + slack) ** 2)
        low = np.argmin(np.sqrt(ratio) / np.maximum(1 - slack, 1e-30) + (slack >= 1))
        z[places[[high, low]]] = scores.variance(ratio[[high, low]], count, slack[[high, low]])
    return z


def _mean(e: Evidence) -> Iterator[_Tests]:
    count, deviations = e.sums.count, np.sqrt(e.law.variance(e.times))
    means = e.sums.by_time[0] / count
    excess = np.sign(means) * np.maximum(np.abs(means) - e.resolution.error(deviations), 0)
    z = excess * math.sqrt(count) / np.where(deviations > 0, deviations, np.inf)
    yield _Tests(z, lambda i: f"at t = {e.times[i]:.6g}")
    if features := len(e.probe.slack):
        excess = np.maximum(np.abs(e.sums.features) / count - e.probe.slack, 0)
        z = np.maximum(scores.chi_square(count * np.mean(excess**2), features), 0)
        yield _Tests(np.atleast_1d(z), lambda _: "over the whole path")


def _variance(e: Evidence) -> Iterator[_Tests]:
    expected = e.law.variance(e.times)
    errors = e.resolution.error(np.sqrt(expected))
    # Where the law has no variance, allow what summing a path in floating point leaves.
    errors[expected == 0] += e.resolution.relative * math.sqrt(expected.max())
    z = _worst_variances(e.sums.by_time[1] / e.sums.count, expected, errors, e.sums.count)
    yield _Tests(z, lambda i: f"at t = {e.times[i]:.6g}")


def _scale(e: Evidence) -> Iterator[_Tests]:
    if features := len(e.probe.slack):
        dof = e.sums.count * features
        z = scores.variance(np.trace(e.sums.feature_products) / dof, dof, e.probe.slack.mean())
        yield _Tests(np.atleast_1d(z), lambda _: "over the whole path")


def covariance_scores(
    measured: Array, expected: Array, slack: Array, count: int, precision: float
) -> Array:
    """For each pair of standardised values x, y, the worse of the variances of x + y and x − y.

    The sign is that of the error in their covariance.
    """
    deviations = np.sqrt(expected.diagonal())
    deviations = np.where(deviations > 0, deviations, np.inf)
    measured, correlation = (m / deviations / deviations[:, None] for m in (measured, expected))
    both = np.add.outer(measured.diagonal(), measured.diagonal())
    worst = np.zeros_like(measured)
    for sign in (1, -1):
        target = np.maximum(2 + 2 * sign * correlation, 1e-30)
        blur = np.add.outer(slack, slack) / np.sqrt(target) + (2 * precision + 1e-13) / target
        z = sign * scores.variance((both + 2 * sign * measured) / target, count, blur)
        worst = np.where(np.abs(z) > np.abs(worst), z, worst)
    return np.where(np.isfinite(np.add.outer(deviations, deviations)), worst, 0.0)


def time_scores(e: Evidence) -> Array:
    times, count = e.product_times, e.sums.count
    expected = e.law.covariance(times, times)
    deviations = np.sqrt(expected.diagonal())
    slack = e.resolution.error(deviations) / np.where(deviations > 0, deviations, np.inf)
    return covariance_scores(e.sums.products / count, expected, slack, count, e.law.precision)


def _covariance(e: Evidence) -> Iterator[_Tests]:
    # A symmetric matrix has two entries for each pair, as the pair has two tests.
    times, count = e.product_times, e.sums.count
    yield _Tests(time_scores(e), lambda i, j: f"at s = {times[i]:.6g}, t = {times[j]:.6g}")
    if features := len(e.probe.slack):
        measured = e.sums.feature_products / count
        z = covariance_scores(measured, np.eye(features), e.probe.slack, count, 0)
        yield _Tests(z, lambda i, j: "between whitened increments")


def _increments(e: Evidence) -> Iterator[_Tests]:
    variances = e.law.variance(e.times)
    errors = e.resolution.error(np.sqrt(variances))
    for index, lag in enumerate(LAGS):
        if lag < len(e.times):
            measured, expected = e.increments(index)
            blur = errors[lag:] + errors[:-lag]
            blur += 2 * e.law.precision * variances[lag:] / np.sqrt(np.maximum(expected, 1e-300))
            z = _worst_variances(measured, np.maximum(expected, 1e-300), blur, e.sums.count)
            yield _Tests(z, lambda i, lag=lag: f"at lag {lag} from t = {e.times[i]:.6g}")


def _gaussianity(e: Evidence) -> Iterator[_Tests]:
    if not (features := len(e.probe.slack)):
        return
    count, blur = e.sums.count, 2 * e.probe.slack.mean()
    below = np.cumsum(e.sums.value_counts)[:-1]
    shift = blur * (1 + np.abs(EDGES))
    z = scores.binomial(below, count * features, ndtr(EDGES - shift), ndtr(EDGES + shift))
    yield _Tests(z, lambda i: f"in the share of whitened values below {EDGES[i]:g}")
    radii, shift = np.sqrt(e.probe.radii), blur * math.sqrt(features)
    bounds = (chdtr(features, np.maximum(radii + s, 0) ** 2) for s in (-shift, shift))
    z = scores.binomial(np.cumsum(e.sums.radius_counts)[:-1], count, *bounds)
    yield _Tests(z, lambda _: "in the spread of the paths' sizes")


def _independence(e: Evidence) -> Iterator[_Tests]:
    if dof := e.sums.pairs * len(e.probe.slack):
        z = scores.variance(e.sums.pair_squares / dof, dof, 2 * e.probe.slack.mean())
        yield _Tests(np.atleast_1d(z), lambda _: "between neighbouring samples")


_SHARES: dict[str, tuple[float, Callable[[Evidence], Iterator[_Tests]]]] = {
    "mean": (0.15, _mean),
    "variance": (0.1, _variance),
    "scale": (0.3, _scale),
    "covariance": (0.15, _covariance),
    "increments": (0.1, _increments),
    "gaussianity": (0.15, _gaussianity),
    "independence": (0.05, _independence),
}


def _certain(name: str, fault: str | None) -> Check:
    return Check(name, fault is None, float(fault is None), None, fault or "")


def run_checks(e: Evidence, alpha: float, laws: int) -> list[Check]:
    """All checks of one H, out of `laws` that share alpha."""
    broken = np.flatnonzero(~np.isfinite(e.sums.by_time[1]))
    if len(broken):
        return [_certain("finite", f"NaN, infinity or overflow at t = {e.times[broken[0]]:.6g}")]
    checks = [_certain("finite", None)]
    for name, (share, family) in _SHARES.items():
        with np.errstate(over="ignore", invalid="ignore"):
            groups = list(family(e))
        results = []
        for z, where in groups:
            worst = np.unravel_index(np.abs(z).argmax(), z.shape)
            score = float(np.nan_to_num(z[worst], nan=1e99, posinf=1e99, neginf=-1e99))
            p = 2 * ndtr(-abs(score)) * z.size * len(groups) * laws / share
            results.append((min(1.0, float(p)), -abs(score), score, where(*worst)))
        if results:
            p, _, score, place = min(results)
            checks.append(Check(name, p > alpha, p, score if abs(score) < 1e99 else None, place))
    fault = None
    if pair := e.sums.repeats.first_pair():
        fault = f"sample {pair[1]} repeats " + (
            "itself" if pair[0] == pair[1] else f"sample {pair[0]}"
        )
    checks.append(_certain("repeats", fault))
    if e.sums.unmirrored:
        checks.append(_certain("mirror", f"{e.sums.unmirrored} antithetic pairs do not cancel"))
    return checks
