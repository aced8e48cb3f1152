"""The parts of `distribution`'s answer: their labels, and how far the grid moves them.

Each number stands for a share of the samples: a probability for that in its bin, and a quantile for
that below it. So one comparison of shares serves both.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from dfbm.devices.choice import device_of
from dfbm.model import AnyArray, Array
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.grid_bias import GridBias, PairedDifferences, grid_biases, worst_of
from dfbm.montecarlo.histogram import bin_table
from dfbm.montecarlo.values import ValueSource


@dataclass(frozen=True, eq=False)
class DistributionEstimate(ABC):
    """Some numbers of one variable with their standard errors, both shaped (column, number)."""

    kind: ClassVar[str]  # its name in the answer
    noun: ClassVar[str]

    name: Hashable  # of the variable
    numbers: Array
    stderr: Array

    @abstractmethod
    def coordinates(self) -> dict[str, Any]:
        """Return the labels of the numbers. The first is their dimension."""

    @abstractmethod
    def share_errors(self, samples: int) -> Array:
        """Return the standard error of the share that each number stands for."""

    @abstractmethod
    def changes(self, plain: Array, varied: Array) -> tuple[AnyArray, AnyArray]:
        """Return the net gain of each share between two tables, and the samples that move."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Histogram(DistributionEstimate):
    """The probability of each bin."""

    kind = "probability"
    noun = "a probability"

    dim: str
    edges: Array

    def coordinates(self) -> dict[str, Any]:
        dim = self.dim
        with np.errstate(invalid="ignore"):  # a bin from −∞ to ∞ has no centre
            centres = self.edges[:-1] / 2 + self.edges[1:] / 2
        return {
            dim: (dim, centres, {"long_name": "centre of the bin"}),
            f"{dim}_left": (dim, self.edges[:-1], {"long_name": "left edge of the bin"}),
            f"{dim}_right": (dim, self.edges[1:], {"long_name": "right edge of the bin"}),
        }

    def share_errors(self, samples: int) -> Array:
        return self.stderr

    def changes(self, plain: Array, varied: Array) -> tuple[AnyArray, AnyArray]:
        before = bin_table(plain, self.edges).cells
        after = bin_table(np.where(np.isnan(varied), plain, varied), self.edges).cells
        columns, bins = self.numbers.shape

        def counts(cells: AnyArray) -> AnyArray:
            moved = device_of(plain).count_cells(cells[before != after], columns * (bins + 2))
            return moved.reshape(columns, -1)[:, 1:-1]

        lost = counts(before)
        gained = counts(after)
        return gained - lost, gained + lost


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileTable(DistributionEstimate):
    """The quantile of each probability."""

    kind = "quantiles"
    noun = "a quantile"

    q: Array

    def coordinates(self) -> dict[str, Any]:
        return {"q": ("q", self.q, {"long_name": "probability below"})}

    def share_errors(self, samples: int) -> Array:
        errors = np.sqrt(np.maximum(self.q * (1 - self.q), 1 / samples) / samples)
        return np.where(np.isfinite(self.stderr), errors, np.inf)

    def changes(self, plain: Array, varied: Array) -> tuple[AnyArray, AnyArray]:
        gains = []
        moves = []
        for quantiles in device_of(plain).array(self.numbers.T.copy()):
            # A value at the quantile counts half, so that a tie which stays a tie is no change.
            change = ((plain > quantiles) * 1.0 - (plain < quantiles)) / 2
            change -= ((varied > quantiles) * 1.0 - (varied < quantiles)) / 2
            gains.append(change.sum(axis=0))
            moves.append((change != 0).sum(axis=0))
        return np.stack(gains, axis=1), np.stack(moves, axis=1)


def _changes(
    parts: list[DistributionEstimate], form: Form, plain: Array, varied: Array
) -> PairedDifferences:
    """Sum how the shares of all parts change between two tables of values."""
    columns = form.columns()
    each = [
        part.changes(plain[:, columns[part.name]], varied[:, columns[part.name]]) for part in parts
    ]
    gains = np.concatenate([gain.ravel() for gain, _ in each]).astype(float)
    moves = np.concatenate([move.ravel() for _, move in each]).astype(float)
    return PairedDifferences(len(plain), total=gains, squares=moves, changed=moves)


def with_grid_bias(
    parts: list[DistributionEstimate], source: ValueSource, form: Form
) -> tuple[list[DistributionEstimate], list[str]]:
    """Return the parts with any wider errors that their grid calls for, and any warnings."""
    errors = np.concatenate([part.share_errors(source.samples).ravel() for part in parts])
    jumps = np.ones(len(errors))
    messages = []
    for bias in grid_biases(
        source, form, source.samples, errors, jumps, partial(_changes, parts, form)
    ):
        if bias.matters(bias.size, errors).any():
            parts, message = _with_bias(parts, form, bias, errors)
            messages.append(message)
    return parts, messages


def _with_bias(
    parts: list[DistributionEstimate], form: Form, bias: GridBias, errors: Array
) -> tuple[list[DistributionEstimate], str]:
    """Return the parts with one bias of their shares, which have these errors, and its warning."""
    matters = bias.matters(bias.size, errors)
    ratios = np.where(matters, np.abs(bias.size) / errors, 0)  # of each bias to its standard error
    worst = worst_of(matters, bias.size, errors)
    message = ""
    wider = []
    start = 0
    for part in parts:
        own = ratios[start : start + part.numbers.size].reshape(part.numbers.shape)
        if 0 <= worst - start < own.size:
            marked = np.zeros(form.size, bool)
            marked[form.columns()[part.name]] = own.any(axis=1)
            column = form.columns()[part.name].start + (worst - start) // len(own[0])
            subject = f"{part.noun} of {form.describe(marked, column=column)}"
            stderr = float(part.stderr.flat[worst - start])
            message = bias.warning(subject, ratios[worst] * stderr, stderr)
        wider.append(replace(part, stderr=part.stderr * np.hypot(1, own)))
        start += own.size
    return wider if bias.widens else parts, message


def as_dataset(parts: list[DistributionEstimate], form: Form) -> xr.Dataset:
    """Return the parts with their labels."""
    arrays = {}
    for part in parts:
        frame = form.frames[part.name]
        coords = part.coordinates()
        label = f"{part.name}_{part.kind}" if form.is_dataset else part.kind
        for key, table, long_name in [
            (label, part.numbers, part.kind),
            (f"{label}_stderr", part.stderr, f"standard error of the {part.kind}"),
        ]:
            arrays[key] = xr.DataArray(
                table.reshape(*frame.shape, -1),
                coords={**frame.coords.variables, **coords},
                dims=(*frame.dims, next(iter(coords))),
                attrs={"long_name": long_name},
            )
    return xr.Dataset(arrays)
