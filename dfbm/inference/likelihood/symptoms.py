"""Sums of residuals that show how a model fails. Under the model, residuals are white noise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.fft import dct
from scipy.special import chdtr, chdtrc, ndtri

from dfbm.model import Array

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
