"""Whether the two errors of rough Bergomi's smile cover what they claim to."""

import warnings

import numpy as np
import xarray as xr

import dfbm
from benchmarks.publish import publish, table

MATURITIES = np.array([1 / 52, 0.25, 2])
STRIKES = np.linspace(-3, 2, 11) * 0.2 * np.sqrt(MATURITIES)[:, None]  # in deviations, at 20%
MODELS = [
    (0.01, 1.5, -1.0, 0.04),
    (0.04, 2.6, -0.8, 0.04),
    (0.07, 1.9, -0.9, lambda t: 0.02 + 0.04 * (1 - np.exp(-3 * t))),
    (0.1, 0.2, -0.3, 0.04),
    (0.1, 4.0, -0.5, 0.04),
    (0.13, 1.2, 0.0, lambda t: np.where(t < 0.1, 0.08, 0.03)),
    (0.15, 1.5, 0.5, 0.04),
    (0.3, 2.0, -0.7, 0.04),
    (0.5, 0.6, -0.3, 0.04),
]
STEPS = (16, 128, 512, 2048)
FINEST = 8192
SEEDS = 100
SIZES = (2**10, 2**14)


def smile(model: dfbm.RoughBergomi, samples: int, steps: int, seed: int) -> xr.Dataset:
    return model.smile(MATURITIES, STRIKES, samples=samples, steps=steps, seed=seed, progress=False)


def sampling_misses(model: dfbm.RoughBergomi, samples: int, truth: xr.DataArray) -> str:
    """Return how often a priced volatility is over 2 and over 4 standard errors from the truth."""
    runs = xr.concat([smile(model, samples, 32, seed) for seed in range(SEEDS)], "seed")
    errors = (abs(runs["volatility"] - truth) / runs["volatility_stderr"]).values
    errors = errors[np.isfinite(errors)]
    return f"{np.mean(errors > 2):.1%}, {np.mean(errors > 4):.2%}"


def bias_columns(model: dfbm.RoughBergomi) -> list[str]:
    """Return how often the whole error misses the finest grid, and by how much the bias exceeds."""
    finest = smile(model, 2**17, FINEST, 0)
    misses = []
    ratios = []
    for steps in STEPS:
        run = smile(model, 2**17, steps, steps)
        distance = abs(run["volatility"] - finest["volatility"]).values
        stderr = np.hypot(run["volatility_stderr"], finest["volatility_stderr"]).values
        bias = run["volatility_bias"].values
        misses += list((distance > bias + 2 * stderr)[np.isfinite(distance)])
        ratios += list((bias / distance)[distance > 5 * stderr])
    low, middle = np.quantile(ratios, [0, 0.5])
    return [f"{sum(misses)} of {len(misses)}", f"{middle:.1f} ({low:.1f})"]


def main() -> None:
    warnings.simplefilter("ignore")  # of the strikes that are too far out, which are left out
    rows = []
    for hurst, eta, rho, curve in MODELS:
        model = dfbm.RoughBergomi(hurst, eta, rho, curve)
        name = f"{hurst}, {eta}, {rho}" + (", a curve" if callable(curve) else "")
        truth = smile(model, 2**21, 32, SEEDS)["volatility"]
        rows.append(
            [name, *(sampling_misses(model, n, truth) for n in SIZES), *bias_columns(model)]
        )
        print(rows[-1], flush=True)
    header = [
        "H, η, ρ",
        *(f"{samples:,} samples: past 2, 4 standard errors" for samples in SIZES),
        "past the whole error",
        "bias ÷ distance: median (least)",
    ]
    publish("reference/rough-bergomi.md", "accuracy", table(header, rows))


if __name__ == "__main__":
    main()
