"""`verify`: decide, in one streaming pass, whether paths follow their law.

The steps are to open the data, state the hypothesis, design a test for each marginal, sum over the
samples, decide each test, and write the report.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dfbm.compute.labels import as_drawn, is_own, recorded_noise
from dfbm.compute.summaries import Source, one_pass
from dfbm.files.path_data import PathData, functional_of, open_paths
from dfbm.files.reading import Provenance, Reading
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.composed import Truncated
from dfbm.laws.law import ConstantHurst, SimpleLaw
from dfbm.laws.process import KnownProcess, Process
from dfbm.laws.registry import process_for
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import HurstPerSample
from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_flag, check_real
from dfbm.model.formatting import counted
from dfbm.verification.conditional_law import ConditionalLaw
from dfbm.verification.conditioned_paths import (
    ConditionalMean,
    aligned_times,
    claimed_observations,
    given_row,
    left_random,
    with_elapsed_times,
)
from dfbm.verification.design import MAX_ALL_TIMES
from dfbm.verification.hypothesis import (
    Marginal,
    NullHypothesis,
    check_sigma,
    claimed_hurst_kind,
    claimed_law,
    claimed_process,
    claimed_times,
    with_sample_hursts,
)
from dfbm.verification.per_sample_hurst import Standardiser
from dfbm.verification.power import COARSE, sufficient_digits
from dfbm.verification.report import Report, Verdict, report_dataset
from dfbm.verification.statistics import Statistics
from dfbm.verification.sums import ChunkSummariser, Measurement, Sums
from dfbm.verification.verdicts import MarginalTest, Result, Settings, decide_group

_NOTED_COARSENESS = 0.01  # the rounding step over a path's step, from which a note names it

_ANTITHETIC = "the even samples were tested, and the odd ones compared with them"
_UNTIMED = "no times were given, so they were taken as even up to 1 (--horizon, --times)"
_DATED = "dates have no unit, so they were scaled to end at 1 (--horizon, --sigma fit)"
_COUNTED = "the times have no unit, so the shortest step was taken as 1 (--horizon, --times)"
_PREDICTABLE = (
    "most steps follow from the others to within rounding, so an error in single steps may not show"
)
_EQUAL_BY_CHANCE = "many of these paths are equal by chance, so a few copies would not show"
_FIXED = (
    "the count above leaves out {times} at which the value is given or must be 0; the paths were "
    "checked against those values too"
)
_EACH_ALONE = (
    "each H was tested alone, without the Brownian motion; the law of two H with each other was "
    "not tested, and need not be exact"
)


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
    missing: Any = None,
    axes: Any = None,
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
        them. Without times, the grid ends at 1; but a process of whole times has steps of 1.
    path_column, time_column, date_format : str, optional
        For a table whose columns do not have the usual names: the one that names each row's path,
        the one of the times ("none" to count the rows), and the spelling of its dates.
    missing : number, str or a list of them, optional
        What marks a missing value, such as -99.99; or "none" if every number is a true value.
    axes : str, optional
        The names of a bare array's axes, such as "sample,component,t".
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
        `brownian`, nor the law of two H with each other, unless they are components.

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
    alpha = check_real("alpha", alpha, 0, 1)
    options = _Options(
        sigma=check_sigma(sigma),
        against=None
        if against is None
        else check_choice("against", against, ("method", "process")),
        # The sums of increments start at 0 anyway.
        relative=check_flag("relative", relative) and not increments,
        process=None if process is None else process_for(process, (), np.ones(1)),
        hurst=hurst,
        along=along,
        correlation=correlation,
        given=given,
        alpha=alpha,
        all_times=all_times,
        reading=Reading(
            times=times,
            horizon=horizon,
            increments=increments,
            transpose=transpose,
            variable=variable,
            path_column=path_column,
            time_column=time_column,
            date_format=date_format,
            missing=missing,
            axes=axes,
        ),
    )
    data = _open_data(source, options)
    hypothesis, marginals, grid = _state_hypothesis(data, options)
    settings = _choose_settings(hypothesis, marginals, grid, data, options)
    tests = _design_tests(settings, marginals, data)
    totals = _sum_paths(settings, tests, data, relative=options.relative, progress=progress)
    results = []
    with one_blas_thread():  # the matrices are small
        for group_tests, group_totals in zip(tests, totals, strict=True):
            results += decide_group(group_tests, group_totals, data.foreign_chunks)
    return _write_report(settings, results, data)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Options:
    """The arguments of `verify`, checked as far as they can be without the data."""

    sigma: float | None  # None if it is to be fitted
    against: str | None
    relative: bool
    process: KnownProcess | None
    hurst: Any
    along: str | None
    correlation: Any
    given: Any
    alpha: float
    all_times: bool
    reading: Reading


@dataclass(frozen=True, eq=False, kw_only=True)
class _Data:
    """The paths to test, and what is known of them before the pass."""

    path_data: PathData
    chunks: Source
    template: xr.Dataset  # all the labels, and no samples
    provenance: Provenance
    hurst_kind: type[SimpleLaw]  # how H varies
    attached_process: KnownProcess | None  # a user's process that came with the data
    has_elapsed_times: bool  # they are a fit's samples, at the times of their law
    foreign_chunks: dict[int | None, str]  # filled in by a pass over a store

    @property
    def paths(self) -> xr.DataArray:
        """The labels and the type of the paths."""
        return self.template["paths"]


def _open_data(source: Any, options: _Options) -> _Data:
    """Open the source, and look at its labels and its first paths."""
    if functional := functional_of(source):
        raise ValueError(
            f"these are the results of the functional {functional}, so there is no law to test. "
            "Verify the ensemble that was mapped; `dfbm repair` checks the chunks of a store"
        )
    process = options.process
    has_random_start = bool(process and process.random_start and not options.reading["increments"])
    elapsed = with_elapsed_times(source)
    path_data = open_paths(
        source if elapsed is None else elapsed,
        options.reading,
        relative=options.relative or has_random_start,
        complete=True,
        components=options.correlation is not None or options.along not in (None, "H"),
    )
    foreign_chunks: dict[int | None, str] = {}
    chunks = path_data.source(foreign=foreign_chunks, process=process)
    template = chunks.template()
    attached_process = path_data.process
    hurst_kind = claimed_hurst_kind(template["paths"], options.hurst, options.along)
    if hurst_kind is HurstPerSample and options.hurst is not None:
        path_data = with_sample_hursts(path_data, options.hurst)
        chunks = path_data.source()
    provenance = path_data.provenance(template["paths"])
    count = len(provenance.time_axis.times)
    if options.all_times and count > MAX_ALL_TIMES:
        raise ValueError(f"all_times is limited to {MAX_ALL_TIMES:,} times, got {count:,}")
    if options.relative and count < 2:
        raise ValueError("relative needs paths of at least 2 values, but these have 1")
    return _Data(
        path_data=path_data,
        chunks=chunks,
        template=template,
        provenance=provenance,
        hurst_kind=hurst_kind,
        attached_process=attached_process,
        has_elapsed_times=elapsed is not None,
        foreign_chunks=foreign_chunks,
    )


def _state_hypothesis(
    data: _Data, options: _Options
) -> tuple[NullHypothesis, list[list[Marginal]], Array]:
    """Return the hypothesis, its marginals (the components of each H), and the paths' times."""
    attrs = data.paths.attrs
    provenance = data.provenance
    reading = options.reading
    processes = claimed_process(attrs, options.against, options.process, data.attached_process)

    times = claimed_times(provenance.time_axis, processes.claimed)
    origin = float(times[0]) if options.relative else None
    if reading["increments"] and processes.claimed.random_start:  # their sums lack its start
        origin = 0.0
    given = claimed_observations(
        data.paths, options.given, times, has_elapsed_times=data.has_elapsed_times
    )
    if given:
        times = aligned_times(times, given)

    law, marginals = claimed_law(
        data.path_data,
        data.paths,
        times,
        kind=data.hurst_kind,
        process=processes.claimed,
        hurst=options.hurst,
        correlation=options.correlation,
        given=given,
    )
    drawn = as_drawn(ConstantHurst(processes.drawn, ()), attrs)
    same_start = all(head_sample.same_start for head_sample in provenance.head_samples)
    times_are_listed = reading["times"] is not None
    data_have_times = provenance.time_axis.dated or (
        reading["horizon"] is None and not provenance.time_axis.assumed
    )
    hypothesis = NullHypothesis(
        law=law,
        against=processes.against,
        drawn_by_dfbm=is_own(attrs),
        drawn_process=processes.drawn,
        noise=recorded_noise(attrs),
        series=drawn if isinstance(drawn, Truncated) else None,
        sigma=options.sigma,
        origin=origin,
        starts_at_origin=same_start and not is_own(attrs),
        listed_times=times_are_listed,
        stated_times=times_are_listed or data_have_times,
    )
    return hypothesis, marginals, times


def _choose_settings(
    hypothesis: NullHypothesis,
    marginals: list[list[Marginal]],
    times: Array,
    data: _Data,
    options: _Options,
) -> Settings:
    """Settle the times to test and the parts of alpha, or refuse what cannot be tested."""
    hursts = [marginal.hurst for group in marginals for marginal in group]
    if hypothesis.hurst_per_sample and (options.all_times or hypothesis.fits_sigma):
        option = "all_times" if options.all_times else "sigma fit"
        raise ValueError(f"H along 'sample' does not go with {option}")
    if isinstance(hypothesis.process, UserProcess):
        for hurst in dict.fromkeys(hursts):
            hypothesis.process.check(hurst, times)

    tested_times = times
    time_errors = data.provenance.time_axis.errors
    if hypothesis.given:
        is_random = left_random(hypothesis, hypothesis.given, times, min(hursts))
        tested_times = times[is_random]
        time_errors = None if time_errors is None else time_errors[is_random]
        hypothesis = replace(hypothesis, random_times=tested_times)

    # Each marginal has a part of alpha. So has its check `hurst`, and each H's `correlation`.
    multiplicity = len(hursts)
    if hypothesis.hurst_per_sample:
        multiplicity += len(hursts)
    if len(marginals[0]) > 1:
        multiplicity += len(marginals)
    return Settings(
        hypothesis=hypothesis,
        recorded_times=times,
        times=tested_times,
        time_errors=time_errors,
        epsilon=float(np.finfo(data.paths.dtype).eps),
        samples=data.chunks.samples,
        all_times=options.all_times,
        alpha=options.alpha,
        multiplicity=multiplicity,
    )


def _design_tests(
    settings: Settings, marginals: list[list[Marginal]], data: _Data
) -> list[list[MarginalTest]]:
    """Design the test of each marginal."""
    head_samples = data.provenance.head_samples

    def prepare(marginal: Marginal) -> MarginalTest:
        head_sample = head_samples[marginal.place] if head_samples else None
        return MarginalTest.prepare(settings, marginal, head_sample)

    with one_blas_thread():  # the matrices are small
        return [list(map(prepare, group)) for group in marginals]


def _sum_paths(
    settings: Settings,
    tests: list[list[MarginalTest]],
    data: _Data,
    *,
    relative: bool,
    progress: bool | None,
) -> list[list[Sums]]:
    """Make the pass over all samples, and return the sums for each test."""
    summariser = ChunkSummariser(
        groups=[[_measurement(test, data.paths) for test in group] for group in tests],
        samples=data.chunks.samples,
        chunk_length=data.chunks.chunk,
        antithetic=settings.hypothesis.noise.paired,
        relative=relative,
    )
    totals = one_pass(data.chunks, summariser, "verifying", progress).summaries
    if not totals[0].count:
        raise ValueError("cannot judge antithetic paths without any even-numbered sample")
    components = len(tests[0])
    return [totals[start : start + components] for start in range(0, len(totals), components)]


def _measurement(test: MarginalTest, paths: xr.DataArray) -> Measurement:
    """Return the part of a test that is sent to the tasks of the pass."""
    settings = test.settings
    standardiser = None
    if settings.hypothesis.hurst_per_sample:
        standardiser = Standardiser(
            hypothesis=settings.hypothesis,
            times=settings.times,
            resolution=test.resolution,
            design=test.design,
        )
    centring = None
    if isinstance(test.law, ConditionalLaw):
        row = given_row(test.law.given, test.marginal.component, paths)
        centring = ConditionalMean.from_law(
            test.law, row, settings.recorded_times, settings.epsilon, test.resolution
        )
    return Measurement(
        place=test.marginal.place, design=test.design, standardiser=standardiser, centring=centring
    )


def _write_report(settings: Settings, results: Sequence[Result], data: _Data) -> Report:
    """Gather the verdicts, the numbers behind them, and notes on what was not tested."""
    hypothesis = settings.hypothesis
    verdicts = tuple(result.verdict for result in results)
    by_marginal = [result.statistics for result in results]
    hursts = [verdict.hurst for verdict in verdicts]
    dataset = report_dataset(hursts, by_marginal, _dataset_labels(hypothesis, verdicts))
    compared = settings.times.searchsorted(dataset["t"].values)
    return Report(
        verdicts=verdicts,
        samples=by_marginal[0].sums.count,
        against=hypothesis.against,
        alpha=settings.alpha,
        dataset=dataset,
        _law=str(hypothesis),
        _notes=tuple(dict.fromkeys(_notes(settings, results, data))),
        _fitted=hypothesis.fits_sigma,
        _compared=tuple(statistics.count_distinct(compared) for statistics in by_marginal),
        _read=data.provenance.account,
    )


def _dataset_labels(hypothesis: NullHypothesis, verdicts: Sequence[Verdict]) -> list[str] | None:
    """Return a name for each marginal's numbers, unless its H says enough."""
    if hypothesis.hurst_per_sample:
        return [f"{verdict.label},\nas at H = {verdict.hurst:.3g}" for verdict in verdicts]
    if hypothesis.hurst_per_step or verdicts[0].component is not None:
        return [verdict.label for verdict in verdicts]
    return None


def _notes(settings: Settings, results: Sequence[Result], data: _Data) -> Iterator[str]:
    """Yield what a reader of the report should know about the data and the limits of the test."""
    hypothesis = settings.hypothesis
    if hypothesis.noise.paired:
        yield _ANTITHETIC
    time_axis = data.provenance.time_axis
    if time_axis.assumed and not all(result.verdict.passed for result in results):
        if hypothesis.process.whole_times:
            yield _COUNTED
        else:
            yield _DATED if time_axis.dated else _UNTIMED
    for verdict, statistics in results:
        yield from _rounding_notes(settings, verdict, statistics)
    drawn = hypothesis.drawn_process
    if isinstance(drawn, UserProcess) and hypothesis.process != drawn:
        yield f"they were drawn from another covariance, named {drawn.label}"
    with_brownian = np.array_equal(data.template.attrs.get("with_brownian", 0), 1)
    several = len({result.verdict.hurst for result in results}) > 1
    if with_brownian and several and hypothesis.law.sweeps_hurst:
        yield _EACH_ALONE
    if fixed := len(settings.recorded_times) - len(settings.times):
        yield _FIXED.format(times=counted(fixed, "time"))


def _rounding_notes(settings: Settings, verdict: Verdict, statistics: Statistics) -> Iterator[str]:
    """Yield what rounding has hidden from the test of one marginal."""
    resolution = statistics.resolution
    design = statistics.design
    if resolution.coarseness > _NOTED_COARSENESS and not verdict.obstacle:
        note = f"the tests allow for rounding to {resolution.rounding}"
        if resolution.coarseness > COARSE:
            note += f", which blurs single steps; {sufficient_digits(resolution)} would show them"
        yield note
    elif verdict.passed and design.resolved_share < 0.5 and not settings.hypothesis.truncated:
        yield _PREDICTABLE
    are_often_equal = design.run_length > 1 and design.log_chance > -math.log(settings.samples)
    if verdict.passed and are_often_equal:
        yield _EQUAL_BY_CHANCE
