"""Decide, in one streaming pass, whether paths follow their law."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dfbm.compute.labels import as_drawn, is_own, recorded_noise
from dfbm.compute.summaries import Source, one_pass
from dfbm.files.head_sample import HeadSample, Provenance
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.composed import Truncated
from dfbm.laws.law import ConstantHurst
from dfbm.laws.observations import ELAPSED, Given, check_given, snapped
from dfbm.laws.process import Process
from dfbm.laws.registry import process_for
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import HurstPerSample
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_flag, check_real
from dfbm.model.formatting import counted
from dfbm.verification.conditional_law import (
    Centring,
    ConditionalLaw,
    left_random,
    on_own_clock,
    require_within_limits,
)
from dfbm.verification.hypothesis import (
    Marginal,
    NullHypothesis,
    check_sigma,
    claimed_hurst_kind,
    claimed_law,
    claimed_process,
    with_sample_hursts,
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
        return check_given(given, times, paths.sizes.get("component", 0))
    if (found := Given.from_attributes(paths.attrs)) and found.fitted and not clocked:
        raise ValueError(
            f"these are a fit's samples, whose law needs their coordinate {ELAPSED!r}: pass them "
            "as an xarray object that has it"
        )
    return found


def _row_of(given: Given, strand: Marginal, paths: xr.DataArray) -> int:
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


def centring_of(judge: Judge, strand: Marginal, paths: xr.DataArray) -> Centring:
    law = judge.law
    assert isinstance(law, ConditionalLaw)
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


def conditioned_trial(trial: Settings, given: Given, lowest_hurst: float) -> Settings:
    """Return the settings for only those times that the observations leave random."""
    claim = trial.claim
    if claim.sigma != 1:
        raise ValueError("given does not go with sigma")
    if claim.origin is not None:
        raise ValueError("given does not go with relative")
    every = trial.times
    require_within_limits(given, len(every))
    given.require_possible(claim.process.variance(lowest_hurst, given.times))
    random = left_random(claim.prior(lowest_hurst), given, every)
    if not random.any():
        raise ValueError("these paths are given at all their times, so nothing is left to judge")
    errors = None if trial.time_errors is None else trial.time_errors[random]
    claim = replace(claim, random_times=every[random])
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


def _require_testable(
    claim: NullHypothesis, marginals: list[Marginal], times: Array, all_times: bool
) -> None:
    """Refuse options that the tests lack for this law, and a covariance that is none."""
    if claim.hurst_per_sample and (all_times or claim.sigma is None):
        option = "all_times" if all_times else "sigma fit"
        raise ValueError(f"H along 'sample' does not go with {option}")
    if isinstance(claim.process, UserProcess):
        for hurst in dict.fromkeys(marginal.hurst for marginal in marginals):
            claim.process.check(hurst, times)


def _examine(
    trial: Settings,
    by_hurst: list[list[Marginal]],
    chunks: Source,
    recordings: list[HeadSample],
    template: xr.DataArray,
    progress: bool | None,
) -> tuple[dict[int, Judge], list[tuple[Verdict, Statistics]]]:
    """The pass: each strand's judge, by its place, and then what they find."""
    claim = trial.claim
    marginals = [marginal for group in by_hurst for marginal in group]
    with one_blas_thread():  # the matrices are small
        judges = {
            place: Judge.prepare(trial, h, recordings[place] if recordings else None)
            for place, h, _ in marginals
        }
    groups = [[(s.place, judges[s.place].probe) for s in group] for group in by_hurst]
    standardisers = {
        place: Standardiser(claim, claim.claimed.hursts, trial.times, judge.resolution, judge.probe)
        for place, judge in judges.items()
        if claim.hurst_per_sample
    }
    centrings = {
        s.place: centring_of(judges[s.place], s, template) for s in marginals if claim.given
    }
    paired, relative = claim.noise.paired, trial.relative
    work = Measure(groups, chunks.samples, chunks.chunk, paired, relative, standardisers, centrings)
    totals = one_pass(chunks, work, "verifying", progress).each
    if not totals[0].count:
        raise ValueError("cannot judge antithetic paths without any even-numbered sample")
    found, sums = [], iter(totals)
    with one_blas_thread():
        for group in by_hurst:
            theirs = [judges[strand.place] for strand in group], [next(sums) for _ in group]
            found += verdicts_of(group, *theirs)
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
    kind = claimed_hurst_kind(paths, hurst, along)
    if kind is HurstPerSample and hurst is not None:
        chunks = (opened := with_sample_hursts(opened, hurst)).source()
    read = opened.provenance(paths)
    grid, recordings, errors = read.times, read.recordings, read.time_errors
    if all_times and len(grid) > MAX_ALL_TIMES:
        raise ValueError(f"all_times is limited to {MAX_ALL_TIMES:,} times, got {len(grid):,}")
    if relative and len(grid) < 2:
        raise ValueError("relative needs paths of at least 2 values, but these have 1")
    same_start = all(recording.same_start for recording in recordings)
    origin = float(grid[0]) if relative else None
    processes = claimed_process(paths.attrs, against, named, attached)
    if increments and processes.claimed.random_start:  # their sums lack its start
        origin = 0.0
    observed = given_in(paths, given, grid, clocked)
    if observed:
        grid = _aligned(grid, observed.times)
    law, groups = claimed_law(
        opened,
        paths,
        grid,
        kind=kind,
        process=processes.claimed,
        hurst=hurst,
        correlation=correlation,
        given=observed,
    )
    drawn = as_drawn(ConstantHurst(processes.drawn, ()), paths.attrs)
    claim = NullHypothesis(
        claimed=law,
        against=processes.against,
        own=is_own(paths.attrs),
        noise=recorded_noise(paths.attrs),
        series=drawn if isinstance(drawn, Truncated) else None,
        sigma=scale,
        origin=origin,
        restarted=same_start and not is_own(paths.attrs),
        listed_times=times is not None,
        stated_times=times is not None or read.dated or (horizon is None and not read.assumed),
    )
    each = [marginal for group in groups for marginal in group]
    _require_testable(claim, each, grid, all_times)
    # The test of each sample's own H, and that of the correlations, have shares of their own.
    laws = len(each) * (2 if claim.hurst_per_sample else 1)
    laws += sum(len(group) > 1 for group in groups)
    epsilon = float(np.finfo(paths.dtype).eps)
    trial = Settings(
        claim=claim,
        times=grid,
        time_errors=errors,
        epsilon=epsilon,
        samples=chunks.samples,
        all_times=all_times,
        alpha=alpha,
        laws=laws,
        varying=claim.hurst_varies,
        relative=relative,
        hurst_per_sample=claim.hurst_per_sample,
    )
    if observed:
        trial = conditioned_trial(trial, observed, min(marginal.hurst for marginal in each))
    claim = trial.claim
    judges, found = _examine(trial, groups, chunks, recordings, paths, progress)
    paired, count = claim.noise.paired, found[0][1].sums.count
    places = [strand.place // len(groups[0]) for strand in each]
    verdicts = tuple(disowned(v, p, foreign) for (v, _), p in zip(found, places, strict=True))
    notes = _notes(
        paired,
        read,
        [judges[strand.place] for strand in each],
        verdicts,
    )
    if isinstance(processes.drawn, UserProcess) and claim.process != processes.drawn:
        notes += (f"they were drawn from another covariance, named {processes.drawn.label}",)
    with_brownian = np.array_equal(template.attrs.get("with_brownian", 0), 1)
    if with_brownian and len({strand.hurst for strand in each}) > 1:
        notes += (_EACH_ALONE,)
    if known := len(grid) - len(trial.times):
        notes += (_FIXED.format(times=counted(known, "time")),)
    plain = not claim.hurst_varies and each[0].component is None
    shown = f",\nas at H = {each[0].hurst:.3g}" * claim.hurst_per_sample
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
