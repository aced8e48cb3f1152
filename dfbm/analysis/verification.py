"""Decide, in one streaming pass, whether paths follow their law."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from dfbm.analysis.bias import predict_bias
from dfbm.analysis.checks import Check, Evidence, run_checks
from dfbm.analysis.diagnosis import diagnose
from dfbm.analysis.hurst import estimate_from
from dfbm.analysis.inputs import noting_foreign, paths_source
from dfbm.analysis.laws import is_own, law_of, process_law
from dfbm.analysis.probes import MAX_ALL_TIMES, Resolution, design
from dfbm.analysis.report import Report, Verdict
from dfbm.analysis.sums import Measure, Totals
from dfbm.analysis.tables import report_dataset
from dfbm.compute.progress import progress_bar
from dfbm.compute.sources import Source
from dfbm.spectral.checks import check_choice, check_hurst, check_real

_PROCESS_NAMES = {"fbm": "fBm's R_H", "liouville": "Liouville fBm"}


def require_judgeable(noise: object, against: str | None) -> None:
    if noise == "sobol":
        raise ValueError(
            "cannot judge Sobol samples: they depend on one another by design, and the tests need "
            "independent ones. Verify the same ensemble with random noise, which shares its sampler"
        )
    if noise == "user" and against != "process":
        raise ValueError(
            "cannot judge paths drawn from your own noise, whose law dfbm does not know. "
            "If its rows are independent standard normals, verify against 'process'"
        )


def _hursts(paths: xr.DataArray, hurst: Any) -> list[tuple[int, float]]:
    """Each H to test, with its place along the H axis."""
    labels = np.atleast_1d(paths["H"].values).tolist() if "H" in paths.coords else []
    if hurst is None:
        if not labels:
            raise ValueError("hurst is needed (--hurst): these data do not say what H they claim")
        return list(enumerate(map(check_hurst, labels)))
    wanted = [check_hurst(h) for h in (hurst if np.ndim(hurst) else [hurst])]
    if wanted and all(h in labels for h in wanted):
        return [(labels.index(h), h) for h in wanted]
    if len(wanted) != (count := paths.sizes.get("H", 1)):
        among = f", or some of {labels}" if len(labels) > 1 else ""
        raise ValueError(f"hurst must be {count} value{'s' * (count > 1)}{among}, got {wanted}")
    return list(enumerate(wanted))


def _law_name(attrs: Mapping[Any, Any], against: str) -> str:
    if not is_own(attrs):
        return _PROCESS_NAMES["fbm"]
    if against == "method" and attrs["method"] != "exact":
        return f"the law of {attrs['method']} at order {attrs['order']}"
    return _PROCESS_NAMES[attrs["process"]]


def _notes(paths: xr.DataArray, passed: bool) -> tuple[str, ...]:
    notes = []
    if paths.attrs.get("noise") == "antithetic":
        notes.append("the even samples were tested, and the odd ones compared with them")
    if paths.attrs.get("times_assumed") and not passed:
        notes.append("no times were given, so they were taken as even up to 1 (--horizon, --times)")
    return tuple(notes)


def _measure(source: Source, work: Measure, progress: bool | None) -> Totals:
    with progress_bar("verifying", source.samples, show=progress) as bar:

        def counted(result: tuple[int, Totals]) -> Totals:
            bar.update(result[0])
            return result[1]

        return reduce(Totals.merge, map(counted, source.summaries(work, ("paths",))))


def _verdict(
    e: Evidence, attrs: Mapping[Any, Any], hurst: float, alpha: float, laws: int
) -> Verdict:
    checks = run_checks(e, alpha, laws)
    estimate = estimate_from(e.sums.by_time[2:], e.times, e.sums.count)
    bias, process = None, process_law(attrs, hurst)
    if is_own(attrs) and attrs["method"] != "exact":
        bias = predict_bias(law_of(attrs, hurst), process, e.times, e.sums.count)
    # A truncated law is smooth by design, so the estimate then says nothing about a failure.
    cause = diagnose(e, checks, hurst, estimate if e.law == process else None, not is_own(attrs))
    if bias and e.law == process and not all(check.passed for check in checks) and bias.dominates:
        cause = f"the bias of {attrs['method']}; method 'exact' has none"
    return Verdict(hurst, tuple(checks), estimate, bias, cause)


def _disowned(verdict: Verdict, fault: str | None) -> Verdict:
    """Samples of another seed have the right law, so only the store can tell them."""
    if fault is None:
        return verdict
    return replace(verdict, checks=(*verdict.checks, Check("origin", False, 0.0, None, fault)))


def verify(
    source: Any,
    *,
    hurst: Any = None,
    against: str | None = None,
    alpha: float = 1e-3,
    all_times: bool = False,
    times: Any = None,
    horizon: float | None = None,
    increments: bool = False,
    transpose: bool = False,
    variable: str | None = None,
    progress: bool | None = None,
) -> Report:
    """Test whether paths follow their law, in one pass and in memory independent of their number.

    Parameters
    ----------
    source : store, Ensemble, xarray object, array or file
        An Ensemble is drawn and tested with nothing stored.
    hurst : float or sequence, optional
        The H that the data claim. Needed if they do not say.
    against : {"method", "process"}, optional
        The law that the sampling method promises (the default for dfbm's data), or the true
        process (the default for other data). They differ only for `strong` and `weak`.
    alpha : float
        The most that the probability of a false alarm may be, over all checks and H.
    all_times : bool
        Test the covariance between all times (at most 4,097), not a spread of them.
    times, horizon, increments, transpose, variable : optional
        How to read other tools' data: their times, or the end of their even grid; whether they
        are increments; whether paths run down the columns; which variable holds them.
    progress : bool, optional
        Whether to show a progress bar. Unset, it appears if the pass takes a few seconds.

    Returns
    -------
    Report

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble(0.3, 2000, steps=64, seed=1)
    >>> dfbm.verify(ensemble).passed
    True
    >>> dfbm.verify(ensemble.to_numpy(), hurst=0.35).passed
    False
    """
    alpha = check_real("alpha", alpha, 0, 1)
    if against is not None:
        check_choice("against", against, ("method", "process"))
    reading = {"increments": increments, "transpose": transpose, "variable": variable}
    chunks = paths_source(source, times=times, horizon=horizon, **reading)
    chunks, foreign = noting_foreign(chunks)
    paths = chunks.template()["paths"]
    attrs, grid, own = paths.attrs, paths["t"].values, is_own(paths.attrs)
    if against == "method" and not own:
        raise ValueError("against='method' needs dfbm's own data; these name no method")
    require_judgeable(attrs.get("noise") if own else None, against)
    against = against or ("method" if own else "process")
    if all_times and len(grid) > MAX_ALL_TIMES:
        raise ValueError(f"all_times is limited to {MAX_ALL_TIMES:,} times, got {len(grid):,}")

    places, hursts = zip(*_hursts(paths, hurst), strict=True)
    laws = [(law_of if against == "method" else process_law)(attrs, h) for h in hursts]
    resolution = Resolution(2 * float(np.finfo(paths.dtype).eps), attrs.get("rounding", 0.0))
    probes = [design(law, grid, chunks.samples, resolution, all_times) for law in laws]
    antithetic = own and attrs.get("noise") == "antithetic"
    work = Measure(list(zip(places, probes, strict=True)), chunks.samples, chunks.chunk, antithetic)
    totals = _measure(chunks, work, progress).each
    if not totals[0].count:
        raise ValueError("cannot judge antithetic paths without any even-numbered sample")

    evidence = [
        Evidence(law, grid, resolution, probe, sums)
        for law, probe, sums in zip(laws, probes, totals, strict=True)
    ]
    verdicts = tuple(
        _verdict(e, attrs, h, alpha, len(hursts)) for e, h in zip(evidence, hursts, strict=True)
    )
    verdicts = tuple(_disowned(v, foreign(p)) for v, p in zip(verdicts, places, strict=True))
    notes = _notes(paths, all(verdict.passed for verdict in verdicts))
    dataset = report_dataset(hursts, evidence)
    return Report(
        verdicts, totals[0].count, against, alpha, dataset, _law_name(attrs, against), notes
    )
