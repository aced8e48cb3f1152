"""Measure how far the grid moves an answer that rests on a maximum or a passage.

Some of the samples are evaluated twice more: as they are, and with the built-in functionals varied
as `functionals.grid_check` says. The mean difference is the bias. So few samples suffice that this
costs little beside the answer itself.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dfbm.functionals.grid_check import MAGNIFICATION, GridCheck, varying
from dfbm.model import Array, Mask
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.values import Values, ValueSource

_LEAST_SAMPLES = 1024
_FIRST_ROUND = 256  # samples
_GROWTH = 8  # of the samples, from one round to the next
_SHARE = 1 / 8  # of the answer's samples that are compared, at most
_EVENTS = 10  # samples that must be expected to change, for a move that matters to be seen
_MANY_CHANGES = 30  # from which the error of a move is itself known
_SURE = 3  # standard errors of a move
_FALSE_ALARMS = 1e-3  # of any of a corrected answer's numbers
# The standard errors of the answer by which a move matters. A corrected answer claims more.
_UNSET_THRESHOLD = 3
_CORRECTED_THRESHOLD = 2


@dataclass(frozen=True, eq=False)
class PairedDifferences:
    """The sums over some samples of how each of their numbers changes, when the grid is varied."""

    count: int
    total: Array
    squares: Array
    changed: Array  # the number of samples in which it does

    @classmethod
    def of_tables(cls, plain: Array, varied: Array) -> Self:
        """Sum the changes between two tables (sample, number), but for any that is not finite."""
        with np.errstate(invalid="ignore"):
            changes = varied - plain
        changes = np.where(np.isfinite(changes), changes, 0)
        squares = np.square(changes).sum(axis=0)
        return cls(len(changes), changes.sum(axis=0), squares, (changes != 0).sum(axis=0))

    def merge(self, later: Self) -> Self:
        return type(self)(
            count=self.count + later.count,
            total=self.total + later.total,
            squares=self.squares + later.squares,
            changed=self.changed + later.changed,
        )

    @property
    def mean(self) -> Array:
        return self.total / self.count

    @property
    def stderr(self) -> Array:
        spread = np.maximum(self.squares - self.total * self.mean, 0)
        return np.sqrt(spread) / self.count


class GridBias(NamedTuple):
    """The bias of some numbers of an answer; 0 where it does not show, or does not matter."""

    size: Array
    widens: bool  # the answer is for continuous time, so that its error must cover the bias

    def matters(self, size: Array, stderr: Array) -> Mask:
        """Mark the numbers whose bias is too large for their standard error."""
        threshold = _CORRECTED_THRESHOLD if self.widens else _UNSET_THRESHOLD
        return np.asarray(np.abs(size) > threshold * stderr)

    def warning(self, subject: str, size: float, stderr: float) -> str:
        """Return the warning for a number of the answer that has this bias and standard error."""
        # A quantile at a value that many samples share has no error, and so no measure of its move.
        amount = f" by about {abs(size):.2g}" if size else ""
        if size and stderr:
            amount += f", or {abs(size) / stderr:.0f} standard errors"
        if self.widens:
            return (
                f"after the continuity correction, {subject} may still be off{amount}. Its "
                "standard error is widened by that, which may not be enough: use more steps, or a "
                "small tolerance"
            )
        return (
            f"the grid moves {subject}{amount}: a path goes further "
            "between its times than at them. Give the functional monitoring='continuous' for the "
            "continuous path, or monitoring='discrete' if you mean only the grid's times"
        )


def worst_of(marked: Mask, size: Array, stderr: Array) -> int:
    """Return the marked number whose bias is the most standard errors."""
    return int(np.where(marked, np.abs(size) / np.maximum(stderr, 1e-300), 0).argmax())


@dataclass(frozen=True, eq=False)
class _ReadTwice:
    """Reads a chunk's values, and keeps beside them those that the varied functionals give."""

    read: Callable[[xr.Dataset], Values]
    check: GridCheck
    most_samples: int  # of a chunk that are read

    def __call__(self, chunk: xr.Dataset) -> Values:
        chunk = chunk.isel(sample=slice(self.most_samples))
        with varying(self.check):
            varied = self.read(chunk.copy(deep=True))  # the functional may assign to its chunk
        return replace(self.read(chunk), varied=varied.table)


def _compare(
    form: Form, changes: Callable[[Array, Array], PairedDifferences], values: Values
) -> PairedDifferences:
    form.require_same(values.form, "the functional")
    assert values.varied is not None
    return changes(values.table, values.varied)


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Compares the plain values with varied ones, for an answer from so many samples."""

    source: ValueSource
    summarise: Callable[[Values], PairedDifferences]
    samples: int
    jumps: Array  # the most by which each number of one sample can change

    def move(self, check: GridCheck, least_moves: Array) -> Array:
        """Return the mean change of each number, or 0 where none shows.

        It takes only as many samples as show whether each is above its least move that matters.
        """
        wanted = max(_LEAST_SAMPLES, self.samples * _SHARE)
        if check is GridCheck.UNSET:  # a rare event changes in few samples
            varies = least_moves > 0
            rarest = (self.jumps[varies] / least_moves[varies]).max(initial=0)
            wanted = max(wanted, _EVENTS * rarest)
            sure = 2.0
        else:
            sure = max(_SURE, -float(ndtri(_FALSE_ALARMS / len(least_moves))))

        def is_decided(sums: PairedDifferences) -> bool:
            is_known = sums.changed >= _MANY_CHANGES
            margins = max(sure, _SURE) * sums.stderr
            is_large = is_known & (np.abs(sums.mean) - margins > least_moves)
            is_small = is_known & (np.abs(sums.mean) + margins < least_moves)
            is_small |= (sums.changed + _EVENTS) * self.jumps / sums.count <= least_moves
            if check is GridCheck.UNSET and is_large.any():  # one is enough for a warning
                return True
            return bool((is_large | is_small).all())

        most = math.ceil(min(wanted, self.samples))
        sums = self._changes(check, min(most, _FIRST_ROUND))
        while sums.count < most and not is_decided(sums):
            sums = self._changes(check, min(most, _GROWTH * sums.count))
        return np.where(np.abs(sums.mean) > sure * sums.stderr, sums.mean, 0.0)

    def _changes(self, check: GridCheck, samples: int) -> PairedDifferences:
        """Return the changes of the first samples, and of at least so many."""
        of_paths = self.source.from_paths(samples)
        twice = replace(of_paths, reader=_ReadTwice(of_paths.read_without_controls, check, samples))
        return twice.one_pass(
            self.summarise, "comparing grids", False, lambda sums: sums.count >= samples
        )


def grid_biases(
    source: ValueSource,
    form: Form,
    samples: int,
    stderr: Array,
    jumps: Array,
    changes: Callable[[Array, Array], PairedDifferences] = PairedDifferences.of_tables,
) -> Iterator[GridBias]:
    """Yield the biases of an answer from so many samples: of unset functionals, then of corrected.

    The answer's numbers are means, with these standard errors. `changes` sums how they change
    between two tables of values, and `jumps` is the most by which one sample's can.
    """
    checks = source.notes.checks
    if not checks or source.paths is None:
        return
    comparison = _Comparison(source, partial(_compare, form, changes), samples, jumps)
    stderr = np.nan_to_num(stderr, nan=np.inf)
    if GridCheck.UNSET in checks:
        yield GridBias(comparison.move(GridCheck.UNSET, _UNSET_THRESHOLD * stderr), widens=False)
    size = np.zeros(len(stderr))
    for check in GridCheck.BETA, GridCheck.COARSER:
        if check in checks:
            least_moves = _CORRECTED_THRESHOLD * MAGNIFICATION * np.hypot(stderr, size)
            size += np.abs(comparison.move(check, least_moves)) / MAGNIFICATION
    if size.any():
        yield GridBias(size, widens=True)
