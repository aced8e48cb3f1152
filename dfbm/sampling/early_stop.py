"""Draw each path only until it has passed its levels.

A causal factor makes a path from its start on, so the rest of a path can be left undrawn. Many
paths advance together, a few blocks of steps at a time, and those that are done drop out. Each
value has the bits that it has in the whole path.
"""

from collections.abc import Sequence

import numpy as np

from dfbm.linalg.factor import PackedFactor
from dfbm.model import Array, Indices
from dfbm.sampling.description import Description, StoppingRule
from dfbm.sampling.route import Sampler
from dfbm.sampling.tile import Stream

#: The paths that advance together.
BATCH_ROWS = 4096
#: The most values of those paths that are held at a time, unless one block of steps has more.
PIECE_VALUES = 2**16


def causal_factors(
    description: Description, samplers: Sequence[Sampler]
) -> list[list[PackedFactor]]:
    """Return the factor of each H and component, if each path is only its factor times normals."""
    law = description.law
    if description.order or law.is_correlated or not description.noise.kind.seeded:
        return []
    factors = []
    for sampler in samplers:
        own = [sampler.causal_factor(component) for component in range(max(1, law.components))]
        if None in own:
            return []
        factors.append([factor for factor in own if factor])
    return factors


def passage_times(
    description: Description,
    factors: list[list[PackedFactor]],
    rule: StoppingRule,
    samples: range,
) -> Array:
    """Return the rule's times of passage, shaped (H, sample, component, level)."""
    law = description.law
    numbers = np.arange(samples.start, samples.stop)
    times = np.empty((len(factors), len(samples), len(factors[0]), rule.levels))
    for place, hurst in enumerate(description.sampler_hursts):
        hursts = law.component_hursts(hurst) if law.components else [hurst]
        for component, factor in enumerate(factors[place]):
            paths = _UnfinishedPaths(description, factor, numbers, component)
            times[place, :, component] = _follow(paths, rule, hursts[component])
    return times


class _UnfinishedPaths:
    """One component of some samples, which are all drawn up to the same step."""

    def __init__(
        self, description: Description, factor: PackedFactor, numbers: Indices, component: int
    ) -> None:
        from dfbm.kernels.recursion import new_carry

        self.rows = np.arange(len(numbers))  # of those that are left, among all
        self.column = description.grid.size - len(factor.deviations)  # the first undrawn one
        self._description = description
        self._factor = factor
        self._component = component
        self._step = 0
        self._carry = new_carry(len(numbers))
        self._is_negated = np.zeros(len(numbers), bool)
        self._draws = numbers
        if description.noise.kind.paired:
            self._is_negated = numbers % 2 == 1
            self._draws = numbers // 2

    @property
    def is_finished(self) -> bool:
        return not len(self.rows) or self._step == len(self._factor.deviations)

    def advance(self, before: Array) -> Array:
        """Draw the next steps, and return their values after the columns `before`."""
        from dfbm.kernels.random import fill_later_normals

        # Pieces grow with the path, so that no more than about half of what is drawn is wasted.
        wanted = min(self._step, PIECE_VALUES // len(self.rows))
        blocks = self._factor.blocks_from(self._step, wanted)
        streams = [Stream.BROWNIAN, Stream.REMAINDER][-self._factor.inputs :]
        normals = np.empty((len(streams), len(self.rows), blocks.steps))
        for stream, out in zip(streams, normals, strict=True):
            number = stream.for_component(self._component)
            fill_later_normals(self._description.noise.seed, number, self._draws, self._step, out)
        piece = np.empty((len(self.rows), before.shape[1] + blocks.steps))
        piece[:, : before.shape[1]] = before
        new = piece[:, before.shape[1] :]
        blocks.run(
            list(normals), self._factor.deviations[self._step :][: blocks.steps], self._carry, new
        )
        if self._description.dtype != "float64":
            new[:] = new.astype(self._description.dtype)
        if self._is_negated.any():
            new[self._is_negated] = 0 - new[self._is_negated]
        self._step += blocks.steps
        self.column += blocks.steps
        return piece

    def keep(self, places: Indices) -> None:
        """Drop all paths but those at these places."""
        self.rows = self.rows[places]
        self._carry = self._carry[places]
        self._draws = self._draws[places]
        self._is_negated = self._is_negated[places]


def _follow(paths: _UnfinishedPaths, rule: StoppingRule, hurst: float) -> Array:
    """Return each path's time of passage of each level."""
    times = np.full((len(paths.rows), rule.levels), np.inf)
    last_values = np.zeros((len(paths.rows), paths.column))  # a start at 0, or nothing
    firsts = None
    while not paths.is_finished:
        column = paths.column - last_values.shape[1]
        piece = paths.advance(last_values)
        firsts = piece[:, 0] if firsts is None else firsts
        known = times[paths.rows]
        known = np.where(np.isinf(known), rule.passages(hurst, firsts, column, piece), known)
        times[paths.rows] = known
        unfinished = np.flatnonzero(np.isinf(known).any(axis=1))
        paths.keep(unfinished)
        firsts = firsts[unfinished]
        last_values = piece[unfinished, -1:]
    return times
