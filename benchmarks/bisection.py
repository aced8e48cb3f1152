"""Measure how often bisection misses, by going on with ever more cautious searches.

The searches of a sample share their midpoints, so they see one path. A search has missed if a more
cautious one finds a higher maximum. A maximum is the hardest case, since every sample has steps
that come near it.
"""

import numpy as np

import dfbm
from benchmarks.publish import publish, table
from dfbm.functionals.bisection import SearchTargets, prepare, safety
from dfbm.kernels.bisection import MAXIMUM
from dfbm.laws.registry import PROCESSES

STEPS = 16
# By how many deviations each search is less cautious than the one in use. The last is the judge.
DISCOUNTS = np.array([2, 1.5, 1, 0.5, 0, -0.5])
# The process, H, the tolerance and the samples.
CASES = [
    ("fbm", 0.25, 0.15, 30_000),
    ("fbm", 0.33, 0.04, 40_000),
    ("fbm", 0.5, 1e-3, 100_000),
    ("fbm", 0.75, 1e-4, 200_000),
    ("liouville", 0.5, 1e-2, 100_000),
    ("liouville", 0.7, 1e-3, 100_000),
]


def misses(process: str, hurst: float, tolerance: float, samples: int) -> list[int]:
    """Return the number of samples in which each search but the last one misses."""
    ensemble = dfbm.Ensemble(hurst, samples, steps=STEPS, process=process, order=0, seed=1)
    search = prepare(PROCESSES[process], hurst, ensemble.times.tobytes(), tolerance, 1.0)
    upwards = np.ones((samples, len(DISCOUNTS)))
    targets = SearchTargets(upwards, np.zeros(len(DISCOUNTS)), safety(hurst) - DISCOUNTS)
    maxima, _ = search.run(
        MAXIMUM, ensemble.to_numpy(), targets, 1, np.arange(samples), np.zeros(samples, int)
    )
    return (maxima[:, :-1] < maxima[:, -1:]).sum(axis=0).tolist()


def main() -> None:
    header = ["process", "H", "`tolerance`", "samples"]
    header += [f"k − {discount:g}" if discount else "k" for discount in DISCOUNTS[:-1]]
    rows = []
    for process, hurst, tolerance, samples in CASES:
        counts = misses(process, hurst, tolerance, samples)
        rows.append(
            [process, f"{hurst:g}", f"{tolerance:g}", *map("{:,}".format, [samples, *counts])]
        )
    publish("explanation/continuous-time.md", "misses", table(header, rows))


if __name__ == "__main__":
    main()
