"""Notice paths that were changed after they were drawn.

xarray keeps attributes through arithmetic, so `2 * paths` still claims the law of `paths`. Only
the values can tell. They are compared in their fine detail, which neither a drift nor a choice of
samples changes much.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr

from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.arguments import check_hurst
from dfbm.model.grid import thinned
from dfbm.processes.laws import Law

_TIMES, SCREENED_ROWS = 33, 2048
_POOLED_ROWS = 64
_CHANCE = 1e-12  # of refusing a chunk of unchanged paths, in each tail


def _refuse(function: str, fault: str) -> None:
    raise ValueError(
        f"{function} needs paths as they were drawn, but these do not have the law that their "
        f"attributes name: {fault}. To take them as plain fBm anyway, call their "
        "drop_attrs(deep=False) first"
    )


def _scaled(variance: float) -> str:
    return f"they are about {variance**0.5:.3g} times as large (scale with sigma)"


def _is_extreme(probability: float) -> bool:
    return min(probability, 1 - probability) < _CHANCE


@dataclass(frozen=True, eq=False)
class _Detail:
    zeros: Mask  # the times at which the law has no variance
    whitening: Array  # (time, feature), from the finest

    @classmethod
    def of(cls, law: Law, times: Array) -> Self:
        zeros = law.variance(times) <= 0
        covariance = law.covariance(times, times) * np.outer(~zeros, ~zeros)
        sizes, directions = np.linalg.eigh(covariance)
        resolved = np.flatnonzero(sizes > max(1e-6 * sizes[-1], 1e-300))
        fine = resolved[: len(resolved) - len(resolved) // 4]
        return cls(zeros, directions[:, fine] / np.sqrt(sizes[fine]))

    def fault(self, rows: Array, affine: bool) -> str | None:
        rows = rows[np.isfinite(rows).all(axis=1)]
        # A copy or a mirror image of a path is no further evidence.
        rows = rows[np.unique(np.abs(rows).sum(axis=1), return_index=True)[1]]
        count = float(len(rows))
        if count <= affine or not self.whitening.size:
            return None
        if affine:  # about another mean, mirror images go unseen, so each path counts as a half
            rows, count = rows - rows.mean(axis=0), (count - 1) / 2
        elif np.abs(rows[:, self.zeros]).max(initial=0) > 1e-5 * np.abs(rows).max():
            return "they are not 0 where it is"
        squares = (rows @ self.whitening) ** 2
        width, size = squares.shape[1], squares.mean()
        fine, coarse = np.array_split(squares, [width // 2], axis=1)
        if fine.any() and coarse.any():
            ratio = fine.mean() / coarse.mean()
            chance = fdtr(count * fine.shape[1], count * coarse.shape[1], ratio)
            if abs(ratio - 1) > 0.1 and _is_extreme(chance):
                return "their roughness is another"
        if not affine and _is_extreme(chdtr(squares.size, squares.sum())):
            return _scaled(size)
        if size and chdtrc(width, squares.sum(axis=1).max() / size) < _CHANCE / len(rows):
            return "some vary far more than the rest"
        return None


@dataclass(frozen=True, eq=False)
class Screen:
    """Refuses paths that are plainly not of their law."""

    function: str
    columns: Indices
    details: list[_Detail]  # for each H
    affine: bool  # whether any scale and any mean will do

    @classmethod
    def of(cls, function: str, laws: list[Law], times: Array, affine: bool) -> Self:
        columns = np.unique(np.linspace(0, len(times) - 1, _TIMES).astype(np.intp))
        return cls(function, columns, [_Detail.of(law, times[columns]) for law in laws], affine)

    def __call__(self, block: AnyArray, places: AnyArray) -> None:
        """Check paths with time last. `places` broadcasts to them, and says which H each has."""
        owners = np.broadcast_to(places[..., 0], block.shape[:-1])
        for place in np.unique(places):
            first = np.flatnonzero(owners == place)[:SCREENED_ROWS]
            index = np.unravel_index(first, owners.shape or (1,))
            picked = np.atleast_2d(block)[(*(axis[:, None] for axis in index), self.columns)]
            if fault := self.details[place].fault(picked.astype(np.float64), self.affine):
                _refuse(self.function, fault)


@dataclass(frozen=True, eq=False)
class ScreenOfEach:
    """The same for paths with an H each. One path says little, so their scales are pooled."""

    function: str
    law: Callable[[float], Law]
    times: Array

    def __call__(self, block: AnyArray, hursts: AnyArray) -> None:
        columns, squares = thinned(len(self.times), _TIMES), [np.empty(0)]
        # The first component stands for all, which may be correlated.
        rows = block[tuple(map(slice, hursts.shape[:-1]))].reshape(hursts.size, -1)
        rows = rows[:_POOLED_ROWS, columns].astype(np.float64)
        for row in np.unique(np.abs(rows).sum(axis=1), return_index=True)[1]:
            if np.isfinite(rows[row]).all():
                detail = _Detail.of(self.law(check_hurst(hursts.flat[row])), self.times[columns])
                squares.append((rows[row] @ detail.whitening) ** 2)
        if (pooled := np.concatenate(squares)).size and _is_extreme(
            chdtr(pooled.size, pooled.sum())
        ):
            _refuse(self.function, _scaled(pooled.mean()))
