"""Measure β(H): a maximum on steps of length Δ falls short of the continuous one by β Δ^H.

The maximum of a path gains β (k^H − 1) Δ^H on average, from every k-th time to all of them. Only
paths whose maximum lies well inside the horizon are counted. The others add a second term, in
proportion to Δ, which above H = ½ could hardly be told from the first.

`dfbm/laws/continuity.py` holds these figures, and the table shows them beside each other.
"""

import numpy as np

import dfbm
from benchmarks.publish import publish, table
from dfbm.laws.continuity import beta

HURSTS = [0.02, *(round(0.05 * count, 2) for count in range(1, 20))]
MARGIN = 0.15  # of the horizon, at each end
BATCH_VALUES = 2**21
# The smaller H is, the finer the grid must be before its gain follows the power law.
ROUGH = 0.22
ROUGH_RUN = {"steps": 2**18, "samples": 8_000, "stride": 16}
USUAL_RUN = {"steps": 2**14, "samples": 80_000, "stride": 32}


def measure(hurst: float, *, steps: int, samples: int, stride: int) -> tuple[float, float]:
    """Return β and its standard error."""
    ensemble = dfbm.Ensemble(hurst, samples, steps=steps, order=0, seed=round(1000 * hurst))
    gains = []
    for paths in ensemble.batches(max(1, BATCH_VALUES // steps)):
        is_inside = np.abs(paths.argmax(axis=1) / steps - 0.5) < 0.5 - MARGIN
        # The coarse grid may start at any of the first times, and each start is one more look.
        coarse = paths[is_inside, 1:].reshape(-1, steps // stride, stride).max(axis=1)
        gains.append(coarse.max(axis=1) - coarse.mean(axis=1))
    betas = np.concatenate(gains) * steps**hurst / (stride**hurst - 1)
    return float(betas.mean()), float(betas.std() / np.sqrt(len(betas)))


def main() -> None:
    rows = []
    for hurst in HURSTS:
        measured, stderr = measure(hurst, **(ROUGH_RUN if hurst < ROUGH else USUAL_RUN))
        rows.append([f"{hurst:g}", f"{measured:.4f} ± {stderr:.4f}", f"{beta(hurst):.4f}"])
    publish("explanation/continuous-time.md", "beta", table(["H", "measured", "in use"], rows))


if __name__ == "__main__":
    main()
