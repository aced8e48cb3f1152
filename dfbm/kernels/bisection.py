"""Search an exact path for its maximum or for a level, by drawing midpoints where they may matter.

The method is that of Walter and Wiese (arXiv:1908.11634). Each midpoint is drawn given all the
points so far, so the Cholesky factor of their covariance grows with the path. Its variables are
standardised increments, which keep their digits where the values' covariance would not. A midpoint
brings in the increment over the left half of its step.

The process is fBm less a smooth part, which may be 0. That part is a sum over some nodes u of the
functions weight · (t + u)^(H − ½), each times a normal. To subtract it is to condition fBm on those
normals being 0, so they are the first variables of the factor.

Eight midpoints are drawn at a time, and the factor is held in *panels* of eight variables. A panel
has one row for each normal up to its own, with the weights of that normal in its eight variables.
Lanes that no step needs hold independent variables, which belong to no point of the path.
"""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.random import labelled_normal, sample_key
from dfbm.kernels.simd import (
    address,
    advance,
    broadcast,
    exp,
    expm1,
    fma,
    if_above,
    load,
    log,
    log1p,
    maximum,
    negative,
    store,
)

#: The variables of a panel.
PANEL_WIDTH = 8
#: What a search looks for.
MAXIMUM, CROSSING, PASSAGE = range(3)

_BYTES = 8 * PANEL_WIDTH
_LEAST_VARIANCE = 1e-14  # of a standardised increment given all others; less is rounding
_TINY = 2.0**-200  # stands in for a distance of 0, whose logarithm is not used

# The rows of the table of points. Point 0 is the origin, and point p ends variable p − 1.
TIME = 0
SHIFT = 1  # is added to the value before it is compared; −∞ if the point is not watched
DEPTH = 2  # how often the step before the point may still be halved
DEVIATION = 3  # of that step
SCALE = 4  # standardises the point's variable; 0 in a lane that no step needs
_VALUE = 5
_NORMAL = 6  # the variable's own innovation
_FIELDS = 7
# The rows of the table of links between points.
_PREVIOUS = 0  # in time
_START = 1  # of the point's variable


def panel_entries(variables: int, nodes: int) -> int:
    """Return the size of the factor of so many variables, which must fill their panels."""
    return variables * (nodes + (variables + PANEL_WIDTH) // 2)


_panel_entries = inlined(panel_entries)


# The factor


@inlined
def _with_step(time: Any, start: Any, end: Any, variance: Any, power: float) -> Any:
    """Return ½ (|time − start|^power − |time − end|^power), for a time that is outside the step.

    Its change between two times is the covariance of fBm's increment there with that of the step.
    All four arguments are vectors, and `variance` is the step's.
    """
    distance = maximum(start - time, time - end)
    positive = maximum(distance, _TINY)
    change = exp(log(positive) * power) * expm1(log1p((end - start) / positive) * power)
    at_an_end = variance - if_above(distance, 0.0, variance)
    half_sign = if_above(time, start, 1.0) - 0.5
    return (if_above(distance, 0.0, change) + at_an_end) * half_sign


@inlined
def _fill_covariances(points: Any, links: Any, count: int, law: Any, work: Any, panel: Any) -> None:
    """Fill the panel of the last eight of `count` points with their covariances with all variables.

    Each is a difference over the longer of the two steps, where it would cancel otherwise.
    """
    hurst, nodes, weights, tolerance = law
    first = count - PANEL_WIDTH
    for lane in range(PANEL_WIDTH):
        work[lane] = points[TIME, links[_START, first + lane]]
    start = load(work, 0, _BYTES)
    end = load(address(points[TIME]), first, _BYTES)
    scale = load(address(points[SCALE]), first, _BYTES)
    variance = exp(log(end - start) * (2 * hurst))

    for node in range(len(nodes)):
        shifted = start + nodes[node]
        growth = expm1(log1p((end - start) / shifted) * (hurst - 0.5))
        change = exp(log(shifted) * (hurst - 0.5)) * growth
        store(panel, node * PANEL_WIDTH, change * scale * weights[node])

    for p in range(count):
        time = broadcast(points[TIME, p], start)
        store(work, p * PANEL_WIDTH, _with_step(time, start, end, variance, 2 * hurst))
    for p in range(1, count):
        q = links[_START, p]
        if points[SCALE, p] * tolerance > 2:  # a step of the grid, shorter than any new one
            early = broadcast(points[TIME, q], start)
            late = broadcast(points[TIME, p], start)
            of_step = broadcast(points[SCALE, p] ** -2, start)
            at_end = _with_step(end, early, late, of_step, 2 * hurst)
            covariance = at_end - _with_step(start, early, late, of_step, 2 * hurst)
        else:
            covariance = load(work, p * PANEL_WIDTH, _BYTES) - load(work, q * PANEL_WIDTH, _BYTES)
        store(panel, (len(nodes) + p - 1) * PANEL_WIDTH, covariance * scale * points[SCALE, p])


@inlined
def _subtract_products(panel: Any, rows: int, target: Any) -> None:
    """Take from the eight rows of `target` after its first `rows` what those explain of a panel."""
    for lane in range(0, PANEL_WIDTH, 4):
        own = advance(target, (rows + lane) * PANEL_WIDTH)
        rest0 = load(own, 0, _BYTES)
        rest1 = load(own, PANEL_WIDTH, _BYTES)
        rest2 = load(own, 2 * PANEL_WIDTH, _BYTES)
        rest3 = load(own, 3 * PANEL_WIDTH, _BYTES)
        for row in range(rows):
            solved = negative(load(target, row * PANEL_WIDTH, _BYTES))
            weights = advance(panel, row * PANEL_WIDTH + lane)
            rest0 = fma(weights[0], solved, rest0)
            rest1 = fma(weights[1], solved, rest1)
            rest2 = fma(weights[2], solved, rest2)
            rest3 = fma(weights[3], solved, rest3)
        store(own, 0, rest0)
        store(own, PANEL_WIDTH, rest1)
        store(own, 2 * PANEL_WIDTH, rest2)
        store(own, 3 * PANEL_WIDTH, rest3)


@inlined
def _eliminate(triangle: Any, block: Any, row: int) -> Any:
    """Return a row of an 8 × 8 block, less what its earlier rows explain by a panel's triangle."""
    rest = load(block, row * PANEL_WIDTH, _BYTES)
    for earlier in range(row):
        solved = load(block, earlier * PANEL_WIDTH, _BYTES)
        rest = fma(-triangle[earlier * PANEL_WIDTH + row], solved, rest)
    return rest


@inlined
def _panel_at(factor: Any, variable: int, nodes: int) -> Any:
    """Return a pointer to the panel that starts at a variable. The grid's panels are kept apart."""
    of_grid, of_midpoints = factor
    offset = _panel_entries(variable, nodes)
    if offset < len(of_grid):
        return advance(address(of_grid), offset)
    return advance(address(of_midpoints), offset - len(of_grid))


@inlined
def _solve(factor: Any, variables: int, nodes: int, target: Any) -> None:
    """Divide the eight columns of `target` by the factor of so many variables, in place."""
    for variable in range(0, variables, PANEL_WIDTH):
        panel = _panel_at(factor, variable, nodes)
        rows = nodes + variable
        _subtract_products(panel, rows, target)
        triangle = advance(panel, rows * PANEL_WIDTH)
        block = advance(target, rows * PANEL_WIDTH)
        for row in range(PANEL_WIDTH):
            pivot = triangle[row * (PANEL_WIDTH + 1)]
            store(block, row * PANEL_WIDTH, _eliminate(triangle, block, row) * (1 / pivot))


@inlined
def _finish_panel(panel: Any, rows: int, scales: Any) -> None:
    """Turn the last eight rows of a solved panel into the factor of what is new in it."""
    _subtract_products(panel, rows, panel)
    triangle = advance(panel, rows * PANEL_WIDTH)
    for row in range(PANEL_WIDTH):
        own = advance(triangle, row * PANEL_WIDTH)
        store(own, 0, _eliminate(triangle, triangle, row))
        pivot = np.sqrt(max(own[row], _LEAST_VARIANCE)) if scales[row] else 1.0
        for lane in range(PANEL_WIDTH):
            own[lane] = own[lane] / pivot if lane > row else 0.0
        own[row] = pivot


# The path


@inlined
def _whiten_grid(points: Any, count: int, factor: Any, nodes: int, work: Any) -> None:
    """Find the normals behind the first `count` points, which are the grid's."""
    for entry in range(nodes * PANEL_WIDTH):
        work[entry] = 0.0
    for p in range(1, count):
        increment = (points[_VALUE, p] - points[_VALUE, p - 1]) * points[SCALE, p]
        for lane in range(PANEL_WIDTH):
            work[(nodes + p - 1) * PANEL_WIDTH + lane] = increment
    _solve(factor, count - 1, nodes, work)
    for p in range(1, count):
        points[_NORMAL, p] = work[(nodes + p - 1) * PANEL_WIDTH]


@inlined
def _split(points: Any, links: Any, end: int, new: int, hurst: float) -> None:
    """Make `new` the midpoint of the step before the point `end`; or, if that is 0, no point."""
    if not end:
        links[_START, new] = 0
        points[TIME, new] = 1.0
        points[SHIFT, new] = -np.inf
        points[DEPTH, new] = 0
        points[SCALE, new] = 0
        return
    start = links[_PREVIOUS, end]
    links[_PREVIOUS, new] = start
    links[_START, new] = start
    links[_PREVIOUS, end] = new
    points[TIME, new] = (points[TIME, start] + points[TIME, end]) / 2
    points[DEPTH, end] -= 1
    points[DEVIATION, end] = (points[TIME, new] - points[TIME, start]) ** hurst
    points[SHIFT, new] = points[SHIFT, end]
    points[DEPTH, new] = points[DEPTH, end]
    points[DEVIATION, new] = points[DEVIATION, end]
    points[SCALE, new] = 1 / points[DEVIATION, end]


@inlined
def _draw_values(points: Any, links: Any, count: int, key: Any, weights: Any, work: Any) -> None:
    """Draw the last eight of `count` points. `weights` are their panel's rows for the variables."""
    first = count - PANEL_WIDTH
    for p in range(first, count):
        points[_NORMAL, p] = labelled_normal(key, points[TIME, p])
    total = broadcast(0.0, load(weights, 0, _BYTES))
    for p in range(1, count):
        total = fma(points[_NORMAL, p], load(weights, (p - 1) * PANEL_WIDTH, _BYTES), total)
    store(work, 0, total)
    for p in range(first, count):
        increment = work[p - first] / points[SCALE, p] if points[SCALE, p] else 0.0
        points[_VALUE, p] = points[_VALUE, links[_START, p]] + increment


# The search


@inlined
def _height(points: Any, p: int, sign: float) -> Any:
    return sign * points[_VALUE, p] + points[SHIFT, p]


@inlined
def _highest(points: Any, count: int, sign: float) -> float:
    highest = -np.inf
    for p in range(count):
        highest = max(highest, _height(points, p, sign))
    return highest


@inlined
def _earliest(points: Any, count: int, sign: float, bound: float) -> int:
    """Return the earliest point whose height is at least `bound`, or −1."""
    earliest = -1
    for p in range(count):
        is_earlier = earliest < 0 or points[TIME, p] < points[TIME, earliest]
        if is_earlier and _height(points, p, sign) >= bound:
            earliest = p
    return earliest


@inlined
def _choose_steps(points: Any, links: Any, count: int, goal: Any, chosen: Any, ranks: Any) -> None:
    """Set `chosen` to the ends of the eight steps to halve next, with 0 where there are fewer.

    A step may matter if (bound − a)(bound − b) < (margin · deviation)², for the heights a and b of
    its ends. The order only decides how much work is wasted.
    """
    kind, sign, bound, margin, latest = goal
    chosen[:] = 0
    ranks[:] = np.inf
    for p in range(1, count):
        if not points[DEPTH, p] or points[TIME, p] > latest:
            continue
        left = max(bound - sign * points[_VALUE, links[_PREVIOUS, p]] - points[SHIFT, p], 0.0)
        right = max(bound - _height(points, p, sign), 0.0)
        allowed = (margin * points[DEVIATION, p]) ** 2
        if left * right >= allowed:
            continue
        if kind == MAXIMUM:  # first the step that would still matter at the highest bound
            rank = left + right - np.sqrt((left - right) ** 2 + 4 * allowed)
        elif kind == CROSSING:  # first the one that is most likely to reach the level
            rank = left * right / allowed
        else:
            rank = points[TIME, p]
        place = PANEL_WIDTH
        while place and rank < ranks[place - 1]:
            place -= 1
            if place + 1 < PANEL_WIDTH:
                ranks[place + 1] = ranks[place]
                chosen[place + 1] = chosen[place]
        if place < PANEL_WIDTH:
            ranks[place] = rank
            chosen[place] = p


@inlined
def _passage_time(points: Any, links: Any, p: int, sign: float, bound: float) -> Any:
    """Return the time at which the line from the point before `p` reaches the bound."""
    if p < 0:
        return np.inf
    q = links[_PREVIOUS, p]
    if not p or points[SHIFT, q] == -np.inf:
        return points[TIME, p]
    before = _height(points, q, sign)
    share = (bound - before) / (_height(points, p, sign) - before)
    return points[TIME, q] + share * (points[TIME, p] - points[TIME, q])


@compiled(
    kind=int64,
    values=reads(float64, 2),
    signs=reads(float64, 2),
    levels=reads(float64, 1),
    margins=reads(float64, 1),
    grid=reads(float64, 2),
    grid_factor=reads(float64, 1, "C"),
    hurst=float64,
    nodes=reads(float64, 1),
    weights=reads(float64, 1),
    tolerance=float64,
    seed=uint64,
    streams=reads(int64, 1),
    samples=reads(int64, 1),
    limit=int64,
    out=writes(float64, 2),
    drawn=writes(int64, 1),
)
def search(
    kind: int,
    values: Any,
    signs: Any,
    levels: Any,
    margins: Any,
    grid: Any,
    grid_factor: Any,
    hurst: float,
    nodes: Any,
    weights: Any,
    tolerance: float,
    seed: int,
    streams: Any,
    samples: Any,
    limit: int,
    out: Any,
    drawn: Any,
) -> int:
    """Search each path, and return the first that needs over `limit` midpoints, or else −1.

    Row i of `values` is a path at the points of `grid`, which has the rows `TIME` to `SCALE`. Its
    searches k share their midpoints, of which it gets `drawn[i]`. Each looks at signs[i, k] times
    the path, and sets out[i, k] to the maximum of that, or to a time at which it reaches
    signs[i, k] · levels[k]: the first for `PASSAGE`, any for `CROSSING`, and inf if there is none.
    """
    known = grid.shape[1]
    capacity = known + limit
    points = np.zeros((_FIELDS, capacity))
    links = np.zeros((2, capacity), np.int64)
    size = _panel_entries(capacity - 1, len(nodes)) - len(grid_factor)
    factor = grid_factor, np.empty(size)  # only the part that is written takes memory
    scratch = np.empty((len(nodes) + capacity) * PANEL_WIDTH)
    work = address(scratch)
    chosen = np.empty(PANEL_WIDTH, np.int64)
    ranks = np.empty(PANEL_WIDTH)
    law = hurst, nodes, weights, tolerance

    for i in range(len(values)):
        key = sample_key(seed, streams[i], samples[i])
        for p in range(known):
            for field in range(len(grid)):
                points[field, p] = grid[field, p]
            points[_VALUE, p] = values[i, p]
            links[_PREVIOUS, p] = max(p - 1, 0)
            links[_START, p] = max(p - 1, 0)
        count = known
        for k in range(len(levels)):
            sign = signs[i, k]
            while True:
                bound = sign * levels[k]
                latest = np.inf
                if kind == MAXIMUM:
                    bound = _highest(points, count, sign)
                    out[i, k] = bound
                else:
                    reached = _earliest(points, count, sign, bound)
                    out[i, k] = _passage_time(points, links, reached, sign, bound)
                    if reached >= 0:
                        latest = points[TIME, reached] if kind == PASSAGE else -np.inf
                goal = kind, sign, bound, margins[k], latest
                _choose_steps(points, links, count, goal, chosen, ranks)
                if not chosen[0]:
                    break
                if count + PANEL_WIDTH > capacity:
                    return i
                if count == known:
                    _whiten_grid(points, known, factor, len(nodes), work)
                for lane in range(PANEL_WIDTH):
                    _split(points, links, chosen[lane], count + lane, hurst)
                panel = _panel_at(factor, count - 1, len(nodes))
                _fill_covariances(points, links, count + PANEL_WIDTH, law, work, panel)
                _solve(factor, count - 1, len(nodes), panel)
                scales = advance(address(points[SCALE]), count)
                _finish_panel(panel, len(nodes) + count - 1, scales)
                count += PANEL_WIDTH
                _draw_values(
                    points, links, count, key, advance(panel, len(nodes) * PANEL_WIDTH), work
                )
        drawn[i] = count - known
    scratch[0] = factor[1][0]  # keeps both arrays alive while the pointers are in use
    return -1
