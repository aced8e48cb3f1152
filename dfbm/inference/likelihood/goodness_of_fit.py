"""Test whether the fitted model describes the data. If it does, the residuals are white noise.

The residuals are first reduced to a few statistics, which add up over paths. Several nearly
independent tests then use those, and their p-values are combined by Šidák's rule.

Fitting a parameter makes the residuals look whiter in some direction. Those are taken out of the
spectrum's tests, from an approximate spectrum. What that misses only lowers false alarms. The
directions of the parameters that the user has fixed are tested instead.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.fft import dct
from scipy.special import betainc, chdtr, chdtrc, ndtr, ndtri

from dfbm.inference.likelihood.spectrum import FittedSpectrum
from dfbm.model import Array, Indices

# The tests, each with its weight in the chance of a false alarm.
_SHARES = {
    "fixed": 0.5,  # a spectrum that other values of the fixed parameters would suit
    "noise": 0.3,  # too much or too little at high frequencies
    "steps": 0.08,  # a size that depends on the length of the step
    "confinement": 0.14,  # too little or too much at the lowest frequencies
    "drifts": 1.0,  # too little or too much scatter in the fitted drifts: see `drift_scatter.py`
    "flow": 0.05,  # a mean of those drifts that is not 0
    "spectrum": 0.05,  # a spectrum that is uneven in any other way
    "change": 0.14,  # a size or a correlation that changes along the paths
    "tails": 0.06,  # a kurtosis that is not normal
    "jump": 0.05,  # one very large value
    "sizes": 0.06,  # a size that differs between paths
    "tilts": 0.10,  # a balance of low and high frequencies that differs between paths
    "neighbours": 0.02,  # a correlation between neighbouring paths
}

# The edges of the bands of frequency, over that of alternating signs: octaves, and then eighths.
_BAND_EDGES = np.concatenate([[0], 2.0 ** np.arange(-22, -1), [0.375, 0.5, 0.625, 0.75, 0.875, 1]])
_COSINES = 3  # along a path, against which a change is looked for
_CONFINEMENT_CORNER = 16  # the frequency below which confinement is looked for, over the lowest
_MIN_RESIDUALS_FOR_TILT = 4
_MIN_RESIDUALS_FOR_TAILS = 20
_MIN_COUNT_FOR_CUBE_ROOT = 30  # degrees of freedom, from which a χ² is nearly a cubed normal
_SIZE_MEAN = math.sqrt(2 / math.pi)  # of |N(0, 1)|
_SIZE_VARIANCE = 1 - 2 / math.pi
# Two causes that are no parameters. A user's parameter, being a keyword, cannot have these names.
_STEPS = "length of the step"
_CONFINEMENT = "lowest frequencies"
_TINY = 1e-300  # keeps a divisor or a probability above 0


@dataclass(frozen=True, eq=False)
class ResidualStatistics:
    """What the tests need of the residuals. The first axis of each array is the path.

    A *pair* is a sum of mean 0 and its variance under the model, along the second axis. A
    residual's *size* is its absolute value.
    """

    energies: Array  # (path, band): the squares of the cosine transform, summed
    counts: Array  # (path, band): the number of frequencies
    log_frequencies: Array  # (path, band): their logarithms, summed
    size_by_length: Array  # the pair of the sizes against the logarithms of the steps' lengths
    changes: Array  # the pairs of the sizes, and of consecutive products, against each cosine
    fourth_powers: Array
    largest_square: Array  # the only statistic that is not a sum
    path_scales: Array  # a χ² from each path's variance, and its degrees of freedom
    path_tilts: Array  # the same from its balance of low and high frequencies
    neighbours: Array  # the pair of the products with the residuals of the path before

    @classmethod
    def from_residuals(cls, residuals: Array, lengths: Array, stride: int = 1) -> Self:
        """Reduce residuals of variance 1, which have the axes (path, step).

        `lengths` has the lengths of those steps, with a row for each path or one row for all.
        A path's neighbour is `stride` rows before it, if there are more rows than that.
        """
        path_count, count = residuals.shape
        ones = np.ones(path_count)

        frequencies = _midpoints(count)
        spectrum = dct(residuals, norm="ortho")
        spectrum *= spectrum
        column = frequencies[:, None]
        in_band = (_BAND_EDGES[:-1] <= column) & (column < _BAND_EDGES[1:])
        energies = spectrum @ in_band
        total = np.maximum(energies.sum(axis=1), _TINY)

        # Like a correlation of consecutive residuals, a tilt has the variance 1 / (count + 2) and
        # a Beta's tails. The weight gives its square the variance of a χ².
        tilts = (spectrum @ np.cos(np.pi * frequencies) / total) ** 2 * (count + 2)
        tilt_weight = (count + 4) / (count + 1) if count >= _MIN_RESIDUALS_FOR_TILT else 0.0

        # The spectrum's memory holds the products, then the sizes, and then the squares.
        products = np.multiply(residuals[:, 1:], residuals[:, :-1], out=spectrum[:, 1:])
        product_changes = _against_cosines(products, 1.0)
        sizes = np.abs(residuals, out=spectrum)
        size_changes = _against_cosines(sizes, _SIZE_VARIANCE)
        size_by_length = _against_lengths(sizes, lengths)
        squares = np.square(sizes, out=sizes)

        neighbours = np.zeros((path_count, 2))
        stride = stride if stride < path_count else 1
        neighbours[stride:, 0] = np.einsum("ij,ij->i", residuals[stride:], residuals[:-stride])
        neighbours[stride:, 1] = count
        return cls(
            energies=energies,
            counts=np.outer(ones, in_band.sum(axis=0)),
            log_frequencies=np.outer(ones, np.log(frequencies) @ in_band),
            size_by_length=size_by_length,
            changes=np.concatenate([size_changes, product_changes], axis=-1),
            fourth_powers=np.einsum("ij,ij->i", squares, squares),
            largest_square=squares.max(axis=1),
            path_scales=np.column_stack([normal_scores(total, ones * count) ** 2, ones]),
            path_tilts=np.column_stack([tilts, ones]) * tilt_weight,
            neighbours=neighbours,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return the statistics of the paths of all the parts, one after another."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def bands(self) -> tuple[Array, Array]:
        """Return the count and the mean frequency, up to π, of each band that any path has."""
        used = self.counts.any(axis=0)
        counts = self.counts[:, used]
        return counts, math.pi * np.exp(self.log_frequencies[:, used] / np.maximum(counts, 1))

    def pooled(self, rows: Indices | None = None) -> Self:
        """Return the statistics of paths together: in one row, or each in its one of `rows`."""
        rows = np.zeros(len(self.counts), np.intp) if rows is None else rows
        order = np.argsort(rows, kind="stable")
        starts = rows[order].searchsorted(np.arange(rows.max() + 1))
        pooled = {
            name: np.add.reduceat(values[order], starts) for name, values in vars(self).items()
        }
        pooled["largest_square"] = np.maximum.reduceat(self.largest_square[order], starts)
        return type(self)(**pooled)


def _midpoints(count: int) -> Array:
    """Return the middles of `count` equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / max(count, 1)


def _against_cosines(values: Array, variance: float) -> Array:
    """Project independent values of this variance on slow cosines, giving (path, pair, cosine)."""
    count = values.shape[1]
    orders = np.arange(1, _COSINES + 1)
    cosines = np.cos(np.pi * np.outer(_midpoints(count), orders))
    cosines[:, 2 * orders >= count] = 0  # a short path cannot show these
    variances = variance * (cosines**2).sum(axis=0)
    return np.stack(np.broadcast_arrays(values @ cosines, variances), axis=1)


def _against_lengths(sizes: Array, lengths: Array) -> Array:
    """Project the sizes on the centred logarithms of the steps' lengths, giving (path, pair)."""
    logs = np.log(lengths)
    is_even = np.ptp(logs, axis=1) <= 1e-6
    logs = logs - logs.mean(axis=1)[:, None]
    logs[is_even] = 0
    sums = np.einsum("ij,ij->i", sizes, np.broadcast_to(logs, sizes.shape))
    variances = _SIZE_VARIANCE * (logs**2).sum(axis=1)
    return np.column_stack(np.broadcast_arrays(sums, variances))


def normal_scores(squares: Array, counts: Array) -> Array:
    """Turn χ² values into standard normals of the same rank. A count of 0 gives 0."""
    n = np.maximum(counts, 1)
    scores = (np.cbrt(squares / n) - 1 + 2 / (9 * n)) * np.sqrt(4.5 * n)  # Wilson and Hilferty
    few = (counts > 0) & (counts < _MIN_COUNT_FOR_CUBE_ROOT)
    lower_tail = np.maximum(chdtr(counts[few], squares[few]), _TINY)
    upper_tail = np.maximum(chdtrc(counts[few], squares[few]), _TINY)
    scores[few] = np.where(lower_tail < upper_tail, ndtri(lower_tail), -ndtri(upper_tail))
    return np.where(counts > 0, scores, 0.0)


class TestResult(NamedTuple):
    """The result of one test, with an entry for each fit."""

    p_value: Array  # NaN where the data do not allow the test
    sign: Array | float = 1.0  # −1 where the statistic is too small, rather than too large
    weight: float = 1.0  # that multiplies the test's usual share of the false alarms

    def among(self, tests: Array | float) -> "TestResult":
        """Return this result with its p-value adjusted for so many tests."""
        return self._replace(p_value=_sidak(self.p_value, tests))


def run_tests(
    statistics: ResidualStatistics, spectrum: FittedSpectrum, **of_drifts: TestResult
) -> dict[str, TestResult]:
    """Run every test on each row of the statistics, and return the results by name.

    Each p-value is adjusted for all the other tests, among which are any `of_drifts`.
    """
    count = statistics.counts.sum(axis=1)
    total = statistics.energies.sum(axis=1)
    # Under the model, one square's share of the total has a Beta distribution.
    rest = np.maximum(1 - statistics.largest_square / total, 0)
    jump_p_value = _sidak(betainc((count - 1) / 2, 0.5, rest), count)

    change_squares = (_z_scores(statistics.changes) ** 2).sum(axis=1)
    change_count = (statistics.changes[:, 1] > 0).sum(axis=1)
    scale_squares, path_count = statistics.path_scales.T
    scale_count = path_count - 1 if "sigma" in spectrum.fitted else path_count
    tilt_squares, tilt_count = statistics.path_tilts.T
    has_neighbours = (path_count > 1) & (statistics.neighbours[:, 1] > 0)
    tests = _spectral_tests(statistics, spectrum) | {
        "change": _chi_square_test(change_squares, change_count),
        "tails": _kurtosis_test(statistics.fourth_powers, total, count),
        "jump": TestResult(jump_p_value),
        "sizes": _chi_square_test(scale_squares, np.where(path_count > 1, scale_count, 0)),
        "tilts": _chi_square_test(tilt_squares, np.where(path_count > 1, tilt_count, 0)),
        "neighbours": _z_test(_z_scores(statistics.neighbours), has_neighbours),
    }
    tests |= of_drifts

    # The tests that could be run divide the whole chance of a false alarm among them.
    shares = {name: _SHARES[name] * test.weight for name, test in tests.items()}
    total = sum(np.where(np.isnan(test.p_value), 0, shares[name]) for name, test in tests.items())
    return {name: test.among(total / shares[name]) for name, test in tests.items()}


def combined_p_value(tests: dict[str, TestResult]) -> Array:
    """Return the p-value of the model for each fit: the least of the adjusted ones."""
    return np.asarray(np.fmin.reduce([test.p_value for test in tests.values()]))


def _sidak(p_value: Array, tests: Array | float) -> Array:
    """Return the chance that any of so many independent tests has a p-value this small."""
    return np.asarray(-np.expm1(tests * np.log1p(-np.minimum(p_value, 1 - 1e-16))))


def _z_scores(pairs: Array) -> Array:
    """Divide the sum of each pair by its standard deviation."""
    return np.asarray(pairs[:, 0] / np.sqrt(np.maximum(pairs[:, 1], _TINY)))


def _z_test(z: Array, possible: Any, upper_share: float = 0.5) -> TestResult:
    """Test standard normal scores. `upper_share` of the false alarms are for large values."""
    upper = ndtr(-z) / upper_share if upper_share else 1
    p_value = np.minimum(ndtr(z) / (1 - upper_share), upper)
    return TestResult(np.where(possible, p_value, np.nan), np.sign(z))


def _chi_square_test(squares: Array, degrees_of_freedom: Array) -> TestResult:
    p_value = chdtrc(np.maximum(degrees_of_freedom, 1), squares)
    return TestResult(np.where(degrees_of_freedom > 0, p_value, np.nan))


def _kurtosis_test(fourth_powers: Array, squares: Array, count: Array) -> TestResult:
    """Test the kurtosis, by Anscombe and Glynn (doi:10.1093/biomet/70.1.227)."""
    n = np.maximum(count, _MIN_RESIDUALS_FOR_TAILS) + 1  # one more, since the mean is known
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (count * fourth_powers / squares**2 - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    ratio = (1 - 2 / a) / np.maximum(1 + x * np.sqrt(2 / (a - 4)), 1e-30)
    z = (1 - 2 / (9 * a) - np.cbrt(ratio)) * np.sqrt(4.5 * a)
    return _z_test(z, count >= _MIN_RESIDUALS_FOR_TAILS)


def _spectral_tests(
    statistics: ResidualStatistics, spectrum: FittedSpectrum
) -> dict[str, TestResult]:
    """Run the tests "fixed", "noise", "steps", "confinement" and "spectrum".

    They share a vector of normal scores: one for each band, and one for the sizes against the
    steps' lengths. Each cause moves that vector in a known direction. The directions are made
    orthogonal, with those of the fitted parameters first. "fixed" takes those of the fixed ones,
    three tests take one direction each, and "spectrum" takes what is left.
    """
    used = statistics.counts.any(axis=0)
    band_scores = normal_scores(statistics.energies[:, used], statistics.counts[:, used])
    scores = np.column_stack([band_scores, _z_scores(statistics.size_by_length)])

    basis = score_basis(statistics, spectrum)
    along = {cause: (scores * unit).sum(axis=1) for cause, unit in basis.items()}
    exists = {cause: unit.any(axis=1) for cause, unit in basis.items()}
    rest = scores - sum(unit * along[cause][:, None] for cause, unit in basis.items())
    rest_count = (statistics.counts > 0).sum(axis=1) + (statistics.size_by_length[:, 1] > 0)
    rest_count -= sum(exists.values())

    if "noise" in spectrum.fitted:
        # A fitted noise leaves something to test only at its bound of 0. The score is then
        # negative anyway, which doubles the chance of any negative value.
        at_bound = exists["noise"] & (spectrum.values["noise"] == 0)
        noise = _z_test(along["noise"], at_bound, upper_share=0)
        noise = noise._replace(p_value=np.minimum(2 * noise.p_value, 1))
    else:
        noise = _z_test(along["noise"], exists["noise"], upper_share=0.6)
    zeros = np.zeros(len(scores))
    fixed_squares = sum((along[name] ** 2 for name in spectrum.fixed), zeros)
    fixed_count = sum((exists[name].astype(float) for name in spectrum.fixed), zeros)
    return {
        "fixed": _chi_square_test(fixed_squares, fixed_count),
        "noise": noise,
        "steps": _z_test(along[_STEPS], exists[_STEPS]),
        "confinement": _z_test(along[_CONFINEMENT], exists[_CONFINEMENT], upper_share=0.15),
        "spectrum": _chi_square_test((rest**2).sum(axis=1), rest_count),
    }


def score_basis(statistics: ResidualStatistics, spectrum: FittedSpectrum) -> dict[str, Array]:
    """Return the direction in which each cause moves the scores, beyond those before it."""
    counts, frequency = statistics.bands()
    lowest = np.where(counts > 0, frequency, np.inf).min(axis=1, keepdims=True)
    on_bands = spectrum.effects(frequency)
    on_bands[_STEPS] = np.zeros(frequency.shape)
    on_bands[_CONFINEMENT] = 1 / (1 + (frequency / (_CONFINEMENT_CORNER * lowest)) ** 2)
    on_lengths = {"hurst": _SIZE_MEAN / _SIZE_VARIANCE, _STEPS: 1.0}

    band_weights = np.sqrt(counts / 2)
    length_weight = np.sqrt(statistics.size_by_length[:, 1:])
    basis: dict[str, Array] = {}
    for cause in dict.fromkeys([*spectrum.fitted, *spectrum.fixed, "noise", _STEPS, _CONFINEMENT]):
        parts = [band_weights * on_bands[cause], length_weight * on_lengths.get(cause, 0.0)]
        basis[cause] = _orthonormalise(np.hstack(parts), basis.values())
    return basis


def _orthonormalise(vectors: Array, basis: Iterable[Array]) -> Array:
    """Take a step of Gram–Schmidt on each row. A row that lies within the basis becomes 0."""
    norm = np.linalg.norm(vectors, axis=1, keepdims=True)
    for unit in basis:
        vectors = vectors - unit * (vectors * unit).sum(axis=1, keepdims=True)
    remaining = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(np.where(remaining > 1e-7 * norm, vectors, 0) / np.maximum(remaining, _TINY))
