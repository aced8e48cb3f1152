"""`Batch`: groups of paths that are whitened together, each path with a mean of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import ArrayLike

from dfbm.inference.likelihood.mean import Design, Mean
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import LeastSquares, Regression, StepGroup, Whitener
from dfbm.model import AnyArray, Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Batch:
    """Some groups of paths, with time in ticks. Arrays over paths follow the groups' order."""

    whitener: Whitener
    mean: Mean

    @property
    def groups(self) -> Sequence[StepGroup]:
        return self.whitener.groups

    @cached_property
    def positions(self) -> Indices:
        """The position of each path among those from which the batch was made."""
        return np.concatenate([group.positions for group in self.groups])

    @cached_property
    def step_counts(self) -> Indices:
        """The number of observed steps of each path."""
        return self._per_path([group.observed_count for group in self.groups])

    @cached_property
    def degrees_of_freedom(self) -> Indices:
        """The number of residuals of each path. Each coefficient of its mean takes one."""
        if self.mean.needs_design:
            return self.step_counts - self._per_path([len(each) for each, _ in self.designs])
        return self.step_counts - int(self.mean.drift)

    @cached_property
    def step_range(self) -> tuple[float, float]:
        """The lengths of the shortest and of the longest step."""
        lengths = np.concatenate([np.diff(group.times) for group in self.groups])
        return float(lengths.min()), float(lengths.max())

    @cached_property
    def durations(self) -> Array:
        """The time from each path's first value to its last."""
        return self._per_path([group.times[-1] for group in self.groups])

    @cached_property
    def designs(self) -> list[Design]:
        """The regressors of each group."""
        return [self.mean.design(group.times, group.observed) for group in self.groups]

    @cached_property
    def squared_lengths(self) -> Array:
        """The sum of the squared lengths of each path's observed steps."""
        lengths = (np.diff(group.times)[group.observed] for group in self.groups)
        return self._per_path([each @ each for each in lengths])

    @cached_property
    def with_drifts(self) -> "Batch":
        """The same paths, each with a drift of its own."""
        return self if self.mean.drift else Batch(self.whitener, replace(self.mean, drift=True))

    def likelihood_constants(self) -> Array:
        """Return what makes each path's deviance −2 ln of a density of orthonormal contrasts."""
        constants = self.degrees_of_freedom * (1 + np.log(2 * np.pi))
        if self.mean.needs_design:
            pairs = zip(self.groups, self.designs, strict=True)
            regressors = (design.regressors[:, group.observed] for group, design in pairs)
            constants -= self._per_path(
                [np.linalg.slogdet(each @ each.T)[1] for each in regressors]
            )
        elif self.mean.drift:
            constants -= np.log(self.squared_lengths)
        return np.asarray(constants)

    def for_group(self, group: StepGroup) -> "Batch":
        """Return a batch of this one group, under the same model."""
        return Batch(self.whitener.for_groups([group]), self.mean)

    def select(self, rows: Indices | Mask) -> "Batch":
        """Return a batch with some paths of the only group."""
        (group,) = self.groups
        return Batch(self.whitener.with_steps(group.select(rows)), self.mean)

    def split(self, size: int) -> Iterator["Batch"]:
        """Yield a batch for each track of `size` consecutive paths, in the order of the tracks."""
        tracks: dict[int, list[StepGroup]] = {}
        for group in self.groups:
            numbers, starts = np.unique(group.positions // size, return_index=True)
            spans = pairwise([*starts.tolist(), len(group.positions)])
            for number, (start, stop) in zip(numbers.tolist(), spans, strict=True):
                tracks.setdefault(number, []).append(group.select(slice(start, stop)))
        for number in sorted(tracks):
            yield Batch(self.whitener.for_groups(tracks[number]), self.mean)

    def regress(self, law: MeasuredLaw) -> Regression:
        """Return the terms of each path's likelihood."""
        if not self.mean.needs_design:
            return self.whitener.regress(law, drift=self.mean.drift)
        per_group = []
        for solution, log_determinant in self.least_squares(law):
            zeros = np.zeros(len(solution.residuals))
            terms = [(solution.residuals**2).sum(axis=1), zeros + log_determinant]
            column = 0
            for is_fitted in self.mean.drift, self.mean.trend:
                if is_fitted:
                    variance = solution.root[column] @ solution.root[column]
                    terms += [solution.coefficients[:, column], zeros + variance]
                    column += 1
                else:
                    terms += [zeros, zeros]
            per_group.append(terms)
        return Regression._make(np.hstack(per_group))

    def least_squares(self, law: MeasuredLaw) -> Iterator[tuple[LeastSquares, float]]:
        """Yield each group's regression on its design, and its likelihood's log-determinant."""
        whitened = self._with_regressors.whiten(law)
        for group, (white, log_determinant) in zip(self.groups, whitened, strict=True):
            count = len(group.steps)
            solution = LeastSquares.solve(white[:count], white[count:])
            yield solution, log_determinant + solution.log_determinant

    def group_residuals(self, law: MeasuredLaw) -> list[Array]:
        """Return each group's residuals, which belong to its last observed steps.

        Under the model they are independent, and normal with the deviation σ.
        """
        if self.mean.needs_design:
            return [solution.residuals for solution, _ in self.least_squares(law)]
        whitened = self.whitener.whiten(law, drift=self.mean.drift)
        return [each.residuals[:, int(self.mean.drift) :] for each in whitened]

    def residuals(self, law: MeasuredLaw) -> Iterator[tuple[Array, Array]]:
        """Yield the residuals, and the lengths of their steps, for each run of equally long paths.

        Both have the axes (path, step), but the lengths have one row if the paths share them.
        """
        pairs = zip(self.groups, self.group_residuals(law), strict=True)
        for count, run in groupby(pairs, key=lambda pair: pair[1].shape[1]):
            residuals = []
            lengths = []
            for group, values in run:
                residuals.append(values)
                lengths.append(np.diff(group.times)[None, group.observed][:, -count:])
            if len(residuals) == 1:
                yield residuals[0], lengths[0]
            else:
                path_counts = [len(values) for values in residuals]
                yield np.vstack(residuals), np.vstack(lengths).repeat(path_counts, axis=0)

    @cached_property
    def _with_regressors(self) -> Whitener:
        """A whitener whose groups have their regressors as further paths."""
        groups = [
            group._replace(steps=np.vstack([group.steps, design.regressors]))
            for group, design in zip(self.groups, self.designs, strict=True)
        ]
        return self.whitener.for_groups(groups)

    def _per_path(self, per_group: ArrayLike) -> AnyArray:
        return np.repeat(per_group, [len(group.positions) for group in self.groups])
