"""How large the causal factor will be, known without building it."""

import numpy as np

from dfbm.model import Array
from dfbm.sampling.description import Description

BLOCK = 48  # steps; then a step's own triangle and the state cost about the same
PACKED_BLOCKS = 64  # blocks that are packed together
MOST_DENSE = 16_384  # steps: a factor of 2 GiB


def interleaved(description: Description) -> int:
    """The components that share one factor."""
    return description.components if description.joint else 1


def block_rows(width: int) -> int:
    """A block holds whole steps of all `width` components."""
    return width * max(BLOCK // width, 12)


def few_entries(description: Description) -> int:
    """Up to so many, the dense factor of a law without a kernel is the quicker one."""
    return 256 * interleaved(description)


def factor_entries(times: Array, inputs: int) -> int:
    """A bound from trials, in which the rank grew with the range of scales around a block's end."""
    edges, cuts = np.append(0.0, times), np.arange(BLOCK, len(times), BLOCK)
    now, past, future = edges[cuts], edges[cuts - 3], edges[np.minimum(cuts + 3, len(times))]
    scales = np.minimum(now, times[-1] - now) / np.minimum(now - past, future - now)
    rank = np.append(10 + 3 * inputs + 2.4 * np.log2(scales), 0)
    before = np.roll(rank, 1)
    own = BLOCK * (before + inputs * (BLOCK + 8) / 2)
    return int((own + (before + inputs * BLOCK) * np.ceil(rank / 8) * 8).sum()) + len(times)


def general_entries(description: Description) -> int:
    """The same for a law without a kernel, unless its past has no low rank."""
    width, steps = interleaved(description), description.grid.steps
    if steps * width <= few_entries(description):
        return (steps * width + 64) ** 2
    kinds = 1.25 * width**2 if description.joint else 3 if description.along == "t" else 1.25
    return int(kinds * factor_entries(description.grid.times[-steps:], 1))
