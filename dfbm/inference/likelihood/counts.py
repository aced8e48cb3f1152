"""`Counts`: how much some paths hold that can be fitted, and whether that is enough."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.coordinates import TimeScales
from dfbm.inference.likelihood.data import too_short
from dfbm.inference.likelihood.mean import MIN_CYCLES
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import COPY, FEW_CYCLES, MIN_STEPS, STRAIGHT, PreparedPaths
from dfbm.model import Array


@dataclass(frozen=True, eq=False)
class Counts:
    """The sums and the extremes over some paths. Lengths of time are in ticks."""

    left_out: Counter[str]  # paths, by the cause
    steps: int = 0
    degrees_of_freedom: int = 0
    most_residuals: int = 0  # of one path
    shortest_step: float = np.inf
    longest_step: float = 0.0
    longest_path: float = 0.0
    duration: float = 0.0
    likelihood_constant: float = 0.0  # see `Batch.likelihood_constants`

    @classmethod
    def from_part(cls, part: PreparedPaths) -> Self:
        return (
            cls(part.left_out) if part.batch is None else cls.from_batch(part.batch, part.left_out)
        )

    @classmethod
    def from_batch(cls, batch: Batch, left_out: Counter[str]) -> Self:
        shortest_step, longest_step = batch.step_range
        return cls(
            left_out=left_out,
            steps=int(batch.step_counts.sum()),
            degrees_of_freedom=int(batch.degrees_of_freedom.sum()),
            most_residuals=int(batch.degrees_of_freedom.max()),
            shortest_step=shortest_step,
            longest_step=longest_step,
            longest_path=float(batch.durations.max()),
            duration=float(batch.durations.sum()),
            likelihood_constant=float(batch.likelihood_constants().sum()),
        )

    def merge(self, later: Self) -> Self:
        return type(self)(
            left_out=self.left_out + later.left_out,
            steps=self.steps + later.steps,
            degrees_of_freedom=self.degrees_of_freedom + later.degrees_of_freedom,
            most_residuals=max(self.most_residuals, later.most_residuals),
            shortest_step=min(self.shortest_step, later.shortest_step),
            longest_step=max(self.longest_step, later.longest_step),
            longest_path=max(self.longest_path, later.longest_path),
            duration=self.duration + later.duration,
            likelihood_constant=self.likelihood_constant + later.likelihood_constant,
        )

    @property
    def scales(self) -> TimeScales:
        return TimeScales(self.shortest_step, self.duration / self.steps, self.longest_path)

    def check_enough(self, path_count: int, options: FitOptions) -> None:
        """Refuse data that leave too little to fit, and say why."""
        # H shows in the correlation of a path's residuals, or in steps of different lengths.
        shows_hurst = self.most_residuals > 1 or self.longest_step > 1.5 * self.shortest_step
        residuals = self.degrees_of_freedom if options.trend or options.period else self.steps
        if residuals >= MIN_STEPS and (shows_hurst or "hurst" in options.fixed):
            return
        straight = self.left_out[STRAIGHT]
        if straight and straight + self.left_out[COPY] == path_count:
            raise ValueError("the data are constant or a straight line, so there is nothing to fit")
        if self.left_out[FEW_CYCLES] or options.period:
            raise ValueError(
                f"the data are too short for a period of {options.period:g}, which is in the unit "
                f"of their times: a path needs {MIN_CYCLES} periods, and {MIN_STEPS + 1} values "
                "more than the mean has terms"
            )
        needed = MIN_STEPS + (3 if options.trend else 1)
        raise too_short(
            f"a path needs {needed} values that are not missing to be fitted alone, "
            f"or {5 if options.trend else 4} among others",
            path_count,
        )


@dataclass(frozen=True, eq=False)
class _SquaredLengths:
    """The squared lengths of the steps, summed over the paths of each component."""

    sums: Array

    @classmethod
    def from_part(cls, count: int, part: PreparedPaths) -> Self:
        sums = np.zeros(count)
        if batch := part.batch:
            np.add.at(sums, part.components[batch.positions], batch.squared_lengths)
        return cls(sums)

    def merge(self, later: Self) -> Self:
        return type(self)(self.sums + later.sums)


def count_paths(source: PathSource) -> Counts:
    """Count the paths of a source, or refuse them if they are too few."""
    counts = source.map_reduce(Counts.from_part)
    counts.check_enough(source.count, source.options)
    if not source.options.shared_drift:
        return counts
    # Each component's drift takes a degree of freedom.
    sums = source.map_reduce(partial(_SquaredLengths.from_part, len(source.components))).sums
    sums = sums[sums > 0]
    constant = float((1 + np.log(2 * np.pi * sums)).sum())
    return replace(
        counts,
        degrees_of_freedom=counts.degrees_of_freedom - len(sums),
        likelihood_constant=counts.likelihood_constant - constant,
    )
