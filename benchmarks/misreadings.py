"""How often the estimators tell increments from paths: `python -m benchmarks.misreadings`.

The data are made by circulant embedding in plain NumPy. The first table calls the test that the
estimators share, which allows many seeds. The second calls the estimators themselves.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import dfbm
from benchmarks.publish import publish, table
from dfbm.files.tracks import Tracks
from dfbm.inference.increments import find_misreading

SEEDS = 200
FORM_SEEDS = 10
SIZES = [(1, 100), (1, 300), (1, 1000), (1, 10_000), (100, 10), (100, 40)]
# What the data are, whether they are passed as increments, and their values of H.
CASES = [
    ("noise", False, [0.1, 0.5, 0.7, 0.85, 0.95]),
    ("paths", True, [0.05, 0.1, 0.3, 0.5, 0.95]),
    ("paths", False, [0.05, 0.1, 0.2, 0.3, 0.5]),
    ("noise", True, [0.5, 0.7, 0.85, 0.95]),
]
FORM_CASES = [
    ("noise", False, [0.3, 0.72, 0.9]),
    ("paths", True, [0.1, 0.2, 0.7]),
    ("paths", False, [0.1, 0.15, 0.3]),
    ("noise", True, [0.5, 0.72, 0.85]),
]


def values(kind: str, hurst: float, shape: tuple[int, int], rng: np.random.Generator) -> Any:
    """Return rows of fractional Gaussian noise or of fBm, about a level of 40."""
    count, size = shape
    lags = np.arange(size + 1.0)
    power = 2 * hurst
    covariances = ((lags + 1) ** power - 2 * lags**power + abs(lags - 1) ** power) / 2
    spectrum = np.fft.fft(np.r_[covariances, covariances[-2:0:-1]]).real
    normals = rng.normal(size=(count, 2 * size)) + 1j * rng.normal(size=(count, 2 * size))
    noise = np.fft.fft(np.sqrt(spectrum / (2 * size)) * normals).real[:, :size]
    return 40 + (noise if kind == "noise" else noise.cumsum(axis=1))


def with_gaps(rows: Any, rng: np.random.Generator) -> Any:
    return np.where(rng.random(rows.shape) < 0.3, np.nan, rows)


def ragged(rows: Any, rng: np.random.Generator) -> Any:
    return [row[: rng.integers(20, len(row))] for row in rows]


def dated(frequency: str) -> Callable[[Any, Any], Any]:
    return lambda rows, _: pd.Series(rows[0], pd.date_range("1900", periods=1000, freq=frequency))


# The shape of the values, what is done to them, and the options of `fit`.
FORMS: dict[str, tuple[tuple[int, int], Callable[[Any, Any], Any], dict[str, Any]]] = {
    "1,000 values": ((1, 1000), lambda rows, _: rows, {}),
    "1,400, of which 30% are missing": ((1, 1400), with_gaps, {}),
    "business days": ((1, 1000), dated("B"), {}),
    "months": ((1, 1000), dated("MS"), {}),
    "rounded to half a step": ((1, 1000), lambda rows, _: (2 * rows).round() / 2, {}),
    "40 paths of 20 to 100": ((40, 100), ragged, {}),
    "8 of 200, `each=True`": ((8, 200), lambda rows, _: rows, {"each": True}),
    "`noise=True`": ((1, 1000), lambda rows, _: rows, {"noise": True}),
    "`drift=False`": ((1, 1000), lambda rows, _: rows - 40, {"drift": False}),
    "`log=True`": ((1, 1000), lambda rows, _: rows / 100, {"log": True}),
}


def case_name(kind: str, increments: bool) -> str:
    return f"{kind} as {'increments' if increments else 'paths'}"


def shared_test_cell(kind: str, increments: bool, hurst: float, shape: tuple[int, int]) -> str:
    rng = np.random.default_rng(1)
    misreadings = []
    for _ in range(SEEDS):
        rows = values(kind, hurst, shape, rng)
        tracks = Tracks.where(np.isfinite(rows), rows)
        misreadings.append(find_misreading(tracks, np.arange(shape[1]), increments=increments))
    hinted = [misreading for misreading in misreadings if misreading]
    clear = [misreading for misreading in hinted if misreading.is_clear]
    return f"{100 * len(hinted) / SEEDS:.0f} ({100 * len(clear) / SEEDS:.0f})"


def names_increments(estimator: Callable[..., Any], data: Any, **options: Any) -> bool:
    """Tell whether a warning or the summary names the option."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = estimator(data, progress=False, **options)
    texts = [str(result), *(str(warning.message) for warning in caught)]
    return any("increments=True" in text for text in texts)


def form_cell(form: str, kind: str, increments: bool, hursts: list[float]) -> str:
    shape, prepare, options = FORMS[form]
    if increments and "log" in options:
        return "–"
    rng = np.random.default_rng(2)
    hints = []
    for hurst in np.repeat(hursts, FORM_SEEDS):
        data = prepare(values(kind, hurst, shape, rng), rng)
        fitted = np.exp(data) if "log" in options else data
        by_fit = names_increments(dfbm.fit, fitted, increments=increments, **options)
        hints.append([by_fit, names_increments(dfbm.estimate_hurst, data, increments=increments)])
    return " / ".join(str(count) for count in np.sum(hints, axis=0))


def sizes() -> None:
    rows = []
    for kind, increments, hursts in CASES:
        for hurst in hursts:
            cells = [shared_test_cell(kind, increments, hurst, shape) for shape in SIZES]
            rows.append([case_name(kind, increments), f"{hurst:g}", *cells])
    header = ["passed", "H", *(f"{count} × {size:,}" for count, size in SIZES)]
    publish("reference/estimate-hurst.md", "misreadings", table(header, rows))


def forms() -> None:
    rows = [[form, *(form_cell(form, *case) for case in FORM_CASES)] for form in FORMS]
    header = [
        f"{case_name(kind, increments)}, H = {', '.join(map(str, hursts))}"
        for kind, increments, hursts in FORM_CASES
    ]
    publish("reference/estimate-hurst.md", "forms", table(["form", *header], rows))


if __name__ == "__main__":
    sizes()
    forms()
