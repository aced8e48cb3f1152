"""The accuracy and the speed of the fits of particle tracks, on tracks from dense factors."""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1")  # before it is loaded

import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import numpy as np

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.revision import call, server_at
from benchmarks.timing import on_cores, race
from tests.inference.likelihood import dense
from tests.inference.likelihood.tracks import simulated
from tests.inference.likelihood.tracks.simulated import CAMERA

RUNS = 200
RELEASE = "4f8bc8f"  # which has only each=True
NO_DRIFT = {"drift": False, "progress": False}
_SERVER = """
import sys, dask, dfbm, pandas
dask.config.set(num_workers=1)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


@cache
def workers() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=get_context("spawn"))


def over_seeds(run: Callable[[int], Any], count: int = RUNS) -> Any:
    return np.array(list(workers().map(run, range(count), chunksize=10)))


def p_value(make: Callable[..., Any], options: dict[str, Any], seed: int) -> float:
    return dfbm.fit(simulated.table(make(seed=seed)), progress=False, **options).p_value


def traps() -> str:
    free = partial(simulated.tracks, noise=0.3, exposure=1)
    rows = []
    for name, make, runs in [
        ("100 trapped tracks of 20 frames", partial(simulated.trapped, 100, 20), RUNS),
        ("200 of them", partial(simulated.trapped, 200, 20), RUNS),
        ("100 free tracks of 20 frames, H = 0.35", partial(free, 0.35, 100, 20), 2 * RUNS),
        ("the same, H = 0.5", partial(free, 0.5, 100, 20), 2 * RUNS),
        ("20 free tracks of 200 frames, H = 0.7", partial(free, 0.7, 20, 200), 2 * RUNS),
    ]:
        row = [name]
        for drift in True, "shared", False:
            p_values = over_seeds(partial(p_value, make, CAMERA | {"drift": drift}), runs)
            row.append(f"{np.mean(p_values < 0.01):.1%}")
        rows.append(row)
    return table(["p < 0.01", "`drift=True`", '`"shared"`', "`False`"], rows)


def line_through_msd(paths: Any) -> Any:
    """Each track's H, from a line through the logarithms of its MSD at the first four lags."""
    lags = 1, 2, 3, 4
    msd = [np.mean((paths[..., k:] - paths[..., :-k]) ** 2, axis=(1, 2)) for k in lags]
    return np.polyfit(np.log(lags), np.log(msd), 1)[0] / 2


def bound(hurst: float, noise: float, frames: int) -> float:
    """The Cramér–Rao bound on the error of H for x and y, with a known noise and exposure 1."""

    def covariance(hurst: float, sigma: float) -> Any:
        return sigma**2 * dense.step_covariance(hurst, np.arange(frames), 1, (noise / sigma) ** 2)

    changes = [(1e-4, 0), (0, 1e-4)]
    slopes = [covariance(hurst + h, 1 + s) - covariance(hurst - h, 1 - s) for h, s in changes]
    slopes = np.linalg.solve(covariance(hurst, 1), np.array(slopes) / 2e-4)
    information = np.einsum("aij,bji->ab", slopes, slopes)  # half of that, for each of two paths
    return float(np.linalg.inv(information)[0, 0] ** 0.5)


def each_track() -> str:
    rows = []
    for hurst, noise, frames in [
        (0.35, 0.5, 20),
        (0.35, 0.5, 50),
        (0.35, 0.2, 20),
        (0.35, 0.2, 50),
        (0.7, 0.5, 20),
        (0.7, 0.5, 50),
        (0.5, 1.0, 50),
    ]:
        paths = simulated.tracks(hurst, 4000, frames, noise=noise, exposure=1)
        fit = dfbm.fit(simulated.table(paths), each="track", **CAMERA, **NO_DRIFT)
        row = [f"H = {hurst}, noise {noise}, {frames} frames", f"{bound(hurst, noise, frames):.3f}"]
        for errors in fit.hurst.values - hurst, line_through_msd(paths) - hurst:
            row.append(f"{np.sqrt(np.mean(errors**2)):.3f} ({np.mean(errors):+.2f})")
        row.append(f"{np.median(fit.sigma) ** 2:.2f}")
        ends = fit.parameters.sel(parameter=["hurst", "sigma"])
        covered = (ends["low"].values <= [hurst, 1]) & (ends["high"].values >= [hurst, 1])
        rows.append(row + [f"{share:.1%}" for share in covered.mean(axis=0)])
    header = [
        "data",
        "bound",
        "error of H (bias)",
        "that of a line",
        "median D ÷ true",
        "H",
        "sigma",
    ]
    return table(header, rows)


def mixed(counts: dict[float, int], frames: int, noise: float, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    kinds = [
        simulated.tracks(hurst, count, frames, rng, noise=noise, exposure=bool(noise))
        for hurst, count in counts.items()
    ]
    return simulated.table(np.vstack(kinds))


def two_populations(noise: float, seed: int) -> list[float]:
    """Fit 500 tracks, each of which has H = 0.3 with a chance of 0.4, and otherwise H = 0.6."""
    rough = np.random.default_rng([seed, 1]).binomial(500, 0.4)
    data = mixed({0.3: rough, 0.6: 500 - rough}, 20, noise, seed)
    fit = partial(dfbm.fit, data, **NO_DRIFT, **(CAMERA if noise else {}))
    result = fit(populations="auto")
    count = len(result.fractions)
    first = (result if count == 2 else fit(populations=2)).parameters.isel(population=0)
    ends = first.sel(parameter=["fraction", "hurst", "sigma"])
    covered = (ends["low"].values <= [0.4, 0.3, 1]) & (ends["high"].values >= [0.4, 0.3, 1])
    return [count == 2, ends["estimate"].values[0] - rough / 500, *covered]


def is_split(noise: float, seed: int) -> bool:
    data = mixed({0.45: 500}, 20, noise, seed)
    fit = dfbm.fit(data, populations="auto", **NO_DRIFT, **(CAMERA if noise else {}))
    return len(fit.fractions) > 1


def populations() -> str:
    rows = []
    for name, noise in ("exact positions", 0.0), ("noise 0.3, exposure 1", 0.3):
        found, errors, *covered = over_seeds(partial(two_populations, noise)).T
        row = [name, f"{found.mean():.0%}", f"{np.sqrt(np.mean(errors**2)):.3f}"]
        row += [f"{np.mean(each):.0%}" for each in (np.abs(errors) < 0.05, *covered)]
        rows.append([*row, f"{over_seeds(partial(is_split, noise)).mean():.1%}"])
    header = ["data", "two found", "error of the fraction", "within 0.05"]
    return table([*header, "fraction", "H", "sigma", "one is split"], rows)


def changes() -> str:
    rows = []
    for name, noise, kept, count in [
        ("exact positions", 0.0, 1.0, 1000),
        ("noise 0.3, exposure 1", 0.3, 1.0, 400),
        ("the same, a tenth missing", 0.3, 0.9, 200),
    ]:
        options = NO_DRIFT | (CAMERA if noise else {})
        camera = {"noise": noise, "exposure": bool(noise)}
        paths = simulated.switching(count, [(100, 0.2, 1), (99, 0.7, 1)], **camera)
        segments = dfbm.change_points(simulated.table(paths, kept), **options)
        later = segments[segments["track"].duplicated()]
        is_near = (later["start"] - 100).abs() <= 10
        is_covered = (later["start_low"] <= 100) & (later["start_high"] >= 100)
        row = [name, *(f"{later['track'][m].nunique() / count:.1%}" for m in (is_near, is_covered))]
        for hurst in 0.2, 0.7:
            steady = simulated.table(simulated.tracks(hurst, count, 200, **camera), kept)
            sizes = dfbm.change_points(steady, **options).groupby("track").size()
            row.append(f"{(sizes > 1).mean():.1%}")
        rows.append(row)
    header = ["data", "within 10 frames", "within its interval", "split at H = 0.2", "at 0.7"]
    return table(header, rows)


def beside_release() -> str:
    options = CAMERA | NO_DRIFT
    rows = []
    with server_at(RELEASE, _SERVER) as then, tempfile.TemporaryDirectory() as folder:
        for frames, kept in (20, 1.0), (50, 1.0), (50, 0.9):
            paths = simulated.tracks(0.35, 500, frames, noise=0.5, exposure=1)
            data = simulated.table(paths, kept)
            file = str(Path(folder, "tracks.pickle"))
            data.to_pickle(file)
            call(then, f"data = pandas.read_pickle({file!r})")
            ours = partial(dfbm.fit, data, each="track", **options)
            actions = {
                "then": partial(call, then, f"dfbm.fit(data, each=True, **{options})"),
                "now": ours,
                "printed": lambda ours=ours: str(ours()),
            }
            before, now, printed = race(actions, 1).values()
            name = f"{frames} frames" + (", a tenth missing" if kept < 1 else "")
            rows.append([name, f"{before:.1f} s", f"{now:.2f} s", f"{before / now:.0f}×"])
            rows[-1].append(f"{printed:.2f} s")
    header = ["500 tracks", f"`each=True` at {RELEASE}", '`each="track"`', "speed", "and printed"]
    return table(header, rows)


def by_count() -> str:
    def switching(count: int) -> Any:
        return simulated.table(simulated.switching(count, [(100, 0.2, 1), (99, 0.7, 1)]))

    def noisy(count: int) -> Any:
        return mixed({0.3: count // 2, 0.6: count // 2}, 20, 0.3, 1)

    rows = []
    for name, run, make, count in [
        ('`each="track"`, 20 noisy frames', partial(dfbm.fit, each="track", **CAMERA), noisy, 3000),
        ("`populations=2`, the same", partial(dfbm.fit, populations=2, **CAMERA), noisy, 3000),
        ("`change_points`, 200 exact frames", dfbm.change_points, switching, 200),
    ]:
        actions = {str(n): partial(run, make(n), **NO_DRIFT) for n in (count, 10 * count)}
        few, many = race(actions, 1).values()
        rows.append([name, f"{count:,}", f"{few:.2f} s", f"{many:.1f} s", f"{many / few:.1f}×"])
    return table(["", "tracks", "time", "ten times as many", "cost"], rows)


def main() -> None:
    warnings.simplefilter("ignore")
    publish("explanation/tracks.md", "traps", traps())
    publish("explanation/tracks.md", "each_track", each_track())
    publish("explanation/tracks.md", "populations", populations())
    publish("explanation/tracks.md", "changes", changes())
    with on_cores(1), dask.config.set(num_workers=1):
        tables = beside_release(), by_count(), machine("numpy", "scipy", "numba")
    publish("reference/performance.md", "track_fits", "\n\n".join(tables))


if __name__ == "__main__":
    main()
