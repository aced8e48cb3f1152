"""The kernels behind the causal factor's entries, against mpmath."""

import mpmath
import numpy as np
import pytest

from dfbm.laws.registry import PROCESSES
from tests.oracles import PAIRS, WITH_DRIVER

EDGES = {
    "even": np.linspace(0, 1, 2**20 + 1),
    "log": np.append(0, np.geomspace(1e-30, 1, 40)),
    "wild": np.append(0, np.cumsum(10 ** np.random.default_rng(1).uniform(-13, -2, 60))),
}


def changes(pair, hurst, steps):
    """The second differences of a covariance over each pair of steps, in high precision."""
    with mpmath.workdps(110):
        at = {(t, s): pair(hurst, t, s) for t in np.unique(steps) for s in np.unique(steps)}
        rows = [[at[b, d] - at[b, c] - at[a, d] + at[a, c] for c, d in steps] for a, b in steps]
    return np.array(rows, float)


@pytest.mark.parametrize("grid", EDGES)
@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.4999999, 0.99])
@pytest.mark.subsample(3, rest="slow")
def test_each_entry_keeps_its_own_digits(grid, hurst):
    edges = EDGES[grid]
    middle = len(edges) // 2
    chosen = np.array([0, 1, middle, middle + 1, middle + 6, len(edges) - 2])
    steps = np.column_stack([edges[chosen], edges[chosen + 1]])
    block, _ = PROCESSES["fbm"].increment_block(hurst, steps, steps)
    np.testing.assert_allclose(block, changes(PAIRS["fbm"], hurst, steps), rtol=1e-13)
    for name, pair in WITH_DRIVER.items():
        block = PROCESSES[name].driver_block(hurst, steps, steps)
        # Liouville's power H + ½ is rounded, which shows beside its distance from 1.
        tolerance = 1e-12
        if name == "liouville":
            tolerance += 1e-15 / abs(hurst - 0.5)
        np.testing.assert_allclose(block, np.tril(changes(pair, hurst, steps)), rtol=tolerance)
