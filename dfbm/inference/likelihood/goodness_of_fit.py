"""Test the model: several nearly independent tests of the residuals, combined by Šidák's rule.

Fitting H, σ and the noise makes the residuals look whiter in some directions. Those are taken out
of the spectrum's tests, from an approximate spectrum. What that misses only lowers false alarms.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.fft import dct
from scipy.special import betainc, chdtr, chdtrc, gamma, ndtr, ndtri

from dfbm.model import Array

# Sums of residuals that show how a model fails. Under the model, residuals are white noise.


# Bands of frequency, over that of alternating signs: quarters of the top half, and then octaves.
BANDS = np.concatenate([[0], 2.0 ** np.arange(-22, -1), [0.375, 0.5, 0.625, 0.75, 0.875, 1]])
WAVES = 3  # cosines along a path
_MEAN_SIZE = math.sqrt(2 / math.pi)  # of |N(0, 1)|
SIZE_VARIANCE = 1 - 2 / math.pi
_LEAST_FOR_TILT = 4


def normal_scores(squares: Array, counts: Array) -> Array:
    """Of χ² values; 0 where the count is 0."""
    n = np.maximum(counts, 1)
    scores = (np.cbrt(squares / n) - 1 + 2 / (9 * n)) * np.sqrt(4.5 * n)  # Wilson and Hilferty
    x, few = squares[(small := (counts > 0) & (counts < 30))], counts[small]
    lower, upper = (np.maximum(tail(few, x), 1e-300) for tail in (chdtr, chdtrc))
    scores[small] = np.where(lower < upper, ndtri(lower), -ndtri(upper))
    return np.where(counts > 0, scores, 0.0)


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / max(count, 1)


def _against_waves(values: Array, variance: float) -> Array:
    """(path, pair, wave), for independent values of this variance."""
    count, numbers = values.shape[1], np.arange(1, WAVES + 1)
    waves = np.cos(np.pi * np.outer(_middles(count), numbers)) * (2 * numbers < count)
    return np.stack(np.broadcast_arrays(values @ waves, variance * (waves**2).sum(axis=0)), axis=1)


@dataclass(frozen=True, eq=False)
class Symptoms:
    """The first axis is the path. A pair is a sum and its variance under the model."""

    energies: Array  # in each band of the cosine transform
    counts: Array
    frequencies: Array  # their logarithms, summed
    steps: Array  # the pair of the residuals' size against the logarithm of their steps
    changes: Array  # the pairs of their size, and of neighbours' products, against each wave
    fourths: Array
    largest: Array  # square; the only one that is not a sum
    sizes: Array  # a χ² from each path's variance, and its degrees of freedom
    tilts: Array  # the same from its balance of low and high frequencies
    neighbours: Array  # the pair of the products with the path before

    @classmethod
    def of(cls, residuals: Array, lengths: Array) -> Self:
        """From (path, step) over σ, and the lengths of those steps; one row may stand for all."""
        paths, count = residuals.shape
        ones, places = np.ones(paths), _middles(count)
        spectrum = dct(residuals, norm="ortho")
        spectrum *= spectrum
        members = (BANDS[:-1] <= places[:, None]) & (places[:, None] < BANDS[1:])
        energies = spectrum @ members
        total = np.maximum(energies.sum(axis=1), 1e-300)
        # Like a correlation of neighbours, it has the variance 1 / (count + 2), and a Beta's tails.
        tilts = (spectrum @ np.cos(np.pi * places) / total) ** 2 * (count + 2)
        weight = (count + 4) / (count + 1) * (count >= _LEAST_FOR_TILT)
        products = np.multiply(residuals[:, 1:], residuals[:, :-1], out=spectrum[:, 1:])
        of_products = _against_waves(products, 1.0)
        sizes, logs = np.abs(residuals, out=spectrum), np.log(lengths)
        logs = (logs - logs.mean(axis=1)[:, None]) * (np.ptp(logs, axis=1) > 1e-6)[:, None]
        steps = np.einsum("ij,ij->i", sizes, np.broadcast_to(logs, sizes.shape))
        changes = np.concatenate([_against_waves(sizes, SIZE_VARIANCE), of_products], axis=-1)
        squares, crossed = np.square(sizes, out=sizes), np.zeros((paths, 2))
        crossed[1:, 0], crossed[1:, 1] = np.einsum("ij,ij->i", residuals[1:], residuals[:-1]), count
        return cls(
            energies,
            np.outer(ones, members.sum(axis=0)),
            np.outer(ones, np.log(places) @ members),
            np.column_stack([steps, ones * SIZE_VARIANCE * (logs**2).sum(axis=1)]),
            changes,
            np.einsum("ij,ij->i", squares, squares),
            squares.max(axis=1),
            np.column_stack([normal_scores(total, ones * count) ** 2, ones]),
            np.column_stack([tilts, ones]) * weight,
            crossed,
        )

    @classmethod
    def joined(cls, each: Iterable[Self]) -> Self:
        columns = zip(*(vars(one).values() for one in each), strict=True)
        return cls(*map(np.concatenate, columns))

    def pooled(self) -> Self:
        """Of all the paths together, as if they were one."""
        sums = {f.name: getattr(self, f.name).sum(axis=0, keepdims=True) for f in fields(self)}
        return type(self)(**sums | {"largest": self.largest.max(keepdims=True)})


SHARES = {  # of the level of the test
    "noise": 0.3,
    "steps": 0.08,
    "confinement": 0.14,
    "spectrum": 0.05,
    "change": 0.14,
    "tails": 0.06,
    "jump": 0.05,
    "sizes": 0.06,
    "tilts": 0.10,
    "neighbours": 0.02,
}
_LEAST_FOR_TAILS = 20
_CONFINED = 16  # the frequency below which confinement is looked for, over the lowest


class Suspicion(NamedTuple):
    """For each fit. NaN where its data do not allow the test."""

    p_value: Array
    sign: Array | float = 1.0


def _two_sided(z: Array, possible: Any, upper: float = 0.5) -> Suspicion:
    """`upper` is the share of the level that goes to large values."""
    p_value = np.minimum(ndtr(z) / (1 - upper), ndtr(-z) / upper if upper else 1)
    return Suspicion(np.where(possible, p_value, np.nan), np.sign(z))


def _chi_square(total: Array, freedom: Array) -> Suspicion:
    return Suspicion(np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), total), np.nan))


def _standardised(pairs: Array) -> Array:
    return np.asarray(pairs[:, 0] / np.sqrt(np.maximum(pairs[:, 1], 1e-300)))


def _spectrum(hurst: Array, frequency: Array) -> Array:
    """Of fBm at whole times, roughly: three aliases, and an integral for the rest."""
    power, turn = 2 * hurst + 1, 2 * math.pi
    near = frequency**-power + (turn - frequency) ** -power + (turn + frequency) ** -power
    far = (1.5 * turn - frequency) ** (1 - power) + (1.5 * turn + frequency) ** (1 - power)
    return np.asarray((near + far / (turn * (power - 1))) * gamma(power) * np.sin(np.pi * hurst))


def _directions(s: Symptoms, hurst: Array, nugget: Array) -> dict[str, Array]:
    """How each cause moves the scores of the bands, and lastly that of the steps' lengths."""
    used = s.counts.any(axis=0)
    counts, uneven = s.counts[:, used], np.sqrt(s.steps[:, 1:])
    frequency = math.pi * np.exp(s.frequencies[:, used] / np.maximum(counts, 1))
    lowest = np.where(counts > 0, frequency, np.inf).min(axis=1, keepdims=True)
    own, moved = (_spectrum(hurst[:, None] + h, frequency) + nugget[:, None] for h in (0, 1e-5))
    effects = {
        "scale": (1.0, 0.0),
        "hurst": (np.log(moved / own) / 1e-5, math.sqrt(2 / math.pi) / SIZE_VARIANCE),
        "noise": (1 / own, 0.0),
        "steps": (0.0, 1.0),
        "confinement": (1 / (1 + (frequency / (_CONFINED * lowest)) ** 2), 0.0),
    }
    return {
        name: np.hstack([np.sqrt(counts / 2) * bands, uneven * steps])
        for name, (bands, steps) in effects.items()
    }


def _apart_from(vectors: Array, others: Iterable[Array]) -> Array:
    """Unit rows that are orthogonal to the others' unit rows; 0 where nothing is left."""
    size = np.linalg.norm(vectors, axis=1, keepdims=True)
    for other in others:
        vectors = vectors - other * (vectors * other).sum(axis=1, keepdims=True)
    left = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(np.where(left > 1e-7 * size, vectors, 0) / np.maximum(left, 1e-300))


def _of_spectrum(s: Symptoms, hurst: Array, nugget: Array | None) -> dict[str, Suspicion]:
    used, units = s.counts.any(axis=0), dict[str, Array]()
    bands = normal_scores(s.energies[:, used], s.counts[:, used])
    scores = np.column_stack([bands, _standardised(s.steps)])
    directions = _directions(s, hurst, 0 * hurst if nugget is None else nugget)
    for name, vectors in directions.items():
        units[name] = _apart_from(vectors, units.values())
    rest = scores - sum(unit * (scores * unit).sum(axis=1)[:, None] for unit in units.values())
    freedom = (s.counts > 0).sum(axis=1) + (s.steps[:, 1] > 0)
    freedom -= sum(unit.any(axis=1) for unit in units.values())
    if nugget is not None:  # a fitted noise leaves something to test only if it is at its bound
        units["noise"] *= (nugget == 0)[:, None]
    upper = {"noise": 0.6 * (nugget is None), "steps": 0.5, "confinement": 0.15}
    found = {
        name: _two_sided((scores * units[name]).sum(axis=1), units[name].any(axis=1), share)
        for name, share in upper.items()
    }
    if nugget is not None:  # the score is then below 0 anyway
        found["noise"] = found["noise"]._replace(p_value=np.minimum(2 * found["noise"].p_value, 1))
    return found | {"spectrum": _chi_square((rest**2).sum(axis=1), freedom)}


def _tails(s: Symptoms, count: Array, total: Array) -> Suspicion:
    """The kurtosis, by Anscombe and Glynn (doi:10.1093/biomet/70.1.227), about a known mean."""
    n = np.maximum(count, _LEAST_FOR_TAILS) + 1
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (count * s.fourths / total**2 - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    ratio = (1 - 2 / a) / np.maximum(1 + x * np.sqrt(2 / (a - 4)), 1e-30)
    return _two_sided(
        (1 - 2 / (9 * a) - np.cbrt(ratio)) * np.sqrt(4.5 * a), count >= _LEAST_FOR_TAILS
    )


def _any_of(p_value: Array, tests: Array | float) -> Array:
    return np.asarray(-np.expm1(tests * np.log1p(-np.minimum(p_value, 1 - 1e-16))))


def findings(s: Symptoms, hurst: Array, nugget: Array | None) -> dict[str, Suspicion]:
    """Each p-value is adjusted for all the other tests. `nugget` is None unless it was fitted."""
    count, total = s.counts.sum(axis=1), s.energies.sum(axis=1)
    one = betainc((count - 1) / 2, 0.5, np.maximum(1 - s.largest / total, 0))
    several = s.sizes[:, 1] > 1
    found = _of_spectrum(s, hurst, nugget) | {
        "change": _chi_square(
            (_standardised(s.changes) ** 2).sum(axis=1), (s.changes[:, 1] > 0).sum(axis=1)
        ),
        "tails": _tails(s, count, total),
        "jump": Suspicion(_any_of(one, count)),
        "sizes": _chi_square(s.sizes[:, 0], s.sizes[:, 1] - 1),
        "tilts": _chi_square(s.tilts[:, 0], s.tilts[:, 1] * several),
        "neighbours": _two_sided(_standardised(s.neighbours), several & (s.neighbours[:, 1] > 0)),
    }
    shares = sum(SHARES[name] * ~np.isnan(finding.p_value) for name, finding in found.items())
    return {
        name: Suspicion(_any_of(p_value, shares / SHARES[name]), sign)
        for name, (p_value, sign) in found.items()
    }


def combined(found: dict[str, Suspicion]) -> Array:
    return np.asarray(np.fmin.reduce([finding.p_value for finding in found.values()]))
