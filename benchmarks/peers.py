"""dfbm beside the other samplers, on one core."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")  # before they are loaded

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import dfbm
from benchmarks.contenders import CONTENDERS, HURST, OURS, ensemble
from benchmarks.limits import least_seconds, part_costs
from benchmarks.publish import DOCS, machine, publish, table
from benchmarks.timing import on_cores, race

STEPS = (256, 1024, 16_384)
VALUES = 2**26  # in one call: 537 MB
# Slow contenders draw this many times fewer paths.
SHARE = {"fbm": 1024, "stochastic": 8, "NumPy Davies–Harte": 8}
Times = dict[int, dict[str, float]]


def per_path(steps: int) -> dict[str, float]:
    counts = {name: VALUES // steps // SHARE.get(name, 1) for name in CONTENDERS}
    times = race({name: partial(draw, steps, counts[name]) for name, draw in CONTENDERS.items()})
    return {name: times[name] / counts[name] for name in CONTENDERS}


def verdict(name: str) -> str:
    """Verify a sampler against R_H, on 10,000 paths at each of the two shorter grids."""
    for steps in STEPS[:2]:
        paths = np.asarray(CONTENDERS[name](steps, 10_000))
        (result,) = dfbm.verify(paths, hurst=HURST, progress=False).verdicts
        if not result.passed:
            failed = ", ".join(check.name for check in result.checks if not check.passed)
            return f"fails: {result.cause or failed}"
    return "passes"


def microseconds(seconds: float) -> str:
    return f"{float(f'{1e6 * seconds:.3g}'):,g} µs"


def speed_table(times: Times) -> str:
    def cell(name: str, steps: int) -> str:
        ratio = times[steps]["stochastic-rs"] / times[steps][name]
        return f"{microseconds(times[steps][name])} ({ratio:.3g}×)"

    rows = [[name, *(cell(name, steps) for steps in STEPS), verdict(name)] for name in CONTENDERS]
    header = ["sampler", *(f"{steps:,} steps" for steps in STEPS), "against R_H"]
    return table(header, rows)


def headline(times: dict[str, float]) -> str:
    """Return the README's table, of the exact samplers only."""
    exact = sorted((name for name in times if "strong" not in name), key=times.__getitem__)
    rows = [[name, microseconds(times[name])] for name in exact]
    return table(["sampler", "time"], rows)


def limit_table() -> str:
    costs = {}
    rows = []
    for steps in STEPS:
        wholes = {name: partial(CONTENDERS[name], steps, VALUES // steps) for name in OURS}
        costs[steps] = part_costs(steps, wholes)
    for name, options in OURS.items():
        cells = []
        for steps in STEPS:
            run = ensemble(steps, 1, **options)
            whole = costs[steps][name] / (VALUES // steps)
            least = least_seconds(costs[steps], steps, run.method, run.order)
            with_memory = least + (steps + 1) * costs[steps]["value"]
            cells.append(f"{least / whole:.0%} ({with_memory / whole:.0%})")
        rows.append([name, *cells])
    middle = costs[1024]
    parts = (
        f"Alone, a normal takes {1e9 * middle['normal']:.1f} ns, the transform of 1,024 steps "
        f"{1e6 * middle['transform']:.1f} µs, and a fresh output value {1e9 * middle['value']:.1f} "
        f"ns; products run at {2e-9 / middle['multiply-add']:.0f} GFLOP/s."
    )
    return table(["sampler", *(f"{steps:,} steps" for steps in STEPS)], rows) + "\n\n" + parts


def long_path() -> str:
    from dfbm.kernels.fourier import tables

    def ours(steps: int, paths: int) -> object:
        tables.cache_clear()  # so that the whole set-up is counted
        return ensemble(steps, paths).to_numpy()

    peers = {
        name: CONTENDERS[name] for name in ("stochastic-rs", "NumPy Davies–Harte", "stochastic")
    }
    times = race({name: partial(draw, 2**20, 1) for name, draw in {"dfbm": ours, **peers}.items()})
    listed = ", ".join(f"{name} {1e3 * time:.0f} ms" for name, time in times.items())
    return f"One path of 2²⁰ steps, set-up included: {listed}."


def draw_figure(times: Times) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    names = list(CONTENDERS)[::-1]
    for axes, steps in zip(figure.subplots(1, 3, sharex=True, sharey=True), STEPS, strict=True):
        rates = [steps / times[steps][name] / 1e6 for name in names]
        bars = axes.barh(names, rates, color=["#0072B2" if n in OURS else "#999999" for n in names])
        axes.bar_label(bars, [f"{rate:.3g}" for rate in rates], padding=2, fontsize=8)
        axes.set(title=f"{steps:,} steps", xlabel="million steps a second")
        axes.margins(x=0.18)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "speed.png", dpi=110)


def main() -> None:
    with on_cores(1):
        times = {steps: per_path(steps) for steps in STEPS}
        limits = limit_table()
        long = long_path()
        speeds = speed_table(times)
    hardware = machine("numpy", "numba", "stochastic-rs", "stochastic", "fbm")
    publish("reference/performance.md", "peers", f"{speeds}\n\n{long}\n\n{hardware}")
    publish("reference/performance.md", "limits", limits)
    publish("../README.md", "speed", headline(times[1024]))
    draw_figure(times)


if __name__ == "__main__":
    main()
