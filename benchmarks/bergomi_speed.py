"""Rough Bergomi's smile beside a compiled hybrid scheme, and the cost of a calibration.

The baseline is McCrickerd and Pakkanen's kind of estimator: the hybrid scheme, antithetic pairs,
the price given the driver, and the forward price and the total variance as control variates.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

import math

import numba
import numpy as np

import dfbm
from benchmarks.hybrid import hybrid_batches
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race

HURST, ETA, RHO, XI = 0.07, 1.9, -0.9, 0.235**2
MODEL = dfbm.RoughBergomi(HURST, ETA, RHO, XI)
STEPS = 256
SAMPLES = 2**17
MATURITIES = np.array([1 / 52, 1 / 24, 1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2])
STRIKES = np.linspace(-0.4, 0.25, 21)  # at one year


@numba.njit(fastmath=True)
def _add_pairs(roots, increments, drift, maturity, log_strikes, out):
    """Set `out` to each pair's mean of 1, the two controls and the prices."""
    steps = roots.shape[1]
    strikes = np.exp(log_strikes)
    out[:] = 0
    for i in range(len(roots)):
        ito = increments[i, 0]
        mirrored_ito = -ito
        total = mirrored_total = 1.0
        for j in range(steps - 1):
            root = drift[j] * roots[i, j]
            mirrored = drift[j] / roots[i, j]
            ito += root * increments[i, j + 1]
            mirrored_ito -= mirrored * increments[i, j + 1]
            total += root * root
            mirrored_total += mirrored * mirrored
        out[i, 0] = 1
        for integral, summed in (ito, total), (mirrored_ito, mirrored_total):
            variance = XI * maturity * summed / steps
            log_forward = RHO * math.sqrt(XI * maturity) * integral - RHO**2 * variance / 2
            forward = math.exp(log_forward)
            deviation = math.sqrt((1 - RHO**2) * variance)
            out[i, 1] += (forward - 1) / 2
            out[i, 2] += (summed / steps - 1) / 2
            for k in range(len(strikes)):
                side = 1.0 if log_strikes[k] >= 0 else -1.0
                d = (log_forward - log_strikes[k]) / deviation + deviation / 2
                first = forward * math.erfc(-side * d / math.sqrt(2))
                second = strikes[k] * math.erfc(-side * (d - deviation) / math.sqrt(2))
                out[i, 3 + k] += side * (first - second) / 4


def baseline(maturities: np.ndarray, log_strikes: np.ndarray, batch: int) -> np.ndarray:
    """Return the prices and their variances, each as (maturity, strike)."""
    columns = 3 + log_strikes.shape[1]
    products = np.zeros((len(maturities), columns, columns))
    scales = ETA * math.sqrt(2 * HURST) * math.gamma(HURST + 0.5) * maturities**HURST / 2
    times = maturities[:, None] * np.arange(1, STEPS + 1) / STEPS
    drifts = np.exp(-(ETA**2) * times ** (2 * HURST) / 4)
    out = np.empty((batch, columns))
    for far, near, increments in hybrid_batches(HURST, STEPS, SAMPLES, batch):
        paths = far + near
        for row, maturity in enumerate(maturities):
            roots = np.exp(scales[row] * paths)
            _add_pairs(roots, increments, drifts[row], maturity, log_strikes[row], out)
            products[row] += out.T @ out
    coefficients = np.linalg.solve(products[:, :3, :3], products[:, :3, 3:])
    squares = products.diagonal(axis1=1, axis2=2)[:, 3:]
    residuals = squares - (coefficients * products[:, :3, 3:]).sum(axis=1)
    return np.array([coefficients[:, 0], residuals / SAMPLES**2])


def efficiency_row(name: str, maturities: np.ndarray) -> list[str]:
    strikes = STRIKES * np.sqrt(maturities)[:, None]

    def ours():
        return MODEL.smile(
            maturities, strikes, samples=SAMPLES, steps=STEPS, seed=1, progress=False
        )

    actions = {str(b): lambda b=b: baseline(maturities, strikes, b) for b in (32, 128, 512)}
    times = race(actions | {"ours": ours})
    our_time = times.pop("ours")
    their_time = min(times.values())
    surface = ours()
    prices, variances = baseline(maturities, strikes, 128)
    # The two are of one model: they differ by their errors, and by the hybrid scheme's own bias.
    assert (abs(prices - surface["price"]) < 5 * np.sqrt(variances) + 0.01 * prices).all()
    gains = variances * their_time / (surface["price_stderr"].values ** 2 * our_time)
    return [
        name,
        f"{our_time / SAMPLES * 1e6:.1f} µs",
        f"{their_time / SAMPLES * 1e6:.1f} µs",
        f"{np.exp(np.log(gains).mean()):.1f}×",
        f"{gains.min():.1f}× to {gains.max():.1f}×",
    ]


def calibration_cost(truth: tuple[float, float, float], samples: int) -> str:
    """Return the time of a calibration to noisy quotes, in surfaces."""
    model = dfbm.RoughBergomi(*truth, XI)
    strikes = STRIKES * np.sqrt(MATURITIES)[:, None]
    quotes = model.smile(MATURITIES, strikes, steps=STEPS, seed=1, progress=False).to_dataframe()
    quotes["volatility"] += np.random.default_rng(1).normal(0, 0.002, len(quotes))
    options = {"samples": samples, "steps": STEPS, "seed": 2, "progress": False}
    actions = {
        "surface": lambda: model.smile(MATURITIES, strikes, **options),
        "fit": lambda: dfbm.RoughBergomi.calibrate(quotes, XI, **options),
    }
    times = race(actions, rounds=3)
    return f"{times['fit'] / times['surface']:.1f}"


def main() -> None:
    sizes = (2**12, 2**16)
    with on_cores(1):
        smiles = [efficiency_row("T = 1", np.ones(1)), efficiency_row("8 maturities", MATURITIES)]
        costs = [
            [", ".join(map(str, truth)), *(calibration_cost(truth, size) for size in sizes)]
            for truth in [(HURST, ETA, RHO), (0.03, 2.5, -0.7), (0.3, 0.8, -0.3)]
        ]
    header = ["21 strikes at", "`smile`, a pair", "the baseline", "efficiency", "by option"]
    parts = [
        table(header, smiles),
        table(["`calibrate` ÷ `smile`, for H, η, ρ", *(f"{n:,} samples" for n in sizes)], costs),
        machine("numpy", "numba"),
    ]
    publish("reference/rough-bergomi.md", "speed", "\n\n".join(parts))


if __name__ == "__main__":
    main()
