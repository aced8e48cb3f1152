"""Decide, in one streaming pass, whether paths follow their law."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dfbm.compute.summaries import Source, one_pass
from dfbm.files.head_sample import HeadSample, Provenance
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.conditioned import ELAPSED, Given, checked_given, require_possible, snapped
from dfbm.laws.process import Embeddable, Process
from dfbm.laws.registry import process_for
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_flag, check_real
from dfbm.model.formatting import counted
from dfbm.verification.conditional_law import (
    Centring,
    Conditioned,
    left_random,
    on_own_clock,
    require_within_limits,
)
from dfbm.verification.hypothesis import (
    NullHypothesis,
    Strand,
    Strands,
    check_sigma,
    claimed_along,
    relabelled,
)
from dfbm.verification.per_sample_hurst import Standardiser
from dfbm.verification.power import COARSE, remedy
from dfbm.verification.probes import MAX_ALL_TIMES
from dfbm.verification.report import Report, Verdict
from dfbm.verification.statistics import Statistics, report_dataset
from dfbm.verification.sums import Measure
from dfbm.verification.verdicts import Judge, Settings, disowned, heeded, verdicts_of

# Which observations the paths are claimed to be conditioned on.


def given_in(paths: xr.DataArray, given: Any, times: Array, clocked: bool) -> Given | None:
    """As the caller says, or else as the data do."""
    if given is not None:
        return checked_given(given, times, paths.sizes.get("component", 0))
    if (found := Given.among(paths.attrs)) and found.fitted and not clocked:
        raise ValueError(
            f"these are a fit's samples, whose law needs their coordinate {ELAPSED!r}: pass them "
            "as an xarray object that has it"
        )
    return found


def _row_of(given: Given, strand: Strand, paths: xr.DataArray) -> int:
    """Of the values that belong to this component."""
    if len(given.values) == 1:
        return 0
    labels = np.ravel(paths["component"]).tolist() if "component" in paths.coords else []
    if paths.sizes.get("component") == len(given.values) and not {*labels} <= {*range(len(labels))}:
        return labels.index(strand.component)
    label = labels[0] if strand.component is None and labels else strand.component
    if label not in range(len(given.values)):
        raise ValueError("cannot tell which given values are these paths': keep `component`")
    return int(label)


def centring_of(judge: Judge, strand: Strand, paths: xr.DataArray) -> Centring:
    law = judge.law
    assert isinstance(law, Conditioned)
    row, trial = _row_of(law.given, strand, paths), judge.trial
    return Centring.of(law, row, trial.every, trial.epsilon, judge.resolution)


def _aligned(times: Array, observed: Array) -> Array:
    """The paths' times, with an observation's own in place of one that differs only by rounding.

    Each observation takes at most one time, as it does when paths are drawn.
    """
    nearest = snapped(observed, times)
    moved = (nearest != observed) & ~np.isin(nearest, observed)
    aligned = times.copy()
    aligned[times.searchsorted(nearest[moved])] = observed[moved]
    return aligned


def conditioned_trial(trial: Settings, given: Given, strands: Strands) -> Settings:
    """At the times that the observations leave random."""
    claim, hursts = trial.claim, {strand.hurst for strand in strands.each}
    noisy = strands.correlated and given.noise.any()
    clashes = {
        "sigma": claim.sigma != 1,
        "relative": claim.origin is not None,
        "H along 'sample'": strands.along == "sample",
        "correlation, unless it is exact and H is shared": strands.joint or noisy,
    }
    for other in (name for name, clash in clashes.items() if clash):
        raise ValueError(f"given does not go with {other}")
    every = _aligned(trial.times, given.times)
    require_within_limits(given, len(every))
    if claim.steps and not np.isin(given.times, np.append(0, every)).all():
        raise ValueError("with H along 't', the given times must be among those of the paths")
    require_possible(given, claim.process.variance(min(hursts), given.times))
    if not (random := left_random(claim.law(min(hursts)), given, every)).any():
        raise ValueError("these paths are given at all their times, so nothing is left to judge")
    errors = None if trial.time_errors is None else trial.time_errors[random]
    claim = replace(claim, given=(given, every[random]))
    return replace(
        trial, claim=claim, times=every[random], time_errors=errors, varying=True, every=every
    )


_UNTIMED = "no times were given, so they were taken as even up to 1 (--horizon, --times)"
_DATED = "dates have no unit, so they were scaled to end at 1 (--horizon, --sigma fit)"
_PREDICTABLE = (
    "most steps follow from the others to within rounding, so an error in single steps may not show"
)
_FIXED = (
    "the count above leaves out {times} at which the value is given or must be 0; the paths were "
    "checked against those values too"
)
_EACH_ALONE = (
    "each H was tested alone, without the Brownian motion; the law of two H with each other was "
    "not tested, and need not be exact"
)


def _notes(
    paired: bool, read: Provenance, judges: list[Judge], verdicts: Sequence[Verdict]
) -> tuple[str, ...]:
    notes = []
    if paired:
        notes.append("the even samples were tested, and the odd ones compared with them")
    if read.assumed and not all(verdict.passed for verdict in verdicts):
        notes.append(_DATED if read.dated else _UNTIMED)
    for judge, verdict in zip(judges, verdicts, strict=True):
        resolution = judge.resolution
        if resolution.coarseness > 0.01 and not verdict.obstacle:
            note = f"the tests allow for rounding to {resolution.rounding}"
            if resolution.coarseness > COARSE:
                note += f", which blurs single steps; {remedy(resolution)} would show them"
            notes.append(note)
        elif verdict.passed and judge.probe.resolved < 0.5 and not judge.trial.claim.truncated:
            notes.append(_PREDICTABLE)
        alike = judge.probe.run > 1 and judge.probe.chance > -math.log(judge.trial.samples)
        if verdict.passed and alike:
            notes.append("many of these paths are equal by chance, so a few copies would not show")
    return tuple(dict.fromkeys(notes))


def _claim_for(
    strands: Strands, claim: NullHypothesis, times: Array, all_times: bool
) -> NullHypothesis:
    """Refuse what does not go with the way in which H varies."""
    along, process = f"H along {strands.along!r}", claim.process
    mixed = strands.joint
    if (mixed or strands.along == "t") and not isinstance(process, Embeddable):
        raise ValueError(
            f"{'correlation with ' * mixed}{along} does not go with process {process.label!r}"
        )
    if strands.along == "sample" and (all_times or claim.sigma is None):
        raise ValueError(f"{along} does not go with {'all_times' if all_times else 'sigma fit'}")
    if isinstance(process, UserProcess):
        for hurst in dict.fromkeys(strand.hurst for strand in strands.each):
            process.check(hurst, times)
    if strands.along == "t" and strands.varying is not None:
        return replace(claim, steps=(np.append(0.0, times[times > 0]), strands.varying))
    return claim


def _examine(
    trial: Settings,
    strands: Strands,
    chunks: Source,
    recordings: list[HeadSample],
    template: xr.DataArray,
    progress: bool | None,
) -> tuple[dict[int, Judge], list[tuple[Verdict, Statistics]]]:
    """The pass: each strand's judge, by its place, and then what they find."""
    claim, varying = trial.claim, strands.varying
    with one_blas_thread():  # the matrices are small
        judges = {
            place: Judge.prepare(trial, h, recordings[place] if recordings else None)
            for place, h, _ in strands.each
        }
    groups = [[(s.place, judges[s.place].probe) for s in group] for group in strands.groups]
    standardisers = {
        place: Standardiser(claim, varying, trial.times, judge.resolution, judge.probe)
        for place, judge in judges.items()
        if strands.along == "sample" and varying is not None
    }
    centrings = {
        s.place: centring_of(judges[s.place], s, template) for s in strands.each if claim.given
    }
    paired, relative = claim.recipe.noise.paired, trial.relative
    work = Measure(groups, chunks.samples, chunks.chunk, paired, relative, standardisers, centrings)
    totals = one_pass(chunks, work, "verifying", progress).each
    if not totals[0].count:
        raise ValueError("cannot judge antithetic paths without any even-numbered sample")
    found, sums = [], iter(totals)
    with one_blas_thread():
        for group in strands.groups:
            theirs = [judges[strand.place] for strand in group], [next(sums) for _ in group]
            found += verdicts_of(strands, group, *theirs)
    if claim.given:
        found = [
            (heeded(verdict, evidence.sums, trial.every, trial.times), evidence)
            for verdict, evidence in found
        ]
    return judges, found


def verify(
    source: Any,
    *,
    hurst: Any = None,
    process: str | Process | None = None,
    sigma: float | str = 1.0,
    relative: bool = False,
    against: str | None = None,
    alpha: float = 1e-3,
    all_times: bool = False,
    times: Any = None,
    horizon: float | None = None,
    increments: bool = False,
    transpose: bool = False,
    variable: str | None = None,
    path_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    progress: bool | None = None,
    along: str | None = None,
    correlation: Any = None,
    given: Any = None,
) -> Report:
    """Test whether paths follow their law, in one pass and in memory independent of their number.

    Parameters
    ----------
    source : store, Ensemble, xarray object, array or file
        An Ensemble is drawn and tested with nothing stored.
    hurst : float or sequence, optional
        The H that the data claim. Needed if they do not say.
    process : str or Process, optional
        The process that they claim to be. Unset: what dfbm's own data say, and else fBm. A store
        of your own process needs it.
    sigma : float or "fit"
        The paths are this many times the process. With "fit", any one scale for each H will do.
    relative : bool
        Measure each path from its first point, so that it may start anywhere.
    against : {"method", "process"}, optional
        The law that the sampling method promises (the default for dfbm's data), or the true
        process (the default for other data). They differ only for `strong` and `weak`.
    alpha : float
        The most that the probability of a false alarm may be, over all checks and H.
    all_times : bool
        Test the covariance between all times (at most 4,097), not a spread of them.
    times, horizon, increments, transpose, variable : optional
        How to read other tools' data: their times, or the end of their even grid; whether they
        are increments; whether paths run down the columns; which variables or columns hold
        them.
    path_column, time_column, date_format : str, optional
        For a table whose columns do not have the usual names: the one that names each row's path,
        the one of the times ("none" to count the rows), and the spelling of its dates.
    progress : bool, optional
        Whether to show a progress bar. Unset, it appears if the pass takes a few seconds.
    along, correlation : optional
        As for `Ensemble`, for data that do not say. With either, an array of three axes is
        (sample, component, t).
    given : optional
        As for `Ensemble`, for data that do not say. The paths are judged by the conditional law.

    Returns
    -------
    Report
        Its `outcome` is "passed", "failed" or, where rounding hides too much,
        "cannot judge". Each H is tested alone, and only the paths are: not the variable
        `brownian`, nor the law of two H with each other.

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble(0.3, 2000, steps=64, seed=1)
    >>> dfbm.verify(ensemble).passed
    True
    >>> dfbm.verify(ensemble.to_numpy(), hurst=0.35).passed
    False
    >>> dfbm.verify(100 + 3 * ensemble.to_numpy(), hurst=0.3, sigma="fit", relative=True).passed
    True
    """
    alpha, scale = check_real("alpha", alpha, 0, 1), check_sigma(sigma)
    if against is not None:
        check_choice("against", against, ("method", "process"))
    relative = check_flag("relative", relative) and not increments  # their sums start at 0 anyway
    reading = Reading(
        times=times, horizon=horizon, increments=increments, transpose=transpose, variable=variable
    )
    reading |= Reading(path_column=path_column, time_column=time_column, date_format=date_format)
    components = correlation is not None or along not in (None, "H")
    named = None if process is None else process_for(process, (), np.ones(1))
    any_start = relative or bool(named and named.random_start and not increments)
    source, clocked = on_own_clock(source)
    opened = open_paths(source, reading, relative=any_start, complete=True, components=components)
    foreign: dict[int | None, str] = {}
    chunks = opened.source(foreign=foreign, process=named)
    template = chunks.template()
    paths = template["paths"]
    attached = opened.process
    along = claimed_along(paths, hurst, along)
    if along == "sample" and hurst is not None:
        chunks = (opened := relabelled(opened, hurst)).source()
    read = opened.provenance(paths)
    grid, recordings, errors = read.times, read.recordings, read.time_errors
    if all_times and len(grid) > MAX_ALL_TIMES:
        raise ValueError(f"all_times is limited to {MAX_ALL_TIMES:,} times, got {len(grid):,}")
    if relative and len(grid) < 2:
        raise ValueError("relative needs paths of at least 2 values, but these have 1")
    same_start = all(recording.same_start for recording in recordings)
    origin = float(grid[0]) if relative else None
    claim = NullHypothesis.of(paths.attrs, against, named, scale, origin, same_start, attached)
    stated = times is not None or read.dated or (horizon is None and not read.assumed)
    claim = replace(claim, listed_times=times is not None, stated_times=stated)
    if increments and claim.process.random_start:  # their sums lack its start
        claim = replace(claim, origin=0.0)
    strands = Strands.of(opened, paths, grid, (along, hurst, correlation))
    claim, each = _claim_for(strands, claim, grid, all_times), strands.each
    # The test of each sample's own H, and that of the correlations, have shares of their own.
    laws = len(each) * (1 + (along == "sample")) + sum(len(group) > 1 for group in strands.groups)
    epsilon, varying = float(np.finfo(paths.dtype).eps), strands.varying
    trial = Settings(
        claim=claim,
        times=grid,
        time_errors=errors,
        epsilon=epsilon,
        samples=chunks.samples,
        all_times=all_times,
        alpha=alpha,
        laws=laws,
        varying=varying is not None,
        relative=relative,
        hurst_per_sample=along == "sample",
    )
    if observed := given_in(paths, given, grid, clocked):
        trial = conditioned_trial(trial, observed, strands)
    claim = trial.claim
    judges, found = _examine(trial, strands, chunks, recordings, paths, progress)
    paired, count = claim.recipe.noise.paired, found[0][1].sums.count
    places = [strand.place // len(strands.groups[0]) for strand in each]
    verdicts = tuple(disowned(v, p, foreign) for (v, _), p in zip(found, places, strict=True))
    notes = _notes(
        paired,
        read,
        [judges[strand.place] for strand in each],
        verdicts,
    )
    if isinstance(claim.recipe.process, UserProcess) and claim.process != claim.recipe.process:
        notes += (f"they were drawn from another covariance, named {claim.recipe.process.label}",)
    with_brownian = np.array_equal(template.attrs.get("with_brownian", 0), 1)
    if with_brownian and len({strand.hurst for strand in each}) > 1:
        notes += (_EACH_ALONE,)
    if known := len(grid) - len(trial.times):
        notes += (_FIXED.format(times=counted(known, "time")),)
    plain = varying is None and each[0].component is None
    shown = f",\nas at H = {each[0].hurst:.3g}" * (along == "sample")
    labels = None if plain else [verdict.label + shown for verdict in verdicts]
    dataset = report_dataset([s.hurst for s in each], [evidence for _, evidence in found], labels)
    compared = [
        evidence.count_distinct(evidence.times.searchsorted(dataset["t"].values))
        for _, evidence in found
    ]
    return Report(
        verdicts=verdicts,
        samples=count,
        against=claim.against,
        alpha=alpha,
        dataset=dataset,
        _law=str(claim),
        _notes=notes,
        _fitted=scale is None,
        _read=read.account,
        _compared=tuple(compared),
    )
