"""Cross one step of an equation by the Runge–Kutta pair of Cash and Karp, of orders 5 and 4.

A batch of paths goes side by side. Each divides the step into parts of its own, so its result does
not depend on the others. `ode` explains the equation and its slope.

The loop that tries one part for each path is compiled for each equation, with the slope inside it.
LLVM can then keep the stages in registers, and vectorise across the paths. The rest is compiled
once, and calls that loop by its address.

A batch is a pointer to rows of `MAX_PATHS` values. The first three are named below. Then come x,
x at the end of the part that was tried, and ΔB, each with a row for each of its components.
"""

import math
from typing import Any, NamedTuple

from dfbm.kernels.jit import inlined
from dfbm.kernels.simd import (
    advance,
    any_above,
    call_address,
    load,
    maximum,
    minimum,
    prefer_wide_vectors,
    scalar_fma,
    sqrt,
    stack_buffer,
    store,
    where_above,
)

MAX_PATHS = 64
LANES = 16
_BYTES = 8 * LANES

# Where the first rows of a batch begin.
DONE = 0  # the share of the step that each path has behind it
_PART = MAX_PATHS  # the share that it tries next
MARGIN = 2 * MAX_PATHS  # the error that its last part was allowed, over the estimated one
X = 3 * MAX_PATHS

TINY = 1e-300  # an error that is always allowed, so that a solution may be 0
SAFETY = 0.85  # the share that is tried of the longest part that the error would allow
LEAST_FACTOR = 0.1  # from the length of one part to that of the next
MOST_FACTOR = 10.0
_MAX_EXPLICIT_PARTS = 400
_SHORTEST_EXPLICIT_PART = 1e-9

# Cash and Karp, ACM Transactions on Mathematical Software 16 (1990), 201–222.
_NODES = (0.0, 1 / 5, 3 / 10, 3 / 5, 1.0, 7 / 8)
_STAGE_1 = (0.0,)
_STAGE_2 = (1 / 5,)
_STAGE_3 = (3 / 40, 9 / 40)
_STAGE_4 = (3 / 10, -9 / 10, 6 / 5)
_STAGE_5 = (-11 / 54, 5 / 2, -70 / 27, 35 / 27)
_STAGE_6 = (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096)
_ORDER_5 = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_ORDER_4 = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_ERROR = tuple(high - low for high, low in zip(_ORDER_5, _ORDER_4, strict=True))


class Step(NamedTuple):
    """One step of the grid."""

    start: float  # in time
    length: float
    tolerance: float  # of the relative error of one part


class Batch(NamedTuple):
    """Some paths that go side by side."""

    rows: Any  # the pointer
    width: int  # the paths, rounded up to whole vectors
    components: int


@inlined
def increments_offset(components: int) -> int:
    """Return where ΔB begins in a batch."""
    return X + 2 * components * MAX_PATHS


# One part


@inlined
def _add_stages(total: float, stages: Any, weights: Any, components: int) -> float:
    """Add the weighted changes of the first stages. `stages` points to one of their components."""
    for stage in range(len(weights)):
        if weights[stage]:
            total = scalar_fma(stages[stage * components], weights[stage], total)
    return total


@inlined
def _end_part(rows: Any, stages: Any, components: int, tolerance: float) -> None:
    """Set x at the end of a part, and the margin of its error. `rows` points to one path."""
    margin = math.inf
    for i in range(components):
        x = rows[X + i * MAX_PATHS]
        new_x = _add_stages(x, advance(stages, i), _ORDER_5, components)
        rows[X + (components + i) * MAX_PATHS] = new_x
        # A value that is not finite makes NaN here, and then a margin of 0.
        error = abs(_add_stages(0.0, advance(stages, i), _ERROR, components))
        ratio = scalar_fma(max(abs(x), abs(new_x)), tolerance, TINY) / scalar_fma(new_x, 0.0, error)
        margin = min(margin, ratio if ratio > 0 else 0.0)
    rows[MARGIN] = margin


def loop_over_paths(slope: Any, components: int, noises: int) -> Any:
    """Return the function of (first, stop, batch's rows, step) that tries a part for those paths.

    It is for Numba to compile. `slope` is a compiled function of (t, x, Δt, ΔB, out), in which the
    vectors are pointers. It is given the part's own Δt and ΔB, so a stage is a change of x.
    """
    x_bytes = 8 * components
    stages_bytes = len(_NODES) * x_bytes
    increments_bytes = 8 * noises

    @inlined
    def find_stage(stage: int, weights: Any, rows: Any, step: Step, buffers: Any) -> None:
        x, increments, stages = buffers
        for i in range(components):
            x[i] = _add_stages(rows[X + i * MAX_PATHS], advance(stages, i), weights, components)
        s = scalar_fma(rows[_PART], _NODES[stage], rows[DONE])
        t = scalar_fma(s, step.length, step.start)
        slope(t, x, rows[_PART] * step.length, increments, advance(stages, stage * components))

    def try_parts(first: int, stop: int, all_rows: Any, step: Step) -> None:
        prefer_wide_vectors()
        increments = stack_buffer(all_rows, increments_bytes)
        stages = stack_buffer(all_rows, stages_bytes)
        buffers = (stack_buffer(all_rows, x_bytes), increments, stages)
        for path in range(first, stop):
            rows = advance(all_rows, path)
            for j in range(noises):
                increments[j] = rows[_PART] * rows[increments_offset(components) + j * MAX_PATHS]
            find_stage(0, _STAGE_1, rows, step, buffers)
            find_stage(1, _STAGE_2, rows, step, buffers)
            find_stage(2, _STAGE_3, rows, step, buffers)
            find_stage(3, _STAGE_4, rows, step, buffers)
            find_stage(4, _STAGE_5, rows, step, buffers)
            find_stage(5, _STAGE_6, rows, step, buffers)
            _end_part(rows, stages, components, step.tolerance)

    return try_parts


# The whole step


@inlined
def _advance(batch: Batch) -> bool:
    """Advance the paths whose error was small enough. Return whether all have finished the step."""
    has_finished = True
    for path in range(0, batch.width, LANES):
        rows = advance(batch.rows, path)
        done = load(rows, DONE, _BYTES)
        part = load(rows, _PART, _BYTES)
        margin = where_above(part, 0.0, load(rows, MARGIN, _BYTES), 0.0)
        for i in range(batch.components):
            x = load(rows, X + i * MAX_PATHS, _BYTES)
            new_x = load(rows, X + (batch.components + i) * MAX_PATHS, _BYTES)
            store(rows, X + i * MAX_PATHS, where_above(margin, 1.0, new_x, x))
        done = where_above(margin, 1.0, where_above(1.0 - done, part, done + part, 1.0), done)
        store(rows, DONE, done)
        has_finished &= not any_above(1.0 - done, 0.0)
    return has_finished


@inlined
def _choose_parts(batch: Batch) -> bool:
    """Set each path's next part: 0 if it has finished, or gives up. Return whether any goes on."""
    goes_on = False
    for path in range(0, batch.width, LANES):
        rows = advance(batch.rows, path)
        # The error goes as the fifth power of the part. The fourth root is near, and far quicker.
        factor = sqrt(sqrt(load(rows, MARGIN, _BYTES))) * SAFETY
        part = load(rows, _PART, _BYTES) * minimum(maximum(factor, LEAST_FACTOR), MOST_FACTOR)
        part = where_above(part, _SHORTEST_EXPLICIT_PART, part, 0.0)
        part = minimum(part, 1.0 - load(rows, DONE, _BYTES))
        store(rows, _PART, part)
        goes_on |= any_above(part, 0.0)
    return goes_on


@inlined
def cross_step(try_parts: int, step: Step, batch: Batch, stopped: Any) -> bool:
    """Take each path as far through the step as it readily goes. Return whether all finished.

    `try_parts` is the address of a C function of (paths, batch's rows, the fields of the step).
    `stopped` points to 1 for each path that is to stay where it is, and to 0 for each other.
    """
    for path in range(0, batch.width, LANES):
        store(batch.rows, DONE + path, load(stopped, path, _BYTES))
        store(batch.rows, _PART + path, 1.0 - load(stopped, path, _BYTES))
    for _ in range(_MAX_EXPLICIT_PARTS):
        call_address(try_parts, (batch.width, batch.rows, step.start, step.length, step.tolerance))
        if _advance(batch):
            return True
        if not _choose_parts(batch):
            break
    return False
