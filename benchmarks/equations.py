"""`SDE` beside stochastic-rs, which uses Euler's scheme; and its cost on harder equations."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")  # before they are loaded

from collections.abc import Callable

import numpy as np
from stochastic_rs import PyFgbm, PyFou

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores, race

STEPS = 1024
PATHS = 2**14
FEW_PATHS = 2**9
REVERTING = dfbm.SDE(lambda t, x: -x, 1, 0)
GEOMETRIC = dfbm.SDE(0, lambda t, x: x, 1)


def noise(hurst: float, paths: int, order: int = 0) -> dfbm.Ensemble:
    return dfbm.Ensemble(hurst, paths, steps=STEPS, order=order, seed=1)


def solving(equation: dfbm.SDE, hurst: float, paths: int, order: int = 0) -> Callable[[], object]:
    return lambda: noise(hurst, paths, order).map(equation).to_numpy()


def beside(name: str, equation: dfbm.SDE, hurst: float, peer: object) -> list[str]:
    actions = {str(order): solving(equation, hurst, PATHS, order) for order in (0, 64)}
    times = race(actions | {"peer": lambda: peer.sample_par(PATHS)}, rounds=9)
    cells = [
        f"{times[key] / PATHS * 1e6:.1f} µs ({times['peer'] / times[key]:.2f}×)" for key in actions
    ]
    return [name, *cells, f"{times['peer'] / PATHS * 1e6:.1f} µs"]


def geometric_error(hurst: float) -> str:
    ensemble = noise(hurst, FEW_PATHS)
    errors = ensemble.map(GEOMETRIC).to_numpy() / np.exp(ensemble.to_numpy()) - 1
    return f"{np.abs(errors).max():.0e}"


def reverting_error(theta: float) -> str:
    ensemble = noise(0.3, 32)
    exact = dfbm.derived.ornstein_uhlenbeck(ensemble, theta=theta).values[0]
    errors = ensemble.map(reverting(theta)).to_numpy() - exact
    return f"{np.abs(errors).max() / exact.std():.0e}"


def reverting(theta: float) -> dfbm.SDE:
    return dfbm.SDE(lambda t, x: -theta * x, 1, 0)


def harder_rows() -> list[list[str]]:
    cases = {f"dX = X dB, H = {h}": (GEOMETRIC, h, geometric_error(h)) for h in (0.7, 0.3, 0.05)}
    for theta in 1, 1e3, 1e6, 1e9:
        name = f"dX = −θX dt + dB, θ = {theta:g}"
        cases[name] = (reverting(theta), 0.3, reverting_error(theta))
    oscillator = dfbm.SDE(lambda t, x: (x[1], -x[0]), (0, 1), (0, 0))
    with_arrays = dfbm.SDE(lambda t, x: np.array([x[1], -x[0]]), (0, 1), (0, 0))
    cases["an oscillator, whose drift is a tuple"] = (oscillator, 0.3, "")
    cases["the same with a new array"] = (with_arrays, 0.3, "")
    actions = {name: solving(case[0], case[1], FEW_PATHS) for name, case in cases.items()}
    times = race(actions | {"noise": noise(0.3, FEW_PATHS).to_numpy}, rounds=3)
    return [[name, f"{times[name] / times['noise']:,.1f}", case[2]] for name, case in cases.items()]


def main() -> None:
    fou = PyFou(0.3, 1.0, 0.0, 1.0, STEPS + 1, 0.0, 1.0, seed=1)
    fgbm = PyFgbm(0.7, 0.0, 1.0, STEPS + 1, 1.0, 1.0, seed=1)
    with on_cores(1):
        rows = [
            beside("dX = −X dt + dB, H = 0.3", REVERTING, 0.3, fou),
            beside("dX = X dB, H = 0.7", GEOMETRIC, 0.7, fgbm),
        ]
        harder = harder_rows()
    parts = [
        table(["a path of", "order 0", "order 64", "stochastic-rs"], rows),
        table(["equation", "time ÷ that of drawing the noise", "largest relative error"], harder),
        machine("numpy", "numba", "stochastic-rs"),
    ]
    publish("reference/equations.md", "speed", "\n\n".join(parts))


if __name__ == "__main__":
    main()
