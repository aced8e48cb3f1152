"""The maximum of 10⁸ paths: stored by two workers, killed half way, resumed, and summarised.

At H = ½ a path is a Gaussian random walk, so the answers are known: the mean of its maximum by
Spitzer's formula, and the whole law by Lindley's recursion.
"""

import argparse
import json
import math
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, stats

import dfbm
from benchmarks.commands import Watched, watch
from benchmarks.kills import identities
from benchmarks.publish import machine, publish, table

SAMPLES = 10**8
STEPS = 1024
WORKERS = 2
QUANTILES = (0.1, 0.5, 0.99, 0.9999)
EDGES = np.linspace(0, 4, 41)
_NODES = 12  # of Gauss and Legendre, in each panel of two steps' deviations
_REACH = 8  # deviations of the whole walk, past which the maximum is never found

Survival = Callable[[ArrayLike], NDArray[np.float64]]


def spitzer_mean(steps: int) -> float:
    """Return E max(0, S₁, …, Sₙ) = Σ E Sₖ⁺ / k, for a walk whose last value has variance 1."""
    return sum(1 / math.sqrt(2 * math.pi * steps * k) for k in range(1, steps + 1))


def lindley_survival(steps: int) -> Survival:
    """Return x ↦ P(max > x) for x ≥ 0, since the maximum has the law of Wₙ = (Wₙ₋₁ + Xₙ)⁺."""
    roots, weights = np.polynomial.legendre.leggauss(_NODES)
    centres = np.arange(1, _REACH * math.sqrt(steps) + 2, 2)
    nodes = (centres[:, None] + roots).ravel()
    weights = np.tile(weights, len(centres))
    kernel = stats.norm.pdf(nodes[:, None] - nodes) * weights
    from_zero = stats.norm.sf(nodes)
    before_last = np.zeros(len(nodes))
    for _ in range(steps - 1):
        before_last = from_zero + kernel @ before_last

    def survival(x: ArrayLike) -> NDArray[np.float64]:
        scaled = np.asarray(x) * math.sqrt(steps)
        last_step = stats.norm.pdf(scaled[..., None] - nodes) * weights
        return np.asarray(stats.norm.sf(scaled) + last_step @ before_last)

    return survival


def _cost_row(name: str, run: Watched) -> list[str]:
    peaks = [f"{peak / 1e6:.0f} MB" for peak in (run.worker_peak, run.client_peak)]
    return [name, f"{run.seconds:,.0f} s", *peaks]


def store_with_a_kill(store: Path, samples: int, steps: int) -> tuple[list[list[str]], str]:
    """Write the store in two runs. Return the rows of their costs, and what the kill lost."""
    command = ("sample", store, "--hurst", 0.5, "--samples", samples, "--steps", steps)
    options = ("--order", 0, "--seed", 1, "--map", "maximum", "--workers", WORKERS, "--json")
    plan = json.loads(watch(*command, *options, "--dry-run").output)["plan"]
    half_way = store / f"value/c/0/{(plan['chunks'] - 1) // 2}"
    killed = watch(*command, *options, kill_when=half_way.exists)
    if json.loads(watch("info", store, "--json").output)["complete"]:
        raise RuntimeError("the run ended before it could be killed: ask for more samples")
    kept = identities(store)
    begun = len(list(store.glob("value/**/*.partial")))
    resumed = watch(*command, *options)
    info = json.loads(watch("info", store, "--json").output)

    rewritten = len(kept.items() - identities(store).items())
    chunk_seconds = WORKERS * (killed.seconds + resumed.seconds) / plan["chunks"]
    text = (
        f"The store takes {info['bytes'] / 1e6:,.0f} MB, in {plan['chunks']:,} chunks of "
        f"{plan['chunk']:,} samples; the paths would have taken "
        f"{8 * (steps + 1) * samples / 1e9:,.0f} GB. The kill cost the {begun} chunks that were "
        f"under way, each at most {chunk_seconds:.1f} s of one worker's time. Of those that were "
        f"whole, {rewritten} were written again."
    )
    return [_cost_row("write, until killed", killed), _cost_row("resume", resumed)], text


def _answer_row(name: str, value: float, stderr: float, exact: float) -> list[str]:
    return [name, f"{value:.6f} ± {stderr:.6f}", f"{exact:.6f}", f"{(value - exact) / stderr:+.1f}"]


def summarise(store: Path, samples: int, steps: int) -> tuple[list[str], str]:
    """Return the row of the cost of the distribution, and the comparison with the exact law."""
    start = time.perf_counter()
    result = dfbm.distribution(store, bins=EDGES, quantiles=QUANTILES, progress=False).squeeze()
    seconds = time.perf_counter() - start
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mean = dfbm.expectation(store, progress=False).squeeze()

    survival = lindley_survival(steps)
    rows = [_answer_row("mean", float(mean["mean"]), float(mean["stderr"]), spitzer_mean(steps))]
    for q in QUANTILES:
        exact = optimize.brentq(lambda x, q=q: survival(x) - (1 - q), 0, _REACH)
        at_q = result.sel(q=q)
        value = float(at_q["quantiles"])
        rows.append(_answer_row(f"quantile {q}", value, float(at_q["quantiles_stderr"]), exact))

    tails = survival(EDGES)
    tails[0] = 1  # the first bin holds the paths that never rise above 0
    expected = -np.diff(tails)
    chi_square = samples * float(((result["probability"].values - expected) ** 2 / expected).sum())
    histogram = (
        f"Over the {len(expected)} bins from 0 to {EDGES[-1]:g}, χ² is {chi_square:.1f} "
        f"(p = {stats.chi2.sf(chi_square, len(expected)):.2f})."
    )
    answers = table(["of the maximum", "measured", "exact", "z"], rows)
    cost = ["distribution, on threads", f"{seconds:,.0f} s", "", f"{peak / 1e6:.0f} MB"]
    return cost, f"{answers}\n\n{histogram}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=lambda text: int(float(text)), default=SAMPLES)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "maxima.zarr"
        costs, loss = store_with_a_kill(store, arguments.samples, arguments.steps)
        cost, answers = summarise(store, arguments.samples, arguments.steps)
    header = ["run", "time", "largest worker", "client"]
    text = "\n\n".join([table(header, [*costs, cost]), loss, answers, machine("dask", "numba")])
    if (arguments.samples, arguments.steps) == (SAMPLES, STEPS):
        publish("reference/scale.md", "maxima", text)
    else:
        print(text)


if __name__ == "__main__":
    main()
