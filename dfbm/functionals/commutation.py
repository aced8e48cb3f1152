"""Refuse an equation whose solutions have no limit as the grid gets finer.

With several noises, the solution depends on the order in which they move, unless the columns b_j of
the diffusion commute: (∂b_k/∂x) b_j = (∂b_j/∂x) b_k. If two do not, it depends on the area that
their two noises enclose, and that of the straight-line paths must have a limit. It has none

- at H ≤ ¼ (Coutin and Qian, 2002), where its variance grows without bound;
- for correlated components that cannot be reversed in time, as Liouville's of different H cannot,
  if their H add up to at most 1. There its mean grows without bound.

Commutation is tested by differences, at points around the start.
"""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from dfbm.functionals.grid_check import caution
from dfbm.laws.law import Law
from dfbm.model import Array, Mask
from dfbm.sampling.outputs import HURST, Schema

if TYPE_CHECKING:
    from dfbm.functionals.slopes import Slopes

_ROUGHEST = 0.25  # the H at and below which the area has no limit
_TIMES = 8  # at which the diffusions are tested
_DISTANCES = (0.01, 0.1, 0.3, 1.0, 3.0)  # from the start, in units of its size or of 1
_POINTS = 4  # at each distance and time
_DIFFERENCE = 1e-5  # the greatest relative change of a component, in a difference
_TOLERANCE = 1e-6  # of a bracket, relative to its two terms
_ROUNDING = 1e-14  # of the diffusion


def _points(start: Array, walls: Array, random: np.random.Generator) -> Array:
    """Return points (point, component) around the start, within the walls."""
    distances = np.repeat(_DISTANCES, _POINTS)[:, None]
    is_relative = (random.random(distances.shape) < 0.5) & (start != 0)
    units = np.where(is_relative, np.abs(start), 1.0)
    points = start + units * distances * random.standard_normal((len(distances), len(start)))
    is_within = (walls[0] < points) & (points < walls[1])
    with np.errstate(invalid="ignore"):
        nearer_wall = np.where(points <= walls[0], walls[0], walls[1])
        towards_it = start + random.random(points.shape) * (nearer_wall - start)
    return np.asarray(np.where(is_within, points, towards_it))


def _noncommuting_at(slopes: "Slopes", time: float, points: Array) -> Mask:
    """Mark the pairs of noises whose diffusions fail to commute at any of these points."""

    def columns_at(places: Array) -> Array:
        return np.stack([slopes.diffusion_matrix(time, x) for x in places], axis=1)

    columns = columns_at(points)  # (noise, point, component)
    derivatives = []  # [j][k] is the derivative of column k along column j
    roundings = []
    for column in columns:
        relative = np.abs(column) / np.maximum(np.abs(points), np.finfo(float).tiny)
        step = _DIFFERENCE / np.maximum(relative.max(axis=1, keepdims=True), _DIFFERENCE)
        ahead = columns_at(points + step * column)
        behind = columns_at(points - step * column)
        derivatives.append((ahead - behind) / (2 * step))
        roundings.append(_ROUNDING * np.abs(columns) / step)
    terms = np.array(derivatives)
    allowed = _TOLERANCE * np.abs(terms) + roundings
    brackets = np.abs(terms - terms.swapaxes(0, 1))
    return np.asarray((brackets > allowed + allowed.swapaxes(0, 1)).any(axis=(2, 3)))


def _noncommuting(slopes: "Slopes", times: Array, walls: Array) -> Mask:
    """Mark the pairs of noises whose diffusions do not commute, where they have values."""
    random = np.random.default_rng(0)
    start = np.array(slopes.source.start)
    marks = []
    with np.errstate(all="ignore"):
        for time in np.linspace(times[0], times[-1], _TIMES):
            marks.append(_noncommuting_at(slopes, time, _points(start, walls, random)))
    return np.asarray(np.any(marks, axis=0))


def _least_hursts(schema: Schema, law: Law | None, noises: int) -> Array | None:
    """Return the least H that each component of the noise has, or None if that is not known."""
    coordinate = schema.coords.get(HURST.name)
    if coordinate and coordinate.values.dtype.kind == "f":
        if coordinate.dims == ("component",):
            return coordinate.values
        return np.full(noises, coordinate.values.min())
    return np.full(noises, law.hursts.min()) if law else None


def _irreversible_pairs(law: Law | None, hursts: Array) -> Mask:
    """Mark the pairs of components whose enclosed area has a mean with no limit."""
    if law is None or law.process.stationary_increments or not law.is_joint:
        return np.zeros((len(hursts), len(hursts)), bool)
    # A selection of the components is known only by its H, so any pair of those H counts.
    correlated_hursts = {(law.hursts[i], law.hursts[j]) for i, j in np.argwhere(law.correlation)}
    are_correlated = np.array([[(a, b) in correlated_hursts for b in hursts] for a in hursts])
    differ = hursts[:, None] != hursts
    return np.asarray(are_correlated & differ & (hursts[:, None] + hursts <= 1))


def _has_unknown_joint_law(law: Law | None, hursts: Array) -> bool:
    """Return whether the components may be irreversible, as a rough path and its driver are."""
    if hursts.min() >= 0.5:
        return False
    if law is None:
        return bool(np.ptp(hursts))
    return law.components < len(hursts)  # they were put together from its paths and drivers


def require_limit(
    slopes: "Slopes", schema: Schema, law: Law | None, times: Array, walls: Array
) -> None:
    """Refuse diffusions that do not commute, if noise with these labels is too rough for them.

    `law` is that of the noise, or of the paths from which it was mapped, if either is known.
    """
    noises = slopes.source.noises
    if noises == 1 or not slopes.source.diffusion.function:
        return
    hursts = _least_hursts(schema, law, noises)
    if hursts is not None:
        is_unknown = _has_unknown_joint_law(law, hursts)
        is_irreversible = _irreversible_pairs(law, hursts)
        if hursts.min() > _ROUGHEST and not (is_unknown or is_irreversible.any()):
            return
    noncommuting = _noncommuting(slopes, times, walls)
    for j, k in combinations(range(noises), 2):
        if not noncommuting[j, k]:
            continue
        subject = f"the SDE's diffusions for the noise's components {j} and {k} do not commute"
        if hursts is None:
            caution(
                f"{subject}, so its solutions have a limit on finer grids only if H is above 1/4: "
                "give the noise its coordinate H, to have that checked"
            )
            return
        least = min(hursts[j], hursts[k])
        if least <= _ROUGHEST:
            raise ValueError(
                f"{subject}, which needs H above 1/4, got H = {least:g}: on finer grids the "
                "solutions may have no limit"
            )
        if is_irreversible[j, k]:
            raise ValueError(
                f"{subject}, and those are correlated, with the H {hursts[j]:g} and {hursts[k]:g}: "
                "on finer grids the solutions would have no limit. A rough volatility needs Itô's "
                "integral: see dfbm.RoughBergomi"
            )
        if is_unknown:
            caution(
                f"{subject}, and dfbm did not draw those as components. If they are correlated and "
                "differ in H, as a rough path and its driver do, the solutions have no limit on "
                "finer grids"
            )
            return
