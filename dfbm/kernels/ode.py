"""Solve dx = a(t, x) dt + b(t, x) dB, where B is a straight line within each step of a grid.

On one step that is the ordinary equation dx/ds = a Δt + b ΔB, for s from 0 to 1. The right side is
called the slope. A step is divided into as many parts as its estimated error calls for.

1. Up to 64 paths go side by side through an explicit method, in `runge_kutta`.
2. A path that needs too many parts, or too short ones, ends the step alone, in `stiff`.
3. The walls act.

An equation comes as the addresses of two C functions. One is the loop of `runge_kutta`. The other
is the slope itself, a function of (t, x, Δt, ΔB, out) in which the vectors are pointers.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.runge_kutta import (
    DONE,
    LANES,
    MAX_PATHS,
    Batch,
    Step,
    X,
    cross_step,
    increments_offset,
)
from dfbm.kernels.simd import address, advance, copy_transposed, load, next_cache_line, store
from dfbm.kernels.stiff import SOLVED, Workspace, finish_step, new_workspace
from dfbm.model import Array

_REFLECT = 0
_CLAMP = 1
_ABSORB = 2
_AT_WALL = {"reflect": _REFLECT, "clamp": _CLAMP, "absorb": _ABSORB}

# The relative error that one part may have. The errors of all steps may add up.
_SUMMED_TOLERANCE = 1e-7
_MOST_TOLERANCE = 1e-10
_LEAST_TOLERANCE = 1e-12

# The steps that are transposed at a time. Rows of paths would crowd one another out of the cache.
_SPAN = 16
_BYTES = 8 * LANES


@inlined
def _mirrored(x: float, low: float, high: float) -> float:
    """Return the image of x between two mirrors, either of which may be infinitely far."""
    image = 2 * low - x if x <= low else 2 * high - x
    if low <= image <= high:
        return image
    width = high - low
    return min(max(high - abs((x - low) % (2 * width) - width), low), high)


@inlined
def _is_past(walls: Any, x: Any) -> bool:
    """Return whether any component of x lies beyond its walls."""
    is_past = False
    for i in range(len(x)):
        is_past |= x[i] < walls[0, i] or x[i] > walls[1, i]
    return is_past


@inlined
def _apply_walls(batch: Batch, walls: Any, at_wall: int, absorbed: Any) -> None:
    """Bring the paths back within the walls, and mark with 1 any that a wall absorbs."""
    for i in range(walls.shape[1]):
        low = walls[0, i]
        high = walls[1, i]
        x = advance(batch.rows, X + i * MAX_PATHS)
        for lane in range(batch.width):
            if low < x[lane] < high:
                continue
            if at_wall == _REFLECT:
                x[lane] = _mirrored(x[lane], low, high)
            else:
                x[lane] = min(max(x[lane], low), high)
            if at_wall == _ABSORB:
                absorbed[lane] = 1.0


@inlined
def _finish_alone(
    step: Step, batch: Batch, lane: int, path: Workspace, before: Any
) -> tuple[int, float]:
    """End the step of one path of a batch. `before` points to the batch's x at its start."""
    rows = advance(batch.rows, lane)
    for j in range(len(path.increments)):
        path.increments[j] = rows[increments_offset(batch.components) + j * MAX_PATHS]
    for i in range(batch.components):
        path.before[i] = before[i * MAX_PATHS + lane]
        path.x[i] = rows[X + i * MAX_PATHS]
    outcome, reached = finish_step(step, path, rows[DONE])
    for i in range(batch.components):
        rows[X + i * MAX_PATHS] = path.x[i]
    return outcome, reached


@inlined
def _read_span(noise: Any, first: int, count: int, span: Any) -> None:
    """Copy some times of an array (path, noise, t) to rows (time, noise) of paths."""
    paths, noises, times = noise.shape
    for j in range(noises):
        source = advance(address(noise), j * times + first)
        target = advance(span, j * MAX_PATHS)
        copy_transposed(source, noises * times, paths, count, target, noises * MAX_PATHS)


@inlined
def _write_span(span: Any, first: int, count: int, out: Any) -> None:
    """Copy rows (time, component) of paths to some times of an array (path, component, t)."""
    paths, components, times = out.shape
    for i in range(components):
        source = advance(span, i * MAX_PATHS)
        target = advance(address(out), i * times + first)
        copy_transposed(source, components * MAX_PATHS, count, paths, target, components * times)


@inlined
def _copy_x(batch: Batch, target: Any) -> None:
    for place in range(0, batch.components * MAX_PATHS, LANES):
        store(target, place, load(batch.rows, X + place, _BYTES))


@inlined
def _set_increments(batch: Batch, noise: Any, size: int) -> None:
    """Set ΔB to the change from the values that `noise` points to, to the next `size` of them."""
    increments = advance(batch.rows, increments_offset(batch.components))
    for place in range(0, size, LANES):
        store(increments, place, load(noise, size + place, _BYTES) - load(noise, place, _BYTES))


@inlined
def _layout(components: int, noises: int) -> tuple[int, int, int, int]:
    """Return where the stopped paths, the span of noise and that of x begin, and all ends."""
    stopped = increments_offset(components) + noises * MAX_PATHS
    noise_span = stopped + MAX_PATHS
    x_span = noise_span + (_SPAN + 1) * noises * MAX_PATHS
    return stopped, noise_span, x_span, x_span + (_SPAN + 1) * components * MAX_PATHS


@compiled(
    try_parts=int64,
    slope=int64,
    times=reads(float64, 1, "C"),
    noise=reads(float64, 3, "C"),
    walls=reads(float64, 2, "C"),
    at_wall=int64,
    tolerance=float64,
    memory=writes(float64, 1, "C"),
    out=writes(float64, 3, "C"),
    failure=writes(float64, 2),
)
def _solve_batch(
    try_parts: int,
    slope: int,
    times: Any,
    noise: Any,
    walls: Any,
    at_wall: int,
    tolerance: float,
    memory: Any,
    out: Any,
    failure: Any,
) -> tuple[int, int, float]:
    """Solve for paths that go side by side, from the first values in `out`. `memory` holds zeros.

    Return SOLVED; or else the first failure's kind, path and time, with its two x in `failure`.
    """
    count, components, _ = out.shape
    x_size = components * MAX_PATHS
    noise_size = noise.shape[1] * MAX_PATHS
    batch = Batch(next_cache_line(address(memory)), -(-count // LANES) * LANES, components)
    stopped_offset, noise_offset, x_offset, _ = _layout(components, noise.shape[1])
    stopped = advance(batch.rows, stopped_offset)  # 1 for a path that is absorbed, or for no path
    noise_span = advance(batch.rows, noise_offset)
    x_span = advance(batch.rows, x_offset)
    path = new_workspace(slope, components, noise.shape[1], walls)

    has_walls = False
    for i in range(components):
        has_walls |= walls[0, i] > -np.inf or walls[1, i] < np.inf
        for lane in range(batch.width):
            batch.rows[X + i * MAX_PATHS + lane] = out[0, i, 0]
    for lane in range(count, batch.width):
        stopped[lane] = 1.0
    _apply_walls(batch, walls, at_wall, stopped)

    for first in range(0, len(times) - 1, _SPAN):
        steps = min(_SPAN, len(times) - 1 - first)
        _read_span(noise, first, 1, noise_span)  # apart, so that the rest is whole vectors
        _read_span(noise, first + 1, steps, advance(noise_span, noise_size))
        _copy_x(batch, x_span)
        for place in range(steps):
            _set_increments(batch, advance(noise_span, place * noise_size), noise_size)
            now = times[first + place]
            step = Step(now, times[first + place + 1] - now, tolerance)
            before = advance(x_span, place * x_size)
            if not cross_step(try_parts, step, batch, stopped):
                for lane in range(count):
                    if batch.rows[DONE + lane] == 1:
                        continue
                    outcome, reached = _finish_alone(step, batch, lane, path, before)
                    # What a solution does past a wall that absorbs it does not matter.
                    if outcome != SOLVED and not (at_wall == _ABSORB and _is_past(walls, path.x)):
                        for i in range(components):
                            failure[0, i] = path.before[i]
                            failure[1, i] = path.x[i]
                        return outcome, lane, now + reached * step.length
            if has_walls:
                _apply_walls(batch, walls, at_wall, stopped)
            _copy_x(batch, advance(before, x_size))
        _write_span(advance(x_span, x_size), first + 1, steps, out)
    return SOLVED, 0, 0.0


class Failure(NamedTuple):
    """Where a solution ended before its last time."""

    kind: int  # one of those in `stiff`
    path: int
    time: float
    before: Array  # x at the start of that step
    x: Array


def solve(
    addresses: tuple[int, int], times: Array, noise: Array, walls: Array, at_wall: str, out: Array
) -> Failure | None:
    """Fill `out` (path, component, t) with the solutions for `noise` (path, noise, t).

    `out` comes with the start, which is the same for all paths. `walls` is (side, component).
    The result is the first failure, if there is one.
    """
    try_parts, slope = addresses
    components = out.shape[1]
    size = _layout(components, noise.shape[1])[-1] + LANES  # with room to align it
    tolerance = min(max(_SUMMED_TOLERANCE / len(times), _LEAST_TOLERANCE), _MOST_TOLERANCE)
    options = (walls, _AT_WALL[at_wall], tolerance)
    two_x = np.empty((2, components))
    for first in range(0, len(noise), MAX_PATHS):
        rows = slice(first, first + MAX_PATHS)
        kind, lane, time = _solve_batch(
            try_parts, slope, times, noise[rows], *options, np.zeros(size), out[rows], two_x
        )
        if kind != SOLVED:
            return Failure(kind, first + lane, time, *two_x)
    return None
